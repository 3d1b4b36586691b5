//! The latest denials, for ACL LOG, and their counts, for INFO.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use crate::resp::{Denial, Info, Reply};
use crate::util::time::UnixMillis;

/// A denial is counted with a like one that is this recent, among so many of the newest.
const ALIKE_WITHIN: Duration = Duration::from_secs(60);
const ALIKE_AMONG: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DenialContext {
    TopLevel,
    Transaction,
    Script,
}

#[derive(Default)]
pub struct DenialLog {
    entries: Mutex<Entries>,
    /// By reason.
    counts: [AtomicU64; 4],
}

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<Entry>,
    next_id: u64,
}

struct Entry {
    id: u64,
    count: u64,
    denial: Denial,
    context: DenialContext,
    client: String,
    created: UnixMillis,
    updated: UnixMillis,
}

impl DenialLog {
    pub fn add(&self, denial: &Denial, context: DenialContext, client: String, max_len: usize) {
        self.counts[denial.reason as usize].fetch_add(1, Relaxed);
        let now = UnixMillis::now();
        let Entries { newest_first, next_id } = &mut *self.entries.lock();
        let alike = newest_first.iter().take(ALIKE_AMONG).position(|it| {
            it.denial == *denial && it.context == context && now - it.updated <= ALIKE_WITHIN
        });
        let (id, count, created) = match alike.and_then(|place| newest_first.remove(place)) {
            Some(old) => (old.id, old.count + 1, old.created),
            None => (std::mem::replace(next_id, *next_id + 1), 1, now),
        };
        let denial = denial.clone();
        newest_first.push_front(Entry {
            id,
            count,
            denial,
            context,
            client,
            created,
            updated: now,
        });
        newest_first.truncate(max_len);
    }

    pub fn clear(&self) {
        self.entries.lock().newest_first.clear();
    }

    /// Writes its part of INFO's section Stats.
    pub fn write_stats_info(&self, info: &mut Info) {
        for (name, count) in ["auth", "cmd", "key", "channel"].into_iter().zip(&self.counts) {
            info.field(&format!("acl_access_denied_{name}"), count.load(Relaxed));
        }
    }

    pub fn reset_counts(&self) {
        self.counts.iter().for_each(|count| count.store(0, Relaxed));
    }

    pub fn write(&self, reply: &mut Reply, count: usize) {
        let (entries, now) = (self.entries.lock(), UnixMillis::now());
        reply.array(count.min(entries.newest_first.len()));
        for entry in entries.newest_first.iter().take(count) {
            let Denial { reason, user, object } = &entry.denial;
            let context = ["toplevel", "multi", "lua"][entry.context as usize];
            reply.map(10);
            reply.bulk("count");
            reply.integer(entry.count);
            ["reason", reason.name(), "context", context].iter().for_each(|it| reply.bulk(it));
            [&b"object"[..], object, b"username", user].iter().for_each(|it| reply.bulk(it));
            reply.bulk("age-seconds");
            reply.double((now - entry.updated).as_millis() as f64 / 1000.0);
            reply.bulk("client-info");
            reply.bulk(entry.client.trim_end());
            let numbers = [
                ("entry-id", entry.id),
                ("timestamp-created", entry.created.0),
                ("timestamp-last-updated", entry.updated.0),
            ];
            for (field, number) in numbers {
                reply.bulk(field);
                reply.integer(number);
            }
        }
    }
}
