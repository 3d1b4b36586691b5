//! For how long something has been so, for INFO.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

#[derive(Default)]
pub struct Stopwatch(Mutex<State>);

#[derive(Default)]
struct State {
    began: Option<Instant>,
    earlier: Duration,
}

impl Stopwatch {
    pub fn note(&self, is_so: bool) {
        let state = &mut *self.0.lock();
        if is_so {
            state.began.get_or_insert_with(Instant::now);
        } else if let Some(began) = state.began.take() {
            state.earlier += began.elapsed();
        }
    }

    /// In all, and this time.
    pub fn millis(&self) -> [u128; 2] {
        let state = self.0.lock();
        let current = state.began.map(|began| began.elapsed()).unwrap_or_default();
        [state.earlier + current, current].map(|span| span.as_millis())
    }

    pub fn reset(&self) {
        *self.0.lock() = State::default();
    }
}
