//! The CLUSTER subcommands that change this node's view of the cluster. Each takes effect at once,
//! and its reply waits until `nodes.conf` has been saved.

use std::net::IpAddr;

use tokio::time::timeout;

use super::VARIES;
use crate::clients::Wait;
use crate::cluster::{AdminError, Cluster, Epoch, FailoverMode, Host, ResetMode, Route};
use crate::commands::common::deadline_after;
use crate::commands::persistence::save_after_flush;
use crate::config::{BUS_PORT_OFFSET, is_host_name};
use crate::dispatch::{Command, NodeCtx, node_state, route};
use crate::replication::Quorum;
use crate::resp::{Args, Error, Flags, Parse, Reply, Result, cmd, shown};
use crate::slot::Slot;
use crate::store::{ReplOffset, Store};
use crate::util::time::UnixMillis;

pub fn commands() -> Vec<Command> {
    let admin = |name, arity, handler| {
        Command::on_node(name, arity, handler).flags(Flags::ADMIN | Flags::NO_ASYNC_LOADING)
    };
    vec![
        admin("cluster|meet", -4, meet)
            .flags(Flags::LOADING)
            .doc("ip port [bus-port]", "Joins this node's cluster with another node's."),
        admin("cluster|forget", 3, forget)
            .flags(Flags::LOADING)
            .doc("node-id", "Removes a node, and bans it for a minute."),
        Command::on_node("cluster|reset", -2, reset)
            .flags(Flags::ADMIN | Flags::NOSCRIPT)
            .doc("[HARD | SOFT]", "Makes an empty node leave its cluster; if HARD, with a new id."),
        admin("cluster|replicate", -3, replicate)
            .doc("<node-id | NO ONE>", "Makes this node a replica of a primary, or an empty primary."),
        admin("cluster|failover", -2, failover)
            .doc("[FORCE | TAKEOVER]", "Makes this replica take its primary's place."),
        admin("cluster|addslots", -3, addslots).doc("slot...", "Takes slots that have no owner."),
        admin("cluster|addslotsrange", -4, addslotsrange)
            .doc("<first last>...", "Takes ranges of slots that have no owner."),
        admin("cluster|delslots", -3, delslots).doc("slot...", "Forgets who owns some slots."),
        admin("cluster|delslotsrange", -4, delslotsrange)
            .doc("<first last>...", "Forgets who owns some ranges of slots."),
        admin("cluster|flushslots", 2, flushslots).doc("", "Makes an empty node drop its slots."),
        admin("cluster|setslot", -4, setslot).flags(Flags::LOADING).doc(
            "slot <IMPORTING source | MIGRATING target | NODE owner | STABLE> [TIMEOUT milliseconds]",
            "Begins, ends or abandons the move of a slot.",
        ),
        admin("cluster|set-config-epoch", 3, set_config_epoch)
            .doc("epoch", "Gives a new node its first config epoch."),
        admin("cluster|bumpepoch", 2, bumpepoch)
            .tips(VARIES)
            .doc("", "Takes a new config epoch, unless this node has the greatest."),
        admin("cluster|saveconfig", 2, saveconfig).doc("", "Writes nodes.conf."),
    ]
}

/// Changes the cluster's state, and replies OK once that is saved.
fn apply(ctx: &mut NodeCtx, change: impl FnOnce(&mut Cluster)) -> Result {
    try_apply(ctx, |cluster| {
        change(cluster);
        Ok(())
    })
}

/// Is `apply` for a change that may be refused.
fn try_apply(
    ctx: &mut NodeCtx,
    change: impl FnOnce(&mut Cluster) -> std::result::Result<(), AdminError>,
) -> Result {
    ctx.node.cluster.change(change)?;
    reply_once_saved(ctx, "OK")
}

fn reply_once_saved(ctx: &mut NodeCtx, status: &str) -> Result {
    ctx.session.output.hold_until(ctx.node.cluster.all_saved());
    ctx.reply.status(status);
    Ok(())
}

