//! Simulated annealing over backup routes.
//!
//! A move takes out a few backups that compete for the same capacity and routes them again, each
//! where it raises the [smooth reserve](super::reserve) least. The softness falls as the search goes
//! on, and with it the chance that a move for the worse is kept.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;

use super::Options;
use super::graph::Graph;
use super::reserve::Reserve;

/// Independent searches, of which the best is kept.
const SEARCHES: u64 = 2;
const STAGES: u32 = 50;
/// A search may price this many arcs: a count and not a time, so that the result can be repeated.
const WORK: f64 = 1.6e7;
/// A small problem needs no more than this many moves for each backup.
const MOVES_PER_FLOW: f64 = 3000.0;
/// The most backups that one move routes again.
const MOST_MOVED: usize = 4;
/// The softness of the first stage and of the last, in units of a typical flow.
const SOFTNESS: (f64, f64) = (0.6, 0.01);
/// The temperature, in units of the softness.
const HEAT: f64 = 1.5;
/// Prices vary by up to this fraction, so that a move does not always find the same route.
const NOISE: f64 = 0.3;
/// `exp` of more than this would overflow a sum of weights.
const STEEPEST: f64 = 300.0;

/// A demand that needs a backup.
pub(super) struct Flow {
    pub(super) ends: [usize; 2],
    pub(super) bandwidth: u64,
    /// The failures that move it to its backup.
    pub(super) failures: Vec<usize>,
    /// The arcs that its backup must avoid.
    pub(super) barred: Vec<usize>,
}

pub(super) struct Solution {
    /// Each flow's backup; empty if it has none.
    pub(super) backups: Vec<Vec<usize>>,
    /// Each arc's spare capacity.
    pub(super) spare: Vec<u64>,
    /// The bandwidth left without a backup, then the spare capacity.
    cost: (u128, u128),
}

pub(super) struct Search<'a> {
    graph: &'a Graph,
    flows: &'a [Flow],
    room: &'a [u64],
    /// The flows that each failure hits.
    hit: Vec<Vec<usize>>,
    backups: Vec<Vec<usize>>,
    reserves: Vec<Reserve>,
    is_barred: Vec<bool>,
    softness: f64,
    smooth_total: f64,
    total: u128,
    unprotected: u128,
    work: u64,
    rng: Xoshiro256PlusPlus,
}

impl<'a> Search<'a> {
    /// The best backups that the searches find. `room` is what each arc can keep spare.
    pub(super) fn best(
        graph: &'a Graph,
        flows: &'a [Flow],
        failures: usize,
        room: &'a [u64],
        options: &Options,
    ) -> Solution {
        let mut hit = vec![Vec::new(); failures];
        for (index, flow) in flows.iter().enumerate() {
            flow.failures.iter().for_each(|&failure| hit[failure].push(index));
        }
        let search = |number| {
            let search = Search {
                graph,
                flows,
                room,
                hit: hit.clone(),
                backups: vec![Vec::new(); flows.len()],
                reserves: vec![Reserve::new(failures, 1.0); room.len()],
                is_barred: vec![false; room.len()],
                softness: 1.0,
                smooth_total: 0.0,
                total: 0,
                unprotected: flows.iter().map(|flow| u128::from(flow.bandwidth)).sum(),
                work: 0,
                rng: Xoshiro256PlusPlus::seed_from_u64(
                    options.seed.wrapping_mul(SEARCHES) ^ number,
                ),
            };
            search.run(options.effort)
        };
        let solutions = (0..SEARCHES).into_par_iter().map(search);
        solutions.min_by_key(|solution| solution.cost).expect("there is at least one search")
    }

    fn run(mut self, effort: f64) -> Solution {
        let sizes = || self.flows.iter().map(|flow| flow.bandwidth as f64);
        // The size of the flow that the average bit belongs to.
        let typical =
            (sizes().map(|size| size * size).sum::<f64>() / sizes().sum::<f64>()).max(1.0);
        let hardest = sizes().fold(1.0, f64::max) / STEEPEST;
        let (first, last) = SOFTNESS;
        let softness = |stage| {
            let progress = f64::from(stage) / f64::from(STAGES - 1);
            (typical * first * (last / first).powf(progress)).max(hardest)
        };

        self.soften(softness(0));
        let mut order: Vec<_> = (0..self.flows.len()).collect();
        order.sort_by_key(|&flow| std::cmp::Reverse(self.flows[flow].bandwidth));
        order.into_iter().for_each(|flow| self.route(flow));
        let mut best = self.solution();
        let moves = (effort * MOVES_PER_FLOW * self.flows.len() as f64 / f64::from(STAGES)) as u64;
        for stage in 0..STAGES {
            self.soften(softness(stage));
            let until = self.work as f64 + effort * WORK / f64::from(STAGES);
            for _ in 0..moves {
                if self.work as f64 > until {
                    break;
                }
                self.try_move();
                if (self.unprotected, self.total) < best.cost {
                    best = self.solution();
                }
            }
        }
        best
    }

