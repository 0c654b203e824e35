//! Nodes and edges with named attributes, and what the attributes mean.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use switchback_mpls::{Bandwidth, RouterId};

use super::number::{self, Decimal, MEGA};
use super::{Flaw, Network, UNLIMITED, some_of};
use crate::{End, Link, Node, Srlg};

const ROUTER_IDS: Ipv4Addr = Ipv4Addr::new(10, 255, 0, 0);
const LINK_SUBNETS: Ipv4Addr = Ipv4Addr::new(10, 2, 0, 0);
/// Fewer than fill the address ranges.
const MOST_ITEMS: usize = 60_000;
const EARTH_RADIUS_KM: f64 = 6371.0;
/// Light in fibre.
const KM_PER_SECOND: f64 = 200_000.0;
/// A metric counts tens of metres, so that routes tie only when their lengths do.
const METRIC_PER_KM: f64 = 100.0;
const LONGEST_KM: f64 = 1e7;

#[derive(Debug, Default)]
pub(super) struct Graph {
    pub(super) nodes: Vec<Item>,
    pub(super) edges: Vec<Item>,
    pub(super) demands: Vec<Item>,
    /// Whether a link is listed once for each direction.
    pub(super) directed: bool,
    /// Whether the demands have no order of their own, and take that of the nodes.
    pub(super) is_matrix: bool,
}

/// A node, an edge or a demand.
#[derive(Clone, Debug)]
pub(super) struct Item {
    /// How errors name it, as in `edges[3]`.
    what: String,
    line: Option<usize>,
    attributes: BTreeMap<String, String>,
    /// Where the attributes that it lacks are looked for.
    pub(super) defaults: Option<Rc<Item>>,
}

impl Item {
    pub(super) fn new(what: impl Into<String>, line: Option<usize>) -> Self {
        Self { what: what.into(), line, attributes: BTreeMap::new(), defaults: None }
    }

    /// Keys are matched whatever their case, and an empty value is no value.
    pub(super) fn set(&mut self, key: &str, value: &str) {
        if !value.trim().is_empty() {
            self.attributes.insert(key.trim().to_lowercase(), value.trim().to_owned());
        }
    }

    fn flaw(&self, message: impl std::fmt::Display) -> Flaw {
        Flaw::new(self.line, format!("{}: {message}", self.what))
    }

    fn attribute(&self, key: &str) -> Option<(&String, &String)> {
        self.attributes.get_key_value(key).or_else(|| self.defaults.as_ref()?.attribute(key))
    }

    /// The first of these attributes that it has.
    fn text(&self, keys: &[&str]) -> Option<&str> {
        keys.iter().find_map(|key| self.attribute(key)).map(|(_, text)| text.as_str())
    }

    fn parse<T>(
        &self,
        keys: &[&str],
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Flaw> {
        let found = keys.iter().find_map(|key| self.attribute(key));
        let read = |(key, text): (&String, &String)| {
            parse(text).map_err(|error| self.flaw(format_args!("{key}: {error}")))
        };
        found.map(read).transpose()
    }

    /// A number within `range`, once scaled by its unit. The first unit is that of a bare number.
    fn measure(
        &self,
        keys: &[&str],
        units: &[(&str, f64)],
        range: std::ops::RangeInclusive<f64>,
    ) -> Result<Option<f64>, Flaw> {
        self.parse(keys, |text| {
            let (number, unit) = number::quantity(text, Decimal::usual(text))?;
            let scale = units.iter().find(|(name, _)| unit.is_empty() || unit == *name);
            let value = scale.map(|(_, scale)| number * scale).filter(|v| range.contains(v));
            let (least, most, unit) = (range.start(), range.end(), units[0].0);
            value.ok_or_else(|| format!("expected {least} to {most}{unit}, found {text:?}"))
        })
    }

    fn bandwidth(&self, keys: &[&str], bare: f64) -> Result<Option<Bandwidth>, Flaw> {
        self.parse(keys, |text| number::bandwidth(text, Decimal::usual(text), bare))
    }

    fn coordinates(&self) -> Result<Option<[f64; 2]>, Flaw> {
        let axis = |keys| self.measure(keys, &[("", 1.0)], -LONGEST_KM..=LONGEST_KM);
        let east = axis(&["longitude", "lon", "lng", "x"])?;
        Ok(east.zip(axis(&["latitude", "lat", "y"])?).map(Into::into))
    }
}

/// What a file says of a link, before the gaps are filled.
struct Span<'a> {
    item: &'a Item,
    ends: [usize; 2],
    km: Option<f64>,
    delay_ms: Option<f64>,
}

/// The routers, in the file's order.
struct Routers {
    by_id: BTreeMap<String, usize>,
    by_name: BTreeMap<String, usize>,
    names: Vec<String>,
    coordinates: Vec<Option<[f64; 2]>>,
    /// Whether the coordinates are degrees; if not, they are kilometres.
    on_globe: bool,
}

fn router_id(index: usize) -> RouterId {
    RouterId(Ipv4Addr::from_bits(ROUTER_IDS.to_bits() + index as u32 + 1))
}

