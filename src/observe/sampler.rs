//! Picks requests at random, at about a fixed number per second however many there are.
//!
//! A request is picked with a chance in proportion to its cost, and then stands for the inverse of
//! that chance. So sums are unbiased, a rare but heavy request is never missed, and light traffic
//! is counted exactly.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::slot::{Database, Slot};
use crate::store::MAX_NAME_BYTES;

/// The cost that is added to each request's nanoseconds and bytes, so that all small requests have
/// much the same chance.
const BASE_COST: u64 = 1000;
/// The most keys that are recorded of one request. If it has more, these stand for all.
const MAX_KEYS: usize = 16;
/// The bytes of key names that count as one more sample toward a batch's size.
const NAME_BYTES_PER_SAMPLE: usize = 256;

/// One connection's means of picking requests and adding them to its worker's samples.
pub struct Sampler {
    worker: Arc<WorkerSamples>,
    /// The state of a linear congruential generator.
    random_state: u64,
}

/// One worker's samples.
#[repr(align(128))]
pub struct WorkerSamples {
    /// The cost from which a request is sure to be picked.
    threshold: AtomicU32,
    /// The number of samples that a batch should have.
    quota: usize,
    batch: Mutex<SampleBatch>,
}

/// The measurements of one sampled request.
#[derive(Clone, Copy)]
pub struct SampledRequest {
    pub slot: Slot,
    pub database: Database,
    /// Whether it counts as a request. A script does not if its commands have been counted.
    pub counts: bool,
    pub is_write: bool,
    pub bytes_in: u32,
    pub bytes_out: u32,
    pub nanos: u32,
}

/// The samples that one worker has gathered since they were last taken.
#[derive(Default)]
pub struct SampleBatch {
    samples: Vec<Sample>,
    /// The samples' key names in order, each after two bytes of length.
    names: Vec<u8>,
    /// How often the threshold was doubled to keep the batch small.
    doublings: usize,
}

/// One sampled request. Its key names are in the batch.
pub struct Sample {
    pub request: SampledRequest,
    /// The number of requests that it stands for.
    pub weight: f32,
    pub key_count: u32,
    /// The number of keys that each of its names stands for.
    pub stride: u32,
    /// The number of its names in the batch.
    names: u8,
}

impl Sampler {
    pub fn new(worker: Arc<WorkerSamples>, seed: u64) -> Sampler {
        Sampler { worker, random_state: seed }
    }

    /// Decides whether to sample a request, given its nanoseconds plus its bytes. If so, returns
    /// its weight.
    #[inline]
    pub fn pick(&mut self, cost: u64) -> Option<f32> {
        self.random_state = self.random_state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        let threshold = self.worker.threshold.load(Relaxed);
        let cost = cost.saturating_add(BASE_COST);
        let random_below_threshold = ((self.random_state >> 32) * u64::from(threshold)) >> 32;
        if random_below_threshold >= cost {
            return None;
        }
        Some((threshold as f32 / cost as f32).max(1.0))
    }

    /// Adds a request that `pick` has chosen to the worker's batch.
    #[inline]
    pub fn add(&self, request: SampledRequest, weight: f32, keys: &[&[u8]]) {
        let stride = keys.len().div_ceil(MAX_KEYS).max(1);
        // Every `stride`th key is recorded, from a random one of the first `stride` on.
        let first = (usize::from((self.random_state >> 16) as u16) * stride) >> 16;
        let chosen = keys[first..].iter().copied().step_by(stride);
        let WorkerSamples { threshold, quota, batch } = &*self.worker;
        let mut batch = batch.lock();
        let mut names = 0;
        for key in chosen.filter(|key| key.len() <= MAX_NAME_BYTES) {
            batch.names.extend((key.len() as u16).to_le_bytes());
            batch.names.extend(key);
            names += 1;
        }
        let key_count = keys.len() as u32;
        let stride = stride as u32;
        batch.samples.push(Sample { request, weight, key_count, stride, names });
        // The rate is halved once the batch is a quarter over its quota, and at each further
        // eighth.
        let allowed_excess = (2 + batch.doublings) * quota / 8;
        if batch.size() > quota + allowed_excess {
            batch.doublings += 1;
            let doubled = threshold.load(Relaxed).max(BASE_COST as u32).saturating_mul(2);
            threshold.store(doubled, Relaxed);
        }
    }
}

impl WorkerSamples {
    /// Returns the state for one of `workers` workers. More workers take more samples in all, but
    /// not in proportion, since one thread adds them up.
    pub fn new(workers: usize) -> WorkerSamples {
        let quota = (12_288 / workers).clamp(1024, 6144);
        WorkerSamples { threshold: AtomicU32::new(0), quota, batch: Mutex::default() }
    }

    pub fn visit(&self, visit: impl FnMut(&Sample)) {
        self.batch.lock().samples.iter().for_each(visit);
    }

    /// Calls `read` with the batch so far.
    pub fn peek(&self, read: impl FnOnce(&SampleBatch)) {
        read(&self.batch.lock());
    }

    /// Takes the batch, and adjusts the threshold so that the next one meets the quota.
    pub fn take(&self) -> SampleBatch {
        let mut batch = self.batch.lock();
        if batch.doublings == 0 {
            let threshold = u64::from(self.threshold.load(Relaxed));
            let adjusted = threshold * batch.size() as u64 / self.quota as u64;
            self.threshold.store(adjusted.min(u32::MAX.into()) as u32, Relaxed);
        }
        let room = |len: usize| len + len / 4;
        let samples = Vec::with_capacity(room(batch.samples.len()));
        let names = Vec::with_capacity(room(batch.names.len()));
        std::mem::replace(&mut batch, SampleBatch { samples, names, doublings: 0 })
    }
}

impl SampleBatch {
    fn size(&self) -> usize {
        self.samples.len() + self.names.len() / NAME_BYTES_PER_SAMPLE
    }

    pub fn samples(&self) -> &[Sample] {
        &self.samples
    }

    /// Calls `visit` with each sample and its keys.
    pub fn visit<'b>(&'b self, mut visit: impl FnMut(&Sample, &[&'b [u8]])) {
        let mut rest = &self.names[..];
        let mut keys = Vec::new();
        for sample in &self.samples {
            keys.clear();
            for _ in 0..sample.names {
                let len = u16::from_le_bytes([rest[0], rest[1]]);
                let (key, after) = rest[2..].split_at(len.into());
                keys.push(key);
                rest = after;
            }
            visit(sample, &keys);
        }
    }
}
