//! BFD's packets, and a session that is sent any of them. A packet reads back as it was, one that is
//! refused changes nothing, and a session is up only while its peer is heard.

use std::time::{Duration, Instant};

use switchback_decode::Protocol;
use switchback_oam::Discard;
use switchback_oam::bfd::{
    AuthType, Authentication, Config, Damping, Key, Packet, Session, State, TTL, Verdict,
};

use crate::Reference;
use crate::script::{self, Step};

const PACKET: u8 = 0;
const WAIT: u8 = 1;
const STALL: u8 = 2;
const PATH_DOWN: u8 = 3;
const RECONFIGURE: u8 = 4;

/// The scene of a session at 50 ms × 3, after the type of its authentication.
const USUAL: [u8; 3] = [0x59, 3, 0];

struct Bench {
    now: Instant,
    session: Session,
    sent: Vec<Vec<u8>>,
}

pub(super) fn run(input: &[u8]) -> bool {
    let (scene, steps) = script::steps(input);
    let mut bench = Bench::new(scene);
    steps.for_each(|step| bench.take(step));
    bench.session.status().received > 0
}

impl Bench {
    fn new(mut scene: Step<'_>) -> Self {
        let now = Instant::now();
        Self { now, session: Session::new(now, config(&mut scene), 1), sent: Vec::new() }
    }

    fn take(&mut self, mut step: Step<'_>) {
        let (Self { now, session, sent }, mut time) = (self, Duration::ZERO);
        match step.byte() {
            WAIT => time = step.duration(),
            STALL => session.handle_stall(*now, step.duration()),
            PATH_DOWN => session.handle_path_down(*now),
            RECONFIGURE => session.reconfigure(*now, config(&mut step)),
            _ => {
                if let Ok(packet) = Packet::decode(step.0) {
                    assert_eq!(
                        Packet::decode(&packet.encode()),
                        Ok(Packet { auth: None, ..packet })
                    );
                }
                let before = session.status();
                match session.handle_datagram(*now, TTL, step.0) {
                    Ok(()) | Err(Discard::AdminDown) => {}
                    Err(_) => assert_eq!(session.status(), before),
                }
            }
        }
        script::wait(now, time, |now| {
            session.handle_timeout(now);
            while let Some(bytes) = session.poll_transmit(now) {
                let packet = Packet::decode(&bytes).unwrap();
                assert!(!(packet.poll && packet.is_final), "{packet:?}");
                sent.push(bytes);
            }
            session.poll_timeout()
        });
        let is_up = session.status().state == State::Up;
        assert!(!is_up || session.detection_deadline().is_some_and(|at| at > *now));
        assert!(is_up || session.verdict() != Verdict::Alive);
    }
}

fn config(step: &mut Step<'_>) -> Config {
    let keys = vec![Key { id: 1, secret: b"secret".into() }];
    let authentication = Authentication::new(AuthType(step.byte()), keys).ok();
    let mut config = Config::new(step.duration(), step.byte());
    let [admin_down, is_damped, ..] = step.flags();
    let damping = Damping { hold: Duration::from_millis(100), max_hold: Duration::from_secs(2) };
    (config.authentication, config.admin_down) = (authentication, admin_down);
    config.damping = is_damped.then_some(damping);
    config
}

/// The steps by which a real peer brings the session up, and then a failure.
fn conversation(authentication: u8) -> Vec<u8> {
    let scene = [&[authentication], &USUAL[..]].concat();
    let mut bench = Bench::new(Step(&scene));
    let mut peer = Session::new(bench.now, config(&mut Step(&scene)), 2);
    let mut steps = vec![scene.clone()];
    for _ in 0..8 {
        let packet = peer.poll_transmit(bench.now).map(|packet| [vec![PACKET], packet].concat());
        bench.take(Step(steps.push_mut(packet.unwrap_or(vec![WAIT, USUAL[0]]))));
        bench.sent.drain(..).for_each(|it| peer.handle_datagram(bench.now, TTL, &it).unwrap());
    }
    assert_eq!(bench.session.verdict(), Verdict::Alive);
    steps.extend([vec![STALL, 0x40], vec![WAIT, 0x80], vec![PATH_DOWN]]);
    steps.push([vec![RECONFIGURE], scene].concat());
    script::join(&steps)
}

pub(super) fn seeds(reference: &Reference) -> Vec<Vec<u8>> {
    let alone = |packet: Vec<u8>| {
        let scene = [&[packet.get(24).copied().unwrap_or(0)], &USUAL[..]].concat();
        script::join(&[scene, [vec![PACKET], packet].concat()])
    };
    (0..=5).map(conversation).chain(reference.messages(Protocol::Bfd).map(alone)).collect()
}
