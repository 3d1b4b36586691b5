//! How a client asks the main thread to shut the node down.

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::config::ShutdownOptions;
use crate::resp::{Error, Result};

/// Carries SHUTDOWN commands from clients to the main thread, and failures back.
#[derive(Default)]
pub struct ShutdownRequests {
    state: Mutex<State>,
    submitted: Notify,
    failed: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    /// The latest request that the main thread has not taken yet.
    pending: Option<ShutdownRequest>,
    /// Whether a shutdown is under way that SHUTDOWN ABORT can still stop.
    may_abort: bool,
}

pub enum ShutdownRequest {
    Stop(ShutdownOptions),
    Abort,
}

impl ShutdownRequests {
    /// Waits for the next request. It is safe to cancel: no request is lost.
    pub async fn next_request(&self) -> ShutdownRequest {
        loop {
            let notified = self.submitted.notified();
            if let Some(request) = self.state.lock().pending.take() {
                return request;
            }
            notified.await;
        }
    }

    /// Sets whether SHUTDOWN ABORT is accepted. Returns whether an abort had been accepted that the
    /// caller has not seen yet.
    pub fn allow_abort(&self, may_abort: bool) -> bool {
        let mut state = self.state.lock();
        state.may_abort = may_abort;
        state.pending.take_if(|request| matches!(request, ShutdownRequest::Abort)).is_some()
    }

    /// Tells the clients that sent SHUTDOWN that the node keeps running.
    pub fn report_failure(&self) {
        self.failed.send_replace(());
    }

    /// Returns a receiver that changes when a shutdown fails or is aborted.
    pub fn watch_failures(&self) -> watch::Receiver<()> {
        self.failed.subscribe()
    }

    /// Passes a request to the main thread. Fails for an abort if there is nothing to abort.
    pub fn submit(&self, request: ShutdownRequest) -> Result {
        let mut state = self.state.lock();
        if matches!(request, ShutdownRequest::Abort) && !state.may_abort {
            return Err(Error::new("No shutdown in progress."));
        }
        state.pending = Some(request);
        self.submitted.notify_one();
        Ok(())
    }
}
