//! A request of the control socket, or the configuration that `reload` reads. A request reads back
//! as it was. So does a configuration that passes its checks, and a router starts with it.

use std::sync::LazyLock;
use std::time::Duration;

use serde_json::json;
use switchback_daemon::control::{Request, TunnelEdit};
use switchback_router::config::Config;
use switchback_sim::harness::Harness;
use switchback_topology::Topology;
use switchback_topology::document::Document;

use crate::Reference;

const FILES: [&str; 3] = [
    "router-id = '10.255.0.1'\n[[interface]]\nname = 'eth1'\nrsvp = true\n\
     [[tunnel]]\nname = 'old'\nto = '10.255.0.2'\nprefixes = ['10.2.0.0/16']\n",
    include_str!("../../../tests/system/released/keys/router.toml"),
    include_str!("../../../tests/system/released/keys/ospf.toml"),
];
/// How far a router is run with a configuration.
const STEPS: usize = 24;

static TOPOLOGY: LazyLock<Topology> =
    LazyLock::new(|| Topology::from_document(&Document::new("", super::topology::FILE)).unwrap());
static RUNNING: LazyLock<Config> = LazyLock::new(|| Config::parse(FILES[0], &TOPOLOGY).unwrap());

pub(super) fn run(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    let Ok(request) = serde_json::from_str::<Request>(text) else {
        return Config::parse(text, &TOPOLOGY).map(check).is_ok();
    };
    let line = serde_json::to_string(&request).unwrap();
    assert!(!line.contains('\n'));
    assert_eq!(serde_json::from_str::<Request>(&line).unwrap(), request);
    match request {
        Request::Tunnel(TunnelEdit::Add(tunnel)) => {
            let Ok(keys) = tunnel.keys(&TOPOLOGY) else { return false };
            let Ok(config) = RUNNING.with_tunnel(&keys.to_string(), &TOPOLOGY) else {
                return false;
            };
            assert_eq!(config.without_tunnel(&tunnel.name, &TOPOLOGY).as_ref(), Ok(&*RUNNING));
            check(config);
        }
        Request::Tunnel(TunnelEdit::Remove { name }) => {
            assert_eq!(RUNNING.without_tunnel(&name, &TOPOLOGY).unwrap().tunnel(&name), None);
        }
        _ => {}
    }
    true
}

fn check(config: Config) {
    let written = toml::to_string(&config).unwrap();
    assert_eq!(Config::parse(&written, &TOPOLOGY).as_ref(), Ok(&config), "{written}");
    let mut network = Harness::new(TOPOLOGY.clone(), 0);
    network.start(config);
    let end = network.now() + Duration::from_secs(2);
    (0..STEPS).map_while(|_| network.step(end)).for_each(drop);
}

pub(super) fn seeds(_: &Reference) -> Vec<Vec<u8>> {
    let add = |protection: &str, set: &[&str]| {
        json!({"tunnel": {"add": {
            "name": "new", "to": "Łódź", "bandwidth": "10M", "prefixes": ["10.3.0.0/16"],
            "protection": protection, "via": ["r2"], "set": set,
        }}})
    };
    let interval = Duration::from_millis(200);
    let requests = [
        json!("reload"),
        json!({"show": {"tunnels": "old"}}),
        json!({"show": {"ldp": {"bindings": "10.2.0.0/16"}}}),
        json!({"show": {"events": {"name": null, "follow": true}}}),
        json!({"protect": {"tunnel": "old", "command": "manual-to-working"}}),
        json!({"ping": {"target": "old", "count": 3, "interval": interval, "size": 200}}),
        json!({"tunnel": {"remove": {"name": "old"}}}),
        add("segment", &["guaranteed = true", "setup-priority = 3"]),
        add("1:1", &["hold-off = '100ms'", "oam = { probe = 'ffd', interval = '10ms' }"]),
        add("packet-1+1", &["window = 1024", "treatment.model = 'pipe'"]),
    ];
    let requests = requests.iter().map(|request| request.to_string().into_bytes());
    requests.chain(FILES.map(Vec::from)).collect()
}
