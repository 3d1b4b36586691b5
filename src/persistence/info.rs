//! The persistence section of INFO.
//!
//! There is no fork, so the `cow` fields give the memory that only a snapshot's frozen views
//! retain.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Persistence;
use super::progress::SaveProgress;
use super::tasks::Task;
use crate::resp::Info;
use crate::store::NodeState;
use crate::util::time::UnixMillis;

/// Builds a list of INFO fields from `name: value` pairs.
macro_rules! fields {
    ($($name:ident: $value:expr,)+) => { vec![$((stringify!($name), $value.to_string())),+] };
}

impl Persistence {
    /// Writes INFO's section Persistence.
    pub fn write_info(&self, info: &mut Info) {
        let is_aof_on = self.settings().appendonly;
        let state = self.data.store.state();
        for (name, value) in self.save_fields(is_aof_on, state) {
            info.field(name, value);
        }
        if state.contains(NodeState::LOADING) {
            for (name, value) in self.loading_fields() {
                info.field(name, value);
            }
        }
    }

    /// Returns the fields about snapshots and the AOF.
    fn save_fields(&self, is_aof_on: bool, state: NodeState) -> Vec<(&'static str, String)> {
        let aof = self.aof.status();
        let changes = self.unsaved_changes();
        let saved = *self.saved.lock();
        let tasks = self.tasks.states();
        let save = &tasks[Task::Save];
        let rewrite = &tasks[Task::Rewrite];
        let current = tasks.in_background();
        let time_spent = |task| match current {
            Some((running, run)) if running == task => Some(run.started.elapsed()),
            _ => None,
        };
        let saving = time_spent(Task::Save);
        let rewriting = time_spent(Task::Rewrite);
        let counter = |select: fn(&SaveProgress) -> &AtomicU64| {
            current.map_or(0, |(_, run)| select(&run.progress).load(Relaxed))
        };
        let written_keys = counter(|progress| &progress.written_keys);
        let total_keys = counter(|progress| &progress.total_keys);
        let awaits_first_rewrite = is_aof_on && !aof.is_open && rewriting.is_none();
        let is_rewrite_pending = rewrite.is_scheduled || awaits_first_rewrite;
        let mut fields = fields! {
            loading: u8::from(state.contains(NodeState::LOADING)),
            async_loading: 0,
            current_cow_peak: counter(|progress| &progress.peak_cow_bytes),
            current_cow_size: counter(|progress| &progress.cow_bytes),
            current_cow_size_age: 0,
            current_fork_perc: percent(written_keys, total_keys),
            current_save_keys_processed: written_keys,
            current_save_keys_total: total_keys,
            rdb_changes_since_last_save: changes,
            rdb_bgsave_in_progress: u8::from(saving.is_some()),
            rdb_last_save_time: saved.time.seconds(),
            rdb_last_bgsave_status: status(save.failures == 0),
            rdb_last_bgsave_time_sec: seconds(save.last_run.map(|run| run.took)),
            rdb_current_bgsave_time_sec: seconds(saving),
            rdb_saves: save.count,
            rdb_last_cow_size: save.last_run.map_or(0, |run| run.peak_cow_bytes),
            rdb_last_load_keys_expired: 0,
            rdb_last_load_keys_loaded: self.loading.keys.load(Relaxed),
            aof_enabled: u8::from(is_aof_on),
            aof_rewrite_in_progress: u8::from(rewriting.is_some()),
            aof_rewrite_scheduled: u8::from(is_rewrite_pending),
            aof_last_rewrite_time_sec: seconds(rewrite.last_run.map(|run| run.took)),
            aof_current_rewrite_time_sec: seconds(rewriting),
            aof_last_bgrewrite_status: status(rewrite.failures == 0),
            aof_rewrites: rewrite.count,
            aof_rewrites_consecutive_failures: rewrite.failures,
            aof_last_write_status: status(!state.contains(NodeState::AOF_FAILING)),
            aof_last_cow_size: rewrite.last_run.map_or(0, |run| run.peak_cow_bytes),
            module_fork_in_progress: 0,
            module_fork_last_cow_size: 0,
        };
        if is_aof_on {
            fields.extend(fields! {
                aof_current_size: aof.bytes,
                aof_base_size: aof.rewritten_bytes,
                aof_pending_rewrite: u8::from(is_rewrite_pending),
                aof_buffer_length: self.aof.progress.unwritten_bytes(&self.data.store),
                aof_pending_bio_fsync: u8::from(aof.is_syncing),
                aof_delayed_fsync: aof.delayed_fsyncs,
            });
        }
        fields
    }

    /// Returns the fields about the load that is under way.
    fn loading_fields(&self) -> Vec<(&'static str, String)> {
        let started = UnixMillis(self.loading.started.load(Relaxed));
        let read = *self.loading.read_bytes.borrow();
        let total = self.loading.total_bytes.load(Relaxed);
        let elapsed = (UnixMillis::now() - started).as_secs_f64();
        let remaining = total.saturating_sub(read);
        fields! {
            loading_start_time: started.seconds(),
            loading_total_bytes: total,
            loading_rdb_used_mem: 0,
            loading_loaded_bytes: read,
            loading_loaded_perc: percent(read, total),
            loading_eta_seconds: (elapsed * remaining as f64 / read.max(1) as f64) as u64,
        }
    }
}

fn status(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "err" }
}

fn seconds(span: Option<Duration>) -> i64 {
    span.map_or(-1, |span| span.as_secs() as i64)
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.2}", 100.0 * part.min(whole) as f64 / whole.max(1) as f64)
}
