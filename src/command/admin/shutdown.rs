//! SHUTDOWN, which the node carries out.

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::command::context::NodeCtx;
use crate::command::error::{Error, Result};
use crate::command::pending::Pending;
use crate::command::spec::{Command, Flags};
use crate::config::ShutdownOptions;
use crate::resp::Args;

pub fn command() -> Command {
    let anytime = Flags::LOADING | Flags::STALE | Flags::ALLOW_BUSY;
    Command::on_node("shutdown", -1, shutdown)
        .flags(anytime | Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_MULTI)
        .doc("[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", "Stops the node.")
}

/// Where clients and the node's main thread meet.
#[derive(Default)]
pub struct Shutdown {
    state: Mutex<State>,
    orders: Notify,
    given_up: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    order: Option<Order>,
    may_abort: bool,
}

pub enum Order {
    Stop(ShutdownOptions),
    Abort,
}

impl Shutdown {
    /// Loses none if it is cancelled.
    pub async fn next_order(&self) -> Order {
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
        state.order.take_if(|order| matches!(order, Order::Abort)).is_some()
    }

    /// Tells those who asked that the node goes on.
    pub fn give_up(&self) {
        self.given_up.send_replace(());
    }

    fn order(&self, order: Order) -> Result {
        let mut state = self.state.lock();
        if matches!(order, Order::Abort) && !state.may_abort {
            return Err(Error::new("No shutdown in progress."));
        }
        state.order = Some(order);
        self.orders.notify_one();
        Ok(())
    }
}

fn shutdown(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len() == 2 && args.is(1, "ABORT") {
        ctx.server.shutdown.order(Order::Abort)?;
        ctx.reply.ok();
        return Ok(());
    }
    let options = ShutdownOptions::parse(args.from(1).iter()).ok_or(Error::Syntax)?;
    if options.save != Some(false) {
        ctx.server.scripts.running.refuse_if_overdue(|_| true)?;
    }
    let mut given_up = ctx.server.shutdown.given_up.subscribe();
    ctx.server.shutdown.order(Order::Stop(options))?;
    // The connection closes with the process, so that a client can rely on the ports being free.
    ctx.session.pending = Some(Pending::new(async move {
        _ = given_up.changed().await;
        Err(Error::new("Errors trying to SHUTDOWN. Check logs."))
    }));
    Ok(())
}
