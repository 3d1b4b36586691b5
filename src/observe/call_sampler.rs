//! Works out the cost and the keys of each of a client's calls, and offers it to the sampler.

use std::sync::Arc;

use super::call::Call;
use super::sampler::{SampledRequest, Sampler, WorkerSamples};
use crate::resp::{Flags, Group};
use crate::slot::{Database, Slot};
use crate::store::lease;

/// The most time that a quick command is charged, besides a nanosecond for each byte. Calls are
/// timed by the wall clock, so one that took longer did so because its thread was not running.
const QUICK_NANOS: u64 = 20_000;
/// The size above which a reply is mostly encoded after the call, at about two bytes a nanosecond.
const STREAMED_BYTES: u64 = 128 * 1024;

/// Samples the calls of one connection.
pub struct CallSampler {
    sampler: Sampler,
    /// The time of the running script's commands, which count for their own keys.
    inner_nanos: Option<u64>,
}

impl CallSampler {
    pub fn new(worker: Arc<WorkerSamples>) -> CallSampler {
        let sampler = Sampler::new(worker, fastrand::u64(..));
        CallSampler { sampler, inner_nanos: None }
    }

    /// Offers a finished call to the sampler. A script's commands are offered one by one, so the
    /// script itself is charged only the rest of its time.
    #[inline]
    pub fn offer(
        &mut self,
        call: &Call,
        database: Database,
        mut nanos: u64,
        mut reply_bytes: u64,
        in_script: bool,
    ) {
        let mut counts = true;
        if in_script {
            *self.inner_nanos.get_or_insert(0) += nanos;
            reply_bytes = 0;
        } else if let Some(inner) = self.inner_nanos.take() {
            nanos = nanos.saturating_sub(inner);
            counts = false;
        }
        let cost = nanos.saturating_add(reply_bytes).saturating_add(call.args.large_bytes() as u64);
        if let Some(weight) = self.sampler.pick(cost) {
            let reply_bytes = if in_script { None } else { Some(reply_bytes) };
            self.add(call, database, weight, nanos, reply_bytes, counts);
        }
    }

    /// Records a call that was picked. A script's command has no `reply_bytes`, since nothing of it
    /// crosses the network.
    #[cold]
    fn add(
        &self,
        &Call { command, args }: &Call,
        database: Database,
        weight: f32,
        nanos: u64,
        reply_bytes: Option<u64>,
        counts: bool,
    ) {
        let mut keys = command.key_positions(args).map(|position| args.bytes(position));
        let Some(first) = keys.next() else { return };
        let keys: &[&[u8]] = match keys.next() {
            // A shard channel has a slot, but is no key.
            _ if command.group == Group::PubSub => &[],
            // The original's owner counts the reads of a copy.
            None if lease::original_of(first).is_some() => &[],
            None => &[first],
            Some(second) => {
                let all = [first, second].into_iter().chain(keys);
                &all.filter(|key| lease::original_of(key).is_none()).collect::<Vec<_>>()
            }
        };
        let narrow = |amount: u64| amount.try_into().unwrap_or(u32::MAX);
        let (bytes_in, bytes_out) = match reply_bytes {
            Some(reply_bytes) => (narrow(args.wire_bytes()), narrow(reply_bytes)),
            None => (0, 0),
        };
        let bytes = u64::from(bytes_in) + u64::from(bytes_out);
        let is_quick = command.flags.contains(Flags::FAST) || command.group == Group::String;
        let nanos = if bytes > STREAMED_BYTES {
            nanos.max(u64::from(bytes_out) / 2)
        } else if is_quick {
            nanos.min(QUICK_NANOS + bytes)
        } else {
            nanos
        };
        let request = SampledRequest {
            slot: Slot::of_key(first),
            database,
            counts,
            is_write: command.flags.contains(Flags::WRITE),
            bytes_in,
            bytes_out,
            nanos: narrow(nanos),
        };
        self.sampler.add(request, weight, keys);
    }
}
