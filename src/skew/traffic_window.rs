//! The traffic window: the last few seconds of requests, by key, tag and slot. It is built from
//! samples, one *frame* of half a second at a time.

use std::collections::VecDeque;
use std::ops::AddAssign;
use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;

use super::row::{Measure, Row};
use crate::observe::{Sample, SampleBatch, WorkerSamples};
use crate::slot::{Database, Slot, SlotSet, hash_tag};
use crate::store::MAX_NAME_BYTES;
use crate::value::hash_key;

pub const TRAFFIC_FRAME: Duration = Duration::from_millis(500);
pub const TRAFFIC_WINDOW: Duration = TRAFFIC_FRAME.saturating_mul(FRAMES as u32);
const FRAMES: usize = 6;
/// The number of keys, and of tags, that a frame keeps.
const KEPT_NAMES: usize = 512;
const BUCKETS: usize = 4096;
/// The share of a frame's traffic from which a bucket's names are told apart. It is well below the
/// share of any hot key.
const HEAVY_BUCKET_SHARE: f32 = 0.001;

/// The rates that are measured, each with the least at which a key can be hot.
const RATES: [(Measure, f32); 5] = [
    (Measure::Requests, 10.0),
    (Measure::Reads, 10.0),
    (Measure::Writes, 10.0),
    (Measure::Traffic, 100_000.0),
    (Measure::Cpu, 1000.0),
];
/// A hot key has so many times the share of the average key in use, within the bounds below.
const HOT_FACTOR: f32 = 5.0;
const MIN_HOT_SHARE: f32 = 0.0025;
const MAX_HOT_SHARE: f32 = 0.2;
/// The standard deviations that are taken off a key's sums, so that a request or two never make it
/// hot.
const NOISE_DEVIATIONS: f32 = 1.5;
/// The traffic, and the time, that add as much to a node's load as one more small request.
const BYTES_PER_LOAD: f32 = 8192.0;
const MICROS_PER_LOAD: f32 = 10.0;

/// One node's recent traffic, and each slot's running totals.
#[derive(Default)]
pub struct TrafficWindow {
    /// The frames, newest first.
    frames: VecDeque<Frame>,
    /// The running totals of each slot. It is empty until there has been any traffic.
    totals: Vec<Usage>,
}

/// A slot's microseconds, bytes in and bytes out since they were last reset.
pub type Usage = [f64; 3];

struct Frame {
    seconds: f32,
    keys: NameCounts,
    tags: NameCounts,
    /// The slot and the sums of each sample.
    slots: Vec<(Slot, Sums)>,
    copy_reads: CopyReads,
}

/// How often keys were read through their copies. That is load on other slots, not on theirs.
#[derive(Default)]
pub struct CopyReads(HashMap<Box<[u8]>, f32>);

impl CopyReads {
    pub fn add(&mut self, key: &[u8], reads: u64) {
        if let Some(sum) = self.0.get_mut(key) {
            *sum += reads as f32;
        } else if reads > 0 && self.0.len() < BUCKETS && key.len() <= MAX_NAME_BYTES {
            self.0.insert(key.into(), reads as f32);
        }
    }
}

/// A key or a tag, with the key's database. A tag has database 0, since it is counted over all.
type Name<'a> = (Database, &'a [u8]);

/// A frame's traffic by key, or by tag.
struct NameCounts {
    heaviest: Vec<(Database, Box<[u8]>, Tally)>,
    /// The sums of all names, also of those that were not kept.
    total: Sums,
    /// For each rate, about how many names have any of it, up to a few thousand.
    in_use: Sums,
}

/// One sum for each rate, in the order of `RATES`.
#[derive(Clone, Copy, Default)]
struct Sums([f32; RATES.len()]);

/// The sums of one key or tag.
#[derive(Clone, Copy, Default)]
struct Tally {
    sums: Sums,
    /// The sums of the samples' squares, which estimate the variance.
    squares: Sums,
}

