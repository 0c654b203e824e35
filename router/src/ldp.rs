//! Where the router meets LDP.
//!
//! The LDP speaker is not part of [`Router`]: its work grows with the routing table, and must never
//! hold the lock that a switchover needs. The two share only the label pool and what is here.

use switchback_ldp::{self as ldp, Tunnel};
use switchback_mpls::RouterId;

use crate::{Event, EventKind, Router};

impl Router {
    /// The tunnels that LDP may use now. An LSP that enters one inherits its protection, since a
    /// switchover changes nothing but the tunnel's own group.
    pub fn ldp_tunnels(&self) -> Vec<Tunnel> {
        let usable = self.config.ldp.tunnels.iter().filter_map(|wanted| {
            let id = self.tunnel_id(&wanted.name)?;
            let tail = RouterId(self.speaker.lsp(self.tunnel_lsp(id)?)?.session().destination);
            Some(Tunnel { id, tail, beyond: wanted.beyond.clone() })
        });
        usable.collect()
    }
}

impl From<ldp::Event> for Event {
    fn from(event: ldp::Event) -> Self {
        let kind = match event {
            ldp::Event::SessionUp(_) => EventKind::LdpUp,
            ldp::Event::EndOfLib(_) => EventKind::LdpComplete,
            _ => EventKind::LdpDown,
        };
        Self::new(kind, event.neighbor().router.to_string(), event.to_string())
    }
}
