//! Reads the fuzzer's input as a series of choices, for the targets that build something well
//! formed from it.

use super::Seeds;

/// The byte that ends a step, so that a change to one step leaves the meaning of the others alone.
const SEPARATOR: u8 = 0xff;

/// A source of choices. Once its bytes are spent, it makes the first choice every time.
pub struct Dice<'a>(pub &'a [u8]);

impl<'a> Dice<'a> {
    pub fn for_each_step(input: &'a [u8]) -> impl Iterator<Item = Dice<'a>> {
        input.split(|&byte| byte == SEPARATOR).take(32).map(Dice)
    }

    pub fn below(&mut self, count: usize) -> usize {
        let bytes = self.take(if count > 128 { 2 } else { 1 });
        bytes.iter().fold(0, |high, &byte| high * 255 + usize::from(byte)) % count
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == count - 1
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Picks one of the words in `list`.
    pub fn word(&mut self, list: &'static str) -> &'static str {
        let words = || list.split_ascii_whitespace();
        words().nth(self.below(words().count())).expect("it is below their count")
    }

    pub fn bytes(&mut self) -> &'a [u8] {
        let len = self.below(24);
        self.take(len)
    }

    fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len.min(self.0.len())).unwrap_or_default()
    }
}

pub fn seeds() -> Seeds {
    (0..200).map(|seed| random_steps(seed, 16)).collect()
}

pub fn random_steps(seed: u64, count: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let step = |_| (0..48).map(|_| rng.u8(..SEPARATOR)).collect::<Vec<_>>();
    (0..count).map(step).collect::<Vec<_>>().join(&SEPARATOR)
}