impl TrafficWindow {
    /// Adds the batches of the last `span`, and forgets the oldest frame.
    pub fn advance(&mut self, span: Duration, batches: &[SampleBatch]) {
        self.frames.truncate(FRAMES - 1);
        let mut slots = Vec::with_capacity(batches.iter().map(|batch| batch.samples().len()).sum());
        for sample in batches.iter().flat_map(SampleBatch::samples) {
            slots.push((sample.request.slot, Sums::of(sample, 1.0, 1.0)));
            add_usage(&mut self.totals, sample, 1.0);
        }
        let keys = NameCounts::find_heaviest(batches, |sample, keys, count| {
            let stride = sample.stride as f32;
            let each = Sums::of(sample, stride, stride / sample.key_count as f32);
            for key in keys {
                count((sample.request.database, key), each);
            }
        });
        let tags = NameCounts::find_heaviest(batches, |sample, keys, count| {
            if let Some(tag) = keys.first().and_then(|key| hash_tag(key)) {
                count((Database::ZERO, tag), Sums::of(sample, 1.0, 1.0));
            }
        });
        let seconds = span.as_secs_f32();
        let copy_reads = CopyReads::default();
        self.frames.push_front(Frame { seconds, keys, tags, slots, copy_reads });
    }

    /// Adds the reads that went through copies to the newest frame.
    pub fn add_copy_reads(&mut self, reads: CopyReads) {
        if let Some(frame) = self.frames.front_mut() {
            frame.keys.total += Sums::of_reads(reads.0.values().sum());
            frame.copy_reads = reads;
        }
    }

    /// Returns the keys that stand out by any rate.
    pub fn hot_keys(&self) -> Vec<Row> {
        let mut keys = self.merge(|frame| &frame.keys);
        let seconds = self.seconds();
        let loads: HashMap<_, _> =
            keys.iter().map(|(&key, tally)| (key, tally.sums.load())).collect();
        for (key, &reads) in self.frames.iter().flat_map(|frame| &frame.copy_reads.0) {
            let counted = Sums::of_reads(reads);
            *keys.entry((Database::ZERO, key)).or_default() +=
                Tally { sums: counted, squares: counted };
        }
        let in_use = in_use(keys.values().map(|tally| tally.sums));
        let thresholds: [f32; RATES.len()] = std::array::from_fn(|rate| {
            let counts = self.frames.iter().map(|frame| frame.keys.in_use.0[rate]);
            let share = HOT_FACTOR / counts.fold(in_use.0[rate], f32::max);
            let total: f32 = self.frames.iter().map(|frame| frame.keys.total.0[rate]).sum();
            total * share.clamp(MIN_HOT_SHARE, MAX_HOT_SHARE)
        });
        let is_hot = |Tally { sums, squares }: &Tally| {
            RATES.iter().enumerate().any(|(rate, (_, least))| {
                sums.0[rate] >= least * seconds
                    && sums.0[rate] - NOISE_DEVIATIONS * squares.0[rate].sqrt() >= thresholds[rate]
            })
        };
        let row = |(name, tally): (Name, Tally)| {
            let (database, key) = name;
            let mut row = tally.sums.row(key, Slot::of_key(key), seconds);
            row.database = database;
            row[Measure::Load] = (loads.get(&name).unwrap_or(&0.0) / seconds).round() as u64;
            row
        };
        keys.into_iter().filter(|(_, tally)| is_hot(tally)).map(row).collect()
    }

    /// Returns the busiest tags.
    pub fn tags(&self) -> Vec<Row> {
        let tags = self.merge(|frame| &frame.tags);
        let seconds = self.seconds();
        tags.into_iter()
            .map(|((_, tag), tally)| tally.sums.row(tag, Slot::of_tag(tag), seconds))
            .collect()
    }

    /// Returns a row for every slot, in order.
    pub fn slots(&self) -> impl Iterator<Item = Row> + use<> {
        let seconds = self.seconds();
        Slot::all().zip(self.slot_sums()).map(move |(slot, sums)| sums.row(b"", slot, seconds))
    }

