//! Entries and keys, to and from the form that the programs read.

use bytemuck::Zeroable;
use switchback_mpls::fib::{
    Action, BACKUP_SLOTS, Entry, GroupId, Key, LEG_WORDS, Leg, Origin, TunnelId, Via,
};
use switchback_mpls::{InterfaceId, Label, Model, NextHop};

use crate::abi;

/// In the order of their numbers in the maps, which for origins is that of their precedence.
const ORIGINS: [Origin; 5] =
    [Origin::Local, Origin::Connected, Origin::Static, Origin::Tunnel, Origin::Ldp];
const MODELS: [Model; 3] = [Model::Uniform, Model::Pipe, Model::ShortPipe];
const MERGE_LABELS: usize = LEG_WORDS - BACKUP_SLOTS;

pub(super) fn origin_number(origin: Origin) -> u8 {
    ORIGINS.iter().position(|&known| known == origin).unwrap_or(ORIGINS.len()) as u8
}

pub(super) fn origin(number: u8) -> Origin {
    ORIGINS.get(usize::from(number)).copied().unwrap_or(Origin::Ldp)
}

pub(super) fn model_number(model: Model) -> u8 {
    MODELS.iter().position(|&known| known == model).unwrap_or(0) as u8
}

/// The key in the `entries` map, which has all but the prefixes.
pub(crate) fn encode_key(key: Key) -> Option<abi::Key> {
    let (space, id) = match key {
        Key::Label(label) => (abi::PLATFORM_SPACE, label.value()),
        Key::InterfaceLabel(interface, label) => (interface.0, label.value()),
        Key::Tunnel(tunnel) => (abi::TUNNEL_SPACE, tunnel.0),
        _ => return None,
    };
    Some(abi::Key { space, id })
}

pub(super) fn decode_key(abi::Key { space, id }: abi::Key) -> Key {
    match space {
        abi::PLATFORM_SPACE => Key::Label(Label::from_low_bits(id)),
        abi::TUNNEL_SPACE => Key::Tunnel(TunnelId(id)),
        interface => Key::InterfaceLabel(InterfaceId(interface), Label::from_low_bits(id)),
    }
}

/// All of a checked entry but its class map. `next_hops` has an index for each leg to a neighbour.
pub(super) fn encode(entry: &Entry, next_hops: &[u32]) -> abi::Entry {
    let legs = entry.action.legs();
    let stride = 1 + legs.iter().map(|leg| leg.labels.len()).max().unwrap_or(0);
    let mut raw = abi::Entry {
        model: model_number(entry.model),
        pipe_ttl: entry.pipe_ttl,
        legs: legs.len() as u8,
        stride: stride as u8,
        words: [Label::IMPLICIT_NULL.value(); LEG_WORDS],
        ..Zeroable::zeroed()
    };
    let mut next_hops = next_hops.iter().copied();
    for (index, (leg, words)) in legs.iter().zip(raw.words.chunks_mut(stride)).enumerate() {
        words[0] = match leg.via {
            Via::Neighbor(_) => next_hops.next().unwrap_or(u32::MAX),
            Via::Tunnel(tunnel) => {
                raw.tunnel_legs |= 1 << index;
                tunnel.0
            }
        };
        words[1..]
            .iter_mut()
            .zip(leg.labels.iter().rev())
            .for_each(|(to, from)| *to = from.value());
    }
    (raw.action, raw.group, raw.flags) = match entry.action {
        Action::Forward(_) => (abi::FORWARD, 0, 0),
        Action::Protected { group, merge_labels, .. } => {
            raw.words[MERGE_LABELS..].copy_from_slice(&merge_labels.map(Label::value));
            (abi::PROTECTED, group.0, 0)
        }
        Action::Bridge { sequence: None, .. } => (abi::BRIDGE, 0, 0),
        Action::Bridge { sequence: Some(sequence), .. } => {
            (abi::BRIDGE, sequence.0, abi::SEQUENCED)
        }
        Action::Selector { group, protection } => {
            (abi::SELECTOR, group.0, if protection { abi::PROTECTION_SIDE } else { 0 })
        }
        Action::Deduplicate { sequence, window } => {
            raw.words[0] = window;
            (abi::DEDUPLICATE, sequence.0, abi::SEQUENCED)
        }
        _ => (abi::POP, 0, 0),
    };
    raw
}

/// All of an entry but its class map. A leg that is shorter than its fellows comes back padded.
pub(super) fn decode(raw: &abi::Entry, next_hop: impl Fn(u32) -> Option<NextHop>) -> Option<Entry> {
    let mut legs = raw.leg_words().map(|(is_tunnel, words)| {
        let labels = words[1..].iter().rev().copied().map(Label::from_low_bits).collect();
        let via = match is_tunnel {
            true => Via::Tunnel(TunnelId(words[0])),
            false => Via::Neighbor(next_hop(words[0])?),
        };
        Some(Leg { labels, via })
    });
    let group = GroupId(raw.group);
    let mut entry = Entry::from(match raw.action {
        abi::FORWARD => Action::Forward(legs.collect::<Option<_>>()?),
        abi::PROTECTED => Action::Protected {
            working: legs.next()??,
            group,
            merge_labels: std::array::from_fn(|at| {
                Label::from_low_bits(raw.words[MERGE_LABELS + at])
            }),
        },
        abi::BRIDGE => Action::Bridge {
            legs: Box::new([legs.next()??, legs.next()??]),
            sequence: raw.sequence().map(GroupId),
        },
        abi::SELECTOR => {
            Action::Selector { group, protection: raw.flags & abi::PROTECTION_SIDE != 0 }
        }
        abi::DEDUPLICATE => Action::Deduplicate { sequence: group, window: raw.words[0] },
        _ => Action::Pop,
    });
    (entry.model, entry.pipe_ttl) = (*MODELS.get(usize::from(raw.model))?, raw.pipe_ttl);
    Some(entry)
}

impl abi::Entry {
    /// Each leg's words, and whether it leads into a tunnel.
    fn leg_words(&self) -> impl Iterator<Item = (bool, &[u32])> {
        let legs = self.words.chunks(usize::from(self.stride).max(1)).take(self.legs.into());
        legs.enumerate().map(|(index, words)| (self.tunnel_legs >> index & 1 == 1, words))
    }

    pub(super) fn next_hops(&self) -> impl Iterator<Item = u32> {
        self.leg_words().filter(|(is_tunnel, _)| !is_tunnel).map(|(_, words)| words[0])
    }

    pub(super) fn sequence(&self) -> Option<u32> {
        (self.flags & abi::SEQUENCED != 0).then_some(self.group)
    }

    /// Its index in the `class_maps` map.
    pub(super) fn class_map(&self) -> Option<u32> {
        u32::from(self.classes).checked_sub(1)
    }
}