    fn try_move(&mut self) {
        let mut chosen = vec![self.rng.random_range(0..self.flows.len())];
        for _ in 0..self.rng.random_range(0..MOST_MOVED) {
            let failure = chosen
                .choose(&mut self.rng)
                .and_then(|&f| self.flows[f].failures.choose(&mut self.rng));
            let rival = failure.and_then(|&failure| self.hit[failure].choose(&mut self.rng));
            chosen.extend(rival.filter(|rival| !chosen.contains(rival)));
        }
        let (unprotected, smooth_total) = (self.unprotected, self.smooth_total);
        chosen.shuffle(&mut self.rng);
        let old: Vec<_> = chosen.iter().map(|&flow| self.assign(flow, Vec::new())).collect();
        chosen.iter().for_each(|&flow| self.route(flow));
        let tolerance = -HEAT * self.softness * self.rng.random::<f64>().ln();
        if (self.unprotected, self.smooth_total) > (unprotected, smooth_total + tolerance) {
            chosen.iter().zip(old).for_each(|(&flow, backup)| drop(self.assign(flow, backup)));
        }
    }

    /// Gives a flow that has no backup the cheapest one that fits.
    fn route(&mut self, index: usize) {
        let Flow { ends, bandwidth, ref failures, ref barred } = self.flows[index];
        let growth = (bandwidth as f64 / self.softness).exp_m1();
        // Among routes that cost nothing more, the one of fewest hops.
        let toll = (bandwidth as f64).max(1.0) * 1e-4;
        barred.iter().for_each(|&arc| self.is_barred[arc] = true);
        let route = self.graph.cheapest(ends, |arc| {
            self.work += 1;
            let (reserve, room) = (&self.reserves[arc], self.room[arc]);
            let fits = |load: u64| load.saturating_add(bandwidth) <= room;
            let usable =
                !self.is_barred[arc] && (fits(reserve.peak()) || fits(reserve.peak_of(failures)));
            usable.then(|| {
                (reserve.rise(failures, growth) + toll) * (1.0 + NOISE * self.rng.random::<f64>())
            })
        });
        barred.iter().for_each(|&arc| self.is_barred[arc] = false);
        self.assign(index, route.filter(|_| !failures.is_empty()).unwrap_or_default());
    }

    /// Replaces a flow's backup, and returns the old one.
    fn assign(&mut self, index: usize, backup: Vec<usize>) -> Vec<usize> {
        let (flow, old) = (&self.flows[index], std::mem::take(&mut self.backups[index]));
        for (route, by) in [(&old, -(flow.bandwidth as i64)), (&backup, flow.bandwidth as i64)] {
            for &arc in route {
                let reserve = &mut self.reserves[arc];
                let (peak, smooth_peak) = (reserve.peak(), reserve.smooth_peak());
                reserve.change(&flow.failures, by);
                self.total = self.total + u128::from(reserve.peak()) - u128::from(peak);
                self.smooth_total += reserve.smooth_peak() - smooth_peak;
            }
            if !route.is_empty() {
                self.unprotected = self.unprotected.saturating_add_signed(-i128::from(by));
            }
        }
        self.backups[index] = backup;
        old
    }

    fn soften(&mut self, softness: f64) {
        self.softness = softness;
        self.reserves.iter_mut().for_each(|reserve| reserve.soften(softness));
        self.smooth_total = self.reserves.iter().map(Reserve::smooth_peak).sum();
    }

    fn solution(&self) -> Solution {
        Solution {
            backups: self.backups.clone(),
            spare: self.reserves.iter().map(Reserve::peak).collect(),
            cost: (self.unprotected, self.total),
        }
    }
}
