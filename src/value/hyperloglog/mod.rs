//! HyperLogLogs: strings in Redis's format, which clients may copy between servers with GET and SET.
//!
//! ```text
//! | "HYLL" | encoding | 3 unused bytes | last estimate: u64, its top bit set if stale | registers |
//! ```
//!
//! An element's hash picks a register and gives a rank. The register keeps the highest rank that
//! it has seen. A client can write anything into the string, so nothing in it is trusted.

mod dense;
mod estimate;
mod self_test;
mod sparse;

use std::borrow::Cow;

pub use self::estimate::estimate;
pub use self::self_test::self_test;
use crate::util::paged_bytes::PagedBytes;

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
/// The rank of a hash whose bits are all zero, apart from those of its index.
const MAX_RANK: usize = 65 - INDEX_BITS as usize;

const HEADER_BYTES: usize = 16;
const ENCODING_AT: usize = 4;
const ESTIMATE_AT: usize = 8;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// The flag, in the header's last byte, which says that the cached estimate is out of date.
const STALE: u8 = 0x80;

/// The bytes of a HyperLogLog, which are borrowed until they change.
pub struct HyperLogLog<'a>(Cow<'a, [u8]>);

/// The registers of a HyperLogLog, unpacked to one byte each.
pub struct Ranks(pub [u8; REGISTERS]);

/// The error for a sparse value whose runs do not add up to the number of registers.
#[derive(Debug)]
pub struct Corrupt;

impl<'a> HyperLogLog<'a> {
    /// Returns `None` unless the string has a valid header, and the right length if it is dense.
    pub fn parse(string: PagedBytes<'a>) -> Option<HyperLogLog<'a>> {
        encoding_of(string)?;
        Some(HyperLogLog(string.contiguous()))
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0.into_owned()
    }

    pub fn is_dense(&self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    /// Adds an element, and returns whether a register changed. A sparse value becomes dense rather
    /// than grow past `max_sparse_bytes`.
    pub fn add(&mut self, element: &[u8], max_sparse_bytes: usize) -> Result<bool, Corrupt> {
        let (index, rank) = index_and_rank(element);
        self.raise(index, rank, max_sparse_bytes)
    }

    /// Adds elements to a dense value without copying it, and returns whether a register changed.
    /// Returns `None` if `bytes` are not a dense value.
    pub fn add_in_place<'e>(
        bytes: &mut [u8],
        elements: impl Iterator<Item = &'e [u8]>,
    ) -> Option<bool> {
        if encoding_of(PagedBytes::Flat(bytes))? != DENSE {
            return None;
        }
        let mut has_changed = false;
        for (index, rank) in elements.map(index_and_rank) {
            has_changed |= raise_dense(bytes, index, rank);
        }
        Some(has_changed)
    }

    /// Raises each register to its rank in `union`.
    pub fn merge_from(&mut self, union: &Ranks, max_sparse_bytes: usize) -> Result<(), Corrupt> {
        self.0.to_mut()[HEADER_BYTES - 1] |= STALE;
        for (index, &rank) in union.0.iter().enumerate() {
            if rank > 0 {
                self.raise(index, rank, max_sparse_bytes)?;
            }
        }
        Ok(())
    }

    /// Raises each rank in `union` to that of its register.
    pub fn merge_into(&self, union: &mut Ranks) -> Result<(), Corrupt> {
        self.visit_ranks(|index, rank| union.0[index] = union.0[index].max(rank))
    }

    /// Converts the value to the dense encoding, and returns whether it was sparse.
    pub fn make_dense(&mut self) -> Result<bool, Corrupt> {
        if self.is_dense() {
            return Ok(false);
        }
        let mut bytes = vec![0; HEADER_BYTES + dense::BYTES];
        bytes[..HEADER_BYTES].copy_from_slice(&self.0[..HEADER_BYTES]);
        bytes[ENCODING_AT] = DENSE;
        self.visit_ranks(|index, rank| dense::set(&mut bytes[HEADER_BYTES..], index, rank))?;
        self.0 = bytes.into();
        Ok(true)
    }

    /// Returns the estimate in the header, unless it is stale.
    pub fn cached_count(&self) -> Option<i64> {
        let count = i64::from_le_bytes(*self.0[ESTIMATE_AT..].first_chunk()?);
        // The stale flag is the sign bit.
        (count >= 0).then_some(count)
    }

    /// Estimates the cardinality from the registers.
    pub fn count(&self) -> Result<i64, Corrupt> {
        let mut ranks = Ranks::default();
        self.merge_into(&mut ranks)?;
        Ok(estimate(&ranks))
    }

    /// Returns the offset and the bytes to write there to cache `count` in the header.
    pub fn cached_count_patch(count: i64) -> (usize, [u8; 8]) {
        (ESTIMATE_AT, count.to_le_bytes())
    }

    /// Returns the runs as PFDEBUG DECODE shows them, or `None` if the value is dense.
    pub fn describe_runs(&self) -> Option<String> {
        (!self.is_dense()).then(|| sparse::describe(self.registers()))
    }

    /// Sets a register to `rank` if that is higher, and returns whether it was.
    fn raise(&mut self, index: usize, rank: u8, max_sparse_bytes: usize) -> Result<bool, Corrupt> {
        if self.is_dense() {
            let is_higher = rank > dense::get(self.registers(), index);
            return Ok(is_higher && raise_dense(self.0.to_mut(), index, rank));
        }
        let position = sparse::RunPosition::find(self.registers(), index).ok_or(Corrupt)?;
        if rank <= position.rank() {
            return Ok(false);
        }
        if !position.set(self.0.to_mut(), rank, max_sparse_bytes) {
            self.make_dense()?;
            raise_dense(self.0.to_mut(), index, rank);
        }
        self.0.to_mut()[HEADER_BYTES - 1] |= STALE;
        Ok(true)
    }

    /// Visits each register's index and rank. It may leave out registers that are zero.
    fn visit_ranks(&self, mut visit: impl FnMut(usize, u8)) -> Result<(), Corrupt> {
        if !self.is_dense() {
            return sparse::visit_ranks(self.registers(), visit);
        }
        dense::ranks(self.registers()).enumerate().for_each(|(index, rank)| visit(index, rank));
        Ok(())
    }

    fn registers(&self) -> &[u8] {
        &self.0[HEADER_BYTES..]
    }
}

/// The default is empty and sparse.
impl Default for HyperLogLog<'_> {
    fn default() -> Self {
        let mut bytes = [b"HYLL", &[SPARSE][..], &[0; 10], &[STALE]].concat();
        bytes.extend(sparse::Run { rank: 0, len: REGISTERS }.bytes());
        HyperLogLog(bytes.into())
    }
}

