//! Our tc filters. All have one priority, and nothing of another priority is touched.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, DelTrafficFilter, GetQueueDiscipline, GetTrafficFilter, NewQueueDiscipline,
    NewTrafficFilter,
};
use netlink_packet_route::tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcMessage, TcOption};
use switchback_mpls::InterfaceId;

use super::links::index_in;
use super::socket::{Netlink, attribute, number, text, tolerate};

const HEADER: usize = 20;
const PRIORITY: u32 = 0x5342;
const HANDLE: u32 = 0x5342;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_ID: u16 = 11;
const CLSACT: u32 = 0xFFFF_FFF1;
const INGRESS: u32 = 0xFFFF_FFF2;
const EGRESS: u32 = 0xFFFF_FFF3;

/// IEEE's ethertype for local experiments. It marks injected packets, which never leave the host.
pub(crate) const INJECTED: u16 = 0x88B5;

/// Where a filter goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hook {
    parent: u32,
    protocol: u16,
    chain: u32,
}

impl Hook {
    pub(crate) const INGRESS: Self =
        Self { parent: INGRESS, protocol: libc::ETH_P_ALL as u16, chain: 0 };
    pub(crate) const EGRESS: Self = Self { parent: EGRESS, ..Self::INGRESS };
    /// The loopback device's hooks for the ingress, egress and inject programs. The first two are
    /// in chains that no packet reaches: they keep the programs where a restart will find them.
    pub(crate) const ANCHORS: [Self; 3] = [
        Self { parent: EGRESS, protocol: INJECTED, chain: PRIORITY },
        Self { parent: EGRESS, protocol: INJECTED, chain: PRIORITY + 1 },
        Self { parent: EGRESS, protocol: INJECTED, chain: 0 },
    ];

    fn message(self, id: InterfaceId) -> TcMessage {
        let mut message = tc_message(id, self.parent, HANDLE, "bpf");
        message.header.info = PRIORITY << 16 | u32::from(self.protocol.to_be());
        message.attributes.push(TcAttribute::Chain(self.chain));
        message
    }

    /// Adds our filter, or replaces it without a gap.
    pub(crate) fn attach(
        self,
        netlink: &mut Netlink,
        id: InterfaceId,
        program: BorrowedFd<'_>,
        name: &str,
    ) -> io::Result<()> {
        let options = [
            TcFilterBpfOption::ProgFd(program.as_raw_fd().cast_unsigned()),
            TcFilterBpfOption::ProgName(name.to_owned()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        let mut message = self.message(id);
        message.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
        match netlink.request(NewTrafficFilter(message), NLM_F_CREATE | NLM_F_REPLACE) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Err(io::Error::other(
                "the interface's filters are in a shared block, which only tcx can go ahead of",
            )),
            other => other,
        }
    }

    /// Removes our filter, if it is there. It cannot be where there is no qdisc (`EINVAL`), or one
    /// whose filters are shared with other interfaces (`EOPNOTSUPP`).
    pub(crate) fn detach(self, netlink: &mut Netlink, id: InterfaceId) -> io::Result<()> {
        let result = netlink.request(DelTrafficFilter(self.message(id)), 0);
        tolerate(result, &[libc::ENOENT, libc::EINVAL, libc::ENODEV, libc::EOPNOTSUPP])
    }

    /// Our filter's name, and the ID of its program.
    pub(crate) fn find(
        self,
        netlink: &mut Netlink,
        id: InterfaceId,
    ) -> io::Result<Option<(String, u32)>> {
        let parse = |body: &[u8]| {
            let options = attribute(body, HEADER, libc::TCA_OPTIONS)?;
            let name = text(attribute(options, 0, TCA_BPF_NAME)?);
            Some((name, number(attribute(options, 0, TCA_BPF_ID)?)?))
        };
        let mut found = None;
        netlink.dump(GetTrafficFilter(self.message(id)), |message| {
            found = found.take().or_else(|| parse(message.body));
        })?;
        Ok(found)
    }
}

/// What holds an interface's filters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Qdisc {
    /// A `clsact` that we have just added.
    Added,
    /// A `clsact` that was there.
    Found,
    /// Another program's `ingress`, which has no egress hook and leaves no room for one.
    IngressOnly,
}

pub(crate) fn ensure_qdisc(netlink: &mut Netlink, id: InterfaceId) -> io::Result<Qdisc> {
    match netlink.request(NewQueueDiscipline(clsact(id)), NLM_F_CREATE | NLM_F_EXCL) {
        Err(error) if error.raw_os_error() == Some(libc::EEXIST) => {}
        other => return other.map(|()| Qdisc::Added),
    }
    let mut qdisc = Qdisc::Found;
    netlink.dump(GetQueueDiscipline(TcMessage::default()), |message| {
        let kind = attribute(message.body, HEADER, libc::TCA_KIND);
        if index_in(message.body) == Some(id) && kind == Some(b"ingress\0") {
            qdisc = Qdisc::IngressOnly;
        }
    })?;
    Ok(qdisc)
}

/// Removes the `clsact`, unless another program has put a filter in it.
pub(crate) fn remove_qdisc(netlink: &mut Netlink, id: InterfaceId) -> io::Result<()> {
    let mut in_use = false;
    for parent in [INGRESS, EGRESS] {
        netlink.dump(GetTrafficFilter(tc_message(id, parent, 0, "")), |_| in_use = true)?;
    }
    if in_use {
        return Ok(());
    }
    let result = netlink.request(DelQueueDiscipline(clsact(id)), 0);
    tolerate(result, &[libc::ENOENT, libc::EINVAL, libc::ENODEV])
}

fn clsact(id: InterfaceId) -> TcMessage {
    tc_message(id, CLSACT, 0xFFFF_0000, "clsact")
}

fn tc_message(id: InterfaceId, parent: u32, handle: u32, kind: &str) -> TcMessage {
    let mut message = TcMessage::with_index(id.0.cast_signed());
    (message.header.parent, message.header.handle) = (parent.into(), handle.into());
    message.attributes.push(TcAttribute::Kind(kind.to_owned()));
    message
}
