//! Shared protection capacity: Y.1720's shared mesh, and guaranteed segments.

use switchback_sim::harness::Cut;

use crate::net::*;

/// The two-by-three grid of Y.1720's Appendix I, its links L1 to L7 in order.
const GRID: &str = "14 12 45 25 23 56 36";
const CONNECTIONS: [(&str, &str); 5] =
    [("214", "254"), ("25", "2145"), ("236", "256"), ("325", "365"), ("456", "41236")];
const SLOW_PROBES: &str = "oam = { probe = 'cv' }";

/// A shared-mesh tunnel of one megabit each way.
fn connection(number: u8, (working, protection): (&str, &str)) -> [(char, String); 2] {
    [false, true].map(|is_reversed| {
        let [working, protection] = [working, protection].map(|route| {
            let mut routers: Vec<_> = route.chars().collect();
            if is_reversed {
                routers.reverse();
            }
            routers
        });
        let keys = format!("bandwidth = '1M'; protection = 'shared-mesh'; via = {:?}; backup-via = {:?}; {SLOW_PROBES}", &working[1..], &protection[1..]);
        (working[0], tunnel(number, working[working.len() - 1], &keys))
    })
}

/// The table as the routers at one end of each link show it.
fn table(net: &Net, end: usize) -> String {
    let columns: Vec<_> =
        (GRID.split(' ').map(|link| format!("link {}-{}", &link[..1], &link[1..])))
            .chain((1..=6).map(|node| format!("node {node}")))
            .collect();
    let row = |link: &str| {
        let ends: Vec<_> = link.chars().collect();
        let rows = net.at(ends[end]).capacity_rows();
        let row = rows.iter().find(|row| row.neighbor == Some(ends[1 - end].to_string())).unwrap();
        assert!(row.by_failure.keys().all(|failure| columns.contains(failure)));
        let cell = |failure| {
            row.by_failure
                .get(failure)
                .map_or(".".into(), |cell| (cell.bps() / 1_000_000).to_string())
        };
        format!("{} {}", columns.iter().map(cell).collect::<String>(), row.shared.bps() / 1_000_000)
    };
    GRID.split(' ').map(row).collect::<Vec<_>>().join("\n")
}

#[test]
fn six_routers_signal_their_way_to_tables_i1_and_i2() {
    const I1: [&str; 7] = [
        "..11.1.....1. 1",
        "..11.1.....1. 1",
        "11.1...1..... 1",
        "11..1.11.1... 1",
        "..1..1.....1. 1",
        "...12.1.11... 2",
        "..1111..1..1. 1",
    ];
    let mut tunnels: Vec<_> =
        (1..).zip(CONNECTIONS).flat_map(|(n, routes)| connection(n, routes)).collect();
    let net = Net::new(GRID, 1).up(&tunnels);
    assert_eq!([table(&net, 0), table(&net, 1)], [I1.join("\n"), I1.join("\n")]);

    let mut i2 = I1;
    i2[..2].fill("..22.1.....2. 2");
    tunnels.extend(connection(6, ("452", "412")));
    let mut net = Net::new(GRID, 1).up(&tunnels);
    assert_eq!([table(&net, 0), table(&net, 1)], [i2.join("\n"), i2.join("\n")]);
    net.assert_clean_teardown(secs(5));
    assert_eq!(table(&net, 0), ["............. 0"; 7].join("\n"));
}

/// Two working routes from `A` to `C`, and a third with room for one tunnel.
const THREE_WAYS: &str = "AB BC AD DC Ap:5 pC:5:bandwidth='15M'";

fn meshed(number: u8, via: char) -> (char, String) {
    (
        'A',
        tunnel(
            number,
            'C',
            &format!(
                "bandwidth = '10M'; protection = 'shared-mesh'; via = ['{via}']; backup-via = ['p']; {SLOW_PROBES}"
            ),
        ),
    )
}

#[test]
fn a_router_admits_lsps_that_cannot_fail_together_and_refuses_one_that_can() {
    let mut net = Net::new(THREE_WAYS, 1).up(&[meshed(1, 'B'), meshed(2, 'D')]);
    let all = [meshed(1, 'B'), meshed(2, 'D'), meshed(3, 'B')].map(|(_, text)| text);
    net.reload('A', &all.concat());
    net.run(secs(5));
    assert_eq!([1, 2, 3].map(|n| net.tunnel('A', n).protected), [true, true, false]);
    assert_eq!(net.tunnel('A', 3).reason.unwrap(), "protection LSP: LSP admission failure at p");
    net.reload('A', &all[1..].concat());
    net.run(secs(40));
    assert!(net.tunnel('A', 3).protected);
}

