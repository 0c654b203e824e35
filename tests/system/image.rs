//! The container image, built once for the tests that run it.

use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Result, anyhow};

use crate::common::{BINARY, succeed};

const TAG: &str = "switchback:test";

/// The image's name, once it has the program under test.
pub(crate) fn tag() -> Result<&'static str> {
    static BUILT: LazyLock<Result<(String, String)>> = LazyLock::new(|| {
        succeed(
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/image")).args([BINARY, TAG]),
        )
    });
    BUILT.as_ref().map(|_| TAG).map_err(|error| anyhow!("cannot build the image: {error:#}"))
}

/// Runs `docker`, and gives its output.
pub(crate) fn docker(arguments: &[&str]) -> Result<String> {
    Ok(succeed(Command::new("docker").args(arguments))?.0)
}
