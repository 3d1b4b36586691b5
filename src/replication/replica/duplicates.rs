//! Finds a duplicate among any number of fingerprints, in bounded memory, by a merge sort on disk.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

const FINGERPRINT_BYTES: usize = size_of::<u128>();
/// The number of fingerprints that are sorted in memory at once. They take 16 MB.
const RUN_LEN: usize = if cfg!(test) { 7 } else { 1 << 20 };
/// How much of each run the merge holds in memory.
const BLOCK_BYTES: usize = FINGERPRINT_BYTES * if cfg!(test) { 3 } else { 256 };

/// Collects fingerprints in sorted runs, and merges those at the end.
pub struct DuplicateFinder {
    /// The folder in which the file is made.
    folder: PathBuf,
    /// The fingerprints that are not in a run yet.
    latest: Vec<u128>,
    /// The unnamed file of sorted runs, once there is one.
    file: Option<File>,
    runs: Vec<Run>,
    failure: Option<io::Error>,
}

/// One sorted run, which is read a block at a time.
struct Run {
    /// The run's bytes in the file that have not been read.
    unread: Range<u64>,
    block: std::vec::IntoIter<u128>,
}

impl DuplicateFinder {
    pub fn new(folder: PathBuf) -> DuplicateFinder {
        DuplicateFinder { folder, latest: Vec::new(), file: None, runs: Vec::new(), failure: None }
    }

    /// Adds a fingerprint. If a run cannot be written, [`DuplicateFinder::has_duplicate`] reports
    /// that.
    pub fn add(&mut self, fingerprint: u128) {
        if self.failure.is_some() {
            return;
        }
        self.latest.push(fingerprint);
        if self.latest.len() == RUN_LEN {
            self.failure = self.write_run().err();
        }
    }

    /// Returns whether any fingerprint was added twice.
    pub fn has_duplicate(mut self) -> io::Result<bool> {
        if let Some(error) = self.failure {
            return Err(error);
        }
        self.latest.sort_unstable();
        let Some(file) = self.file else {
            return Ok(self.latest.windows(2).any(|pair| pair[0] == pair[1]));
        };
        self.runs.push(Run { unread: 0..0, block: self.latest.into_iter() });
        let mut heads = BinaryHeap::new();
        for (number, run) in self.runs.iter_mut().enumerate() {
            heads.extend(run.next(&file)?.map(|head| Reverse((head, number))));
        }
        let mut previous = None;
        while let Some(Reverse((least, number))) = heads.pop() {
            if previous == Some(least) {
                return Ok(true);
            }
            previous = Some(least);
            heads.extend(self.runs[number].next(&file)?.map(|head| Reverse((head, number))));
        }
        Ok(false)
    }

    fn write_run(&mut self) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile_in(&self.folder)?),
        };
        let start = self.runs.last().map_or(0, |run| run.unread.end);
        let end = start + (self.latest.len() * FINGERPRINT_BYTES) as u64;
        self.latest.sort_unstable();
        let mut output = BufWriter::with_capacity(1 << 16, file);
        for fingerprint in self.latest.drain(..) {
            output.write_all(&fingerprint.to_ne_bytes())?;
        }
        self.runs.push(Run { unread: start..end, block: Default::default() });
        output.flush()
    }
}

impl Run {
    fn next(&mut self, file: &File) -> io::Result<Option<u128>> {
        if self.block.len() == 0 {
            let len = (self.unread.end - self.unread.start).min(BLOCK_BYTES as u64);
            let mut bytes = vec![0; len as usize];
            file.read_exact_at(&mut bytes, self.unread.start)?;
            self.unread.start += len;
            let block = bytes.as_chunks().0.iter().map(|chunk| u128::from_ne_bytes(*chunk));
            self.block = block.collect::<Vec<_>>().into_iter();
        }
        Ok(self.block.next())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_duplicate_is_found_within_a_run_and_across_runs() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let numbers: Vec<_> = (0..random.u8(..40)).map(|_| random.u128(..400)).collect();
            let mut duplicates = DuplicateFinder::new(std::env::temp_dir());
            numbers.iter().for_each(|&number| duplicates.add(number));
            let expected = BTreeSet::from_iter(&numbers).len() < numbers.len();
            assert_eq!(duplicates.has_duplicate().unwrap(), expected, "seed {seed}");
        }
    }
}
