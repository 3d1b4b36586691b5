//! SAVE, BGSAVE, LASTSAVE and BGREWRITEAOF, and what else commands ask of the disk.

mod durability;
mod state;

pub use self::durability::Exposure;
pub use self::state::{Keeper, Persistence, Task};
use super::context::NodeCtx;
use super::error::{Error, Result};
use super::spec::{Categories, Command, Flags};
use crate::resp::Args;
use crate::store::NodeState;
use crate::util::worker::block_in_place;

const ALREADY_SAVING: &str = "Background save already in progress";

pub fn commands() -> Vec<Command> {
    let admin = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_ASYNC_LOADING;
    vec![
        Command::on_node("save", 1, save)
            .flags(admin | Flags::NO_MULTI)
            .doc("", "Writes a snapshot, and replies when it is on disk. Other clients go on."),
        Command::on_node("bgsave", -1, bgsave)
            .flags(admin)
            .doc("[SCHEDULE]", "Writes a snapshot in the background."),
        Command::on_node("bgrewriteaof", 1, bgrewriteaof)
            .flags(admin)
            .doc("", "Rewrites the append-only file in the background."),
        Command::on_node("lastsave", 1, lastsave)
            .flags(Flags::LOADING | Flags::STALE | Flags::FAST)
            .categories(Categories::ADMIN | Categories::DANGEROUS)
            .tips("nondeterministic_output")
            .doc("", "Returns the Unix time of the last successful save."),
    ]
}

fn save(ctx: &mut NodeCtx, _: Args) -> Result {
    let keeper = ctx.server.persistence.keeper();
    if keeper.background_task() == Some(Task::Save) {
        return Err(Error::new(ALREADY_SAVING));
    }
    block_in_place(|| keeper.save()).map_err(Error::new)?;
    ctx.reply.ok();
    Ok(())
}

/// BGSAVE [SCHEDULE]
fn bgsave(ctx: &mut NodeCtx, args: Args) -> Result {
    let may_schedule = args.len() == 2 && args.is(1, "SCHEDULE");
    if args.len() > 1 && !may_schedule {
        return Err(Error::Syntax);
    }
    let status = match start(ctx, Task::Save) {
        Ok(()) => "Background saving started",
        Err(Some(Task::Save)) => return Err(Error::new(ALREADY_SAVING)),
        Err(Some(Task::Rewrite)) if !may_schedule && !ctx.nested => {
            return Err(Error::new(
                "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE \
                 SCHEDULE in order to schedule a BGSAVE whenever possible.",
            ));
        }
        Err(_) => {
            ctx.server.persistence.keeper().schedule(Task::Save);
            "Background saving scheduled"
        }
    };
    ctx.reply.status(status);
    Ok(())
}

fn bgrewriteaof(ctx: &mut NodeCtx, _: Args) -> Result {
    let status = match start(ctx, Task::Rewrite) {
        Ok(()) => "Background append only file rewriting started",
        Err(Some(Task::Rewrite)) => {
            return Err(Error::new("Background append only file rewriting already in progress"));
        }
        Err(_) => {
            ctx.server.persistence.keeper().schedule(Task::Rewrite);
            "Background append only file rewriting scheduled"
        }
    };
    ctx.reply.status(status);
    Ok(())
}

/// Fails with the task that is in the way, if it is one. No snapshot may show half a transaction.
fn start(ctx: &NodeCtx, task: Task) -> std::result::Result<(), Option<Task>> {
    let keeper = ctx.server.persistence.keeper();
    if !ctx.nested && block_in_place(|| keeper.start(task)) {
        return Ok(());
    }
    Err(keeper.background_task())
}

fn lastsave(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(ctx.server.persistence.keeper().last_save().seconds());
    Ok(())
}

/// As in Redis, keys that FLUSHALL removed do not come back from an older snapshot.
pub fn save_after_flush(ctx: &NodeCtx) {
    let keeper = ctx.server.persistence.keeper();
    keeper.cancel(Task::Save);
    if ctx.session.settings.save.is_empty() || ctx.server.store.state().contains(NodeState::LOADING)
    {
        return;
    }
    // A failure is in the log, and the keys are gone all the same.
    if ctx.nested || block_in_place(|| keeper.save()).is_err() {
        keeper.schedule(Task::Save);
    }
}

/// DEBUG RELOAD [NOSAVE] and DEBUG LOADAOF
pub fn reload(ctx: &mut NodeCtx, args: Args) -> Result {
    let (keeper, holds) = (ctx.server.persistence.keeper(), ctx.server.store.state());
    let (is_snapshot, saves_first) = (args.is(1, "RELOAD"), args.len() == 2);
    if !(saves_first || (is_snapshot && args.len() == 3 && args.is(2, "NOSAVE"))) {
        return Err(Error::SubcommandSyntax);
    }
    if ctx.nested || holds.contains(NodeState::LOADING) {
        return Err(Error::new("Can't reload inside a transaction or while loading"));
    }
    if holds.intersects(NodeState::REPLICA | NodeState::FOLLOWING) && !(is_snapshot && saves_first)
    {
        return Err(Error::new("A replica can't go back to the data in its files"));
    }
    let reload = || if is_snapshot { keeper.reload(saves_first) } else { keeper.replay() };
    block_in_place(reload).map_err(Error::new)
}
