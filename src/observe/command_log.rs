//! The command logs: the latest commands that were slow, or had a large request or a large reply.
//! The first of them is the slow log.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::call::Call;
use crate::config::Settings;
use crate::net::SocketAddress;
use crate::resp::Flags;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;

/// One of the command logs.
#[derive(Default)]
pub struct CommandLog(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<(u64, Arc<CommandLogEntry>)>,
    next_id: u64,
}

/// One logged command.
pub struct CommandLogEntry {
    pub time: UnixMillis,
    /// Its microseconds in the slow log, and its bytes in the others.
    pub amount: u64,
    /// The command's arguments, shortened and without passwords.
    pub args: Vec<Vec<u8>>,
    pub caller: LoggedCaller,
}

/// Who sent a call, as the command logs show it.
pub struct LoggedCaller {
    pub address: SocketAddress,
    pub name: String,
}

impl CommandLog {
    /// Returns up to `count` entries with their ids, newest first.
    pub fn latest(&self, count: usize) -> Vec<(u64, Arc<CommandLogEntry>)> {
        self.0.lock().newest_first.iter().take(count).cloned().collect()
    }

    pub fn len(&self) -> usize {
        self.0.lock().newest_first.len()
    }

    pub fn clear(&self) {
        self.0.lock().newest_first.clear();
    }

    #[cold]
    pub(super) fn add(
        &self,
        call: Call,
        caller: LoggedCaller,
        amount: u64,
        max_len: usize,
        settings: &Settings,
    ) {
        if call.command.flags.contains(Flags::SKIP_SLOWLOG) {
            return;
        }
        let count = call.args.len();
        let max_args = settings.slowlog_entry_max_argc;
        let kept = if count > max_args { max_args - 1 } else { count };
        let shortened = |arg| shortened(arg, settings.slowlog_entry_max_string_len);
        let mut args: Vec<_> = call.redacted_args().take(kept).map(shortened).collect();
        if kept < count {
            args.push(format!("... ({} more arguments)", count - kept).into());
        }

        let entry = CommandLogEntry { time: UnixMillis::now(), amount, args, caller };
        let Entries { newest_first, next_id } = &mut *self.0.lock();
        newest_first.push_front((*next_id, Arc::new(entry)));
        newest_first.truncate(max_len);
        *next_id += 1;
    }
}

fn shortened(arg: PagedBytes, max_bytes: usize) -> Vec<u8> {
    let mut kept: Vec<u8> = arg.pieces().flatten().take(max_bytes).copied().collect();
    if kept.len() < arg.len() {
        kept.extend(format!("... ({} more bytes)", arg.len() - kept.len()).bytes());
    }
    kept
}
