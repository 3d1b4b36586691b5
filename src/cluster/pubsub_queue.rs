//! The queue from the cluster bus to the thread that delivers Pub/Sub messages.
//!
//! Adding to it never waits, since the next message on the same link may be a heartbeat.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::publish::Publication;
use crate::slot::Slot;

/// An event in the cluster that concerns this node's subscribers.
pub enum PubSubEvent {
    /// Another node has published a message.
    Published(Publication),
    /// A slot has left this shard, which ends the subscriptions to its shard channels.
    SlotLeft(Slot),
}

/// The events that wait for delivery, in order.
#[derive(Default)]
pub struct PubSubQueue {
    queue: Mutex<State>,
    filled: Notify,
}

#[derive(Default)]
struct State {
    events: VecDeque<PubSubEvent>,
    /// The memory of the queued messages.
    bytes: usize,
    dropped: u64,
}

impl PubSubQueue {
    /// Queues an event. A published message is dropped instead if the queue is full.
    pub fn add(&self, event: PubSubEvent) {
        let mut queue = self.queue.lock();
        if let PubSubEvent::Published(publication) = &event {
            if queue.bytes >= Publication::MAX_QUEUED_BYTES {
                queue.dropped += 1;
                return;
            }
            queue.bytes += publication.memory_bytes();
        }
        queue.events.push_back(event);
        drop(queue);
        self.filled.notify_one();
    }

    /// Waits for the next event.
    pub async fn take(&self) -> PubSubEvent {
        loop {
            if let Some(event) = self.try_take() {
                return event;
            }
            self.filled.notified().await;
        }
    }

    fn try_take(&self) -> Option<PubSubEvent> {
        let mut queue = self.queue.lock();
        let event = queue.events.pop_front()?;
        if let PubSubEvent::Published(publication) = &event {
            queue.bytes -= publication.memory_bytes();
        }
        Some(event)
    }

    /// Returns the number of messages that were dropped because the queue was full.
    pub fn dropped(&self) -> u64 {
        self.queue.lock().dropped
    }
}
