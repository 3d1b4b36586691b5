//! COPYLEASE: how the owner of a hot key grants leases to the nodes that hold copies of it.
//!
//! After BEGIN, all that the owner sends is an array of strings:
//!
//! | In reply to | It sends |
//! |---|---|
//! | ASK | `LENT version microseconds [payload deadline]`, `MISSING`, `TOOLARGE`, `DENIED why`, or `ELSEWHERE node` for a key that has left an open slot |
//! | Nothing | `RECALL key` |
//!
//! RETURN acknowledges the oldest recall, and has no reply. No request here ever fails with
//! `Error::Wait`, since a RETURN that waited behind it would hold up a write.

use std::sync::Arc;

use crate::clients::{ClientKind, Mail};
use crate::cluster::Route;
use crate::dispatch::{Command, LeaseOutcome, NodeCtx, grant_lease, is_slow};
use crate::rdb;
use crate::resp::{Args, Error, Flags, Parse, Reply, Result};
use crate::skew::LEASE_VERSION;
use crate::slot::Slot;
use crate::store::CopyHolder;
use crate::store::lease::{LeaseGrant, Version};
use crate::util::worker::block_in_place_if;
use crate::value::Entry;

pub fn command() -> Command {
    let subcommands = [
        Command::on_node("copylease|begin", 3, begin)
            .doc("version", "Is how a node begins to borrow keys."),
        Command::on_node("copylease|ask", 7, ask)
            .doc("key known-version reads room-bytes asking", "Is how it asks for a lease."),
        Command::on_node("copylease|return", 2, acknowledge_recall)
            .doc("", "Is how it answers a recall."),
    ];
    let anytime = Flags::LOADING | Flags::STALE | Flags::ALLOW_BUSY;
    let flags = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_MULTI | anytime;
    Command::container("copylease", subcommands.map(|command| command.flags(flags)))
        .doc("", "Concerns the leases on copies of hot keys.")
}

/// COPYLEASE BEGIN version
fn begin(ctx: &mut NodeCtx, args: Args) -> Result {
    if !args.is(2, LEASE_VERSION) {
        return Err(Error::new(format!("only version {LEASE_VERSION} is known here")));
    }
    let client = Arc::downgrade(&ctx.session.client);
    let post_recall = move |key: &[u8]| {
        let mut recall = Reply::default();
        recall.bulks([b"RECALL", key]);
        if let Some(client) = client.upgrade() {
            client.post(Mail::Raw(recall.into_bytes().into()));
        }
    };
    if !ctx.session.kind.is_copy_holder() {
        ctx.session.kind = ClientKind::CopyHolder(Arc::new(CopyHolder::new(post_recall)));
    }
    ctx.reply.ok();
    Ok(())
}

/// Returns the holder of copies that this connection is, or fails if BEGIN has not come.
fn copy_holder(ctx: &NodeCtx) -> Result<Arc<CopyHolder>> {
    match &ctx.session.kind {
        ClientKind::CopyHolder(holder) => Ok(holder.clone()),
        _ => Err(Error::new("COPYLEASE BEGIN comes first")),
    }
}

/// COPYLEASE RETURN
fn acknowledge_recall(ctx: &mut NodeCtx, _: Args) -> Result {
    copy_holder(ctx)?.acknowledge_recall(&ctx.node.store);
    Ok(())
}

/// COPYLEASE ASK key known-version reads room-bytes asking
fn ask(ctx: &mut NodeCtx, args: Args) -> Result {
    let key = &args[2];
    let known_version = Version(args.integer(3)? as u64);
    let holder = copy_holder(ctx)?;
    let amount = |position| args.count(position, 0, "value is out of range, must be positive");
    let reads = amount(4)?;
    let room_bytes = amount(5)?;
    let is_asking = amount(6)? > 0;
    let outcome = grant_lease(ctx, key, &holder, room_bytes, is_asking);
    if outcome.is_ok() && ctx.session.settings.skew_tracking {
        ctx.node.skew.count_copy_reads(key, reads as u64);
    }
    match outcome {
        Ok(LeaseOutcome::Granted(grant, entry)) => {
            let new_value = if grant.version == known_version { None } else { Some(entry) };
            write_grant(ctx.reply, grant, new_value);
        }
        Ok(LeaseOutcome::Missing) => ctx.reply.bulks(["MISSING"]),
        Ok(LeaseOutcome::TooLarge) => ctx.reply.bulks(["TOOLARGE"]),
        Err(refusal) => match (&refusal, ctx.node.cluster.view().route(Slot::of_key(key))) {
            (Error::Ask(..), Route::Migrating { to }) => {
                ctx.reply.bulks([&b"ELSEWHERE"[..], to.id.as_bytes()])
            }
            _ => ctx.reply.bulks(["DENIED", &refusal.to_string()]),
        },
    }
    Ok(())
}

/// Writes `LENT`, with the value only if the holder does not have this version of it.
fn write_grant(reply: &mut Reply, LeaseGrant { version, term }: LeaseGrant, entry: Option<Entry>) {
    reply.array(if entry.is_some() { 5 } else { 3 });
    for word in ["LENT", &version.0.to_string(), &term.as_micros().to_string()] {
        reply.bulk(word);
    }
    if let Some(entry) = entry {
        let is_slow = is_slow(entry.elements(), entry.memory_bytes());
        reply.bulk_paged(block_in_place_if(is_slow, || rdb::dump(&entry)).as_paged());
        reply.bulk(entry.deadline().map_or(0, |deadline| deadline.0).to_string());
    }
}
