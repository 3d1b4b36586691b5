//! Picks requests at random, at about a fixed number per second however many there are.
//!
//! A request is picked with a chance in proportion to its cost, and then stands for the inverse of
//! that chance. So sums are unbiased, a rare but heavy request is never missed, and light traffic
//! is counted exactly.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::slot::Slot;
use crate::store::MAX_NAME_BYTES;

/// Added to each request's nanoseconds and bytes, so that all small ones have much the same chance.
const BASE_COST: u64 = 1000;
/// Of a request with more keys, so many stand for all.
const MAX_KEYS: usize = 16;
/// A batch counts so many bytes of names as one more sample.
const NAME_BYTES_PER_SAMPLE: usize = 256;

/// One connection's dice.
pub struct Sampler {
    lane: Arc<Lane>,
    dice: u64,
}

/// One worker's samples.
#[repr(align(128))]
pub struct Lane {
    /// A request of this cost is sure to be picked.
    threshold: AtomicU32,
    /// How many samples a batch should have.
    quota: usize,
    batch: Mutex<Batch>,
}

#[derive(Clone, Copy)]
pub struct Request {
    pub slot: Slot,
    /// False for a script whose commands have been counted.
    pub counts: bool,
    pub is_write: bool,
    pub bytes_in: u32,
    pub bytes_out: u32,
    pub nanos: u32,
}

#[derive(Default)]
pub struct Batch {
    samples: Vec<Sample>,
    /// Each has two bytes of length in front.
    names: Vec<u8>,
    /// How often the threshold was doubled to keep it small.
    doublings: usize,
}

pub struct Sample {
    pub request: Request,
    /// How many requests it stands for.
    pub weight: f32,
    pub key_count: u32,
    /// How many keys each of its names stands for.
    pub stride: u32,
    names: u8,
}

impl Sampler {
    pub fn new(lane: Arc<Lane>, seed: u64) -> Sampler {
        Sampler { lane, dice: seed }
    }

    /// The weight of a request that is to be added, given its nanoseconds plus bytes.
    #[inline]
    pub fn pick(&mut self, cost: u64) -> Option<f32> {
        self.dice = self.dice.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        let (threshold, cost) = (self.lane.threshold.load(Relaxed), cost.saturating_add(BASE_COST));
        let is_picked = ((self.dice >> 32) * u64::from(threshold)) >> 32 < cost;
        is_picked.then(|| (threshold as f32 / cost as f32).max(1.0))
    }

    #[inline]
    pub fn add(&self, request: Request, weight: f32, keys: &[&[u8]]) {
        let stride = keys.len().div_ceil(MAX_KEYS).max(1);
        let first = (usize::from((self.dice >> 16) as u16) * stride) >> 16;
        let chosen = keys[first..].iter().copied().step_by(stride);
        let (Lane { threshold, quota, .. }, mut batch) = (&*self.lane, self.lane.batch.lock());
        let mut names = 0;
        for key in chosen.filter(|key| key.len() <= MAX_NAME_BYTES) {
            batch.names.extend((key.len() as u16).to_le_bytes());
            batch.names.extend(key);
            names += 1;
        }
        let (key_count, stride) = (keys.len() as u32, stride as u32);
        batch.samples.push(Sample { request, weight, key_count, stride, names });
        if batch.size() > quota + (2 + batch.doublings) * quota / 8 {
            batch.doublings += 1;
            threshold
                .store(threshold.load(Relaxed).max(BASE_COST as u32).saturating_mul(2), Relaxed);
        }
    }
}

impl Lane {
    /// More workers share more samples, but not in proportion, since one thread adds them up.
    pub fn new(workers: usize) -> Lane {
        let quota = (12_288 / workers).clamp(1024, 6144);
        Lane { threshold: AtomicU32::new(0), quota, batch: Mutex::default() }
    }

    pub fn visit(&self, visit: impl FnMut(&Sample)) {
        self.batch.lock().samples.iter().for_each(visit);
    }

    /// Also aims the threshold at a full batch next time.
    pub fn take(&self) -> Batch {
        let mut batch = self.batch.lock();
        if batch.doublings == 0 {
            let aimed = u64::from(self.threshold.load(Relaxed)) * batch.size() as u64;
            self.threshold.store((aimed / self.quota as u64).min(u32::MAX.into()) as u32, Relaxed);
        }
        let room = |len: usize| len + len / 4;
        let (samples, names) = (
            Vec::with_capacity(room(batch.samples.len())),
            Vec::with_capacity(room(batch.names.len())),
        );
        std::mem::replace(&mut batch, Batch { samples, names, doublings: 0 })
    }
}

impl Batch {
    fn size(&self) -> usize {
        self.samples.len() + self.names.len() / NAME_BYTES_PER_SAMPLE
    }

    pub fn samples(&self) -> &[Sample] {
        &self.samples
    }

    /// Each sample with its keys.
    pub fn visit<'b>(&'b self, mut visit: impl FnMut(&Sample, &[&'b [u8]])) {
        let (mut rest, mut keys) = (&self.names[..], Vec::new());
        for sample in &self.samples {
            keys.clear();
            for _ in 0..sample.names {
                let (key, after) =
                    rest[2..].split_at(u16::from_le_bytes([rest[0], rest[1]]).into());
                keys.push(key);
                rest = after;
            }
            visit(sample, &keys);
        }
    }
}
