//! What GMPLS's options add to a tunnel's life: its administrative status, and dictated labels.

use switchback_mpls::Label;
use switchback_rsvp_te::packet::{Class, ErrorSpec, Node, Problem, RouteHop};

use super::Tunnel;
use crate::Router;

impl Tunnel {
    /// Whether its prefixes are to enter it.
    pub(super) fn is_in_service(&self) -> bool {
        self.current.is_some() && self.config.signalling.admin_status.is_up()
    }
}

impl Router {
    /// Puts a tunnel's status in the Paths of the LSPs that it has (RFC 3473 §7.2).
    pub(super) fn signal_admin_status(&mut self, tunnel: &Tunnel) {
        for instance in tunnel.instances() {
            let status = Vec::from_iter(tunnel.config.signalling.admin_status.object());
            let classes = &[Class::ADMIN_STATUS];
            if let Err(error) = self.speaker.set_objects(self.now, instance.lsp, classes, status) {
                tracing::warn!(%error, "an LSP's administrative status could not be changed");
            }
        }
    }

    /// Whether a replacement was refused for a label that the tunnel's present LSP holds.
    pub(super) fn is_in_its_own_way(&self, tunnel: &Tunnel, refusal: ErrorSpec) -> bool {
        let Some(lsp) = tunnel.current.as_ref().and_then(|it| self.speaker.lsp(it.lsp)) else {
            return false;
        };
        let wishes = &tunnel.config.signalling;
        match refusal.problem {
            Problem::LABEL_SET => lsp.recorded_downstream().iter().any(|hop| {
                [hop.address, hop.node.map(|node| node.0)].contains(&Some(refusal.node))
                    && hop.label.is_some_and(|label| wishes.asks_for(label))
            }),
            Problem::BAD_EXPLICIT_ROUTE => {
                let further_on = lsp.route().into_iter().filter_map(|hop| match hop.node {
                    Node::Label { flags, label, .. } if flags & RouteHop::UPSTREAM_LABEL != 0 => {
                        Label::new(label).ok()
                    }
                    _ => None,
                });
                further_on.chain(lsp.reverse_in_label()).any(|it| wishes.asks_for_upstream(it))
            }
            _ => false,
        }
    }
}
