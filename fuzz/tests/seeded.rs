//! Each target, on its seeds and on seeded mutations of them. Coverage guides nothing here.

#![allow(clippy::unwrap_used)]

use std::panic::catch_unwind;
use std::sync::LazyLock;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use switchback_fuzz::{Reference, TARGETS, Target};

static REFERENCE: LazyLock<Reference> = LazyLock::new(Reference::from_environment);

fn mutant(seeds: &[Vec<u8>], rng: &mut Xoshiro256PlusPlus) -> Vec<u8> {
    let mut bytes = seeds.choose(rng).unwrap().clone();
    for _ in 0..rng.random_range(1..=4) {
        let at = rng.random_range(0..bytes.len());
        match rng.random_range(0..10) {
            0 => bytes.truncate(at + 1),
            1 => _ = bytes.drain(at + 1..bytes.len().min(at + 5)),
            2 => {
                let donor = seeds.choose(rng).unwrap();
                let piece = donor.iter().skip(rng.random_range(0..donor.len()));
                bytes.splice(at..at, piece.take(4 * rng.random_range(1..32)).copied());
            }
            3 | 4 => bytes[at] = *[0, 1, 4, b'9', 0x7F, 0x80, 0xFF].choose(rng).unwrap(),
            5 | 6 => bytes[at] ^= 1 << rng.random_range(0..8),
            7 | 8 => {
                let digit = bytes[at..].iter_mut().find(|byte| byte.is_ascii_digit());
                digit.into_iter().for_each(|digit| *digit = rng.random_range(b'0'..=b'9'));
            }
            _ => bytes[at] = rng.random(),
        }
    }
    bytes
}

fn check(name: &str, mutants: usize) {
    let Target { run, seeds, .. } = Target::named(name).unwrap();
    let run = |input: &[u8]| catch_unwind(|| run(input)).unwrap_or_else(|_| panic!("{input:02x?}"));
    for (index, seed) in seeds(&Reference::default()).iter().enumerate() {
        assert!(run(seed), "seed {index} of our own making has no effect");
    }
    let (seeds, mut rng) = (seeds(&REFERENCE), Xoshiro256PlusPlus::seed_from_u64(0));
    seeds.iter().for_each(|seed| _ = run(seed));
    let effective = (0..mutants).filter(|_| run(&mutant(&seeds, &mut rng))).count();
    assert!((mutants / 50..mutants).contains(&effective), "{effective} of {mutants} had an effect");
}

macro_rules! mutants {
    ($($target:ident: $count:literal,)*) => {
        $(#[test]
        fn $target() {
            check(stringify!($target), $count);
        })*

        #[test]
        fn no_target_is_left_out() {
            assert_eq!(Vec::from_iter(TARGETS.iter().map(|it| it.name)), [$(stringify!($target)),*]);
        }
    };
}

mutants! {
    rsvp: 4000,
    ldp: 4000,
    bfd: 2000,
    oam: 500,
    lsp_ping: 4000,
    ospf_te: 1000,
    capture: 1000,
    topology: 1000,
    control: 1000,
    router: 150,
    ldp_speaker: 500,
}
