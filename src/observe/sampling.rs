//! Offers each of a client's calls to its sampler.

use std::sync::Arc;

use super::call::Call;
use super::sampler::{Lane, Request, Sampler};
use crate::resp::{Flags, Group};
use crate::slot::Slot;
use crate::store::lease;

/// Calls are timed by the wall clock. One that can only be quick took longer than this, plus a
/// nanosecond for each byte, because its thread was not running.
const QUICK_NANOS: u64 = 20_000;
/// A longer reply is mostly encoded after the call, at about two bytes a nanosecond.
const STREAMED_BYTES: u64 = 128 * 1024;

pub struct Sampling {
    sampler: Sampler,
    /// The time of the running script's commands, which count for their own keys.
    inner_nanos: Option<u64>,
}

impl Sampling {
    pub fn new(lane: Arc<Lane>) -> Sampling {
        let sampler = Sampler::new(lane, fastrand::u64(..));
        Sampling { sampler, inner_nanos: None }
    }

    #[inline]
    pub fn offer(&mut self, call: &Call, mut nanos: u64, mut reply_bytes: u64, in_script: bool) {
        let mut counts = true;
        if in_script {
            *self.inner_nanos.get_or_insert(0) += nanos;
            reply_bytes = 0;
        } else if let Some(inner) = self.inner_nanos.take() {
            (nanos, counts) = (nanos.saturating_sub(inner), false);
        }
        let cost = nanos.saturating_add(reply_bytes).saturating_add(call.args.large_bytes() as u64);
        if let Some(weight) = self.sampler.pick(cost) {
            self.add(call, weight, nanos, (!in_script).then_some(reply_bytes), counts);
        }
    }

    /// A script's command has no `reply_bytes`, since nothing of it crosses the network.
    #[cold]
    fn add(
        &self,
        &Call { command, args }: &Call,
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
        let (bytes_in, bytes_out) =
            reply_bytes.map_or((0, 0), |it| (narrow(args.wire_bytes()), narrow(it)));
        let bytes = u64::from(bytes_in) + u64::from(bytes_out);
        let nanos =
            narrow(match command.flags.contains(Flags::FAST) || command.group == Group::String {
                _ if bytes > STREAMED_BYTES => nanos.max(u64::from(bytes_out) / 2),
                true => nanos.min(QUICK_NANOS + bytes),
                false => nanos,
            });
        let (slot, is_write) = (Slot::of_key(first), command.flags.contains(Flags::WRITE));
        self.sampler.add(
            Request { slot, counts, is_write, bytes_in, bytes_out, nanos },
            weight,
            keys,
        );
    }
}
