//! A recorded route, read as one entry a router.

use std::net::Ipv4Addr;

use serde::Serialize;
use switchback_mpls::{Label, RouterId};

use crate::packet::{Node, RouteHop};

/// What one router recorded of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RecordedHop {
    /// Its address on the link that faces this router.
    pub address: Option<Ipv4Addr>,
    /// Its router ID (RFC 4561).
    pub node: Option<RouterId>,
    /// The label that it expects.
    pub label: Option<Label>,
    /// What it says of its backup: the protection constants of [`RouteHop`].
    pub flags: u8,
    /// Its identifier for that link, if the link is unnumbered. `address` is then its router ID.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interface_id: Option<u32>,
}

/// Groups subobjects by router. A router may record its ID, its address or both, in that order,
/// and after either a label for each direction.
pub(crate) fn by_router(route: &[RouteHop]) -> Vec<RecordedHop> {
    let label_after = |index: usize| {
        let mut labels = route[index + 1..].iter().map_while(|hop| match hop.node {
            Node::Label { flags, label, .. } => Some((flags, label)),
            _ => None,
        });
        Label::new(labels.find(|(flags, _)| flags & RouteHop::UPSTREAM_LABEL == 0)?.1).ok()
    };
    let mut hops: Vec<RecordedHop> = Vec::new();
    for (index, subobject) in route.iter().enumerate() {
        let (address, flags, interface_id) = match subobject.node {
            Node::Ipv4 { address, flags, .. } => (address, flags, None),
            Node::Unnumbered { router, flags, id, .. } => {
                (router, flags & !RouteHop::NODE_ID, Some(id))
            }
            _ => continue,
        };
        let label = label_after(index);
        let is_node = flags & RouteHop::NODE_ID != 0;
        let flags = flags & !RouteHop::NODE_ID;
        match hops.last_mut() {
            Some(hop)
                if !is_node
                    && hop.address.is_none()
                    && hop.label.is_none_or(|l| Some(l) == label) =>
            {
                (hop.address, hop.label, hop.flags) = (Some(address), label, hop.flags | flags);
                hop.interface_id = interface_id;
            }
            _ => hops.push(RecordedHop {
                address: (!is_node).then_some(address),
                node: is_node.then_some(RouterId(address)),
                label,
                flags,
                interface_id,
            }),
        }
    }
    hops
}