#[test]
fn no_priority_takes_what_is_set_aside() {
    let mut net = Net::new(THREE_WAYS, 1).up(&[meshed(1, 'B')]);
    net.reload('p', &tunnel(2, 'C', "bandwidth = '10M'; setup-priority = 0; via = ['C']"));
    net.run(secs(1));
    assert_eq!([net.path('p', 2), net.reserved("pC")], ["pABC", "0"]);
    net.fail("BC", Cut::Carrier);
    net.run(ms(5));
    assert_eq!([net.path('A', 1), net.reserved("pC")], ["ApC", "10M"]);
}

#[test]
fn a_second_failure_finds_the_pool_taken_and_the_link_is_not_overcommitted() {
    let mut net = Net::new(THREE_WAYS, 1).up(&[meshed(1, 'B'), meshed(2, 'D')]);
    for link in ["BC", "DC"] {
        net.fail(link, Cut::Carrier);
        net.run(ms(100));
    }
    assert_eq!([net.path('A', 1), net.reserved("pC")], ["ApC", "10M"]);
    assert!(net.path('A', 2).ends_with('!'), "{}", net.path('A', 2));
    net.mend("DC");
    net.await_path('A', 2, "ADC", secs(5));
}

#[test]
fn a_head_prefers_the_route_whose_reserve_it_has_heard_of() {
    // The first tunnel's reserve is on the longer of the two ways round, beyond the head's own link.
    let links = "AB:100 BC:1 AD:1 DC:2 Am:10 mp:10 pC:10 mq:15 qC:15";
    let keys = format!("bandwidth = '10M'; protection = 'shared-mesh'; {SLOW_PROBES}");
    let first = tunnel(1, 'C', &format!("{keys}; via = ['B']; backup-via = ['m', 'q']"));
    let second = tunnel(2, 'C', &format!("{keys}; via = ['D']"));
    let mut net = Net::new(links, 1).up(&[('A', first.clone())]);
    net.reload('A', &(first + &second));
    net.run(secs(1));
    assert_eq!(net.tunnel('A', 2).backup_route.concat(), "AmqC");
    let alone = Net::new(links, 1).up(&[('A', second)]);
    assert_eq!(alone.tunnel('A', 2).backup_route.concat(), "AmpC");
}

fn guaranteed(number: u8, to: char, keys: &str) -> (char, String) {
    (
        'A',
        tunnel(
            number,
            to,
            &format!("bandwidth = '10M'; protection = 'segment'; guaranteed = true; {keys}"),
        ),
    )
}

fn set_aside(net: &Net, link: &str) -> Vec<String> {
    let rows = net.at(link.chars().next().unwrap()).capacity_rows();
    let row = rows.into_iter().find(|row| row.neighbor.as_deref() == Some(&link[1..])).unwrap();
    row.by_failure
        .into_iter()
        .map(|(failure, bandwidth)| format!("{failure}: {bandwidth}"))
        .collect()
}

#[test]
fn guaranteed_backups_signal_no_bandwidth_and_provide_for_the_failures_that_they_meet_first() {
    let mut net = Net::new(PAPER, 1).up(&[guaranteed(1, 'F', "")]);
    assert_eq!((net.tunnel('A', 1).protected, net.reserved("pq").as_str()), (true, "0"));
    assert_eq!(
        set_aside(&net, "pq"),
        ["link B-C", "link C-D", "link D-E", "node C", "node D"].map(|f| format!("{f}: 10M"))
    );
    assert_eq!(
        set_aside(&net, "xy"),
        ["link A-B", "link E-F", "node B", "node E"].map(|f| format!("{f}: 10M"))
    );
    net.fail("CD", Cut::Carrier);
    assert_eq!(
        net.await_path('A', 1, "ABpqEF", ms(1)).as_micros(),
        100,
        "it need not wait for the Resv"
    );
    net.run(ms(1));
    assert_eq!(net.reserved("pq"), "10M");
    net.mend("CD");
    net.assert_clean_teardown(secs(200));
    assert_eq!(set_aside(&net, "pq"), [""; 0]);
}

