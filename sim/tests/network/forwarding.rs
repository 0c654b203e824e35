//! Tunnelling models, classes, static entries and the table's limit.

use switchback_mpls::fib::{Entry, Key};
use switchback_mpls::{ClassMap, Dscp, Model};
use switchback_router::EventKind;
use switchback_router::config::Config;
use switchback_router::show::State;
use switchback_sim::harness::Cut;

use crate::net::{Net, id, secs, tunnel};

/// A router's entries for labels and tunnels.
fn entries(net: &Net, router: char) -> Vec<Entry> {
    let all = net.forwarder(id(router)).unwrap().entries();
    all.filter(|(key, ..)| !matches!(key, Key::Prefix(..)))
        .map(|(_, entry, _)| entry.clone())
        .collect()
}

fn statics(entries: &str) -> String {
    format!("[forwarding]\nstatic = [{entries}]\n")
}

#[test]
fn every_router_learns_a_tunnels_model_and_classes_from_its_head() {
    let treated = |treatment: &str| tunnel(1, 'C', &format!("treatment = {{ {treatment} }}"));
    let mut net =
        Net::new("AB BC", 1).up(&[('A', treated("model = 'pipe', ttl = 99, class = 'ef'"))]);
    let expect = |net: &Net, wanted| {
        for router in ['A', 'B', 'C'] {
            let found: Vec<_> =
                entries(net, router).iter().map(|it| (it.model, it.pipe_ttl, it.classes)).collect();
            assert_eq!(found, [wanted], "at {router}");
        }
    };
    expect(&net, (Model::Pipe, 99, Some(ClassMap::l_lsp(Dscp::EF))));

    net.reload('A', &treated("exp-map = ['be', 'ef']"));
    net.run_losing_nothing('A', 1, 'C', secs(2));
    let map =
        ClassMap::e_lsp([Some(Dscp::DEFAULT), Some(Dscp::EF), None, None, None, None, None, None]);
    expect(&net, (Model::Uniform, 255, Some(map)));
}

#[test]
fn a_pipe_is_refused_with_the_reason_where_the_tail_wants_its_label_popped() {
    let tunnels = tunnel(1, 'C', "treatment.model = 'pipe'")
        + &tunnel(2, 'C', "treatment.model = 'short-pipe'");
    let popping = "[rsvp]\ntail-label = 'implicit-null'\n".to_owned();
    let mut net = Net::new("AB BC", 1).up(&[('A', tunnels), ('C', popping)]);
    let pipe = net.tunnel('A', 1);
    assert_ne!(pipe.state, State::Up);
    assert!(pipe.reason.as_ref().unwrap().contains("penultimate-hop popping"), "{pipe:?}");
    assert_eq!([net.path('A', 1), net.path('A', 2)], ["A", "ABC"]);
}

#[test]
fn a_full_table_refuses_an_lsp_and_takes_it_when_there_is_room() {
    let tunnels: String = (1..=17).map(|number| tunnel(number, 'C', "")).collect();
    let mut net =
        Net::new("AB BC", 1).up(&[('A', tunnels), ('B', "[forwarding]\nmax-labels = 16\n".into())]);
    let refused: Vec<_> =
        (1..=17).filter(|&number| net.tunnel('A', number).state != State::Up).collect();
    assert_eq!((refused.len(), entries(&net, 'B').len()), (1, 16));
    assert_eq!(net.tunnel('A', refused[0]).reason.unwrap(), "no label is free at B");
    net.reload('B', "");
    net.await_path('A', refused[0], "ABC", secs(60));
}

#[test]
fn a_static_lsp_rides_a_tunnel_follows_its_links_and_goes_with_its_configuration() {
    let head = statics("{ prefix = '172.16.0.9/32', out = [{ labels = [5000], tunnel = 't1' }] }")
        + &tunnel(1, 'C', "");
    let via = |link: u8| format!("{{ labels = [0], next-hop = '10.0.{link}.2' }}");
    let fork = statics(&format!("{{ label = 5000, out = [{}, {}] }}", via(2), via(3)));
    let mut net = Net::new("AB BC CD CE", 1).up(&[('A', head), ('C', fork)]);
    for (link, path) in [("CD", "ABCE"), ("CE", "ABCD")] {
        net.fail(link, Cut::Carrier);
        net.await_path('A', 9, path, secs(1));
        net.mend(link);
        net.run(secs(1));
    }
    net.assert_clean_teardown(secs(5));
}

#[test]
fn a_static_entry_cannot_take_a_label_from_signalling() {
    let mut net = Net::new("AB", 1).up(&[('A', tunnel(1, 'B', ""))]);
    let taken =
        net.forwarder(id('B')).unwrap().entries().find_map(|(key, ..)| key.label()).unwrap();
    let out = "out = [{ labels = [99], next-hop = '10.0.0.1' }]";
    net.reload('B', &statics(&format!("{{ label = {taken}, {out} }}")));
    net.run_losing_nothing('A', 1, 'B', secs(1));
    assert_eq!((net.events('B', EventKind::StaticRefused).len(), entries(&net, 'B').len()), (1, 1));
}

#[test]
fn a_bad_configuration_is_refused_with_its_key_and_the_reason() {
    let net = Net::new("AB", 1);
    let hop = "next-hop = '10.0.0.2'";
    for (text, key, reason) in [
        (statics("{ label = 3 }"), "static[0].label", "reserved"),
        (statics("{ label = 16, name = 'x' }"), "static[0].label", "exactly one"),
        (statics("{ label = 16 }, { label = 16 }"), "static[1]", "same label"),
        (statics("{ label = 16, out = [{ labels = [17] }] }"), "out[0]", "either `next-hop`"),
        (statics("{ label = 16, out = [{ tunnel = 'x' }] }"), "static[0].out", "found \"x\""),
        (statics("{ name = 'x', out = [{ tunnel = 'x' }] }"), "static[0].out", "circle"),
        (
            statics(&format!("{{ label = 16, treatment.model = 'pipe', out = [{{ {hop} }}] }}")),
            "out",
            "penultimate hop",
        ),
        (
            statics(&format!("{{ label = 16, out = [{{ labels = {:?}, {hop} }}] }}", [17; 13])),
            "out",
            "room for 12",
        ),
        (
            "[forwarding]\nmodel = 'pipe'\n[rsvp]\ntail-label = 'implicit-null'".into(),
            "forwarding.model",
            "penultimate hop",
        ),
        ("[forwarding]\nexp-map = ['be', 'gold']".into(), "exp-map", "not a class"),
        (tunnel(1, 'B', "treatment.ttl = 9"), "treatment.ttl", "pipe"),
        (
            tunnel(1, 'B', "treatment = { class = 'ef', exp-map = ['be'] }"),
            "treatment.class",
            "not both",
        ),
    ] {
        let text = format!("router-id = '{}'\n{text}", id('A'));
        let error = Config::parse(&text, net.topology()).unwrap_err().to_string();
        assert!(error.contains(key) && error.contains(reason), "{error}");
    }
}
