//! Attaching the programs to interfaces, as tc filters or on tcx.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;

use switchback_mpls::InterfaceId;

use crate::error::{Doing, Error, Result};
use crate::netlink::filters::{self, Hook, Qdisc};
use crate::netlink::{links, socket::Netlink};
use crate::programs::{FILTER_NAME, Programs};
use crate::tcx::Tcx;
use crate::{LOOPBACK, detour};

/// The programs, and the filters that run them.
#[derive(Debug)]
pub(crate) struct Filters {
    pub(crate) netlink: Netlink,
    programs: Programs,
    /// Where we added the qdisc, and so may remove it.
    own_qdiscs: BTreeSet<InterfaceId>,
    tcx: Tcx,
    uses_tcx: bool,
}

impl Filters {
    /// Anchors the programs. Unless their tables are `inherited`, what an earlier run left goes first.
    pub(crate) fn new(
        netlink: Netlink,
        programs: Programs,
        inherited: bool,
        uses_tcx: bool,
    ) -> Result<Self> {
        let tcx = Tcx::open().doing("open the network namespace")?;
        let mut filters = Self { netlink, programs, own_qdiscs: BTreeSet::new(), tcx, uses_tcx };
        if !inherited {
            filters.remove_all()?;
        }
        let anchor = |filters: &mut Self| {
            if filters.ensure_qdisc(LOOPBACK)? == Qdisc::IngressOnly {
                return Err(io::Error::other("lo has an `ingress` qdisc in the way of `clsact`"));
            }
            (0..)
                .zip(Hook::ANCHORS)
                .try_for_each(|(index, hook)| filters.add(LOOPBACK, hook, index))
        };
        anchor(&mut filters).map_err(|error| {
            let needs = "CONFIG_NET_SCH_INGRESS and CONFIG_NET_CLS_BPF, or their modules";
            Error::unsupported("attach a tc filter", needs, &error)
        })?;
        Ok(filters)
    }

    pub(crate) fn programs(&self) -> &Programs {
        &self.programs
    }

    /// An earlier run may have attached in the other way, which is undone once this one works.
    pub(crate) fn attach(&mut self, id: InterfaceId) -> io::Result<()> {
        if self.uses_tcx && self.tcx.attach(id, &self.programs.fds)? {
            return self.remove_filters(id);
        }
        if std::mem::take(&mut self.uses_tcx) {
            tracing::warn!("this kernel has no tcx, which came with Linux 6.6: using tc filters");
        }
        self.add_filters(id)?;
        self.tcx.detach(id)
    }

    pub(crate) fn detach(&mut self, id: InterfaceId) -> io::Result<()> {
        self.remove_filters(id)?;
        self.tcx.detach(id)
    }

    fn add_filters(&mut self, id: InterfaceId) -> io::Result<()> {
        let qdisc = self.ensure_qdisc(id)?;
        self.add(id, Hook::INGRESS, 0)?;
        if qdisc == Qdisc::IngressOnly {
            tracing::warn!(
                interface = %id,
                "an `ingress` qdisc is in the way of `clsact`: this router's own packets will not \
                 enter LSPs on their way out of this interface"
            );
            return Ok(());
        }
        self.add(id, Hook::EGRESS, 1)
    }

    fn remove_filters(&mut self, id: InterfaceId) -> io::Result<()> {
        let hooks =
            if id == LOOPBACK { &Hook::ANCHORS[..] } else { &[Hook::INGRESS, Hook::EGRESS] };
        hooks.iter().try_for_each(|hook| hook.detach(&mut self.netlink, id))?;
        if self.own_qdiscs.remove(&id) {
            filters::remove_qdisc(&mut self.netlink, id)?;
        }
        Ok(())
    }

    /// Removes our filters from every interface, and our veth pair.
    pub(crate) fn remove_all(&mut self) -> Result<()> {
        let mut remove = || {
            detour::remove(&mut self.netlink)?;
            links::indexes(&mut self.netlink)?.into_iter().rev().try_for_each(|id| self.detach(id))
        };
        remove().doing("remove the tc filters")
    }

    fn ensure_qdisc(&mut self, id: InterfaceId) -> io::Result<Qdisc> {
        let qdisc = filters::ensure_qdisc(&mut self.netlink, id)?;
        if qdisc == Qdisc::Added {
            self.own_qdiscs.insert(id);
        }
        Ok(qdisc)
    }

    fn add(&mut self, id: InterfaceId, hook: Hook, program: usize) -> io::Result<()> {
        hook.attach(&mut self.netlink, id, self.programs.fds[program].as_fd(), FILTER_NAME)
    }
}
