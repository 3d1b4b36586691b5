//! Measures how long a condition has held, for INFO.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

#[derive(Default)]
pub struct Stopwatch(Mutex<State>);

#[derive(Default)]
struct State {
    /// When the current period began, if the stopwatch is running.
    began: Option<Instant>,
    /// The total of the periods that have ended.
    earlier: Duration,
}

impl Stopwatch {
    /// Starts or stops the stopwatch. Repeating either has no effect.
    pub fn set_running(&self, is_running: bool) {
        let state = &mut *self.0.lock();
        if is_running {
            state.began.get_or_insert_with(Instant::now);
        } else if let Some(began) = state.began.take() {
            state.earlier += began.elapsed();
        }
    }

    /// Returns the total time and that of the current period, in milliseconds.
    pub fn millis(&self) -> [u128; 2] {
        let state = self.0.lock();
        let current = state.began.map(|began| began.elapsed()).unwrap_or_default();
        [state.earlier + current, current].map(|span| span.as_millis())
    }

    pub fn reset(&self) {
        *self.0.lock() = State::default();
    }
}
