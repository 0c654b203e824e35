//! The targets. Each module has a `run` and its `seeds`.

use crate::Target;

mod bfd;
mod capture;
mod control;
mod ldp;
mod ldp_speaker;
mod lsp_ping;
mod oam;
mod ospf_te;
mod router;
mod rsvp;
mod topology;

macro_rules! targets {
    ($($module:ident),*) => {
        [$(Target { name: stringify!($module), run: $module::run, seeds: $module::seeds }),*]
    };
}

/// Every target.
pub const TARGETS: &[Target] = &targets![
    rsvp,
    ldp,
    bfd,
    oam,
    lsp_ping,
    ospf_te,
    capture,
    topology,
    control,
    router,
    ldp_speaker
];

/// A length as the wire has it.
fn length(octets: usize) -> [u8; 2] {
    (octets as u16).to_be_bytes()
}
