//! Recorded routes that outgrow the MTU (RFC 3209 §4.4.3, RFC 4873 §5.3).

use super::local::Local;
use super::transmit::IP_HEADER;
use crate::lsp::Side;
use crate::neighbor::Peer;
use crate::packet::{Class, HEADER, Message, Object, Problem, SessionAttribute};
use crate::stored::Stored;
use crate::{Lsp, Role};

/// More than a router adds to the objects that it has stored, headers and INTEGRITY included.
const MOST_ADDED: usize = 320;
/// The MESSAGE_ID and the longest INTEGRITY, which are added as a message leaves.
const MESSAGE_ID: usize = 12;
const INTEGRITY: usize = 52;

fn size<'a>(objects: impl IntoIterator<Item = &'a Object>) -> usize {
    HEADER + Stored::new(objects).len()
}

fn is_recording(object: &Object) -> bool {
    matches!(object.class(), Class::RECORD_ROUTE | Class::SECONDARY_RECORD_ROUTE)
}

impl Local {
    /// Makes a leg's Path or Resv fit its link by leaving recorded routes out. One that would be
    /// fragmented even without them keeps them.
    pub(super) fn fit(&mut self, lsp: &mut Lsp, side: Side, peer: Peer, message: &mut Message) {
        let Some(mtu) = self.link(peer).map(|link| link.mtu as usize) else { return };
        let resvs = lsp.working.iter().chain(lsp.detour.iter().map(|detour| &detour.down));
        let stored = match side {
            Side::Up(_) => lsp.annotations.len() + resvs.map(|down| down.resv.len()).sum::<usize>(),
            _ => lsp.path.len(),
        };
        if stored + MOST_ADDED <= mtu {
            return;
        }
        let signature = if self.keys(peer).is_empty() { 0 } else { INTEGRITY };
        let room = mtu.saturating_sub(IP_HEADER + MESSAGE_ID + signature);
        let objects = &mut message.objects;
        if size(&*objects) <= room || size(objects.iter().filter(|it| !is_recording(it))) > room {
            return;
        }
        // A secondary route keeps its branch, its protection and its merge for as long as it can.
        for object in objects.iter_mut() {
            if let Object::SecondaryRecordRoute(route) = object
                && let Some(last) = route.iter().rposition(|hop| hop.address().is_some())
                && last > 2
            {
                route[last].loose = true;
                route.drain(2..last);
            }
        }
        if size(&*objects) > room {
            objects.retain(|object| object.class() != Class::SECONDARY_RECORD_ROUTE);
        }
        if size(&*objects) > room {
            objects.retain(|object| !is_recording(object));
            let error = self.error(Problem::RECORDED_ROUTE_TOO_LARGE);
            match side {
                Side::Up(_) if lsp.role != Role::Tail => self.report_downstream(lsp, error, false),
                _ => self.report_upstream(lsp, error, false),
            }
        }
    }

    /// Has a head ask for no recorded route any more.
    pub(super) fn stop_recording(&mut self, lsp: &mut Lsp) {
        let edited = self.edit_path(lsp, |path| {
            path.retain(|object| object.class() != Class::RECORD_ROUTE);
            for object in path {
                if let Object::SessionAttribute(attribute)
                | Object::SessionAttributeWithAffinities((_, attribute)) = object
                {
                    attribute.flags &= !SessionAttribute::LABEL_RECORDING;
                }
            }
        });
        if let Err(problem) = edited {
            tracing::debug!(%problem, "an LSP goes on asking for its route to be recorded");
        }
    }
}
