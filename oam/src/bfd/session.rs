//! One session's state machine and timers (RFC 5880 §6.8).

use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{Authentication, Damping, Diagnostic, Packet, State, TTL};
use crate::Discard;

/// The least sending interval of a session that is not up (§6.8.3).
const IDLE_INTERVAL: Duration = Duration::from_secs(1);

/// What an operator sets. All of it may change while the session is up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// How often to send, if the peer can receive so often.
    pub transmit_interval: Duration,
    /// How often the peer may send.
    pub receive_interval: Duration,
    /// How many of our packets the peer may miss. Zero is taken as one.
    pub multiplier: u8,
    /// How packets are signed and checked.
    pub authentication: Option<Authentication>,
    /// How a flapping session is held back.
    pub damping: Option<Damping>,
    /// Whether the session is administratively down.
    pub admin_down: bool,
}

/// What a session says of its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Nothing: it has never been up, or an operator has shut it at either end.
    Unknown,
    /// The path works.
    Alive,
    /// The path failed and has not recovered, or is still damped.
    Failed,
}

/// A session as an operator sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Our state.
    pub state: State,
    /// When it was entered.
    pub since: Instant,
    /// Why.
    pub diagnostic: Diagnostic,
    /// The peer's last packet, unless a detection time has passed since.
    pub remote: Option<Packet>,
    /// Our name for the session.
    pub discriminator: u32,
    /// The agreed time between our packets, before jitter.
    pub transmit_interval: Duration,
    /// How long the peer may be silent, if it is being heard.
    pub detection_time: Option<Duration>,
    /// When a damped session will be trusted, if it stays up.
    pub damped_until: Option<Instant>,
    /// How often the session has failed. A shutdown by an operator is not a failure.
    pub downs: u64,
    /// Packets sent.
    pub sent: u64,
    /// Packets accepted.
    pub received: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Timers {
    transmit: Duration,
    receive: Duration,
    /// A change takes effect at once, but only a Poll tells it to a peer in demand mode (§6.6).
    multiplier: u8,
}

/// One change of timers at a time, so that a Final is never ambiguous (§6.8.3, choice 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Poll {
    Idle,
    /// The peer may still be working to these earlier timers.
    Sent(Timers),
    /// More Finals may be on their way, until a packet without one arrives.
    Answered,
}

#[derive(Clone, Copy, Debug)]
struct Heard {
    packet: Packet,
    at: Instant,
}

/// A session with one neighbour. See the [module](super) for the order of calls.
#[derive(Debug)]
pub struct Session {
    config: Config,
    rng: SmallRng,
    discriminator: u32,
    state: State,
    since: Instant,
    diagnostic: Diagnostic,
    verdict: Verdict,
    advertised: Timers,
    poll: Poll,
    heard: Option<Heard>,
    /// The last sequence number accepted, and when to forget it in case the peer has restarted.
    receive_sequence: Option<(u32, Instant)>,
    transmit_sequence: u32,
    last_sent: Instant,
    /// The share of the interval to wait before the next packet.
    jitter: f32,
    /// The time since which the peer is owed news.
    news: Option<Instant>,
    final_owed: bool,
    flaps: u32,
    downs: u64,
    sent: u64,
    received: u64,
}

impl Config {
    /// The same interval both ways, with no authentication or damping.
    pub fn new(interval: Duration, multiplier: u8) -> Self {
        Self {
            transmit_interval: interval,
            receive_interval: interval,
            multiplier,
            authentication: None,
            damping: None,
            admin_down: false,
        }
    }

    fn timers(&self, state: State) -> Timers {
        // Zero is a reserved sending interval (§4.1).
        let least = if state == State::Up { Duration::from_micros(1) } else { IDLE_INTERVAL };
        let transmit = self.transmit_interval.max(least);
        Timers { transmit, receive: self.receive_interval, multiplier: self.multiplier }
    }
}

impl Session {
    /// A session that is down. The seed draws its discriminator, jitter and first sequence number,
    /// so each session needs its own.
    pub fn new(now: Instant, config: Config, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut session = Self {
            discriminator: rng.random_range(1..=u32::MAX),
            state: State::Down,
            since: now,
            diagnostic: Diagnostic::NONE,
            verdict: Verdict::Unknown,
            advertised: config.timers(State::Down),
            poll: Poll::Idle,
            heard: None,
            receive_sequence: None,
            transmit_sequence: rng.random(),
            last_sent: now,
            jitter: 1.0,
            news: Some(now),
            final_owed: false,
            flaps: 0,
            downs: 0,
            sent: 0,
            received: 0,
            config: config.clone(),
            rng,
        };
        session.reconfigure(now, config);
        session
    }

