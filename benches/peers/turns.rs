//! Lets the servers' scenarios, each on its own thread, run one at a time and take turns.
//!
//! A shared machine's speed drifts within seconds. Servers that alternate every fraction of a second
//! meet the same drift.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

/// One server's place in the queue, which it leaves when this is dropped.
pub struct Turn {
    server: usize,
    queue: Arc<(Mutex<VecDeque<usize>>, Condvar)>,
}

impl Turn {
    /// Queues the servers in this order, and returns each one's place.
    pub fn queue(servers: &[usize]) -> Vec<Turn> {
        let queue = Arc::new((Mutex::new(servers.iter().copied().collect()), Condvar::new()));
        servers.iter().map(|&server| Turn { server, queue: queue.clone() }).collect()
    }

    /// Waits until it is this server's turn.
    pub fn wait(&self) {
        let (queue, changed) = &*self.queue;
        drop(changed.wait_while(queue.lock().unwrap(), |queue| queue[0] != self.server));
    }

    /// Returns once each of the others has had a turn.
    pub fn pass(&self) {
        self.queue.0.lock().unwrap().rotate_left(1);
        self.queue.1.notify_all();
        self.wait();
    }

    /// Lets at least `time` go by, during which the others may work.
    pub fn rest(&self, time: Duration) {
        let started = Instant::now();
        self.pass();
        std::thread::sleep(time.saturating_sub(started.elapsed()));
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.queue.0.lock().unwrap().retain(|&server| server != self.server);
        self.queue.1.notify_all();
    }
}
