//! Keeping our own LSAs in ospfd as they should be. Each is offered until ospfd reports holding it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use super::api::Request;
use super::{Lsa, Reservations};

/// OSPF's MinLSInterval, to which RFC 3630 §3 holds TE LSAs.
const MIN_LS_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(super) struct Origination {
    /// By area, and then by instance.
    areas: BTreeMap<Ipv4Addr, Vec<Offer>>,
    last_sent: Option<Instant>,
    pub(super) due: Option<Instant>,
}

#[derive(Clone, Debug, Default)]
struct Offer {
    body: Vec<u8>,
    is_held: bool,
}

impl Origination {
    /// What we have to say may have changed.
    pub(super) fn schedule(&mut self, now: Instant) {
        self.due = Some(self.last_sent.map_or(now, |last| now.max(last + MIN_LS_INTERVAL)));
    }

    /// An area has a new neighbour.
    pub(super) fn handle_ready(&mut self, now: Instant, area: Ipv4Addr) {
        self.areas.entry(area).or_default().iter_mut().for_each(|offer| offer.is_held = false);
        self.schedule(now);
    }

    /// After a restart, a neighbour may hand ospfd our LSA from before it, which ospfd then flushes
    /// in place of the new one. So any change that we did not ask for is answered.
    pub(super) fn handle_change(
        &mut self,
        now: Instant,
        area: Ipv4Addr,
        is_removal: bool,
        lsa: Lsa<'_>,
    ) {
        let offers = self.areas.get_mut(&area);
        let Some(offer) = offers.and_then(|it| it.get_mut(lsa.instance() as usize)) else { return };
        offer.is_held = !offer.is_held && !is_removal && offer.body == lsa.body();
        self.schedule(now);
    }

    /// The requests that are due. An LSA that is no longer needed is emptied.
    pub(super) fn handle_timeout(&mut self, now: Instant, own: &Reservations) -> Vec<Vec<u8>> {
        let mut requests = Vec::new();
        if self.due.take_if(|due| *due <= now).is_none() {
            return requests;
        }
        let bodies = own.encode();
        for (&area, offers) in &mut self.areas {
            offers.resize(offers.len().max(bodies.len()), Offer::default());
            for (instance, offer) in (0..=u8::MAX).zip(offers) {
                let body = bodies.get(usize::from(instance)).cloned().unwrap_or_default();
                if !offer.is_held || offer.body != body {
                    requests.push(Request::Originate { area, instance, body: &body }.encode());
                    *offer = Offer { body, is_held: false };
                }
            }
        }
        if !requests.is_empty() {
            self.last_sent = Some(now);
            self.schedule(now);
        }
        requests
    }
}
