//! What must hold whatever Switchback is given, as functions of arbitrary bytes.
//!
//! Each [`Target`] panics when a property is broken. `make fuzz` runs them under libFuzzer, and
//! `make test` runs them on seeded mutations of their seeds. Nothing here opens a socket.

#![allow(clippy::unwrap_used, reason = "a panic is how a target reports a finding")]

mod reference;
mod script;
mod targets;

use std::path::Path;
use std::{env, fs, process};

pub use reference::Reference;
pub use targets::TARGETS;

/// A parser or a state machine, and its properties.
#[derive(Debug)]
pub struct Target {
    /// Its name on the command line.
    pub name: &'static str,
    /// Checks one input, and says whether the product found anything in it to act on.
    pub run: fn(&[u8]) -> bool,
    /// The inputs to start from: what our own encoders write, and what the reference data holds.
    pub seeds: fn(&Reference) -> Vec<Vec<u8>>,
}

impl Target {
    /// The target with this name.
    pub fn named(name: &str) -> Option<&'static Self> {
        TARGETS.iter().find(|target| target.name == name)
    }

    /// The target that `FUZZ_TARGET` names; without that, the process lists them all and exits. If
    /// `FUZZ_CORPUS` names a folder that does not exist, it is made, with the target's seeds in it.
    pub fn from_environment() -> &'static Self {
        let names: Vec<_> = TARGETS.iter().map(|target| target.name).collect();
        let Ok(name) = env::var("FUZZ_TARGET") else {
            println!("{}", names.join("\n"));
            process::exit(0);
        };
        let Some(target) = Self::named(&name) else {
            eprintln!("no target is named {name:?}: expected one of {}", names.join(", "));
            process::exit(2);
        };
        if let Some(corpus) = env::var_os("FUZZ_CORPUS").filter(|it| !Path::new(it).exists()) {
            let seeds = (target.seeds)(&Reference::from_environment());
            fs::create_dir_all(&corpus).unwrap();
            for (index, seed) in seeds.iter().enumerate() {
                fs::write(Path::new(&corpus).join(format!("seed-{index}")), seed).unwrap();
            }
        }
        target
    }
}