    /// Applies a new configuration without disturbing the session.
    pub fn reconfigure(&mut self, now: Instant, config: Config) {
        self.config = config;
        self.config.multiplier = self.config.multiplier.max(1);
        match (self.config.admin_down, self.state == State::AdminDown) {
            (true, false) => {
                self.enter(now, State::AdminDown, Diagnostic::ADMIN_DOWN);
                self.verdict = Verdict::Unknown;
            }
            (false, true) => self.enter(now, State::Down, Diagnostic::NONE),
            _ => self.advertise(now),
        }
    }

    /// Takes a UDP payload from the neighbour, which arrived at `at` with this TTL or hop limit.
    pub fn handle_datagram(&mut self, at: Instant, ttl: u8, data: &[u8]) -> Result<(), Discard> {
        if ttl != TTL {
            return Err(Discard::Ttl(ttl));
        }
        let packet = Packet::decode(data)?;
        match (packet.your_discriminator, packet.state) {
            (0, State::Down | State::AdminDown) => {}
            (0, _) => return Err(Discard::Malformed("your discriminator")),
            (ours, _) if ours == self.discriminator => {}
            _ => return Err(Discard::NoSession),
        }
        let sequence = self.authenticate(at, &packet, data)?;

        // A stall may already have moved the time of the last packet past this one's.
        let heard = Heard { packet, at: self.heard.map_or(at, |heard| heard.at.max(at)) };
        self.heard = Some(heard);
        self.poll = match (self.poll, packet.is_final) {
            (Poll::Sent(_), true) => Poll::Answered,
            (Poll::Answered, false) => Poll::Idle,
            (unchanged, _) => unchanged,
        };
        self.receive_sequence = sequence.map(|n| (n, at + 2 * self.detection_time(&packet)));

        use State::{AdminDown, Down, Init, Up};
        match (self.state, packet.state) {
            (AdminDown, _) => return Err(Discard::AdminDown),
            (Down, AdminDown) => self.verdict = Verdict::Unknown,
            (Init | Up, AdminDown) => {
                self.enter(at, Down, Diagnostic::NEIGHBOR_DOWN);
                self.verdict = Verdict::Unknown;
            }
            (Down, Down) => self.enter(at, Init, self.diagnostic),
            (Down, Init) | (Init, Init | Up) => self.enter(at, Up, Diagnostic::NONE),
            (Up, Down) => self.fail(at, Diagnostic::NEIGHBOR_DOWN),
            (Down, Up) | (Init, Down) | (Up, Init | Up) => {}
        }
        self.advertise(at);
        self.trust_if_due(at);
        self.final_owed |= packet.poll;
        self.received += 1;
        Ok(())
    }

    /// Says that the driver could not run during the `stall` before `now`. That time does not count
    /// as the neighbour's silence: what stopped us may have stopped it, or its packets, too.
    pub fn handle_stall(&mut self, now: Instant, stall: Duration) {
        if let Some(heard) = &mut self.heard {
            heard.at += stall.min(now.saturating_duration_since(heard.at));
        }
    }

    /// Says that the layer below has failed, which fails the session without waiting.
    pub fn handle_path_down(&mut self, now: Instant) {
        self.heard = None;
        self.fail(now, Diagnostic::PATH_DOWN);
    }

