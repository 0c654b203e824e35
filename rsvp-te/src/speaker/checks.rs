//! What makes a Path or a Resv unacceptable, whatever state this router has.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use ipnetwork::Ipv4Network;

use super::local::Local;
use super::receive::Received;
use crate::packet::{Class, InterfaceTlv, Node, Object, Problem, Protection, RouteHop};
use crate::stored::{Stored, find};
use crate::{Discard, Link};

/// The most that one LSP's Path or Resv may have stored.
pub(super) const MAX_STORED: usize = 16 * 1024;

pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86DD;
const MPLS: u16 = 0x8847;
/// The link flags that a link with no protection of its own satisfies (RFC 3471 §7.1).
const UNPROTECTED_LINK: u32 = 0x02;

/// What becomes of an object that is not understood (RFC 2205 §3.10).
enum Fate {
    Reject(Problem),
    Ignore,
    Keep,
}

fn fate(object: &Object) -> Fate {
    let (class, c_type) = object.kind();
    if !matches!(object, Object::Unknown(_) | Object::Private(_)) {
        return Fate::Keep;
    }
    match (class, c_type) {
        (Class::NULL | Class::SCOPE, _) | (Class(128..=191), _) => Fate::Ignore,
        (Class::POLICY_DATA | Class::ADSPEC, _) | (Class(192..), _) => Fate::Keep,
        (Class::FLOWSPEC, 2) => Fate::Reject(Problem::BAD_FLOWSPEC),
        (Class::SENDER_TSPEC, 2) => Fate::Reject(Problem::BAD_TSPEC),
        (Class::LABEL | Class::UPSTREAM_LABEL, 1 | 2) => Fate::Reject(Problem::UNACCEPTABLE_LABEL),
        _ if class.name().is_some() => Fate::Reject(Problem::unknown_c_type(class, c_type)),
        _ => Fate::Reject(Problem::unknown_class(class, c_type)),
    }
}

pub(super) fn understood(objects: &[Object]) -> Result<(), Problem> {
    objects.iter().try_for_each(|object| match fate(object) {
        Fate::Reject(problem) => Err(problem),
        Fate::Ignore | Fate::Keep => Ok(()),
    })
}

/// Whether an object is one to be forwarded unread.
pub(super) fn is_opaque(object: &Object) -> bool {
    matches!(object, Object::Unknown(_) | Object::Private(_)) && object.class().0 >= 192
}

/// The objects of an error or a tear that go on with it. If they are too large, it goes without.
pub(super) fn to_relay(objects: &[Object]) -> Result<Vec<Object>, Discard> {
    let rejects = |object: &Object| {
        object.class().name().is_none() && matches!(fate(object), Fate::Reject(_))
    };
    if objects.iter().any(rejects) {
        return Err(Discard::BadObject);
    }
    let goes_on = |object: &&Object| {
        is_opaque(object)
            || matches!(
                object,
                Object::InterfaceErrorSpec(_)
                    | Object::AcceptableLabelSet(_)
                    | Object::SecondaryExplicitRoute(_)
            )
    };
    let relayed = objects.iter().filter(goes_on);
    let fits = Stored::new(relayed.clone()).len() <= MAX_STORED;
    Ok(if fits { relayed.cloned().collect() } else { Vec::new() })
}

/// Whether an object belongs to the state that a message sets up, and not just to this one hop.
pub(super) fn is_state(object: &Object) -> bool {
    let this_hop_only = matches!(
        object.class(),
        Class::SESSION
            | Class::RSVP_HOP
            | Class::TIME_VALUES
            | Class::INTEGRITY
            | Class::MESSAGE_ID
            | Class::MESSAGE_ID_ACK
            | Class::RECOVERY_LABEL
            | Class::SUGGESTED_LABEL
            | Class::LABEL_SET
    );
    !this_hop_only && matches!(fate(object), Fate::Keep)
}