    /// Returns the load of every slot. It is not rounded, since most slots have little.
    pub fn loads(&self) -> Vec<f32> {
        let seconds = self.seconds();
        self.slot_sums().into_iter().map(|sums| sums.load() / seconds).collect()
    }

    /// Returns the running totals of every slot, with the samples that have not been collected yet.
    pub fn usage(&self, lanes: &[Arc<WorkerSamples>]) -> Vec<Usage> {
        let mut usage = self.totals.clone();
        usage.resize(Slot::COUNT, Usage::default());
        for lane in lanes {
            lane.visit(|sample| add_usage(&mut usage, sample, 1.0));
        }
        usage
    }

    /// Sets the running totals to zero. Samples that have not been collected yet are subtracted in
    /// advance.
    pub fn reset_usage(&mut self, lanes: &[Arc<WorkerSamples>]) {
        self.totals.clear();
        for lane in lanes {
            lane.visit(|sample| add_usage(&mut self.totals, sample, -1.0));
        }
    }

    pub fn forget_usage_outside(&mut self, kept: &SlotSet) {
        let others = Slot::all().zip(&mut self.totals).filter(|(slot, _)| !kept.contains(*slot));
        for (_, usage) in others {
            *usage = Usage::default();
        }
    }

    fn slot_sums(&self) -> Vec<Sums> {
        let mut all = vec![Sums::default(); Slot::COUNT];
        for &(slot, sums) in self.frames.iter().flat_map(|frame| &frame.slots) {
            all[slot.index()] += sums;
        }
        all
    }

    /// Adds up the keys, or the tags, of all frames.
    fn merge(&self, names: fn(&Frame) -> &NameCounts) -> HashMap<Name<'_>, Tally> {
        let mut merged = HashMap::<_, Tally>::default();
        for (database, name, tally) in self.frames.iter().flat_map(|frame| &names(frame).heaviest) {
            *merged.entry((*database, &**name)).or_default() += *tally;
        }
        merged
    }

    fn seconds(&self) -> f32 {
        self.frames.iter().map(|frame| frame.seconds).sum::<f32>().max(TRAFFIC_FRAME.as_secs_f32())
    }
}

fn add_usage(all: &mut Vec<Usage>, Sample { request, weight, .. }: &Sample, sign: f64) {
    if all.is_empty() {
        // Zeroed this way, it takes memory only where slots are used.
        *all = vec![Usage::default(); Slot::COUNT];
    }
    let amounts =
        [f64::from(request.nanos) / 1000.0, request.bytes_in.into(), request.bytes_out.into()];
    for (sum, amount) in all[request.slot.index()].iter_mut().zip(amounts) {
        *sum += sign * f64::from(*weight) * amount;
    }
}

/// Returns, for each rate, how many of the sums have any of it.
fn in_use(all: impl Iterator<Item = Sums>) -> Sums {
    let mut count = Sums::default();
    for sums in all {
        count += Sums(sums.0.map(|sum| f32::from(sum > 0.0)));
    }
    count
}

