//! Links the binary with `layout.ld`, if the linker understands it: LLD and GNU ld do.

use std::process::Command;
use std::{env, error::Error, fs, path::Path};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=layout.ld");
    let argument = format!("-T{}/layout.ld", env::var("CARGO_MANIFEST_DIR")?);
    let folder = env::var("OUT_DIR")?;
    let source = Path::new(&folder).join("probe.rs");
    fs::write(&source, "fn main() {}")?;

    let mut probe = Command::new(env::var("RUSTC")?);
    probe.arg(source).args(["--target", &env::var("TARGET")?, "--out-dir", &folder]);
    probe.args(env::var("CARGO_ENCODED_RUSTFLAGS")?.split_terminator('\x1f'));
    probe.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    if probe.arg(format!("-Clink-arg={argument}")).output()?.status.success() {
        println!("cargo::rustc-link-arg-bins={argument}");
    } else {
        println!("cargo::warning=the linker refuses layout.ld, so the daemon takes more memory");
    }
    Ok(())
}