/// The classes of which a Path has one object. Any later one is neither heeded nor passed on
/// (RFC 3209 §4.3, §4.4, §4.7.4; RFC 3270 §5.3).
const SINGLE: [Class; 7] = [
    Class::EXPLICIT_ROUTE,
    Class::RECORD_ROUTE,
    Class::SESSION_ATTRIBUTE,
    Class::DIFFSERV,
    Class::PROTECTION,
    Class::SENDER_TEMPLATE,
    Class::SENDER_TSPEC,
];

/// The objects of a Path that are kept.
pub(super) fn path_state(path: &[Object]) -> Vec<Object> {
    let mut seen = [false; SINGLE.len()];
    let mut state = path.to_vec();
    state.retain(|object| {
        let single = SINGLE.iter().position(|&class| class == object.class());
        is_state(object) && single.is_none_or(|index| !std::mem::replace(&mut seen[index], true))
    });
    state
}

pub(super) fn payload(path: &[Object]) -> Option<u16> {
    find!(path, LabelRequest)
        .map(|request| request.l3pid)
        .or(find!(path, GeneralizedLabelRequest).map(|request| request.payload))
}

/// Whether this router knows what to do with a packet of this Path once its label is gone.
pub(super) fn has_known_payload(path: &[Object]) -> bool {
    matches!(payload(path), Some(0 | IPV4 | IPV6 | MPLS))
}

fn require(condition: bool, problem: Problem) -> Result<(), Problem> {
    condition.then_some(()).ok_or(problem)
}

/// Whether an IPv4 subobject's prefix holds an address.
pub(super) fn covers(hop: &RouteHop, address: Ipv4Addr) -> bool {
    prefix(hop).is_some_and(|prefix| prefix.contains(address))
}

fn prefix(hop: &RouteHop) -> Option<Ipv4Network> {
    let Node::Ipv4 { address, prefix, .. } = hop.node else { return None };
    Ipv4Network::new(address, prefix).ok()
}

/// The exclusions that must be honoured (RFC 4874 §3.1).
fn exclusions(path: &[Object]) -> impl Iterator<Item = &RouteHop> {
    find!(path, ExcludeRoute).into_iter().flatten().filter(|hop| !hop.loose)
}

fn excludes_link(exclusion: &RouteHop, link: &Link, router_id: Ipv4Addr) -> bool {
    match (&exclusion.node, link.unnumbered) {
        (Node::Srlg { id }, _) => link.srlgs.contains(id),
        (&Node::Unnumbered { router, id, .. }, Some(ends)) => {
            [(router_id, ends.local_id), (ends.remote_router.0, ends.remote_id)]
                .contains(&(router, id))
        }
        _ => covers(exclusion, link.address.ip()),
    }
}

/// RFC 4872 §14.2, §15.3 and §16.2.
fn check_protection(path: &[Object], is_tail: bool) -> Result<(), Problem> {
    let protection = find!(path, Protection).copied().unwrap_or_default();
    let link_flags = find!(path, LinkProtection).copied().unwrap_or(protection.link_flags.into());
    let secondary = protection.flags & Protection::SECONDARY != 0;
    let protecting = protection.flags & Protection::PROTECTING != 0;
    require(
        link_flags & 0x3F == 0 || link_flags & UNPROTECTED_LINK != 0,
        Problem::UNSUPPORTED_LINK_PROTECTION,
    )?;
    require((protection.scheme & 0x3F).count_ones() <= 1, Problem::UNSUPPORTED_LSP_PROTECTION)?;
    require(protecting || !secondary, Problem::PROTECTION_NOT_APPLICABLE)?;
    if is_tail && protection.scheme & 0x3F > Protection::REROUTING {
        let is_associated = path.iter().any(|object| object.class() == Class::ASSOCIATION);
        require(is_associated, Problem::PROTECTION_NOT_APPLICABLE)?;
    }
    if let Some(primary) = find!(path, PrimaryPathRoute) {
        require(!primary.is_empty(), Problem::BAD_PRIMARY_PATH_ROUTE)?;
        require(secondary, Problem::PRIMARY_PATH_ROUTE_NOT_APPLICABLE)?;
    }
    Ok(())
}