/// CLUSTER MEET ip port [bus-port]
fn meet(ctx: &mut NodeCtx, args: Args) -> Result {
    let number = |position, which| {
        let text = shown(args.bytes(position));
        let invalid = |_| Error::new(format!("Invalid {which} port specified: {text}"));
        args.integer(position).map_err(invalid)
    };
    let (port, bus_port) = match args.len() {
        4 => number(3, "base").map(|port| (port, port.saturating_add(BUS_PORT_OFFSET.into())))?,
        5 => (number(3, "base")?, number(4, "bus")?),
        _ => return Err(Error::SubcommandSyntax),
    };
    let ip = shown(args.bytes(2));
    let port_text = shown(args.bytes(3));
    let (Some(host), Ok(port @ 1..), Ok(bus_port @ 1..)) =
        (host_to_meet(ctx, &ip), u16::try_from(port), u16::try_from(bus_port))
    else {
        return Err(Error::new(format!("Invalid node address specified: {ip}:{port_text}")));
    };
    apply(ctx, |cluster| cluster.meet(host, port, bus_port))
}

/// Parses the host in CLUSTER MEET. Redis takes only an IP address, and so does a node that does not
/// itself announce a host name. The bus looks a name up when it dials.
fn host_to_meet(ctx: &NodeCtx, text: &str) -> Option<Host> {
    if let Ok(ip) = text.parse::<IpAddr>() {
        return Some(ip.into());
    }
    let announced = ctx.session.settings.cluster_announce_ip.as_deref();
    if announced.is_some_and(is_host_name) && is_host_name(text) {
        return Host::parse(text.as_bytes());
    }
    None
}

/// CLUSTER FORGET node-id
fn forget(ctx: &mut NodeCtx, args: Args) -> Result {
    try_apply(ctx, |cluster| cluster.forget(args.bytes(2)))
}

/// CLUSTER RESET [HARD | SOFT]
fn reset(ctx: &mut NodeCtx, args: Args) -> Result {
    let mode = match args.len() {
        2 => ResetMode::Soft,
        3 => args.choice(2, &[("HARD", ResetMode::Hard), ("SOFT", ResetMode::Soft)])?,
        _ => return Err(Error::SubcommandSyntax),
    };
    let has_keys = lock_and_check_for_keys(ctx)?;
    ctx.node.cluster.change(|cluster| {
        if has_keys && !cluster.me().is_replica() {
            return Err(Error::new(
                "CLUSTER RESET can't be called with master nodes containing keys",
            ));
        }
        cluster.reset(mode);
        Ok(())
    })?;
    if has_keys {
        drop_replicated_keys(ctx);
    }
    reply_once_saved(ctx, "OK")
}

/// Deletes the keys of a replica that has left its shard. The files must lose them too, or the next
/// start would claim their slots.
fn drop_replicated_keys(ctx: &mut NodeCtx) {
    ctx.locks.clear_all(None);
    ctx.propagate(&cmd!["FLUSHALL", "ASYNC"]);
    ctx.release_locks();
    let aof_offset = ctx.node.store.feed.aof_offset();
    let progress = &ctx.node.persistence.aof.progress;
    ctx.session.output.hold_until(progress.wait_until_persisted(aof_offset));
    save_after_flush(ctx);
}

/// CLUSTER REPLICATE <node-id | NO ONE>
fn replicate(ctx: &mut NodeCtx, args: Args) -> Result {
    let is_no_one = args.len() == 4 && args.is(2, "NO") && args.is(3, "ONE");
    if args.len() > 3 && !is_no_one {
        return Err(Error::SubcommandSyntax);
    }
    let has_keys = lock_and_check_for_keys(ctx)?;
    if !is_no_one {
        return try_apply(ctx, |cluster| cluster.replicate(args.bytes(2), has_keys));
    }
    let was_replica = ctx.node.cluster.change(Cluster::stop_replicating);
    if was_replica && has_keys {
        drop_replicated_keys(ctx);
    }
    reply_once_saved(ctx, "OK")
}

/// CLUSTER FAILOVER [FORCE | TAKEOVER]
fn failover(ctx: &mut NodeCtx, args: Args) -> Result {
    let mode = match args.len() {
        2 => FailoverMode::Coordinated,
        3 => {
            args.choice(2, &[("FORCE", FailoverMode::Force), ("TAKEOVER", FailoverMode::Takeover)])?
        }
        _ => return Err(Error::SubcommandSyntax),
    };
    try_apply(ctx, |cluster| cluster.fail_over(mode))
}

