//! SAVE, BGSAVE, LASTSAVE and BGREWRITEAOF, and the disk's part in FLUSHALL and DEBUG RELOAD.

use crate::dispatch::{Command, NodeCtx};
use crate::persistence::Task;
use crate::resp::{Args, Categories, Error, Flags, Result};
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
            .doc("[SCHEDULE | CANCEL]", "Writes a snapshot in the background, or stops that."),
        Command::on_node("bgrewriteaof", 1, bgrewriteaof)
            .flags(admin)
            .doc("", "Rewrites the append-only file in the background."),
        Command::on_node("lastsave", 1, lastsave)
            .flags(Flags::LOADING | Flags::STALE | Flags::FAST | Flags::ONE_SLOT)
            .categories(Categories::ADMIN | Categories::DANGEROUS)
            .tips("nondeterministic_output")
            .doc("", "Returns the Unix time of the last successful save."),
    ]
}

/// SAVE
fn save(ctx: &mut NodeCtx, _: Args) -> Result {
    let persistence = &ctx.node.persistence;
    if persistence.background_task() == Some(Task::Save) {
        return Err(Error::new(ALREADY_SAVING));
    }
    block_in_place(|| persistence.save()).map_err(|error| Error::new(error.to_string()))?;
    ctx.reply.ok();
    Ok(())
}

/// BGSAVE [SCHEDULE | CANCEL]
fn bgsave(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len() == 2 && args.is(1, "CANCEL") {
        return cancel_bgsave(ctx);
    }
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
            ctx.node.persistence.schedule(Task::Save);
            "Background saving scheduled"
        }
    };
    ctx.reply.status(status);
    Ok(())
}

fn cancel_bgsave(ctx: &mut NodeCtx) -> Result {
    let persistence = &ctx.node.persistence;
    if persistence.background_task() == Some(Task::Save) {
        persistence.cancel(Task::Save);
        ctx.reply.status("Background saving cancelled");
    } else if persistence.unschedule(Task::Save) {
        ctx.reply.status("Scheduled background saving cancelled");
    } else {
        return Err(Error::new("Background saving is currently not in progress or scheduled"));
    }
    Ok(())
}

/// BGREWRITEAOF
fn bgrewriteaof(ctx: &mut NodeCtx, _: Args) -> Result {
    let status = match start(ctx, Task::Rewrite) {
        Ok(()) => "Background append only file rewriting started",
        Err(Some(Task::Rewrite)) => {
            return Err(Error::new("Background append only file rewriting already in progress"));
        }
        Err(_) => {
            ctx.node.persistence.schedule(Task::Rewrite);
            "Background append only file rewriting scheduled"
        }
    };
    ctx.reply.status(status);
    Ok(())
}

/// Starts a task in the background, or fails with the task that is running, if any. It never starts
/// one inside a transaction, since no snapshot may show half of that.
fn start(ctx: &NodeCtx, task: Task) -> std::result::Result<(), Option<Task>> {
    let persistence = &ctx.node.persistence;
    if !ctx.nested && block_in_place(|| persistence.start_in_background(task)) {
        return Ok(());
    }
    Err(persistence.background_task())
}

/// LASTSAVE
fn lastsave(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(ctx.node.persistence.last_save().seconds());
    Ok(())
}

/// Saves the empty dataset if there are `save` rules, as Redis does. Otherwise the keys that
/// FLUSHALL removed would come back from an older snapshot.
pub fn save_after_flush(ctx: &NodeCtx) {
    let persistence = &ctx.node.persistence;
    persistence.cancel(Task::Save);
    if ctx.session.settings.save.is_empty() || ctx.node.store.state().contains(NodeState::LOADING) {
        return;
    }
    // A failure is in the log, and the keys are gone all the same.
    if ctx.nested || block_in_place(|| persistence.save()).is_err() {
        persistence.schedule(Task::Save);
    }
}

/// DEBUG RELOAD [NOSAVE] and DEBUG LOADAOF
pub fn reload(ctx: &mut NodeCtx, args: Args) -> Result {
    let persistence = &ctx.node.persistence;
    let state = ctx.node.store.state();
    let is_snapshot = args.is(1, "RELOAD");
    let saves_first = args.len() == 2;
    if !(saves_first || (is_snapshot && args.len() == 3 && args.is(2, "NOSAVE"))) {
        return Err(Error::SubcommandSyntax);
    }
    if ctx.nested || state.contains(NodeState::LOADING) {
        return Err(Error::new("Can't reload inside a transaction or while loading"));
    }
    if state.intersects(NodeState::REPLICA | NodeState::FOLLOWING) && !(is_snapshot && saves_first)
    {
        return Err(Error::new("A replica can't go back to the data in its files"));
    }
    let reload = || {
        if is_snapshot {
            persistence.reload_snapshot(saves_first)
        } else {
            persistence.reload_aof(ctx.dispatcher.executor(ctx.node.clients.add_unconnected()))
        }
    };
    block_in_place(reload).map_err(|error| Error::new(error.to_string()))
}