impl NameCounts {
    /// Finds the heaviest names in the batches. `names` counts each name in a sample. Nearly all
    /// are light, so a first pass adds them up by hash alone, and only those in a heavy bucket are
    /// then told apart.
    fn find_heaviest<'b>(
        batches: &'b [SampleBatch],
        names: impl Fn(&Sample, &[&'b [u8]], &mut dyn FnMut(Name<'b>, Sums)),
    ) -> NameCounts {
        let visit = |count: &mut dyn FnMut(Name<'b>, Sums)| {
            for batch in batches {
                batch.visit(|sample, keys| names(sample, keys, count));
            }
        };
        let bucket =
            |(database, name): Name| (hash_key(name) as usize ^ database.index()) % BUCKETS;
        let mut buckets = Vec::new();
        let mut total = Sums::default();
        visit(&mut |name, sums| {
            buckets.resize(BUCKETS, Sums::default());
            buckets[bucket(name)] += sums;
            total += sums;
        });
        let share =
            |sums: &Sums| sums.0.iter().zip(total.0).map(|(a, b)| a / b).fold(0.0, f32::max);
        let is_heavy: Vec<_> =
            buckets.iter().map(|sums| share(sums) >= HEAVY_BUCKET_SHARE).collect();
        let mut heavy = HashMap::<_, Tally>::default();
        if is_heavy.contains(&true) {
            visit(&mut |name, sums| {
                if is_heavy[bucket(name)] {
                    *heavy.entry(name).or_default() += Tally::of(sums);
                }
            });
        }
        let mut ranked: Vec<_> =
            heavy.iter().map(|(name, tally)| (share(&tally.sums), name, tally)).collect();
        if ranked.len() > KEPT_NAMES {
            ranked.select_nth_unstable_by(KEPT_NAMES, |a, b| b.0.total_cmp(&a.0));
        }
        let heaviest = ranked
            .iter()
            .take(KEPT_NAMES)
            .map(|&(_, &(database, name), &tally)| (database, name.into(), tally));
        NameCounts { heaviest: heaviest.collect(), total, in_use: in_use(buckets.into_iter()) }
    }
}

impl Sums {
    /// Returns the sample's requests multiplied by `times`, and its bytes and time multiplied by
    /// `part`.
    fn of(Sample { request, weight, .. }: &Sample, times: f32, part: f32) -> Sums {
        let requests = if request.counts { weight * times } else { 0.0 };
        let writes = if request.is_write { requests } else { 0.0 };
        let bytes = request.bytes_in as f32 + request.bytes_out as f32;
        let micros = request.nanos as f32 / 1000.0;
        Sums([requests, requests - writes, writes, weight * part * bytes, weight * part * micros])
    }

    fn of_reads(count: f32) -> Sums {
        Sums([count, count, 0.0, 0.0, 0.0])
    }

    fn load(self) -> f32 {
        let [requests, _, _, bytes, micros] = self.0;
        requests + bytes / BYTES_PER_LOAD + micros / MICROS_PER_LOAD
    }

    fn row(self, name: &[u8], slot: Slot, seconds: f32) -> Row {
        let mut row = Row::new(name, slot);
        for ((measure, _), sum) in RATES.into_iter().zip(self.0) {
            row[measure] = (sum / seconds).round() as u64;
        }
        row[Measure::Load] = (self.load() / seconds).round() as u64;
        row
    }
}

impl Tally {
    fn of(sums: Sums) -> Tally {
        Tally { sums, squares: Sums(sums.0.map(|sum| sum * sum)) }
    }
}