/// CLUSTER FLUSHSLOTS
fn flushslots(ctx: &mut NodeCtx, _: Args) -> Result {
    if lock_and_check_for_keys(ctx)? {
        return Err(Error::new("DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    apply(ctx, Cluster::flush_slots)
}

/// Locks every slot until the command ends, and returns whether the node has any key.
fn lock_and_check_for_keys(ctx: &mut NodeCtx) -> Result<bool> {
    ctx.lock_all_slots()?;
    Ok(ctx.node.store.totals().keys > 0)
}

/// CLUSTER ADDSLOTS slot...
fn addslots(ctx: &mut NodeCtx, args: Args) -> Result {
    let slots = listed_slots(args)?;
    try_apply(ctx, |cluster| cluster.add_slots(slots))
}

/// CLUSTER ADDSLOTSRANGE <first last>...
fn addslotsrange(ctx: &mut NodeCtx, args: Args) -> Result {
    let slots = slots_in_ranges(args)?;
    try_apply(ctx, |cluster| cluster.add_slots(slots))
}

/// CLUSTER DELSLOTS slot...
fn delslots(ctx: &mut NodeCtx, args: Args) -> Result {
    let slots = listed_slots(args)?;
    try_apply(ctx, |cluster| cluster.delete_slots(slots))
}

/// CLUSTER DELSLOTSRANGE <first last>...
fn delslotsrange(ctx: &mut NodeCtx, args: Args) -> Result {
    let slots = slots_in_ranges(args)?;
    try_apply(ctx, |cluster| cluster.delete_slots(slots))
}

/// Parses the arguments `slot...`.
fn listed_slots(args: Args) -> Result<impl Iterator<Item = Slot>> {
    let slots: Result<Vec<_>> = (2..args.len()).map(|position| slot_at(args, position)).collect();
    Ok(slots?.into_iter())
}

/// Parses the arguments `<first last>...`.
pub fn slots_in_ranges(args: Args) -> Result<impl Iterator<Item = Slot>> {
    if args.len() % 2 == 1 {
        return Err(Error::Arity);
    }
    let range = |position| match (slot_at(args, position)?, slot_at(args, position + 1)?) {
        (first, last) if first <= last => Ok(first.through(last)),
        (first, last) => Err(Error::new(format!(
            "start slot number {first} is greater than end slot number {last}"
        ))),
    };
    let ranges: Result<Vec<_>> = (2..args.len()).step_by(2).map(range).collect();
    Ok(ranges?.into_iter().flatten())
}

/// Parses the argument at `position` as a slot's number.
pub fn slot_at(args: Args, position: usize) -> Result<Slot> {
    let slot = args.integer(position).ok().and_then(Slot::new);
    slot.ok_or(Error::new("Invalid or out of range slot"))
}

/// CLUSTER SETSLOT slot <IMPORTING source | MIGRATING target | NODE owner | STABLE> [TIMEOUT milliseconds]
///
/// It holds the slot's lock, so that no key can appear between the count and the change, and so
/// that a command that saw the old route has finished before the reply.
fn setslot(ctx: &mut NodeCtx, args: Args) -> Result {
    let (args, deadline) = split_off_timeout(args, ctx.session.request.now)?;
    let shared = &ctx.node.cluster;
    if shared.is_replica() {
        setslot_on_replica(&shared.view(), args)?;
        return reply_once_saved(ctx, "OK");
    }
    // Only a replica answers while it loads.
    node_state::check(&ctx.node.store, Flags::STALE)?;
    let slot = slot_at(args, 2)?;
    let action = args.bytes(3).to_ascii_uppercase();
    if matches!(action.as_slice(), b"IMPORTING" | b"MIGRATING") {
        // A script that may leave its slot holds the multi-slot lock, and must know from its start
        // whether any slot is open.
        ctx.locks.try_lock_multi_slot()?;
    }
    let offset_before = ctx.node.store.feed.repl_offset();
    ctx.with_slot(slot, |db| {
        shared.change(|cluster| {
            if cluster.me().is_replica() {
                return setslot_on_replica(cluster, args);
            }
            cluster.check_not_in_slot_move(slot)?;
            match (action.as_slice(), args.len()) {
                (b"IMPORTING", 5) => Ok(cluster.set_importing(slot, args.bytes(4))?),
                (b"MIGRATING", 5) => Ok(cluster.set_migrating(slot, args.bytes(4))?),
                (b"NODE", 5) => {
                    Ok(cluster.set_owner(slot, args.bytes(4), !db.tables().is_empty())?)
                }
                (b"STABLE", 4) => {
                    check_no_keys_in_doubt(cluster, db.store(), slot)?;
                    cluster.set_stable(slot);
                    Ok(())
                }
                _ => Err(Error::new(
                    "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
                )),
            }
        })
    })??;
    // Telling replicas of open slots advances the replication offset, and WAIT must cover that.
    let offset = ctx.node.store.feed.repl_offset();
    if offset != offset_before {
        ctx.session.writes.set_last_commit(Some(offset));
    }
    match deadline {
        Some(deadline) if !ctx.nested => reply_once_replicated(ctx, offset, deadline),
        _ => reply_once_saved(ctx, "OK"),
    }
}

/// Returns SETSLOT's arguments without TIMEOUT, and the deadline that this gives.
fn split_off_timeout(args: Args, now: UnixMillis) -> Result<(Args, Option<UnixMillis>)> {
    let position = if args.is(3, "STABLE") { 4 } else { 5 };
    if !args.is(position, "TIMEOUT") || args.len() > position + 2 {
        return Ok((args, None));
    }
    if args.len() == position + 1 {
        return Err(Error::new("Missing timeout value"));
    }
    let millis = args
        .integer(position + 1)
        .map_err(|_| Error::new("timeout is not an integer or out of range"))?;
    Ok((args.before(position), Some(deadline_after(now, millis)?)))
}

/// Replies OK once the change is saved, and the replicas that are online have reached `offset`.
fn reply_once_replicated(ctx: &mut NodeCtx, offset: ReplOffset, deadline: UnixMillis) -> Result {
    ctx.announce_writes();
    let replication = ctx.node.replication.clone();
    let online = replication.count_applied(ReplOffset(0));
    replication.ask_for_acks(offset);
    let saved = ctx.node.cluster.all_saved();
    let mut reply = Reply::new(ctx.reply.protocol);
    ctx.session.wait = Wait::for_reply(async move {
        saved.await;
        let acked = replication.wait_for_acks(offset, Quorum::Applied(online));
        if timeout(deadline - UnixMillis::now(), acked).await.is_err() {
            let text = "The slot's state has changed, but not every replica has confirmed that";
            return Err(Error::coded("NOREPLICAS", text));
        }
        reply.ok();
        Ok(reply)
    });
    Ok(())
}

/// Fails while the slot's target may have stale copies of its keys. Those can be removed only while
/// the slot is open, and a later move would bring them back. A target that has failed is not waited
/// for, or the move could never be given up.
fn check_no_keys_in_doubt(cluster: &Cluster, store: &Store, slot: Slot) -> Result {
    let Route::Migrating { to } = cluster.route(slot) else { return Ok(()) };
    match store.open_slots.in_doubt.find_slot(slot) {
        Some(doubt) if !to.has_failed() => Err(route::refusal_for(&doubt)),
        _ => Ok(()),
    }
}

/// Answers CLUSTER SETSLOT on a replica. As in Redis it refuses whatever the arguments are, with
/// one exception.
///
/// A tool sends `SETSLOT NODE` to every node that was a primary when the move began, and stops at a
/// refusal. So a node that has since become a replica accepts that, and learns the new owner from
/// the bus anyway.
fn setslot_on_replica(cluster: &Cluster, args: Args) -> Result {
    let names_owner = args.len() == 5 && args.is(3, "NODE") && slot_at(args, 2).is_ok();
    if names_owner && cluster.is_demoted() {
        cluster.find_primary(args.bytes(4), AdminError::UnknownNode)?;
        return Ok(());
    }
    Err(AdminError::SetSlotOnReplica.into())
}

/// CLUSTER SET-CONFIG-EPOCH epoch
fn set_config_epoch(ctx: &mut NodeCtx, args: Args) -> Result {
    let number = args.integer(2)?;
    let invalid = |_| Error::new(format!("Invalid config epoch specified: {number}"));
    let epoch = Epoch(number.try_into().map_err(invalid)?);
    try_apply(ctx, |cluster| cluster.set_config_epoch(epoch))
}

/// CLUSTER BUMPEPOCH
fn bumpepoch(ctx: &mut NodeCtx, _: Args) -> Result {
    let (bumped, epoch) =
        ctx.node.cluster.change(|cluster| (cluster.bump_epoch(), cluster.me().epoch));
    reply_once_saved(ctx, &format!("{} {epoch}", if bumped { "BUMPED" } else { "STILL" }))
}

/// CLUSTER SAVECONFIG
fn saveconfig(ctx: &mut NodeCtx, _: Args) -> Result {
    apply(ctx, Cluster::request_save)
}
