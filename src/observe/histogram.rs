//! Histograms of durations. Buckets are 1 µs wide up to 16 µs, and from there on there are eight to
//! each doubling, so every power of two ends a bucket.

const STEP_BITS: u32 = 3;
/// The number of buckets in each doubling.
const STEPS: u64 = 1 << STEP_BITS;
/// The longest duration, which is over an hour. Anything longer counts as this.
const MAX_MICROS: u64 = 1 << 32;

/// The index of a bucket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Bucket(u8);

impl Bucket {
    #[inline]
    pub fn of(nanos: u64) -> Bucket {
        if nanos <= 1000 {
            return Bucket(0);
        }
        // As in a float, the index is made of an exponent and the leading bits.
        let below = ((nanos - 1) / 1000).min(MAX_MICROS - 1);
        let shift = (below | STEPS).ilog2() - STEP_BITS;
        Bucket((u64::from(shift) * STEPS + (below >> shift)) as u8)
    }

    /// Returns the longest duration in the bucket.
    fn end_micros(self) -> u64 {
        let shift = (u64::from(self.0) / STEPS).saturating_sub(1);
        (u64::from(self.0) - shift * STEPS + 1) << shift
    }
}

#[derive(Clone, Default)]
pub struct Histogram {
    /// The count of each bucket, up to the last one in use.
    counts: Vec<u64>,
    /// The sum of all durations.
    pub nanos: u64,
}

impl Histogram {
    /// Adds `count` durations in one bucket, which took `nanos` together.
    #[inline]
    pub fn add(&mut self, bucket: Bucket, count: u64, nanos: u64) {
        let index = usize::from(bucket.0);
        if self.counts.len() <= index {
            self.counts.resize(index + 1, 0);
        }
        self.counts[index] += count;
        self.nanos += nanos;
    }

    pub fn merge(&mut self, other: &Histogram) {
        other.buckets().for_each(|(bucket, count)| self.add(bucket, count, 0));
        self.nanos += other.nanos;
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Returns the number of durations up to `micros`. It is exact if that is a power of two.
    pub fn count_up_to(&self, micros: u64) -> u64 {
        self.buckets()
            .take_while(|(bucket, _)| bucket.end_micros() <= micros)
            .map(|(_, count)| count)
            .sum()
    }

    /// Returns the powers of two at which the count grows, each with the count up to it, for
    /// LATENCY HISTOGRAM.
    pub fn by_doubling(&self) -> Vec<(u64, u64)> {
        let ends = (0..=MAX_MICROS.ilog2()).map(|power| 1 << power);
        let mut steps: Vec<_> = ends.map(|end| (end, self.count_up_to(end))).collect();
        steps.dedup_by_key(|(_, count)| *count);
        steps.retain(|(_, count)| *count > 0);
        steps
    }

    /// Returns a percentile, rounded up to the end of its bucket.
    pub fn percentile_micros(&self, percent: f64) -> u64 {
        let rank = ((percent * self.count() as f64 / 100.0).round() as u64).max(1);
        let mut seen = 0;
        for (bucket, count) in self.buckets() {
            seen += count;
            if seen >= rank {
                return bucket.end_micros();
            }
        }
        0
    }

    fn buckets(&self) -> impl Iterator<Item = (Bucket, u64)> {
        self.counts.iter().enumerate().map(|(index, &count)| (Bucket(index as u8), count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_ends_where_the_next_begins() {
        let last = Bucket::of(u64::MAX);
        assert_eq!((Bucket::of(0).0, last.end_micros()), (0, MAX_MICROS));
        for index in 0..last.0 {
            let end = Bucket(index).end_micros() * 1000;
            assert_eq!((Bucket::of(end).0, Bucket::of(end + 1).0), (index, index + 1));
        }
    }

    #[test]
    fn merged_halves_agree_with_a_sorted_list() {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut times: Vec<_> =
                (0..1000).map(|_| 1 + (rng.u64(..) >> rng.u32(24..64))).collect();
            let [mut all, mut half] = <[Histogram; 2]>::default();
            for &nanos in &times {
                if rng.bool() { &mut all } else { &mut half }.add(Bucket::of(nanos), 1, nanos);
            }
            all.merge(&half);
            times.sort_unstable();
            assert_eq!((all.count(), all.nanos), (1000, times.iter().sum()), "seed {seed}");
            for (end, count) in all.by_doubling() {
                assert_eq!(count as usize, times.partition_point(|&nanos| nanos <= end * 1000));
            }
            for (percent, rank) in [(0.0, 1), (50.0, 500), (99.9, 999), (100.0, 1000)] {
                let exact = times[rank - 1].div_ceil(1000);
                let told = all.percentile_micros(percent);
                assert!((exact..=exact + exact / 8).contains(&told), "seed {seed}: p{percent}");
            }
        }
    }
}