impl Routers {
    fn read(nodes: &[Item], notes: &mut Vec<String>) -> Result<Self, Flaw> {
        let (mut by_id, mut names, mut coordinates) = (BTreeMap::new(), Vec::new(), Vec::new());
        let (mut by_name, mut renamed) = (BTreeMap::new(), Vec::new());
        for (index, node) in nodes.iter().enumerate() {
            let name = node.text(&["name", "label"]);
            let id = node.text(&["id"]).or(name).ok_or_else(|| node.flaw("has no id"))?;
            if by_id.insert(id.to_owned(), index).is_some() {
                return Err(node.flaw(format_args!("two nodes have the id {id:?}")));
            }
            let mut name = name.unwrap_or(id).replace(char::is_control, " ");
            if by_name.contains_key(&name) {
                while by_name.contains_key(&name) {
                    name = format!("{name}#{}", id.replace(char::is_control, " "));
                }
                renamed.push(name.clone());
            }
            by_name.insert(name.clone(), index);
            names.push(name);
            coordinates.push(node.coordinates()?);
        }
        if !renamed.is_empty() {
            notes.push(format!("nodes that share a name got their id too: {}", some_of(&renamed)));
        }
        let on_globe =
            coordinates.iter().flatten().all(|[x, y]| x.abs() <= 180.0 && y.abs() <= 90.0);
        Ok(Self { by_id, by_name, names, coordinates, on_globe })
    }

    fn ends(&self, item: &Item) -> Result<[usize; 2], Flaw> {
        let end = |keys: &[&str]| {
            let text = item.text(keys).ok_or_else(|| item.flaw(format!("has no {}", keys[0])))?;
            let found = self.by_id.get(text).or_else(|| self.by_name.get(text)).copied();
            found.ok_or_else(|| item.flaw(format_args!("there is no node {text:?}")))
        };
        Ok([end(&["source", "from"])?, end(&["target", "to"])?])
    }

    fn km_between(&self, [a, b]: [usize; 2]) -> Option<f64> {
        let (a, b) = (self.coordinates[a]?, self.coordinates[b]?);
        if !self.on_globe {
            return Some((a[0] - b[0]).hypot(a[1] - b[1]).min(LONGEST_KM));
        }
        let ([x1, y1], [x2, y2]) = (a.map(f64::to_radians), b.map(f64::to_radians));
        let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
        let chord = haversine(y2 - y1) + y1.cos() * y2.cos() * haversine(x2 - x1);
        Some(2.0 * EARTH_RADIUS_KM * chord.sqrt().min(1.0).asin())
    }

    /// Degrees of longitude are narrowed to what they span at the network's middle.
    fn positions(&self) -> BTreeMap<RouterId, [f64; 2]> {
        let known = || self.coordinates.iter().enumerate().filter_map(|(i, at)| Some((i, (*at)?)));
        let latitude = known().map(|(_, [_, y])| y).sum::<f64>() / known().count() as f64;
        let narrowing = if self.on_globe { latitude.to_radians().cos() } else { 1.0 };
        known().map(|(i, [x, y])| (router_id(i), [x * narrowing, y])).collect()
    }
}

impl Graph {
    pub(super) fn build(self) -> Result<Network, Flaw> {
        for (what, count) in [("nodes", self.nodes.len()), ("links", self.edges.len())] {
            if !(1..=MOST_ITEMS).contains(&count) {
                let message = format!("expected 1 to {MOST_ITEMS} {what}, found {count}");
                return Err(Flaw::new(None, message));
            }
        }
        let mut network = Network::default();
        let routers = Routers::read(&self.nodes, &mut network.notes)?;
        for (index, name) in routers.names.iter().enumerate() {
            network.topology.add_node(Node { name: name.clone(), router_id: router_id(index) });
        }
        network.positions = routers.positions();
        let is_clear = |(id, index)| routers.by_name.get(id).is_none_or(|named| named == index);
        if routers.by_id.iter().all(is_clear) {
            network.ids = routers.by_id.iter().map(|(id, &i)| (id.clone(), router_id(i))).collect();
        }
        let spans = self.spans(&routers, &mut network.notes)?;
        add_links(&mut network, &routers, &spans)?;

        let mut demands = Vec::new();
        for item in &self.demands {
            let [from, to] = routers.ends(item)?.map(router_id);
            let bandwidth = item.bandwidth(&["bandwidth", "demand", "value", "volume"], MEGA)?;
            demands.push((from, to, bandwidth.ok_or_else(|| item.flaw("has no bandwidth"))?));
        }
        if self.is_matrix {
            demands.sort();
        }
        network.set_demands(demands);
        Ok(network)
    }