impl AddAssign for Sums {
    fn add_assign(&mut self, other: Sums) {
        for (sum, more) in self.0.iter_mut().zip(other.0) {
            *sum += more;
        }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Tally) {
        self.sums += other.sums;
        self.squares += other.squares;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::observe::{SampledRequest, Sampler};
    use crate::skew::row::rank;

    struct Rig {
        lane: Arc<WorkerSamples>,
        sampler: Sampler,
        window: TrafficWindow,
    }

    impl Rig {
        fn new(seed: u64) -> Rig {
            let lane = Arc::new(WorkerSamples::new(1));
            Rig {
                sampler: Sampler::new(lane.clone(), seed),
                lane,
                window: TrafficWindow::default(),
            }
        }

        fn read(&mut self, key: usize, bytes_out: u32, nanos: u32) {
            if let Some(weight) = self.sampler.pick((bytes_out + nanos).into()) {
                let key = key.to_string();
                let slot = Slot::of_key(key.as_bytes());
                let counts = true;
                let is_write = false;
                let request = SampledRequest {
                    slot,
                    database: Database::ZERO,
                    counts,
                    is_write,
                    bytes_in: 30,
                    bytes_out,
                    nanos,
                };
                self.sampler.add(request, weight, &[key.as_bytes()]);
            }
        }

        fn run(&mut self, frames: usize, mut frame: impl FnMut(&mut Rig)) {
            for _ in 0..frames {
                frame(self);
                self.window.advance(TRAFFIC_FRAME, &[self.lane.take()]);
            }
        }

        fn hottest(&self, by: Measure) -> Vec<(usize, u64)> {
            let number = |row: &Row| str::from_utf8(&row.name).unwrap().parse().unwrap();
            rank(self.window.hot_keys(), by, 10).iter().map(|row| (number(row), row[by])).collect()
        }
    }

    #[test]
    fn zipf_traffic_names_the_hottest_keys_with_their_rates() {
        let mut bounds = Vec::new();
        let mut sum = 0.0;
        for rank in 1..=1_000_000 {
            sum += f64::from(rank).powf(-0.99);
            bounds.push(sum);
        }
        for (seed, per_frame) in [(1, 5000), (2, 40_000), (3, 300_000)] {
            let mut rig = Rig::new(seed);
            let mut random = fastrand::Rng::with_seed(seed);
            rig.run(FRAMES + 2, |rig| {
                for _ in 0..per_frame {
                    let point = random.f64() * sum;
                    rig.read(bounds.partition_point(|&it| it < point), 40, random.u32(50..400));
                }
            });
            let named = rig.hottest(Measure::Requests);
            assert!(named.iter().filter(|(key, _)| *key < 10).count() >= 9, "{named:?}");
            for (key, rate) in named {
                let truth = 2.0 * f64::from(per_frame) * (key as f64 + 1.0).powf(-0.99) / sum;
                assert!((rate as f64 / truth - 1.0).abs() < 0.2, "key {key}: {rate}, not {truth}");
            }
        }
    }

    #[test]
    fn even_traffic_names_none_though_the_machine_stalls() {
        for (keys, per_frame) in [(10, 100), (100, 20_000), (2000, 100_000), (1_000_000, 3000)] {
            let mut rig = Rig::new(7);
            let mut random = fastrand::Rng::with_seed(7);
            rig.run(2 * FRAMES, |rig| {
                for _ in 0..per_frame {
                    rig.read(random.usize(..keys), 40, 200);
                }
                rig.read(random.usize(..keys), 40, 20_000_000);
                assert_eq!(rig.window.hot_keys(), [], "{keys} keys");
            });
        }
    }

    #[test]
    fn a_few_heavy_reads_show_within_two_seconds_and_leave_with_the_window() {
        let mut rig = Rig::new(1);
        let mut random = fastrand::Rng::with_seed(1);
        let mut noise = |rig: &mut Rig| {
            for _ in 0..100_000 {
                rig.read(random.usize(2..99_999), 40, 200);
            }
        };
        rig.run(FRAMES, &mut noise);
        rig.run(3, |rig| {
            noise(rig);
            for _ in 0..2 {
                rig.read(0, 2_000_000, 50_000);
            }
            for _ in 0..2 {
                rig.read(1, 10, 5_000_000);
            }
        });
        assert_eq!(rig.hottest(Measure::Traffic)[0], (0, 4_000_060));
        assert_eq!(rig.hottest(Measure::Cpu), [(1, 10_000), (0, 100)]);
        rig.run(FRAMES, &mut noise);
        assert_eq!(rig.window.hot_keys(), []);
    }

    #[test]
    fn a_burst_is_counted_from_a_bounded_number_of_samples() {
        let mut rig = Rig::new(1);
        for _ in 0..2_000_000 {
            rig.read(0, 40, 200);
        }
        let batch = rig.lane.take();
        let mut samples = 0;
        batch.visit(|_, _| samples += 1);
        rig.window.advance(TRAFFIC_FRAME, &[batch]);
        assert!(samples < 25_000, "{samples}");
        assert!((3_800_000..4_200_000).contains(&rig.hottest(Measure::Reads)[0].1));
    }
}
