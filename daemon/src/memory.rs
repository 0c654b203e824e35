//! Giving back what a large configuration took to read and to hold.

use std::sync::Arc;
use std::time::Duration;

use switchback_router::config::Config;
use tokio::task::{spawn_blocking, spawn_local};
use tokio::time::sleep;

/// Parsing takes several times the memory of its result, and leaves that scattered through it. A
/// copy lies together, so that the rest can be returned.
pub(crate) fn compact(config: Config) -> Arc<Config> {
    let copy = Arc::new(config.clone());
    drop(config);
    trim();
    copy
}

/// Frees a replaced configuration once the router has let go of it, so that the router never does
/// so itself while a switchover is waiting for it.
pub(crate) fn retire(config: Arc<Config>) {
    spawn_local(async move {
        while Arc::strong_count(&config) > 1 {
            sleep(Duration::from_millis(200)).await;
        }
        spawn_blocking(move || {
            drop(config);
            trim();
        });
    });
}

/// glibc keeps the free pages in the middle of its heaps unless it is asked for them.
pub(crate) fn trim() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code, reason = "nothing wraps this call")]
    // SAFETY: it has no preconditions, and takes the allocator's own locks.
    unsafe {
        libc::malloc_trim(0);
    }
}
