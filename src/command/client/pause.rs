//! CLIENT PAUSE and UNPAUSE.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::command::blocking::deadline_after;
use crate::command::context::NodeCtx;
use crate::command::error::{Error, Result};
use crate::command::parse::Parse;
use crate::resp::Args;
use crate::store::{NodeState, Store};
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place;

/// The pause under way: when it ends, and the task that will end it.
#[derive(Clone, Default)]
pub struct Pause(Arc<Mutex<Option<(UnixMillis, AbortHandle)>>>);

impl Pause {
    /// Of two pauses, the later end and the wider hold apply.
    fn extend(&self, store: &Arc<Store>, hold: NodeState, until: UnixMillis) {
        let mut current = self.0.lock();
        store.set_state(hold, true);
        if current.as_ref().is_some_and(|(end, _)| *end >= until) {
            return;
        }
        let (pause, store) = (self.clone(), store.clone());
        let timer = tokio::spawn(async move {
            tokio::time::sleep(until + Duration::from_millis(1) - UnixMillis::now()).await;
            pause.end_if(&store, |end| end == until);
        });
        current.replace((until, timer.abort_handle())).inspect(|(_, timer)| timer.abort());
    }

    fn end_if(&self, store: &Store, is_due: impl FnOnce(UnixMillis) -> bool) {
        let mut current = self.0.lock();
        if let Some((_, timer)) = current.take_if(|(end, _)| is_due(*end)) {
            store.set_state(NodeState::WRITES_PAUSED | NodeState::ALL_PAUSED, false);
            timer.abort();
        }
    }
}

pub fn pause(ctx: &mut NodeCtx, args: Args) -> Result {
    let hold = match args.len() {
        3 => NodeState::ALL_PAUSED,
        4 => args
            .choice(3, &[("WRITE", NodeState::WRITES_PAUSED), ("ALL", NodeState::ALL_PAUSED)])
            .map_err(|_| Error::new("CLIENT PAUSE mode must be WRITE or ALL"))?,
        _ => return Err(Error::SubcommandSyntax),
    };
    let millis =
        args.integer(2).map_err(|_| Error::new("timeout is not an integer or out of range"))?;
    let until = deadline_after(ctx.session.now, millis)?;
    if millis > 0 {
        ctx.server.pause.extend(&ctx.server.store, hold, until);
    }
    // Callers rely on the data standing still once they have the reply.
    if !ctx.nested {
        block_in_place(|| ctx.server.store.wait_for_writers());
    }
    ctx.reply.ok();
    Ok(())
}

pub fn unpause(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.server.pause.end_if(&ctx.server.store, |_| true);
    ctx.reply.ok();
    Ok(())
}
