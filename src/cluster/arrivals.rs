//! What the bus has for subscribers. The bus never waits here: a heartbeat may be next on its link.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::publish::Publication;
use crate::slot::Slot;

pub enum Arrival {
    Published(Publication),
    SlotLeft(Slot),
}

#[derive(Default)]
pub struct Arrivals {
    queue: Mutex<Queue>,
    filled: Notify,
}

#[derive(Default)]
struct Queue {
    arrivals: VecDeque<Arrival>,
    bytes: usize,
    dropped: u64,
}

impl Arrivals {
    /// Drops a message while too many wait.
    pub fn add(&self, arrival: Arrival) {
        let mut queue = self.queue.lock();
        if let Arrival::Published(publication) = &arrival {
            if queue.bytes >= Publication::MAX_QUEUED_BYTES {
                queue.dropped += 1;
                return;
            }
            queue.bytes += publication.memory_bytes();
        }
        queue.arrivals.push_back(arrival);
        drop(queue);
        self.filled.notify_one();
    }

    /// Waits for the next arrival.
    pub async fn take(&self) -> Arrival {
        loop {
            if let Some(arrival) = self.try_take() {
                return arrival;
            }
            self.filled.notified().await;
        }
    }

    fn try_take(&self) -> Option<Arrival> {
        let mut queue = self.queue.lock();
        let arrival = queue.arrivals.pop_front()?;
        if let Arrival::Published(publication) = &arrival {
            queue.bytes -= publication.memory_bytes();
        }
        Some(arrival)
    }

    pub fn dropped(&self) -> u64 {
        self.queue.lock().dropped
    }
}
