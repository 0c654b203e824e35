//! Which of the binary's code the process holds in memory.
//!
//! `layout.ld` sorts the code into two sections: what a real-time thread may run, and the rest. In a
//! program linked without it, each section has one function of this file, and nothing changes.
#![allow(unsafe_code, reason = "nothing wraps the linker's symbols")]

use std::ops::Range;

use switchback_router::config::Config;

/// Bounds on the size of a page, whatever the processor.
const SMALLEST_PAGE: usize = 4 << 10;
const LARGEST_PAGE: usize = 64 << 10;

// The linker defines these for any section whose name is an identifier.
unsafe extern "C" {
    static __start_switchback_urgent: u8;
    static __stop_switchback_urgent: u8;
    static __start_switchback_other: u8;
    static __stop_switchback_other: u8;
}

/// Lets go of the code that reading a configuration and starting up have brought in. What is still
/// needed comes back when it runs. Code that an outage would wait for is brought in now instead.
pub(crate) fn settle(config: &Config) {
    let urgent =
        (&raw const __start_switchback_urgent).addr()..(&raw const __stop_switchback_urgent).addr();
    release(
        (&raw const __start_switchback_other).addr()..(&raw const __stop_switchback_other).addr(),
    );
    if config.interfaces.iter().any(|interface| interface.rsvp || interface.bfd.is_some()) {
        fetch(urgent);
    } else {
        release(urgent);
    }
}

#[inline(never)]
#[unsafe(link_section = "switchback_other")]
fn release(code: Range<usize>) {
    let (start, end) = (code.start.next_multiple_of(LARGEST_PAGE), code.end & !(LARGEST_PAGE - 1));
    // SAFETY: these pages hold only code, which is never written and so reads back the same.
    unsafe { libc::madvise(start as *mut _, end.saturating_sub(start), libc::MADV_DONTNEED) };
}

#[inline(never)]
#[unsafe(link_section = "switchback_urgent")]
fn fetch(code: Range<usize>) {
    for address in code.step_by(SMALLEST_PAGE) {
        // SAFETY: the section is mapped and readable for as long as the program runs.
        unsafe { (address as *const u8).read_volatile() };
    }
}