    /// Acts on the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.detection_deadline().is_some_and(|deadline| deadline <= now) {
            self.heard = None;
            self.fail(now, Diagnostic::DETECTION_TIME_EXPIRED);
        }
        self.trust_if_due(now);
    }

    /// The next UDP payload to send, if one is due.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        let is_final = std::mem::take(&mut self.final_owed);
        if !is_final {
            self.transmit_deadline().filter(|&deadline| deadline <= now)?;
            self.news = None;
            self.last_sent = now;
            let most = if self.config.multiplier == 1 { 0.9 } else { 1.0 };
            self.jitter = self.rng.random_range(0.75..most);
        }
        let mut data = Packet {
            state: self.state,
            diagnostic: self.diagnostic,
            poll: !is_final && matches!(self.poll, Poll::Sent(_)),
            is_final,
            control_plane_independent: false,
            demand: false,
            multiplier: self.config.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.heard.map_or(0, |heard| heard.packet.my_discriminator),
            desired_min_tx: self.advertised.transmit,
            required_min_rx: self.advertised.receive,
            required_min_echo_rx: Duration::ZERO,
            auth: None,
        }
        .encode();
        if let Some(authentication) = &self.config.authentication {
            self.transmit_sequence = self.transmit_sequence.wrapping_add(1);
            authentication.sign(&mut data, self.transmit_sequence);
        }
        self.sent += 1;
        Some(data)
    }

    /// When the session next needs [`handle_timeout`](Self::handle_timeout) and
    /// [`poll_transmit`](Self::poll_transmit).
    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadlines = [self.transmit_deadline(), self.detection_deadline(), self.damped_until()];
        deadlines.into_iter().flatten().min()
    }

    /// What the session says of its path.
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// The session as an operator sees it.
    pub fn status(&self) -> Status {
        Status {
            state: self.state,
            since: self.since,
            diagnostic: self.diagnostic,
            remote: self.heard.map(|heard| heard.packet),
            discriminator: self.discriminator,
            transmit_interval: self.transmit_interval(),
            detection_time: self.heard.map(|heard| self.detection_time(&heard.packet)),
            damped_until: self.damped_until(),
            downs: self.downs,
            sent: self.sent,
            received: self.received,
        }
    }

    /// Returns the sequence number to remember. Only an authentic packet may move the window.
    fn authenticate(
        &self,
        at: Instant,
        packet: &Packet,
        data: &[u8],
    ) -> Result<Option<u32>, Discard> {
        let (authentication, header) = match (&self.config.authentication, packet.auth) {
            (None, None) => return Ok(None),
            (Some(authentication), Some(header)) => (authentication, header),
            _ => return Err(Discard::AuthType),
        };
        authentication.verify(header, data)?;
        if let (Some(sequence), Some((last, forget_at))) = (header.sequence, self.receive_sequence)
            && at < forget_at
            && !header.auth_type.in_window(last, sequence, packet.multiplier)
        {
            return Err(Discard::AuthSequence(sequence));
        }
        Ok(header.sequence)
    }

    fn enter(&mut self, now: Instant, state: State, diagnostic: Diagnostic) {
        (self.state, self.since, self.diagnostic) = (state, now, diagnostic);
        self.news = Some(now);
        self.advertise(now);
    }

    fn fail(&mut self, now: Instant, diagnostic: Diagnostic) {
        if self.state == State::Up {
            let uptime = now.saturating_duration_since(self.since);
            self.flaps = self.config.damping.map_or(0, |d| d.count_failure(self.flaps, uptime));
            self.downs += 1;
            self.verdict = Verdict::Failed;
        }
        if matches!(self.state, State::Init | State::Up) {
            self.enter(now, State::Down, diagnostic);
        }
    }

    /// Moves the advertised timers to the configured ones, through a Poll Sequence if up.
    fn advertise(&mut self, now: Instant) {
        let wanted = self.config.timers(self.state);
        if self.state != State::Up {
            (self.advertised, self.poll) = (wanted, Poll::Idle);
        } else if self.poll == Poll::Idle && wanted != self.advertised {
            self.poll = Poll::Sent(std::mem::replace(&mut self.advertised, wanted));
            self.news = Some(now);
        }
    }

    fn damped_until(&self) -> Option<Instant> {
        let hold = self.config.damping.map_or(Duration::ZERO, |d| d.hold_after(self.flaps));
        let waiting = self.state == State::Up && self.verdict == Verdict::Failed;
        self.since.checked_add(hold).filter(|_| waiting)
    }

    fn trust_if_due(&mut self, now: Instant) {
        if self.state == State::Up && self.damped_until().is_none_or(|until| until <= now) {
            self.verdict = Verdict::Alive;
        }
    }

    /// Until a poll is answered, the safer of the old and the new value of each timer (§6.8.3).
    fn effective(&self) -> Timers {
        let Poll::Sent(old) = self.poll else { return self.advertised };
        Timers {
            transmit: old.transmit.min(self.advertised.transmit),
            receive: old.receive.max(self.advertised.receive),
            ..self.advertised
        }
    }

    fn transmit_interval(&self) -> Duration {
        let peer = self.heard.map_or(Duration::ZERO, |heard| heard.packet.required_min_rx);
        self.effective().transmit.max(peer)
    }

    fn transmit_deadline(&self) -> Option<Instant> {
        // §6.8.7: two ways for the peer to ask for no periodic packets.
        let silenced = self.heard.is_some_and(|Heard { packet, .. }| {
            let in_demand = packet.demand && packet.state == State::Up && self.state == State::Up;
            packet.required_min_rx.is_zero() || (in_demand && !matches!(self.poll, Poll::Sent(_)))
        });
        // Drivers ask at every wake-up, and `Duration::mul_f32` takes several times as long.
        let wait = |interval: Duration| interval.as_nanos() as u64 as f64 * f64::from(self.jitter);
        let periodic =
            || self.last_sent + Duration::from_nanos(wait(self.transmit_interval()) as u64);
        self.news.or_else(|| (!silenced).then(periodic))
    }

    fn detection_time(&self, last: &Packet) -> Duration {
        self.effective().receive.max(last.desired_min_tx) * last.multiplier.into()
    }

    /// When the peer's silence will be a failure: all that is due of a driver that cannot send.
    pub fn detection_deadline(&self) -> Option<Instant> {
        self.heard.map(|heard| heard.at + self.detection_time(&heard.packet))
    }
}
