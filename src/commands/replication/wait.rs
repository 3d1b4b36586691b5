//! WAIT and WAITAOF.

use tokio::sync::oneshot;

use crate::clients::Wait;
use crate::commands::common::deadline_after;
use crate::dispatch::NodeCtx;
use crate::replication::{WantedAcks, WriteAcks};
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::util::time::UnixMillis;

const NO_LOCAL_FILE: &str =
    "WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

/// WAIT numreplicas timeout
pub fn wait(ctx: &mut NodeCtx, args: Args) -> Result {
    if ctx.node.cluster.is_replica() {
        return Err(Error::new(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
             replica is configured to be writable (which is not the default) writes to replicas are \
             just local and are not propagated.",
        ));
    }
    let wanted = args.integer(1)?;
    let deadline = deadline(ctx, args, 2)?;
    let replicas = usize::try_from(wanted).unwrap_or(0);
    wait_for(ctx, WantedAcks { replicas, on_disk: false, local: false }, deadline)
}

/// WAITAOF numlocal numreplicas timeout
pub fn waitaof(ctx: &mut NodeCtx, args: Args) -> Result {
    let local = args.integer_within(1, 0..=1)?;
    let replicas = args.count(2, 0, "value is out of range, must be positive")?;
    let deadline = deadline(ctx, args, 3)?;
    if ctx.node.cluster.is_replica() {
        return Err(Error::new(
            "WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if local > 0 && !ctx.session.settings.appendonly {
        return Err(Error::new(NO_LOCAL_FILE));
    }
    wait_for(ctx, WantedAcks { replicas, on_disk: true, local: local > 0 }, deadline)
}

/// Parses the timeout at `position`, in milliseconds, into a deadline.
fn deadline(ctx: &NodeCtx, args: Args, position: usize) -> Result<UnixMillis> {
    let millis = args
        .integer(position)
        .map_err(|_| Error::new("timeout is not an integer or out of range"))?;
    deadline_after(ctx.session.request.now, millis)
}

/// Replies at once if there are enough acknowledgements or the command is nested. Otherwise it
/// makes the connection wait for them.
fn wait_for(ctx: &mut NodeCtx, wanted: WantedAcks, deadline: UnixMillis) -> Result {
    let node = ctx.node;
    ctx.announce_writes();
    let writes = &mut ctx.session.writes;
    // The replication offset may have gone back since the connection's last write.
    writes.repl_offset = writes.repl_offset.min(node.store.feed.repl_offset());
    let acks = WriteAcks {
        wanted,
        repl_offset: writes.repl_offset,
        aof_offset: writes.aof_offset,
        replication: node.replication.clone(),
    };
    if ctx.nested || acks.are_enough() {
        write_counts(&acks, ctx.reply);
        return Ok(());
    }
    node.replication.ask_for_acks(acks.repl_offset);
    let (interrupt, interrupted) = oneshot::channel();
    ctx.session.client.details.lock().unblock = Some(interrupt);
    let mut role = node.cluster.desired_role();
    let mut settings = node.settings.subscribe();
    let mut reply = Reply::new(ctx.reply.protocol);
    let counted = ctx.session.client.count_as_blocked();
    ctx.session.wait = Wait::for_reply(async move {
        let _counted = counted;
        let demoted = async { role.wait_for(|role| role.primary.is_some()).await.is_ok() };
        let turned_off = async { settings.wait_for(|new| !new.appendonly).await.is_ok() };
        tokio::select! {
            biased;
            () = acks.wait_until_enough() => {}
            () = tokio::time::sleep(deadline - UnixMillis::now()) => {}
            Ok(error) = interrupted => error.map_or(Ok(()), Err)?, // CLIENT UNBLOCK
            true = turned_off, if wanted.local => return Err(Error::new(NO_LOCAL_FILE)),
            true = demoted => {
                let text = "force unblock from blocking operation, instance state changed (master -> replica?)";
                return Err(Error::coded("UNBLOCKED", text));
            }
        }
        write_counts(&acks, &mut reply);
        Ok(reply)
    });
    Ok(())
}

fn write_counts(acks: &WriteAcks, reply: &mut Reply) {
    if acks.wanted.on_disk {
        reply.array(2);
        reply.integer(u8::from(acks.is_on_local_disk()));
    }
    reply.integer(acks.on_replicas());
}
