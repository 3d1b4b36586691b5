//! Shows the steps of long work on standard error: a bar on a terminal, and elsewhere a line each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use super::terminal::eprint_line;
use crate::admin::change::ProgressUnit;
use crate::admin::render::escape;

/// The least time between two lines of status, where there is no terminal.
const STATUS_INTERVAL: Duration = Duration::from_secs(5);

/// The display of one command's progress. Clones share it.
#[derive(Clone)]
pub struct Progress {
    bar: ProgressBar,
    /// The last status that was printed as a line, and when.
    last_status: Arc<Mutex<Option<(String, Instant)>>>,
}

impl Progress {
    pub fn new() -> Progress {
        Progress { bar: ProgressBar::no_length(), last_status: Arc::default() }
    }

    /// Shows that a step begins.
    pub fn step(&self, text: &str) {
        if self.bar.is_hidden() {
            return eprint_line(text);
        }
        self.restyle("");
        self.bar.set_message(escape(text));
        self.bar.reset();
        self.bar.enable_steady_tick(Duration::from_millis(100));
    }

    /// Shows how far the current step is. A `total` of 0 means that the total is unknown.
    pub fn advance(&self, done: u64, total: u64, unit: ProgressUnit) {
        self.bar.update(|state| {
            state.set_len(total.max(done));
            state.set_pos(done);
        });
        self.restyle(match unit {
            ProgressUnit::Bytes if total == 0 => "{bytes}",
            ProgressUnit::Bytes => "\n  {bar:30} {bytes} of {total_bytes}, {eta} left",
            ProgressUnit::Keys => "\n  {bar:30} {human_pos} of {human_len} keys, {eta} left",
            ProgressUnit::Elements => {
                "\n  {bar:30} {human_pos} of {human_len} elements, {eta} left"
            }
            ProgressUnit::Slots => "\n  {bar:30} {human_pos} of {human_len} slots, {eta} left",
            ProgressUnit::Nodes => "\n  {bar:30} {human_pos} of {human_len} nodes",
        });
    }

    /// Shows the state of the current step, in place of the one before.
    pub fn status(&self, text: &str) {
        if !self.bar.is_hidden() {
            self.bar.set_prefix(escape(text));
            return self.restyle("\n  {prefix}");
        }
        let mut last = self.last_status.lock();
        if last.as_ref().is_none_or(|(old, at)| old != text && at.elapsed() >= STATUS_INTERVAL) {
            eprint_line(text);
            *last = Some((text.into(), Instant::now()));
        }
    }

    /// Prints a line above the bar.
    pub fn eprint_line(&self, text: &str) {
        self.bar.suspend(|| eprint_line(text));
    }

    pub fn finish(&self) {
        self.bar.finish_and_clear();
    }

    fn restyle(&self, measure: &str) {
        let style = ProgressStyle::with_template(&format!("{{spinner}} {{msg}} {measure}"));
        self.bar.set_style(style.expect("the templates are valid"));
    }
}
