//! The sparse encoding: runs of registers with equal ranks. Lengths and ranks are stored less one.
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

/// Consecutive registers that have the same rank.
#[derive(Clone, Copy)]
pub struct Run {
    pub rank: u8,
    pub len: usize,
}

impl Run {
    /// Decodes the first run in `bytes`, and returns it with its size in bytes.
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

    /// Encodes the run. An empty run has no bytes.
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

/// Where a register is in a sparse value.
pub struct RunPosition {
    /// The run that holds the register.
    run: Run,
    /// The number of the run's registers that come before this one.
    before: usize,
    /// The bytes of the run, as offsets in the whole value.
    bytes: Range<usize>,
    /// The offset of the previous run in the whole value, or of this one if it is the first.
    previous: usize,
}

impl RunPosition {
    /// Finds the register with this index. Returns `None` if the runs end before it.
    pub fn find(registers: &[u8], index: usize) -> Option<RunPosition> {
        let mut before = index;
        let mut previous = HEADER_BYTES;
        let mut start = HEADER_BYTES;
        for (run, size) in runs(registers) {
            if before < run.len {
                return Some(RunPosition { run, before, bytes: start..start + size, previous });
            }
            before -= run.len;
            previous = start;
            start += size;
        }
        None
    }

    pub fn rank(&self) -> u8 {
        self.run.rank
    }

    /// Sets the register by splitting its run. Returns false if the value must become dense
    /// instead.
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

/// Joins adjacent runs of equal rank, starting at offset `at`. It takes as many steps as Redis
/// does, so that both leave the same bytes.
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

/// Visits the index and rank of each register that is not zero.
pub fn visit_ranks(mut registers: &[u8], mut visit: impl FnMut(usize, u8)) -> Result<(), Corrupt> {
    let mut start = 0;
    while start < REGISTERS {
        let (run, size) = Run::read(registers).ok_or(Corrupt)?;
        let end = start + run.len;
        if end > REGISTERS {
            return Err(Corrupt);
        }
        if run.rank > 0 {
            for index in start..end {
                visit(index, run.rank);
            }
        }
        start = end;
        registers = &registers[size..];
    }
    if registers.is_empty() { Ok(()) } else { Err(Corrupt) }
}

/// Formats the runs as PFDEBUG DECODE shows them.
pub fn describe(registers: &[u8]) -> String {
    let descriptions = runs(registers).map(|(Run { rank, len }, size)| match (rank, size) {
        (0, 1) => format!("z:{len}"),
        (0, _) => format!("Z:{len}"),
        _ => format!("v:{rank},{len}"),
    });
    descriptions.take(REGISTERS).collect::<Vec<_>>().join(" ")
}

fn runs(mut bytes: &[u8]) -> impl Iterator<Item = (Run, usize)> {
    std::iter::from_fn(move || {
        let (run, size) = Run::read(bytes)?;
        bytes = &bytes[size..];
        Some((run, size))
    })
}
