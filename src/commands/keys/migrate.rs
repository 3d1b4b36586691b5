//! MIGRATE.
//!
//! The keys are marked as in flight under their slot's lock, sent from frozen views without it, and
//! deleted under it again once the target has them. Commands on marked keys wait, so none can write
//! to a copy that is about to go; every other command goes on.
//!
//! While the slot is migrating, the marks stay until the deletions are secured. A replica that still
//! had a key would serve it again after a failover, and so undo what ASK had sent to the target.

use std::time::Duration;

use ahash::HashSet;
use parking_lot::Mutex;

use crate::dispatch::{Command, NodeCtx};
use crate::migration::{Delivery, Shipment, Target};
use crate::resp::{Args, Begin, Categories, Error, Find, Flags, KeySpec, Parse, Result, cmd};
use crate::slot::Slot;
use crate::store::{Cause, Closed, Route, Unanswered};
use crate::util::worker::block_in_place;

const FIRST_OPTION: usize = 6;

pub fn command() -> Command {
    let listed = KeySpec {
        flags: "RW access delete incomplete",
        begin: Begin::After("KEYS", -2),
        find: Find::Range { last: -1, step: 1, limit: 0 },
    };
    Command::on_node("migrate", -6, migrate)
        .flags(Flags::WRITE | Flags::MOVES_KEYS | Flags::NO_REPLAY)
        .key(3, "RW access delete")
        .movable_keys(listed, key_positions)
        .categories(Categories::DANGEROUS)
        .tips("nondeterministic_output")
        .doc(
            "host port key database timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] [KEYS key...]",
            "Moves keys to another server.",
        )
}

#[derive(Default)]
struct Options {
    copy: bool,
    replace: bool,
    credentials: Vec<Vec<u8>>,
    /// The position of the first key after KEYS.
    listed_from: Option<usize>,
}

fn key_positions(args: Args) -> Vec<usize> {
    match parse_options(args) {
        Ok(options) => options.listed_from.map_or(3..4, |first| first..args.len()).collect(),
        Err(_) if args[3].is_empty() => Vec::new(),
        Err(_) => vec![3],
    }
}

fn parse_options(args: Args) -> Result<Options> {
    let (mut options, mut position) = (Options::default(), FIRST_OPTION);
    while position < args.len() && options.listed_from.is_none() {
        if args.is(position, "COPY") {
            options.copy = true;
        } else if args.is(position, "REPLACE") {
            options.replace = true;
        } else if args.is(position, "KEYS") {
            options.listed_from = Some(position + 1);
        } else {
            let words = args.choice(position, &[("AUTH", 1), ("AUTH2", 2)])?;
            let credentials =
                (1..=words).map(|word| args.required(position + word).map(<[u8]>::to_vec));
            options.credentials = credentials.collect::<Result<_>>()?;
            position += words;
        }
        position += 1;
    }
    if options.listed_from.is_some() && !args[3].is_empty() {
        return Err(Error::new(
            "When using MIGRATE KEYS option, the key argument must be set to the empty string",
        ));
    }
    Ok(options)
}

fn migrate(ctx: &mut NodeCtx, args: Args) -> Result {
    let client = &ctx.node.migration.client;
    migrate_with(ctx, args, |shipment| client.deliver(shipment))
}

/// Runs MIGRATE, with `deliver` to send the keys.
pub fn migrate_with(
    ctx: &mut NodeCtx,
    args: Args,
    deliver: impl FnOnce(&Shipment) -> Delivery,
) -> Result {
    let slot = ctx.enter_slot(args)?;
    let Options { copy, replace, credentials, .. } = parse_options(args)?;
    let timeout = u64::try_from(args.integer(5)?).ok().filter(|&millis| millis > 0).unwrap_or(1000);
    let target = Target {
        host: String::from_utf8_lossy(&args[1]).into_owned(),
        // Like any port that nothing listens on, a bad one fails to connect.
        port: args.integer(2).ok().and_then(|port| port.try_into().ok()).unwrap_or(0),
        database: args.integer(4)?,
        credentials,
    };
    let take_keys = |slot| {
        ctx.locks.with(slot, |db| {
            let mut entries = Vec::new();
            for key in key_positions(args).into_iter().map(|position| args.bytes(position)) {
                if let Some(entry) = db.peek(key).filter(|_| !db.is_in_flight(key)) {
                    entries.push(entry.clone());
                    db.set_in_flight(key, true);
                }
            }
            db.end_command();
            (!entries.is_empty()).then_some((slot, entries))
        })
    };
    let Some((slot, entries)) = slot.and_then(take_keys) else {
        ctx.reply.status("NOKEY");
        return Ok(());
    };
    ctx.leave_slots();
    let shipment = Shipment { target, entries, replace, timeout: Duration::from_millis(timeout) };
    let failure = block_in_place(|| {
        let Delivery { stored, failure, closed } = deliver(&shipment);
        if let Some(closed) = closed {
            put_in_doubt(ctx, slot, &shipment, &stored, closed);
        }
        let moved = if copy { Vec::new() } else { stored };
        ctx.change_slot(slot, |db| {
            for key in moved.iter().map(|&number| shipment.entries[number].key()) {
                if db.delete(key) {
                    db.propagate(|| cmd!["UNLINK", key]);
                }
            }
        });
        let secured =
            if moved.is_empty() { Ok(()) } else { wait_until_deletions_durable(ctx, slot) };
        ctx.change_slot(slot, |db| {
            shipment.entries.iter().for_each(|entry| db.set_in_flight(entry.key(), false));
        });
        // These may be the last references to large values.
        drop(shipment);
        let unsecured = |why| ("ERR", format!("The keys were moved, but {why}"));
        failure.or(secured.err().map(unsecured))
    });
    if let Some((code, text)) = failure {
        return Err(Error::coded(code, text));
    }
    ctx.reply.ok();
    Ok(())
}

/// Notes the keys of a migrating slot that the target may have stored without saying so.
fn put_in_doubt(ctx: &NodeCtx, slot: Slot, shipment: &Shipment, stored: &[usize], closed: Closed) {
    let store = &ctx.node.store;
    let mut keys: HashSet<Box<[u8]>> =
        shipment.entries.iter().map(|entry| entry.key().into()).collect();
    for &number in stored {
        keys.remove(shipment.entries[number].key());
    }
    if !keys.is_empty() && matches!(store.route(slot), Route::Migrating { .. }) {
        let credentials = shipment.target.credentials.clone();
        let migrate = Unanswered { keys, credentials, closed: Mutex::new(Some(closed)) };
        store.open_slots.doubts.add(slot, Cause::Unanswered(migrate));
    }
}

/// Blocks until the deletions from a migrating slot are secured.
fn wait_until_deletions_durable(ctx: &mut NodeCtx, slot: Slot) -> std::result::Result<(), String> {
    let node = ctx.node;
    if !matches!(node.store.route(slot), Route::Migrating { .. }) {
        return Ok(());
    }
    // A transaction's or a script's writes are recorded only at its end, so its reply waits instead.
    if ctx.nested {
        ctx.session.writes.has_moved_keys = true;
        return Ok(());
    }
    ctx.leave_slots();
    ctx.announce_writes();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    runtime
        .map_err(|error| error.to_string())?
        .block_on(node.replication.wait_until_deletions_durable(slot))
}