    fn spans(&self, routers: &Routers, notes: &mut Vec<String>) -> Result<Vec<Span<'_>>, Flaw> {
        let (mut spans, mut loops) = (Vec::new(), Vec::new());
        let mut unpaired = BTreeMap::<_, usize>::new();
        for item in &self.edges {
            let ends @ [a, b] = routers.ends(item)?;
            if a == b {
                loops.push(routers.names[a].clone());
                continue;
            }
            if let Some(waiting @ 1..) = unpaired.get_mut(&[b, a]).filter(|_| self.directed) {
                *waiting -= 1;
                continue;
            }
            *unpaired.entry(ends).or_default() += 1;
            let lengths = [("km", 1.0), ("m", 1e-3)];
            let km = item.measure(&["dist", "distance", "length"], &lengths, 0.0..=LONGEST_KM)?;
            let times = [("ms", 1.0), ("us", 1e-3), ("µs", 1e-3), ("s", 1e3)];
            let delay_ms = item.measure(&["delay", "latency"], &times, 0.0..=10_000.0)?;
            let km = km.or_else(|| routers.km_between(ends));
            let km = km.or(delay_ms.map(|delay| delay / 1e3 * KM_PER_SECOND));
            spans.push(Span { item, ends, km, delay_ms });
        }
        if !loops.is_empty() {
            notes.push(format!("links from a node to itself were left out: {}", some_of(&loops)));
        }
        Ok(spans)
    }
}

fn add_links(network: &mut Network, routers: &Routers, spans: &[Span<'_>]) -> Result<(), Flaw> {
    let mut known: Vec<_> = spans.iter().filter_map(|span| span.km).collect();
    known.sort_by(f64::total_cmp);
    let usual_km = known.get(known.len() / 2).copied().unwrap_or(KM_PER_SECOND / 1e3);
    let unmeasured = spans.iter().filter(|span| span.km.is_none());
    let unmeasured: Vec<_> =
        unmeasured.map(|span| span.ends.map(|end| &*routers.names[end]).join(" - ")).collect();
    if !unmeasured.is_empty() {
        network.notes.push(format!(
            "links with no distance, no delay and an end without coordinates count as \
             {usual_km:.0} km: {}",
            some_of(&unmeasured)
        ));
    }

    // A weight may mean anything, so it is the metric only where nothing else could be.
    let keys: &[_] = if known.is_empty() { &["metric", "cost", "weight"] } else { &["metric"] };
    let metric = |span: &Span<'_>| span.item.measure(keys, &[("", 1.0)], 0.0..=LONGEST_KM);
    let metrics = spans.iter().map(metric).collect::<Result<Vec<_>, _>>()?;
    let whole = metrics.iter().flatten().all(|metric| metric.fract() == 0.0);
    let has_no_metrics = metrics.iter().all(Option::is_none);
    let mut groups = BTreeMap::new();
    for (index, (span, metric)) in spans.iter().zip(&metrics).enumerate() {
        let (item, km) = (span.item, span.km.unwrap_or(usual_km));
        let metric = match metric {
            Some(metric) => metric * if whole { 1.0 } else { METRIC_PER_KM },
            None if has_no_metrics => km * METRIC_PER_KM,
            None => return Err(item.flaw("has no metric, though other links have one")),
        };
        let bandwidth = item.bandwidth(&["capacity", "bandwidth"], MEGA)?;
        let bandwidth = bandwidth.or(item.bandwidth(&["linkspeedraw"], 1.0)?);
        let seconds = span.delay_ms.map_or(km / KM_PER_SECOND, |delay| delay / 1e3);
        let subnet = LINK_SUBNETS.to_bits() + ((index as u32 + 1) << 8);
        let end = |side: usize| End {
            router: router_id(span.ends[side]),
            address: Ipv4Addr::from_bits(subnet + side as u32 + 1),
        };
        network.topology.add_link(Link {
            ends: [end(0), end(1)],
            metric: (metric.round() as u32).max(1),
            bandwidth: bandwidth.filter(|&given| given > Bandwidth::ZERO).unwrap_or(UNLIMITED),
            delay: Duration::from_nanos((seconds * 1e9).round() as u64),
            srlgs: srlgs(item, &mut groups),
            affinity: 0,
        });
    }
    let named = groups.iter().map(|(name, Srlg(number))| format!("{name} = {number}"));
    if let named @ [_, ..] = &named.collect::<Vec<_>>()[..] {
        network.notes.push(format!("shared-risk groups were numbered: {}", some_of(named)));
    }
    Ok(())
}

/// Groups with names are numbered from a million, clear of those with numbers.
fn srlgs(item: &Item, named: &mut BTreeMap<String, Srlg>) -> Vec<Srlg> {
    let list = item.text(&["srlg", "srlgs"]).unwrap_or_default();
    let words = list.split([',', ';', '[', ']']).map(str::trim).filter(|word| !word.is_empty());
    let mut srlgs = Vec::new();
    for word in words {
        let numbers: Result<Vec<_>, _> = word.split_whitespace().map(str::parse).collect();
        let next = Srlg(1_000_000 + named.len() as u32);
        match numbers {
            Ok(numbers) => srlgs.extend(numbers.into_iter().map(Srlg)),
            Err(_) => srlgs.push(*named.entry(word.to_owned()).or_insert(next)),
        }
    }
    srlgs
}