#[test]
fn a_guaranteed_backup_moves_to_a_route_with_room_or_the_tunnel_says_that_it_has_none() {
    let narrow = "AB BC Ap:30 pC:30:bandwidth='5M'";
    let net = Net::new(&format!("{narrow} Ax:50 xC:50"), 1).up(&[guaranteed(1, 'C', "")]);
    assert_eq!(
        (net.tunnel('A', 1).protected, net.backups('A')[0].route.concat()),
        (true, "AxC".into())
    );
    let row = Net::new(narrow, 1).up(&[guaranteed(1, 'C', "")]).tunnel('A', 1);
    assert_eq!(
        (row.protected, row.reason.unwrap().as_str()),
        (false, "no bandwidth is set aside for A-C")
    );
}

#[test]
fn a_backup_that_is_up_without_its_guarantee_does_not_count_at_a_head_further_upstream() {
    let by_hand = "segments = [{ branch = 'A', merge = 'B' }, { branch = 'B', merge = 'C' }]";
    let links = "AB BC Ap pB Bq:10:bandwidth='1M' qC";
    let row = Net::new(links, 1).up(&[guaranteed(1, 'C', by_hand)]).tunnel('A', 1);
    assert_eq!(row.reason.unwrap(), "no bandwidth is set aside for B-C");
}

#[test]
fn a_guaranteed_tunnel_is_not_protected_while_a_risk_group_or_a_router_could_take_it() {
    let reason =
        |links, keys| Net::new(links, 1).up(&[guaranteed(1, 'C', keys)]).tunnel('A', 1).reason;
    assert_eq!(
        reason("AB BC:10:srlg=[1] Ap:30:srlg=[1] pC", "").unwrap(),
        "no bandwidth is set aside for A-C, clear of its shared risks"
    );
    let by_link = "segments = [{ branch = 'A', merge = 'B' }, { branch = 'B', merge = 'C' }]";
    assert_eq!(reason("AB BC Ap pB Bq qC pq", by_link).unwrap(), "no backup goes around B");
    assert_eq!(reason("AB BC Ap pB Bq qC", by_link), None, "nothing could go around B");
}

#[test]
fn a_tunnel_that_is_denied_the_pool_is_signalled_anew_when_there_is_room() {
    let loose =
        |(head, text): (char, String)| (head, text.replace("via = ['D']\n", "exclude-any = 1\n"));
    let links = "AB:10:affinity=1 BC AD:1 DC:1 Ap:5 pC:5:bandwidth='15M'";
    let mut net = Net::new(links, 1).up(&[meshed(1, 'B'), loose(meshed(2, 'D'))]);
    for link in ["BC", "DC"] {
        net.fail(link, Cut::Carrier);
        net.run(secs(3));
    }
    assert_eq!(net.path('A', 2), "A", "it is left to IP routing");
    net.reload('A', &loose(meshed(2, 'D')).1);
    net.await_path('A', 2, "ApC", secs(40));
}

#[test]
fn make_before_break_does_not_count_a_tunnel_twice_in_the_ledger() {
    let mut net = Net::new(THREE_WAYS, 1).up(&[meshed(1, 'B')]);
    net.reload('A', &meshed(1, 'B').1.replace("10M", "12M"));
    net.run_losing_nothing('A', 1, 'C', secs(1));
    assert_eq!(set_aside(&net, "pC"), ["link A-B: 12M", "link B-C: 12M", "node B: 12M"]);
}

#[test]
fn a_newcomer_that_does_not_fit_leaves_the_others_what_they_had() {
    let mut net = Net::new("AB BC Ap:30 pC:30:bandwidth='15M' Ax:50 xC:50:bandwidth='5M'", 1)
        .up(&[guaranteed(1, 'C', "")]);
    net.reload('A', &(guaranteed(1, 'C', "").1 + &guaranteed(2, 'C', "").1));
    net.run(secs(1));
    assert_eq!(set_aside(&net, "pC"), ["link A-B: 10M", "link B-C: 10M", "node B: 10M"]);
    assert!(!net.tunnel('A', 2).protected);
}
