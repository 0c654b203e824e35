//! A scripted neighbour, router 2, that says exactly what a test wants to router 1.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnetwork::IpNetwork;
use switchback_ldp::packet::*;
use switchback_ldp::*;
use switchback_mpls::{InterfaceId, Label, LabelPool};

use crate::network::*;

pub(crate) struct Puppet {
    pub(crate) now: Instant,
    pub(crate) node: Node,
    pub(crate) connection: Option<ConnectionId>,
    /// What router 1 has asked of its sockets.
    pub(crate) actions: Vec<Action>,
}

pub(crate) fn fec(prefix: IpNetwork) -> Value {
    Value::fec(FecElement::Prefix(prefix))
}

pub(crate) fn label(value: u32) -> Value {
    Value::Label(Label::new(value).unwrap())
}

pub(crate) fn host(n: u32) -> IpNetwork {
    IpAddr::V4((0x1400_0000 + n).into()).into()
}

pub(crate) fn parameters() -> SessionParameters {
    let receiver = LdpId::platform(id(1));
    SessionParameters {
        version: 1,
        keepalive_time: 180,
        flags: 0,
        path_vector_limit: 0,
        max_pdu_length: 0,
        receiver,
    }
}

pub(crate) fn pdu(messages: impl IntoIterator<Item = Message>) -> Vec<u8> {
    Pdu { sender: LdpId::platform(id(2)), messages: messages.into_iter().collect() }
        .to_bytes()
        .into()
}

pub(crate) fn hello(hold_time: u16, flags: u16, more: impl IntoIterator<Item = Value>) -> Vec<u8> {
    let common = [Value::HelloParameters(HelloParameters { hold_time, flags })];
    let values = common.into_iter().chain(more).chain([Value::TransportAddress(id(2).0.into())]);
    pdu([Message::new(MessageType::HELLO, 1, values)])
}

pub(crate) fn arrival() -> Arrival {
    let destination = all_routers(AddressFamily::IPV4);
    Arrival { interface: InterfaceId(2), source: hop(1, 2).address, destination, hop_limit: 1 }
}

pub(crate) fn statuses(messages: &[Message]) -> Vec<StatusCode> {
    messages.iter().filter_map(Message::status).map(|status| status.code).collect()
}

impl Puppet {
    /// Nothing has been said yet. Router 1 would keep an adjacency for ever.
    pub(crate) fn new(adjust: impl FnOnce(&mut Config)) -> Self {
        let (now, mut config) = (Instant::now(), config(1));
        config.hello_hold = Duration::from_secs(0xffff);
        adjust(&mut config);
        let mut node = Node::new(now, config, LabelPool::default());
        node.speaker.handle_interface(now, interface(1, 2));
        Self { now, node, connection: None, actions: Vec::new() }
    }

    /// After a Hello and TCP's handshake.
    pub(crate) fn connected(adjust: impl FnOnce(&mut Config)) -> Self {
        let mut puppet = Self::new(adjust);
        puppet.datagram(arrival(), &hello(0xffff, 0, []));
        puppet.connect();
        puppet
    }

    pub(crate) fn operational(adjust: impl FnOnce(&mut Config)) -> Self {
        let mut puppet = Self::connected(adjust);
        puppet.initialize(parameters());
        puppet
    }

    pub(crate) fn connect(&mut self) {
        self.connection = self.node.speaker.handle_accepted(self.now, id(2).0.into());
    }

    pub(crate) fn initialize(&mut self, parameters: SessionParameters) -> Vec<Message> {
        let capability = Value::Capability(TlvType::UNRECOGNIZED_NOTIFICATION, 0x80);
        let mut said = self
            .say(MessageType::INITIALIZATION, [Value::SessionParameters(parameters), capability]);
        said.extend(self.say(MessageType::KEEPALIVE, []));
        self.say(
            MessageType::ADDRESS,
            [Value::AddressList(AddressFamily::IPV4, vec![hop(1, 2).address])],
        );
        said
    }

    pub(crate) fn datagram(&mut self, arrival: Arrival, payload: &[u8]) -> Vec<Message> {
        self.node.speaker.handle_datagram(self.now, arrival, payload);
        self.read()
    }

    /// Sends bytes, and reads nothing.
    pub(crate) fn write(&mut self, bytes: &[u8]) {
        self.node.speaker.handle_pdu(self.now, self.connection.unwrap(), bytes);
    }

    /// Sends a message whose ID is 77, and reads the answers.
    pub(crate) fn say(
        &mut self,
        kind: MessageType,
        values: impl IntoIterator<Item = Value>,
    ) -> Vec<Message> {
        self.write(&pdu([Message::new(kind, 77, values)]));
        self.read()
    }

    pub(crate) fn read_pdus(&mut self) -> Vec<bytes::Bytes> {
        while self.node.update_forwarding() {}
        let mut pdus = Vec::new();
        while let Some(connection) = self.connection.filter(|&c| self.node.speaker.has_output(c)) {
            pdus.extend(self.node.speaker.poll_pdu(self.now, connection));
            while self.node.update_forwarding() {}
        }
        while let Some(action) = self.node.speaker.poll_action() {
            match &action {
                Action::Close(_, farewell) if !farewell.is_empty() => pdus.push(farewell.clone()),
                Action::Connect { connection, .. } => self.connection = Some(*connection),
                Action::Report(event) => self.node.events.push(*event),
                _ => {}
            }
            self.actions.push(action);
        }
        pdus
    }

    pub(crate) fn read(&mut self) -> Vec<Message> {
        self.read_pdus().iter().flat_map(|pdu| Pdu::decode(pdu).unwrap().messages).collect()
    }

    /// Lets time pass, and reads nothing.
    pub(crate) fn sleep(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while let Some(next) = self.node.speaker.next_deadline().filter(|&at| at <= end) {
            self.node.speaker.handle_timeout(next);
        }
        self.now = end;
    }

    pub(crate) fn wait(&mut self, seconds: f64) -> Vec<Message> {
        self.sleep(seconds);
        self.read()
    }

    pub(crate) fn view(&self) -> NeighborView {
        self.node.speaker.neighbors(self.now).remove(0)
    }

    pub(crate) fn is_up(&self) -> bool {
        self.node.speaker.neighbors(self.now).iter().any(|n| n.state == SessionState::Operational)
    }
}