impl Local {
    pub(super) fn is_recorded_in(&self, objects: &[Object]) -> bool {
        let route = find!(objects, RecordRoute).into_iter().flatten();
        route.filter_map(RouteHop::address).any(|address| self.is_local(address))
    }

    pub(super) fn check_path(&self, received: &Received, is_tail: bool) -> Result<(), Problem> {
        let path = received.objects();
        require(!self.is_recorded_in(path), Problem::ROUTING_LOOP)?;
        // RFC 3209 §4.2.5: a router that only forwarded the Path will not switch labels.
        let forwarded = received.datagram.ttl < received.message.send_ttl;
        require(received.peer.interface.is_some() || !forwarded, Problem::NON_RSVP_HOP)?;
        if let Some(request) = find!(path, GeneralizedLabelRequest) {
            require(request.encoding == 1, Problem::UNSUPPORTED_ENCODING)?;
            require((1..=4).contains(&request.switching), Problem::SWITCHING_TYPE)?;
        }
        require(!is_tail || has_known_payload(path), Problem::UNSUPPORTED_PAYLOAD)?;
        check_protection(path, is_tail)?;
        let diffserv = path.iter().find(|object| object.class() == Class::DIFFSERV);
        diffserv.map(Object::class_map).transpose()?;

        let link = self.link(received.peer);
        // RFC 3477 §4.1.
        for tlv in find!(path, InterfaceHop).into_iter().flat_map(|(_, tlvs)| tlvs) {
            if let InterfaceTlv::Index { router, id } = *tlv {
                let ends = link.and_then(|link| link.unnumbered);
                let known =
                    ends.is_some_and(|ends| (ends.remote_router.0, ends.remote_id) == (router, id));
                require(known, Problem::UNKNOWN_INTERFACE)?;
            }
        }
        // RFC 4874 §3.2, rule 1.
        for exclusion in exclusions(path) {
            let names_router = match exclusion.node {
                Node::Ipv4 { flags: 1, .. } => self.addresses().any(|own| covers(exclusion, own)),
                Node::Unnumbered { attribute: 1, router, .. } => router == self.router_id(),
                _ => link.is_some_and(|link| excludes_link(exclusion, link, self.router_id())),
            };
            require(!names_router, Problem::LOCAL_NODE_EXCLUDED)?;
        }
        Ok(())
    }

    /// Whether an exclusion that must be honoured names a link, by either of its ends.
    pub(super) fn is_excluded(&self, link: &Link, exclusions: &[RouteHop]) -> bool {
        exclusions.iter().filter(|exclusion| !exclusion.loose).any(|exclusion| {
            excludes_link(exclusion, link, self.router_id())
                || link.neighbor.is_some_and(|address| covers(exclusion, address))
        })
    }

    /// Whether a Path may leave over a link, on this explicit route.
    pub(super) fn check_link(&self, path: &[Object], link: &Link) -> Result<(), Problem> {
        if let (Some((affinities, _)), Some(groups)) =
            (find!(path, SessionAttributeWithAffinities), link.groups)
        {
            require(affinities.admit(groups), Problem::NO_ROUTE)?;
        }
        let route = || find!(path, ExplicitRoute).into_iter().flatten();
        let onward =
            LazyCell::new(|| route().filter_map(RouteHop::address).collect::<BTreeSet<_>>());
        let blocked = exclusions(path).any(|exclusion| {
            let is_passed =
                |it: Ipv4Network| onward.range(it.network()..=it.broadcast()).next().is_some();
            excludes_link(exclusion, link, self.router_id())
                || prefix(exclusion).is_some_and(is_passed)
        });
        require(!blocked, Problem::BLOCKED_BY_EXCLUSION)
    }
}
