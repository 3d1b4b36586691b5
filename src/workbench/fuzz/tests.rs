//! Every target meets its seeds, and a few changes to each.

use super::{TARGETS, Target};

/// `fuzz/run` goes much further.
const RUNS: usize = 60;

#[test]
fn every_target_accepts_most_of_its_seeds_and_survives_damage_to_them() {
    for Target { name, run, seeds } in TARGETS {
        let mut rng = fastrand::Rng::with_seed(1);
        let seeds = seeds();
        let seeds = rng.choose_multiple(&seeds, RUNS);
        let accepted = seeds.iter().filter(|seed| run(seed)).count();
        assert!(2 * accepted > seeds.len(), "{name} accepts {accepted} of {}", seeds.len());
        for seed in seeds.iter().cycle().take(RUNS) {
            run(&damaged(seed, &mut rng));
        }
    }
}

fn damaged(seed: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = seed.to_vec();
    let at = rng.usize(..seed.len());
    match rng.u8(..4) {
        0 => bytes.truncate(at),
        1 => bytes.insert(at, seed[rng.usize(..seed.len())]),
        2 => bytes[at] ^= 1 << rng.u8(..8),
        _ => bytes[at] = rng.u8(..),
    }
    bytes
}
