//! The slow log: the latest commands that took longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::SlowCaller;
use super::call::Call;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;

/// The most arguments that an entry keeps, as in Redis.
const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

#[derive(Default)]
pub struct SlowLog(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<(u64, Arc<SlowLogEntry>)>,
    next_id: u64,
}

/// One slow command.
pub struct SlowLogEntry {
    pub time: UnixMillis,
    pub micros: u64,
    /// The command's arguments, shortened and without passwords.
    pub args: Vec<Vec<u8>>,
    pub caller: SlowCaller,
}

impl SlowLog {
    /// Returns up to `count` entries with their ids, newest first.
    pub fn latest(&self, count: usize) -> Vec<(u64, Arc<SlowLogEntry>)> {
        self.0.lock().newest_first.iter().take(count).cloned().collect()
    }

    pub fn len(&self) -> usize {
        self.0.lock().newest_first.len()
    }

    pub fn clear(&self) {
        self.0.lock().newest_first.clear();
    }

    #[cold]
    pub(super) fn add(&self, call: Call, caller: SlowCaller, micros: u64, max_len: usize) {
        let count = call.args.len();
        let kept = if count > MAX_ARGS { MAX_ARGS - 1 } else { count };
        let mut args: Vec<_> = call.redacted_args().take(kept).map(shortened).collect();
        if kept < count {
            args.push(format!("... ({} more arguments)", count - kept).into());
        }

        let entry = SlowLogEntry { time: UnixMillis::now(), micros, args, caller };
        let Entries { newest_first, next_id } = &mut *self.0.lock();
        newest_first.push_front((*next_id, Arc::new(entry)));
        newest_first.truncate(max_len);
        *next_id += 1;
    }
}

fn shortened(arg: PagedBytes) -> Vec<u8> {
    let mut kept = arg.piece(0..arg.len().min(MAX_ARG_BYTES)).to_vec();
    if kept.len() < arg.len() {
        kept.extend(format!("... ({} more bytes)", arg.len() - kept.len()).bytes());
    }
    kept
}
