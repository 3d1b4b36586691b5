//! INFO's persistence section. What Redis counts as copied on write is here what views retain.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Persistence;
use super::snapshot::Progress;
use super::turns::Task;
use crate::resp::Info;
use crate::store::NodeState;
use crate::util::time::UnixMillis;

macro_rules! fields {
    ($($name:ident: $value:expr,)+) => { vec![$((stringify!($name), $value.to_string())),+] };
}

impl Persistence {
    /// Writes the section Persistence.
    pub fn write_info(&self, info: &mut Info) {
        for (name, value) in fields(self) {
            info.field(name, value);
        }
    }
}

fn fields(persistence: &Persistence) -> Vec<(&'static str, String)> {
    let (data, is_on) = (&persistence.data, persistence.settings().appendonly);
    let (holds, aof, changes) =
        (data.store.state(), persistence.appender.status(), persistence.unsaved_changes());
    let (saved, lanes) = (*persistence.saved.lock(), persistence.turns.lanes());
    let (save, rewrite, current) =
        (&lanes[Task::Save], &lanes[Task::Rewrite], lanes.in_background());
    let run_of = |task| current.filter(|it| it.0 == task).map(|it| it.1.started.elapsed());
    let (saving, rewriting) = (run_of(Task::Save), run_of(Task::Rewrite));
    let progress = |part: fn(&Progress) -> &AtomicU64| {
        current.map_or(0, |(_, run)| part(&run.progress).load(Relaxed))
    };
    let (keys_done, keys) = (progress(|it| &it.written_keys), progress(|it| &it.keys));
    let is_pending = rewrite.is_scheduled || (is_on && !aof.is_open && rewriting.is_none());
    let mut fields = fields! {
        loading: u8::from(holds.contains(NodeState::LOADING)),
        async_loading: 0,
        current_cow_peak: progress(|it| &it.peak_retained_bytes),
        current_cow_size: progress(|it| &it.retained_bytes),
        current_cow_size_age: 0,
        current_fork_perc: percent(keys_done, keys),
        current_save_keys_processed: keys_done,
        current_save_keys_total: keys,
        rdb_changes_since_last_save: changes,
        rdb_bgsave_in_progress: u8::from(saving.is_some()),
        rdb_last_save_time: saved.time.seconds(),
        rdb_last_bgsave_status: status(save.failures == 0),
        rdb_last_bgsave_time_sec: seconds(save.last.map(|(_, took)| took)),
        rdb_current_bgsave_time_sec: seconds(saving),
        rdb_saves: save.count,
        rdb_last_cow_size: save.last_retained_bytes,
        rdb_last_load_keys_expired: 0,
        rdb_last_load_keys_loaded: persistence.loading.keys.load(Relaxed),
        aof_enabled: u8::from(is_on),
        aof_rewrite_in_progress: u8::from(rewriting.is_some()),
        aof_rewrite_scheduled: u8::from(is_pending),
        aof_last_rewrite_time_sec: seconds(rewrite.last.map(|(_, took)| took)),
        aof_current_rewrite_time_sec: seconds(rewriting),
        aof_last_bgrewrite_status: status(rewrite.failures == 0),
        aof_rewrites: rewrite.count,
        aof_rewrites_consecutive_failures: rewrite.failures,
        aof_last_write_status: status(!holds.contains(NodeState::AOF_FAILING)),
        aof_last_cow_size: rewrite.last_retained_bytes,
        module_fork_in_progress: 0,
        module_fork_last_cow_size: 0,
    };
    if is_on {
        fields.extend(fields! {
            aof_current_size: aof.bytes,
            aof_base_size: aof.rewritten_bytes,
            aof_pending_rewrite: u8::from(is_pending),
            aof_buffer_length: persistence.appender.progress.unwritten_bytes(&data.store),
            aof_pending_bio_fsync: u8::from(aof.is_syncing),
            aof_delayed_fsync: aof.slow_syncs,
        });
    }
    if holds.contains(NodeState::LOADING) {
        let loading = &persistence.loading;
        let started = UnixMillis(loading.started.load(Relaxed));
        let (read, total) = (*loading.read_bytes.borrow(), loading.total_bytes.load(Relaxed));
        let elapsed = (UnixMillis::now() - started).as_secs_f64();
        fields.extend(fields! {
            loading_start_time: started.seconds(),
            loading_total_bytes: total,
            loading_rdb_used_mem: 0,
            loading_loaded_bytes: read,
            loading_loaded_perc: percent(read, total),
            loading_eta_seconds: (elapsed * total.saturating_sub(read) as f64 / read.max(1) as f64) as u64,
        });
    }
    fields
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
