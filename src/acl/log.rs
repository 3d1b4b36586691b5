//! The latest denials, for ACL LOG, and their counts, for INFO.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use crate::resp::{Denial, Info, Reply};
use crate::util::time::UnixMillis;

/// A denial is merged into an equal entry that was updated no longer ago than this.
const MERGE_MAX_AGE: Duration = Duration::from_secs(60);
/// The number of newest entries that are searched for an equal one.
const MERGE_SEARCH_DEPTH: usize = 10;

/// The context in which a command was denied, as ACL LOG shows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DenialContext {
    TopLevel,
    Transaction,
    Script,
}

/// The entries of ACL LOG.
#[derive(Default)]
pub struct DenialLog {
    entries: Mutex<Entries>,
    /// The number of denials for each `DenialReason`.
    counts: [AtomicU64; 5],
}

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<LogEntry>,
    next_id: u64,
}

struct LogEntry {
    id: u64,
    count: u64,
    denial: Denial,
    context: DenialContext,
    client: String,
    created: UnixMillis,
    updated: UnixMillis,
}

impl DenialLog {
    /// Logs a denial. `client` is the client's line in CLIENT LIST, and `max_len` is
    /// `acllog-max-len`.
    pub fn add(&self, denial: &Denial, context: DenialContext, client: String, max_len: usize) {
        self.counts[denial.reason as usize].fetch_add(1, Relaxed);
        let now = UnixMillis::now();
        let Entries { newest_first, next_id } = &mut *self.entries.lock();
        let equal = newest_first.iter().take(MERGE_SEARCH_DEPTH).position(|entry| {
            entry.denial == *denial
                && entry.context == context
                && now - entry.updated <= MERGE_MAX_AGE
        });
        let (id, count, created) = match equal.and_then(|index| newest_first.remove(index)) {
            Some(old) => (old.id, old.count + 1, old.created),
            None => {
                let id = *next_id;
                *next_id += 1;
                (id, 1, now)
            }
        };
        let denial = denial.clone();
        newest_first.push_front(LogEntry {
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
        for (name, count) in ["auth", "cmd", "db", "key", "channel"].into_iter().zip(&self.counts) {
            info.field(&format!("acl_access_denied_{name}"), count.load(Relaxed));
        }
    }

    pub fn reset_counts(&self) {
        for count in &self.counts {
            count.store(0, Relaxed);
        }
    }

    /// Writes the reply of ACL LOG, with the newest `count` entries.
    pub fn write(&self, reply: &mut Reply, count: usize) {
        let entries = self.entries.lock();
        let now = UnixMillis::now();
        reply.array(count.min(entries.newest_first.len()));
        for entry in entries.newest_first.iter().take(count) {
            let Denial { reason, user, object } = &entry.denial;
            let context = ["toplevel", "multi", "lua"][entry.context as usize];
            reply.map(10);
            reply.bulk("count");
            reply.integer(entry.count);
            let texts: [(&str, &[u8]); 4] = [
                ("reason", reason.name().as_bytes()),
                ("context", context.as_bytes()),
                ("object", object),
                ("username", user),
            ];
            for (field, text) in texts {
                reply.bulk(field);
                reply.bulk(text);
            }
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
