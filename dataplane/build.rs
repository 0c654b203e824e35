//! Compiles the eBPF programs, for which stable Rust has no target.

use std::process::Command;
use std::{env, error::Error, path::Path};

const REMEDY: &str = "on Debian: apt install clang libbpf-dev linux-libc-dev";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let target = if env::var("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };
    let status = Command::new(&clang)
        .args(["-target", target, "-mcpu=v3", "-O2", "-g", "-std=gnu11", "-Wall", "-Werror"])
        .arg("-fdebug-compilation-dir=.")
        // Where Debian keeps <asm/types.h>.
        .arg(format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH))
        .args(["-c", "bpf/programs.c", "-o"])
        .arg(Path::new(&env::var("OUT_DIR")?).join("programs.o"))
        .status()
        .map_err(|error| format!("cannot run {clang}: {error} ({REMEDY})"))?;
    if !status.success() {
        return Err(format!("{clang} could not compile bpf/programs.c ({REMEDY})").into());
    }
    Ok(())
}
