//! A reply that waits for something other than a key, such as replicas or a shutdown.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::error::Result;
use crate::resp::Reply;

/// The connection runs no further request until it is done.
pub enum Pending {
    Waiting(Pin<Box<dyn Future<Output = Result<Reply>> + Send>>),
    Done(Result<Reply>),
}

impl Pending {
    pub fn new(outcome: impl Future<Output = Result<Reply>> + Send + 'static) -> Pending {
        Pending::Waiting(Box::pin(outcome))
    }

    pub fn poll_done(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Pending::Waiting(outcome) = self {
            *self = Pending::Done(std::task::ready!(outcome.as_mut().poll(cx)));
        }
        Poll::Ready(())
    }
}
