//! How a client asks the main thread to shut the node down.

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::config::ShutdownOptions;
use crate::resp::{Error, Result};

/// Where clients and the node's main thread meet.
#[derive(Default)]
pub struct ShutdownRequests {
    state: Mutex<State>,
    orders: Notify,
    given_up: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    order: Option<ShutdownRequest>,
    may_abort: bool,
}

pub enum ShutdownRequest {
    Stop(ShutdownOptions),
    Abort,
}

impl ShutdownRequests {
    /// Loses none if it is cancelled.
    pub async fn next_order(&self) -> ShutdownRequest {
        loop {
            let ordered = self.orders.notified();
            if let Some(order) = self.state.lock().order.take() {
                return order;
            }
            ordered.await;
        }
    }

    /// Returns whether an abort has been accepted, which the caller has yet to see.
    pub fn allow_abort(&self, may_abort: bool) -> bool {
        let mut state = self.state.lock();
        state.may_abort = may_abort;
        state.order.take_if(|order| matches!(order, ShutdownRequest::Abort)).is_some()
    }

    /// Tells those who asked that the node goes on.
    pub fn give_up(&self) {
        self.given_up.send_replace(());
    }

    /// Returns a receiver that changes when a shutdown is given up.
    pub fn failures(&self) -> watch::Receiver<()> {
        self.given_up.subscribe()
    }

    pub fn order(&self, order: ShutdownRequest) -> Result {
        let mut state = self.state.lock();
        if matches!(order, ShutdownRequest::Abort) && !state.may_abort {
            return Err(Error::new("No shutdown in progress."));
        }
        state.order = Some(order);
        self.orders.notify_one();
        Ok(())
    }
}
