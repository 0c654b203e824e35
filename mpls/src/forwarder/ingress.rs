//! The first stage: the labels that end here come off, and an entry is found for what is left.

use super::packet::Packet;
use super::{DropReason, Forwarder, Installed, PuntReason, Verdict};
use crate::fib::{Action, Key, Origin, Selection};
use crate::{ClassMap, Dscp, EtherType, Frame, InterfaceId, Label, Model, Shim, ip};

/// What the labels that ended here hand to the header under them.
#[derive(Clone, Copy, Default)]
struct Popped {
    /// One of them had no TTL left, so the packet may be received but not sent on.
    expired: bool,
    /// The last one's map and EXP, if its model is uniform.
    marking: Option<(ClassMap, u8)>,
}

impl Popped {
    /// The class that replaces the client's `own`, if the label was marked anew on its way.
    /// Otherwise the client's stands, being finer than three bits can say.
    fn remarked(&self, own: Dscp) -> Option<Dscp> {
        let (classes, exp) = self.marking?;
        (classes.exp(own) != exp).then(|| classes.behaviour(exp))
    }
}

impl Forwarder {
    pub(super) fn ingress(
        &self,
        frame: &Frame,
        interface: Option<InterfaceId>,
        space: Option<InterfaceId>,
        accepts_mpls: bool,
    ) -> Verdict {
        let labelled = frame.ether_type == EtherType::Mpls;
        if labelled && !accepts_mpls {
            return Verdict::Drop(DropReason::NotMplsInterface);
        }
        Packet::parse(frame, interface)
            .and_then(|packet| match packet.ip {
                _ if labelled => self.switch(packet, space),
                Some(ip) if !ip.is_echo() || accepts_mpls && interface.is_some() => {
                    self.route(packet, Popped::default())
                }
                _ => Ok(Verdict::Deliver { frame: frame.clone(), priority: None }),
            })
            .unwrap_or_else(Verdict::Drop)
    }

    fn switch(
        &self,
        mut packet: Packet<'_>,
        mut space: Option<InterfaceId>,
    ) -> Result<Verdict, DropReason> {
        let mut popped = Popped::default();
        while let Some(mut top) = packet.stack.pop() {
            let installed = match top.label {
                Label::OAM_ALERT if packet.stack.is_empty() => {
                    return Ok(packet.punt(PuntReason::Oam));
                }
                Label::ROUTER_ALERT if !packet.stack.is_empty() => {
                    if packet.interface.is_some() {
                        return Ok(packet.punt(PuntReason::RouterAlert));
                    }
                    // The control plane has seen it, and sends it on (RFC 3032 §2.1).
                    packet.alert = Some(top);
                    continue;
                }
                Label::IPV4_EXPLICIT_NULL | Label::IPV6_EXPLICIT_NULL => None,
                label if label.is_reserved() => return Err(DropReason::ReservedLabel),
                label => match self.label_entry(space, label) {
                    Some(installed) => Some(installed),
                    None if packet.is_probe() => return Ok(packet.punt(PuntReason::NoEntry)),
                    None => return Err(DropReason::NoEntry),
                },
            };
            space = None;
            popped.expired |= top.ttl <= 1;

            let (model, classes) = match installed {
                Some(Installed { entry, .. }) => (entry.model, self.classes(entry)),
                None => (self.settings.model, self.settings.classes),
            };
            if let Some(class) = popped.remarked(classes.behaviour(top.exp)) {
                top.exp = classes.exp(class);
            }
            packet.class = classes.behaviour(top.exp);

            match installed {
                Some(installed) if installed.entry.action.legs().is_empty() => {
                    self.terminate(&mut packet, installed)?;
                }
                Some(_) if popped.expired => return Ok(packet.punt(PuntReason::TtlExpired)),
                Some(installed) => {
                    packet.ttl = top.ttl - 1;
                    return Ok(self.swap(packet, installed, Shim { ttl: top.ttl - 1, ..top }));
                }
                None => {}
            }
            popped.marking = (model == Model::Uniform).then_some((classes, top.exp));
            match model {
                // Undecremented: the next level, or the kernel, counts this hop.
                Model::Uniform => packet.copy_ttl_down(top.ttl),
                Model::Pipe => _ = packet.pipe_class.get_or_insert(packet.class),
                Model::ShortPipe => {}
            }
        }
        self.route(packet, popped)
    }

    fn label_entry(&self, space: Option<InterfaceId>, label: Label) -> Option<&Installed> {
        space
            .and_then(|interface| self.entries.get(&Key::InterfaceLabel(interface, label)))
            .or_else(|| self.entries.get(&Key::Label(label)))
    }

    /// Decides whether a packet may leave an LSP that ends here.
    fn terminate(&self, packet: &mut Packet<'_>, installed: &Installed) -> Result<(), DropReason> {
        let mut accepted = Ok(());
        match installed.entry.action {
            Action::Selector { group, protection }
                if protection == (self.selection(group) == Selection::Working)
                    && !packet.is_probe() =>
            {
                accepted = Err(DropReason::NotSelected);
            }
            // An answer to a punt here has no number, unless the punt was for a router alert.
            Action::Deduplicate { sequence, window }
                if !packet.is_oam && (packet.interface.is_some() || packet.alert.is_some()) =>
            {
                let (&number, rest) =
                    packet.payload.split_first_chunk().ok_or(DropReason::Malformed)?;
                (packet.payload, packet.ip) = (rest, ip::Header::parse(rest));
                // A suppressed LSP must not use up the numbers of the sound one.
                installed.admit(packet, false)?;
                let number = u32::from_be_bytes(number);
                if self.with_sequence(sequence, |sink| sink.accept(number, window)) != Some(true) {
                    accepted = Err(DropReason::Duplicate);
                }
            }
            _ => {}
        }
        installed.admit(packet, true).and(accepted)
    }

    /// Forwards an IP packet that has no label, or none left.
    fn route(&self, mut packet: Packet<'_>, popped: Popped) -> Result<Verdict, DropReason> {
        let mut ip = packet.ip.ok_or(DropReason::Malformed)?;
        if ip.is_echo() {
            return Ok(packet.punt(PuntReason::Echo));
        }
        ip.dscp = popped.remarked(ip.dscp).unwrap_or(ip.dscp);
        (packet.class, packet.ip) = (ip.dscp, Some(ip));

        let found = self.longest_match(ip.destination, u8::MAX).filter(|_| !ip.is_hop_by_hop());
        let is_ours = matches!(found, Some((Key::Prefix(_, Origin::Local), _)));
        if popped.expired && !is_ours && !ip.is_hop_by_hop() {
            return Ok(packet.punt(PuntReason::TtlExpired));
        }
        let labelled = packet.frame.ether_type == EtherType::Mpls;
        match found {
            Some((_, installed)) if installed.entry.action != Action::Pop => {
                if labelled || packet.interface.is_some() {
                    if ip.ttl <= 1 {
                        return Ok(packet.punt(PuntReason::TtlExpired));
                    }
                    ip.ttl -= 1;
                }
                (packet.ttl, packet.ip) = (ip.ttl, Some(ip));
                Ok(self.push(packet, installed))
            }
            _ => {
                let priority = labelled.then(|| packet.priority());
                Ok(Verdict::Deliver { frame: packet.write(None), priority })
            }
        }
    }
}
