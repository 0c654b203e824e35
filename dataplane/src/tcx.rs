//! The programs on tcx, which Linux 6.6 and later run ahead of the tc filters, and at less cost.
//!
//! They are attached without links, which would end with the process. Each attachment holds the
//! host's routing lock for a grace period of RCU, some 10 ms.
#![allow(unsafe_code, reason = "aya attaches to tcx only by a link")]

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;
use std::{io, panic, thread};

use aya::programs::{ProgramFd, SchedClassifier, TcAttachType};
use nix::errno::Errno;
use nix::net::if_::if_indextoname;
use nix::sched::{CloneFlags, setns};
use switchback_mpls::InterfaceId;

use crate::netlink::socket::tolerate;
use crate::programs::NAMES;

const OWN_NAMESPACE: &str = "/proc/thread-self/ns/net";
const BPF_PROG_ATTACH: libc::c_int = 8;
const BPF_PROG_DETACH: libc::c_int = 9;
const BPF_F_REPLACE: u32 = 4;
/// Each with its `bpf_attach_type`, in the order of [`NAMES`].
const HOOKS: [(TcAttachType, u32); 2] = [(TcAttachType::Ingress, 46), (TcAttachType::Egress, 47)];

/// The hooks of one network namespace's interfaces.
#[derive(Debug)]
pub(crate) struct Tcx {
    namespace: File,
}

impl Tcx {
    pub(crate) fn open() -> io::Result<Self> {
        File::open(OWN_NAMESPACE).map(|namespace| Self { namespace })
    }

    /// Adds the ingress and egress programs, or replaces ours without a gap. False means that the
    /// kernel has no tcx.
    pub(crate) fn attach(&self, id: InterfaceId, programs: &[ProgramFd]) -> io::Result<bool> {
        let attached = self.on_each_hook(id, |hook, kind, old| {
            tolerate(call(BPF_PROG_ATTACH, id, kind, &programs[hook], old), &[libc::EEXIST])
        });
        match attached {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Removes our programs, of this run or an earlier one, if they are there.
    pub(crate) fn detach(&self, id: InterfaceId) -> io::Result<()> {
        let detached = self.on_each_hook(id, |_, kind, ours| {
            ours.map_or(Ok(()), |ours| call(BPF_PROG_DETACH, id, kind, ours, None))
        });
        tolerate(detached, &[libc::ENOENT, libc::ENODEV])
    }

    /// Gives `act` the program of ours that each hook has.
    fn on_each_hook(
        &self,
        id: InterfaceId,
        act: impl Fn(usize, u32, Option<&ProgramFd>) -> io::Result<()> + Sync,
    ) -> io::Result<()> {
        self.inside(|| {
            let name = if_indextoname(id.0).map_err(|_| Errno::ENODEV)?;
            for (hook, (direction, kind)) in HOOKS.into_iter().enumerate() {
                // Where there is no tcx, there is nothing on it.
                let listed = SchedClassifier::query_tcx(&name.to_string_lossy(), direction);
                let (_, present) = listed.unwrap_or_default();
                let ours = present.iter().find(|info| info.name_as_str() == Some(NAMES[hook]));
                let ours = ours.map(|info| info.fd()).transpose().map_err(io::Error::other)?;
                act(hook, kind, ours.as_ref())?;
            }
            Ok(())
        })
    }

    /// An interface's index means something only in its namespace, where the caller need not be.
    /// One that is there may be forbidden to call `setns`, as under our systemd unit.
    fn inside(&self, work: impl FnOnce() -> io::Result<()> + Send) -> io::Result<()> {
        if fs::metadata(OWN_NAMESPACE)?.ino() == self.namespace.metadata()?.ino() {
            return work();
        }
        thread::scope(|scope| {
            let thread = thread::Builder::new().spawn_scoped(scope, || {
                setns(&self.namespace, CloneFlags::CLONE_NEWNET)?;
                work()
            })?;
            thread.join().unwrap_or_else(|panic| panic::resume_unwind(panic))
        })
    }
}

fn call(
    command: libc::c_int,
    id: InterfaceId,
    kind: u32,
    program: &ProgramFd,
    replaced: Option<&ProgramFd>,
) -> io::Result<()> {
    let number = |fd: &ProgramFd| fd.as_fd().as_raw_fd().cast_unsigned();
    let (flags, replaced) = replaced.map_or((0, 0), |old| (BPF_F_REPLACE, number(old)));
    // The start of `union bpf_attr`, as these commands read it.
    let attributes = [id.0, number(program), kind, flags, replaced];
    // SAFETY: the kernel only reads so many bytes of `attributes`, whose descriptors are borrowed.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(&attributes))
    };
    Ok(Errno::result(result).map(drop)?)
}
