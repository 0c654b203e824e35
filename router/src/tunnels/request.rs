//! What a tunnel's settings put in the first Path of each of its LSPs.

use switchback_mpls::fib::TunnelId;
use switchback_rsvp_te::Request;
use switchback_rsvp_te::packet::{Affinities, Priorities, Private, SessionAttribute};

use super::{Plan, Tunnel};
use crate::config::{Protection, TunnelConfig};
use crate::{Router, objects, secondary, sessions};

impl Router {
    pub(super) fn request(&self, id: TunnelId, tunnel: &Tunnel, plan: &Plan) -> Request {
        let config = &*tunnel.config;
        // A pair's LSPs are of one session (RFC 4872 §16), and so share bandwidth where they meet.
        let session = tunnel.part.pair().unwrap_or(id);
        let mut request = sessions::request(
            &self.network.topology,
            [self.id, config.to],
            session,
            &config.name,
            &plan.route,
        );
        let TunnelConfig { exclude_any, include_any, include_all, .. } = *config;
        request.bandwidth = config.bandwidth;
        request.priorities =
            Priorities { setup: config.setup_priority, hold: config.holding_priority() };
        request.affinities = Some(Affinities { exclude_any, include_any, include_all })
            .filter(|&a| a != Affinities::default());
        let (recovery_objects, instruction) = self.side_objects(tunnel.part);
        request.generalized = !recovery_objects.is_empty();
        request.objects = recovery_objects;
        request.private.extend(instruction);
        if config.protection == Protection::Segment {
            request.objects.extend(secondary::objects(self.topology(), config));
            request.private.push(objects::from_segments(objects::SEGMENTS_WANTED, &plan.segments));
            request
                .private
                .extend(config.guaranteed.then(|| Private::new(objects::GUARANTEED, Vec::new())));
        }
        request.private.extend(self.trail_object(id.0, config.oam));
        if config.protection == Protection::Facility {
            request.flags = SessionAttribute::LOCAL_PROTECTION | SessionAttribute::NODE_PROTECTION;
        }
        self.signal_treatment(&config.treatment, &mut request);
        config.signalling.apply(self.id, &mut request);
        request
    }
}
