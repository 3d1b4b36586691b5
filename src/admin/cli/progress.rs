//! Shows the steps of long work on standard error: a bar on a terminal, and elsewhere a line each.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::terminal::eprint_line;
use crate::admin::change::ProgressUnit;
use crate::admin::render::escape;

/// The display of one command's progress. Clones share it.
#[derive(Clone)]
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new() -> Progress {
        Progress(ProgressBar::no_length())
    }

    /// Shows that a step begins.
    pub fn step(&self, text: &str) {
        if self.0.is_hidden() {
            return eprint_line(text);
        }
        self.restyle("");
        self.0.set_message(escape(text));
        self.0.reset();
        self.0.enable_steady_tick(Duration::from_millis(100));
    }

    /// Shows how far the current step is. A `total` of 0 means that the total is unknown.
    pub fn advance(&self, done: u64, total: u64, unit: ProgressUnit) {
        self.0.update(|state| {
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

    /// Prints a line above the bar.
    pub fn eprint_line(&self, text: &str) {
        self.0.suspend(|| eprint_line(text));
    }

    pub fn finish(&self) {
        self.0.finish_and_clear();
    }

    fn restyle(&self, measure: &str) {
        let style = ProgressStyle::with_template(&format!("{{spinner}} {{msg}} {measure}"));
        self.0.set_style(style.expect("the templates are valid"));
    }
}
