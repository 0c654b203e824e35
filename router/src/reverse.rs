//! The traffic that the tail of a bidirectional LSP sends back on it, which the head names.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnetwork::IpNetwork;
use switchback_mpls::fib::{Entry, Key, Leg, Origin};
use switchback_rsvp_te::packet::Private;
use switchback_rsvp_te::{LspId, Role};

use crate::config::AdminState;
use crate::{Router, objects};

/// The most prefixes that one LSP may name.
pub(crate) const MAX_PREFIXES: usize = 32;

/// Which LSPs want which prefixes.
#[derive(Debug, Default)]
pub(crate) struct ReturnPrefixes {
    by_lsp: BTreeMap<LspId, Vec<IpNetwork>>,
    /// The newest LSP has the traffic, so that it follows make-before-break.
    ways: BTreeMap<(IpNetwork, LspId), Entry>,
}

/// Each prefix is its IP version, its length, two zero octets and its address.
pub(crate) fn to_object(prefixes: &[IpNetwork]) -> Private {
    let entry = |prefix: &IpNetwork| match prefix.ip() {
        IpAddr::V4(address) => [&[4, prefix.prefix(), 0, 0][..], &address.octets()].concat(),
        IpAddr::V6(address) => [&[6, prefix.prefix(), 0, 0][..], &address.octets()].concat(),
    };
    Private::new(objects::RETURN_PREFIXES, prefixes.iter().flat_map(entry).collect::<Vec<_>>())
}

pub(crate) fn from_object(mut data: &[u8]) -> impl Iterator<Item = IpNetwork> {
    std::iter::from_fn(move || {
        let (&[version, length, ..], rest) = data.split_first_chunk::<4>()?;
        let (address, rest) = match version {
            4 => {
                rest.split_first_chunk::<4>().map(|(&octets, rest)| (IpAddr::from(octets), rest))?
            }
            6 => rest.split_first_chunk::<16>().map(|(&octets, rest)| (octets.into(), rest))?,
            _ => return None,
        };
        data = rest;
        IpNetwork::new(address, length).ok().filter(|prefix| prefix.network() == address)
    })
}

impl Router {
    /// Brings the prefixes that an LSP steers into line with its Path, or with its absence.
    pub(crate) fn steer_return_traffic(&mut self, id: LspId) {
        let tail = self.speaker.lsp(id).filter(|lsp| lsp.role() == Role::Tail);
        let way = tail.and_then(|lsp| {
            let onward = lsp.reverse().filter(|_| AdminState::of(lsp.admin_status()).is_up())?;
            Some((
                lsp,
                self.treatment(lsp).apply(Leg::to_neighbor(onward.label, onward.next_hop).into()),
            ))
        });
        let state = &mut self.return_prefixes;
        let mut touched = state.by_lsp.remove(&id).unwrap_or_default();
        for &prefix in &touched {
            state.ways.remove(&(prefix, id));
        }
        if let Some((lsp, entry)) = way {
            let private = lsp.path_private();
            let named = private.iter().filter(|object| object.is(objects::RETURN_PREFIXES));
            let prefixes: Vec<_> =
                named.flat_map(|object| from_object(&object.data)).take(MAX_PREFIXES).collect();
            state.ways.extend(prefixes.iter().map(|&prefix| ((prefix, id), entry.clone())));
            touched.extend(&prefixes);
            state.by_lsp.insert(id, prefixes);
        }
        touched.into_iter().for_each(|prefix| self.write_return_prefix(prefix));
    }

    /// Applies a change of `accept-return-prefixes` from what it was.
    pub(crate) fn review_return_traffic(&mut self, accepted: bool) {
        let accepts = self.config.rsvp.accept_return_prefixes;
        if accepts != accepted {
            let prefixes: Vec<_> =
                self.return_prefixes.ways.keys().map(|&(prefix, _)| prefix).collect();
            prefixes.into_iter().for_each(|prefix| self.write_return_prefix(prefix));
        }
    }

    fn write_return_prefix(&mut self, prefix: IpNetwork) {
        let key = Key::Prefix(prefix, Origin::Tunnel);
        // A tunnel of this router's own configuration keeps its prefix.
        if self.outbox.steered(prefix).is_none() {
            let mut ways =
                self.return_prefixes.ways.range((prefix, LspId::MIN)..=(prefix, LspId::MAX));
            let newest = ways.next_back().filter(|_| self.config.rsvp.accept_return_prefixes);
            self.outbox.write(key, newest.map(|(_, entry)| entry.clone()));
        }
    }
}
