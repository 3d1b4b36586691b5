//! Registers as runs of equal ranks. Lengths and ranks are stored less one.
//!
//! ```text
//! 00llllll            up to 64 zeros
//! 01llllll llllllll   up to 16,384 zeros
//! 1rrrrrll            up to 4 registers of a rank from 1 to 32
//! ```

use std::ops::Range;

use super::{Corrupt, HEADER_BYTES, REGISTERS};

const MAX_RANK: u8 = 32;
const MAX_RANKED_LEN: usize = 4;

#[derive(Clone, Copy)]
pub struct Run {
    pub rank: u8,
    pub len: usize,
}

impl Run {
    /// The first run in `bytes`, and its size.
    #[inline]
    fn read(bytes: &[u8]) -> Option<(Run, usize)> {
        let (rank, len, size) = match *bytes {
            [short @ ..0x40, ..] => (0, usize::from(short), 1),
            [high @ 0x40..0x80, low, ..] => {
                (0, usize::from(high & 0x3f) << 8 | usize::from(low), 2)
            }
            [ranked @ 0x80..=0xff, ..] => ((ranked >> 2 & 0x1f) + 1, usize::from(ranked & 3), 1),
            _ => return None,
        };
        Some((Run { rank, len: len + 1 }, size))
    }

    /// None for a run of no registers.
    pub fn bytes(self) -> impl Iterator<Item = u8> + Clone {
        let (bytes, size) = match (self.rank, self.len.checked_sub(1)) {
            (_, None) => ([0, 0], 0),
            (0, Some(len @ ..0x40)) => ([len as u8, 0], 1),
            (0, Some(len)) => ((0x4000 | len as u16).to_be_bytes(), 2),
            (rank, Some(len)) => ([0x80 | (rank - 1) << 2 | len as u8, 0], 1),
        };
        bytes.into_iter().take(size)
    }
}

/// The run that holds a register.
pub struct Place {
    run: Run,
    /// How many of the run's registers come before it.
    before: usize,
    /// Offsets in the whole value: of the run, and of the start of the one before it.
    bytes: Range<usize>,
    previous: usize,
}

impl Place {
    pub fn find(registers: &[u8], index: usize) -> Option<Place> {
        let (mut before, mut previous, mut start) = (index, HEADER_BYTES, HEADER_BYTES);
        for (run, size) in runs(registers) {
            if before < run.len {
                return Some(Place { run, before, bytes: start..start + size, previous });
            }
            (before, previous, start) = (before - run.len, start, start + size);
        }
        None
    }

    pub fn rank(&self) -> u8 {
        self.run.rank
    }

    /// Splits the run around the register. Returns false if the value has to turn dense instead.
    pub fn set(self, value: &mut Vec<u8>, rank: u8, max_bytes: usize) -> bool {
        if rank > MAX_RANK {
            return false;
        }
        let part = |len| Run { len, ..self.run }.bytes();
        let after = self.run.len - self.before - 1;
        let split = part(self.before).chain(Run { rank, len: 1 }.bytes()).chain(part(after));
        let growth = split.clone().count().saturating_sub(self.bytes.len());
        if growth > 0 && value.len() + growth > max_bytes {
            return false;
        }
        value.splice(self.bytes, split);
        join_from(value, self.previous);
        true
    }
}

/// Joins neighbours of one rank. It takes as many steps as Redis does, to leave the same bytes.
fn join_from(value: &mut Vec<u8>, mut at: usize) {
    for _ in 0..5 {
        let Some((run, size)) = Run::read(&value[at..]) else { return };
        match Run::read(&value[at + size..]) {
            Some((next, _))
                if run.rank > 0
                    && next.rank == run.rank
                    && run.len + next.len <= MAX_RANKED_LEN =>
            {
                value.splice(at..at + 2, Run { len: run.len + next.len, ..run }.bytes());
            }
            _ => at += size,
        }
    }
}

/// Leaves out the zeros.
pub fn visit_ranks(mut registers: &[u8], mut visit: impl FnMut(usize, u8)) -> Result<(), Corrupt> {
    let mut start = 0;
    while start < REGISTERS {
        let fitting = Run::read(registers).filter(|(run, _)| start + run.len <= REGISTERS);
        let (run, size) = fitting.ok_or(Corrupt)?;
        if run.rank > 0 {
            (start..start + run.len).for_each(|index| visit(index, run.rank));
        }
        (start, registers) = (start + run.len, &registers[size..]);
    }
    registers.is_empty().then_some(()).ok_or(Corrupt)
}

pub fn describe(registers: &[u8]) -> String {
    let words = runs(registers).map(|(Run { rank, len }, size)| match (rank, size) {
        (0, 1) => format!("z:{len}"),
        (0, _) => format!("Z:{len}"),
        _ => format!("v:{rank},{len}"),
    });
    words.take(REGISTERS).collect::<Vec<_>>().join(" ")
}

fn runs(mut bytes: &[u8]) -> impl Iterator<Item = (Run, usize)> {
    std::iter::from_fn(move || Run::read(bytes).inspect(|&(_, size)| bytes = &bytes[size..]))
}
