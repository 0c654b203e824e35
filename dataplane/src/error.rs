//! What can go wrong, in words that an operator can act on.

use std::io;

use aya::maps::MapError;
use switchback_mpls::NextHop;
use switchback_mpls::fib::InvalidEntry;

/// Why the data plane could not do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The process lacks capabilities.
    #[error("missing {0}: run as root, or in a privileged container")]
    Privilege(String),
    /// The kernel lacks something.
    #[error("this kernel cannot {what} ({cause}): it needs {needs}")]
    Unsupported {
        /// What was tried.
        what: &'static str,
        /// The kernel's version or build options.
        needs: &'static str,
        /// What the kernel said.
        cause: String,
    },
    /// Another process has opened the data plane.
    #[error("another Switchback daemon is running in this network namespace")]
    InUse,
    /// The entry is one that no data plane could hold.
    #[error(transparent)]
    Invalid(#[from] InvalidEntry),
    /// A table has no room.
    #[error("the forwarding table of {0} is full")]
    Full(&'static str),
    /// The interface has no Ethernet header to put labels behind.
    #[error("{0} cannot carry MPLS: it is not an Ethernet interface")]
    NotEthernet(String),
    /// The neighbour has not answered ARP or neighbour discovery.
    #[error("the link-layer address of {} is not known yet", .0.address)]
    Unresolved(NextHop),
    /// The packet was discarded and counted, on its way through the tables or out of the interface.
    #[error("the packet was dropped: `show forwarding drops` has the reason")]
    Dropped,
    /// What was asked for is not in the tables.
    #[error("{0}")]
    NotFound(&'static str),
    /// A system call failed.
    #[error("cannot {what}: {cause}")]
    System {
        /// What was tried.
        what: &'static str,
        /// What the kernel said.
        cause: io::Error,
    },
}

/// The result of the data plane's operations.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Says what was being done when a system call failed.
pub(crate) trait Doing<T> {
    fn doing(self, what: &'static str) -> Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for Result<T, E> {
    fn doing(self, what: &'static str) -> Result<T> {
        self.map_err(|cause| Error::System { what, cause: cause.into() })
    }
}

impl From<MapError> for Error {
    fn from(error: MapError) -> Self {
        let cause = match error {
            MapError::SyscallError(error) => error.io_error,
            other => io::Error::other(other),
        };
        Self::System { what: "use an eBPF map", cause }
    }
}

impl Error {
    /// For a failed insertion into `table`.
    pub(crate) fn inserting(table: &'static str) -> impl Fn(MapError) -> Self {
        move |error| match Self::from(error) {
            Self::System { cause, .. }
                if matches!(cause.raw_os_error(), Some(libc::E2BIG | libc::ENOSPC)) =>
            {
                Self::Full(table)
            }
            other => other,
        }
    }

    /// For a failure that only a missing kernel feature explains.
    pub(crate) fn unsupported(
        what: &'static str,
        needs: &'static str,
        error: &dyn std::error::Error,
    ) -> Self {
        let causes = std::iter::successors(Some(error), |error| error.source());
        let cause = causes.map(ToString::to_string).collect::<Vec<_>>().join(": ");
        Self::Unsupported { what, needs, cause }
    }
}
