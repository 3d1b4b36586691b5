//! COPYLEASE: how a node lends its keys to those that show copies of them.
//!
//! After BEGIN, all that the lender sends is an array of strings:
//!
//! | To | It sends |
//! |---|---|
//! | ASK | `LENT version microseconds [payload deadline]`, `MISSING`, `TOOLARGE`, `DENIED why`, or `ELSEWHERE node` for a key that has left an open slot |
//! | Nothing | `RECALL key` |
//!
//! RETURN answers the oldest recall, and has no reply. No request here is ever parked, since a
//! return that waited behind it would hold up a write.

use std::sync::Arc;
use std::time::Duration;

use crate::clients::{ClientKind, Mail};
use crate::cluster::Route;
use crate::dispatch::route::{self, Claim};
use crate::dispatch::{Command, NodeCtx, is_slow, node_state};
use crate::rdb;
use crate::resp::{Args, Error, Flags, Parse, Reply, Result};
use crate::skew::LEASE_VERSION;
use crate::slot::Slot;
use crate::store::Lessee;
use crate::store::lease::{LeaseGrant, MAX_LEASE_TERM, Version};
use crate::util::time::{Moment, UnixMillis};
use crate::util::worker::block_in_place_if;
use crate::value::Entry;

enum Outcome {
    Lent(LeaseGrant, Entry),
    Missing,
    TooLarge,
}

pub fn command() -> Command {
    let subcommands = [
        Command::on_node("copylease|begin", 3, begin)
            .doc("version", "Is how a node begins to borrow keys."),
        Command::on_node("copylease|ask", 7, ask)
            .doc("key known-version reads room-bytes asking", "Is how it asks for a lease."),
        Command::on_node("copylease|return", 2, give_back).doc("", "Is how it answers a recall."),
    ];
    let anytime = Flags::LOADING | Flags::STALE | Flags::ALLOW_BUSY;
    let flags = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_MULTI | anytime;
    Command::container("copylease", subcommands.map(|command| command.flags(flags)))
        .doc("", "Concerns the leases on copies of hot keys.")
}

fn begin(ctx: &mut NodeCtx, args: Args) -> Result {
    if !args.is(2, LEASE_VERSION) {
        return Err(Error::new(format!("only version {LEASE_VERSION} is known here")));
    }
    let client = Arc::downgrade(&ctx.session.client);
    let post_recall = move |key: &[u8]| {
        let mut recall = Reply::default();
        write_words(&mut recall, &[b"RECALL", key]);
        client.upgrade().inspect(|it| it.post(Mail::Line(recall.into_bytes().into())));
    };
    if !ctx.session.kind.is_copy_holder() {
        ctx.session.kind = ClientKind::CopyHolder(Arc::new(Lessee::new(post_recall)));
    }
    ctx.reply.ok();
    Ok(())
}

fn lessee(ctx: &NodeCtx) -> Result<Arc<Lessee>> {
    match &ctx.session.kind {
        ClientKind::CopyHolder(lessee) => Ok(lessee.clone()),
        _ => Err(Error::new("COPYLEASE BEGIN comes first")),
    }
}

fn give_back(ctx: &mut NodeCtx, _: Args) -> Result {
    lessee(ctx)?.count_return(&ctx.node.store);
    Ok(())
}

fn ask(ctx: &mut NodeCtx, args: Args) -> Result {
    let (key, known, lessee) = (&args[2], args.integer(3)?, lessee(ctx)?);
    let amount = |position| args.count(position, 0, "value is out of range, must be positive");
    let (reads, room_bytes, is_asking) = (amount(4)?, amount(5)?, amount(6)? > 0);
    let outcome = lend(ctx, key, &lessee, room_bytes, is_asking);
    if outcome.is_ok() && ctx.session.settings.skew_tracking {
        ctx.node.skew.count_copy_reads(key, reads as u64);
    }
    match outcome {
        Ok(Outcome::Lent(grant, entry)) => write_grant(
            ctx.reply,
            grant,
            Some(entry).filter(|_| grant.version != Version(known as u64)),
        ),
        Ok(Outcome::Missing) => write_words(ctx.reply, &[b"MISSING"]),
        Ok(Outcome::TooLarge) => write_words(ctx.reply, &[b"TOOLARGE"]),
        Err(refusal) => match (&refusal, ctx.node.cluster.view().route(Slot::of_key(key))) {
            (Error::Ask(..), Route::Migrating { to }) => {
                write_words(ctx.reply, &[b"ELSEWHERE", to.id.as_bytes()])
            }
            _ => write_words(ctx.reply, &[b"DENIED", refusal.to_string().as_bytes()]),
        },
    }
    Ok(())
}

fn lend(
    ctx: &mut NodeCtx,
    key: &[u8],
    lessee: &Arc<Lessee>,
    room_bytes: usize,
    is_asking: bool,
) -> Result<Outcome> {
    let (store, slot) = (&ctx.node.store, Slot::of_key(key));
    // Each clock is read after the one that it bounds, so that no span comes out too long.
    let began = Moment::now();
    let mut db = store.try_lock(slot, UnixMillis::now())?;
    // Under the slot's lock, so that a hand-over either stops this loan or finds it.
    let tenure =
        ctx.node.cluster.change(|machine| machine.remaining_leader_lease(UnixMillis::steady()));
    ctx.session.modes.asking = is_asking;
    let routed =
        route::check_place(&db, [key].into_iter(), Claim::new(ctx.session, Flags::READONLY));
    ctx.session.modes.asking = false;
    if tenure.is_zero() && matches!(routed, Ok(()) | Err(Error::Ask(..))) {
        let why = "The owner is handing over, or has not heard from most primaries";
        return Err(Error::coded("TRYAGAIN", why));
    }
    routed?;
    node_state::check(store, Flags::READONLY)?;
    // The reply shows a key that the command table does not know of.
    if ctx.session.settings.appendonly {
        ctx.session.writes.exposure.slots.push(slot);
    }
    let entry = db.read(key).cloned();
    db.end_command();
    let Some(entry) = entry else { return Ok(Outcome::Missing) };
    if entry.memory_bytes() > room_bytes {
        return Ok(Outcome::TooLarge);
    }
    let life = entry.deadline().map_or(Duration::MAX, |deadline| deadline - db.now());
    // Whether an import ends here is not for this node alone to say.
    let term = if route::is_importing(&db) {
        Duration::ZERO
    } else {
        MAX_LEASE_TERM.min(tenure).min(life)
    };
    Ok(Outcome::Lent(db.lend(key, lessee, term, began), entry))
}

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

fn write_words(reply: &mut Reply, words: &[&[u8]]) {
    reply.array(words.len());
    words.iter().for_each(|word| reply.bulk(word));
}