impl Default for Ranks {
    fn default() -> Ranks {
        Ranks([0; REGISTERS])
    }
}

fn encoding_of(string: PagedBytes<'_>) -> Option<u8> {
    match *string.pieces().next()?.first_chunk::<HEADER_BYTES>()? {
        [b'H', b'Y', b'L', b'L', SPARSE, ..] => Some(SPARSE),
        [b'H', b'Y', b'L', b'L', DENSE, ..] if string.len() == HEADER_BYTES + dense::BYTES => {
            Some(DENSE)
        }
        _ => None,
    }
}

/// Hashes an element, and returns the index of its register and its rank.
fn index_and_rank(element: &[u8]) -> (usize, u8) {
    const SEED: u64 = 0xadc8_3b19;
    let hash = murmur2::murmur64a(element, SEED);
    let rank = (1 + (hash >> INDEX_BITS).trailing_zeros()).min(MAX_RANK as u32);
    (hash as usize % REGISTERS, rank as u8)
}

/// Raises a register in a whole dense value, header included, and returns whether it changed.
fn raise_dense(bytes: &mut [u8], index: usize, rank: u8) -> bool {
    let (header, registers) = bytes.split_at_mut(HEADER_BYTES);
    let is_higher = rank > dense::get(registers, index);
    if is_higher {
        dense::set(registers, index, rank);
        header[HEADER_BYTES - 1] |= STALE;
    }
    is_higher
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ranks_of(log: &HyperLogLog) -> Result<Ranks, Corrupt> {
        let mut ranks = Ranks::default();
        log.merge_into(&mut ranks).map(|()| ranks)
    }

    #[test]
    fn registers_act_as_an_array_whether_sparse_or_dense() {
        for seed in 0..12 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut log = HyperLogLog::default();
            let mut model = Ranks::default();
            let spread = [40, 400, REGISTERS][seed as usize % 3];
            for step in 1..=1000 {
                let index = (REGISTERS - 20 + random.usize(..spread)) % REGISTERS;
                let rank = if step == 900 { 33 } else { random.u8(1..4) };
                assert_eq!(log.raise(index, rank, 600).unwrap(), rank > model.0[index]);
                model.0[index] = model.0[index].max(rank);
                if step % 100 == 50 {
                    assert!(ranks_of(&log).unwrap().0 == model.0, "seed {seed}");
                    assert!(log.is_dense() || (step < 900 && log.0.len() <= 600), "seed {seed}");
                }
            }
        }
    }

    #[test]
    fn adding_to_damaged_runs_neither_mends_nor_spoils_them() {
        let mut valid = HyperLogLog::default();
        for at in [0, 1, 70, REGISTERS - 1] {
            valid.raise(at, 2, 99).unwrap();
        }
        let valid = valid.into_bytes();
        for (at, byte) in
            (HEADER_BYTES..valid.len()).flat_map(|at| (0..=255).map(move |it| (at, it)))
        {
            let mut damaged = valid.clone();
            damaged[at] = byte;
            let mut log = HyperLogLog::parse(PagedBytes::Flat(&damaged)).unwrap();
            let was_valid = ranks_of(&log).is_ok();
            let took_all = [2, 69, REGISTERS - 2].iter().all(|&at| log.raise(at, 2, 99).is_ok());
            assert_eq!(took_all && ranks_of(&log).is_ok(), was_valid);
        }
    }
}
