//! MIGRATE, which moves keys to another server.
//!
//! The keys are locked under their slot's lock, sent from frozen views while the slot is free, and
//! deleted once the target has them. Commands on locked keys wait, so none
//! can write to a value that is about to be deleted. Every other command goes on.
//!
//! While the slot is migrating, the keys stay locked until the deletions are durable. A replica that
//! still had a key would serve it again after a failover, and so undo the writes that ASK had sent
//! to the target.

use std::time::Duration;

use ahash::HashSet;
use parking_lot::Mutex;

use crate::dispatch::{Command, NodeCtx};
use crate::migration::{MigrateOutcome, MigrateRequest, MigrateTarget};
use crate::resp::{
    Args, BeginSearch, Categories, Error, FindKeys, Flags, KeySpec, Parse, Result, cmd,
};
use crate::slot::{Database, Slot};
use crate::store::{ConnectionClosed, InDoubtCause, KeyLock, Route, UnansweredMigrate};
use crate::util::worker::block_in_place;

/// The position of the first argument after the timeout.
const FIRST_OPTION: usize = 6;

pub fn command() -> Command {
    let listed = KeySpec {
        flags: "RW access delete incomplete",
        begin: BeginSearch::After("KEYS", -2),
        find: FindKeys::Range { last: -1, step: 1, limit: 0 },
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
struct MigrateOptions {
    copy: bool,
    replace: bool,
    /// The arguments of AUTH or AUTH2.
    credentials: Vec<Vec<u8>>,
    /// The position of the first key after KEYS.
    first_listed_key: Option<usize>,
}

/// Returns the positions of the keys: either the `key` argument, or all that follow KEYS.
fn key_positions(args: Args) -> Vec<usize> {
    match parse_options(args) {
        Ok(options) => options.first_listed_key.map_or(3..4, |first| first..args.len()).collect(),
        Err(_) if args[3].is_empty() => Vec::new(),
        Err(_) => vec![3],
    }
}

fn parse_options(args: Args) -> Result<MigrateOptions> {
    let mut options = MigrateOptions::default();
    let mut position = FIRST_OPTION;
    while position < args.len() && options.first_listed_key.is_none() {
        if args.is(position, "COPY") {
            options.copy = true;
        } else if args.is(position, "REPLACE") {
            options.replace = true;
        } else if args.is(position, "KEYS") {
            options.first_listed_key = Some(position + 1);
        } else {
            let count = args.choice(position, &[("AUTH", 1), ("AUTH2", 2)])?;
            let credentials =
                (1..=count).map(|offset| args.required(position + offset).map(<[u8]>::to_vec));
            options.credentials = credentials.collect::<Result<_>>()?;
            position += count;
        }
        position += 1;
    }
    if options.first_listed_key.is_some() && !args[3].is_empty() {
        return Err(Error::new(
            "When using MIGRATE KEYS option, the key argument must be set to the empty string",
        ));
    }
    Ok(options)
}

/// MIGRATE host port key database timeout [COPY] [REPLACE]
///   [AUTH password | AUTH2 username password] [KEYS key...]
fn migrate(ctx: &mut NodeCtx, args: Args) -> Result {
    let client = &ctx.node.migration.client;
    migrate_with(ctx, args, |request| client.send_keys(request))
}

/// Runs MIGRATE, with `send_keys` to send the keys.
pub fn migrate_with(
    ctx: &mut NodeCtx,
    args: Args,
    send_keys: impl FnOnce(&MigrateRequest) -> MigrateOutcome,
) -> Result {
    let slot = ctx.lock_key_slot(args)?;
    let MigrateOptions { copy, replace, credentials, .. } = parse_options(args)?;
    let timeout = u64::try_from(args.integer(5)?).ok().filter(|&millis| millis > 0).unwrap_or(1000);
    let target = MigrateTarget {
        host: String::from_utf8_lossy(&args[1]).into_owned(),
        // Like any port that nothing listens on, a bad one fails to connect.
        port: args.integer(2).ok().and_then(|port| port.try_into().ok()).unwrap_or(0),
        database: args.integer(4)?,
        credentials,
    };
    if let Some(slot) = slot
        && !copy
    {
        check_keys_keep_database(ctx, slot, target.database)?;
    }
    let take_keys = |slot| {
        ctx.locks.with(slot, |db| {
            // A key that is named twice is sent only once.
            let mut seen = HashSet::default();
            let named = key_positions(args).into_iter().map(|position| args.bytes(position));
            let entries: Vec<_> = named
                .filter(|key| seen.insert(*key))
                .filter_map(|key| db.peek(key).cloned())
                .collect();
            db.end_command();
            if entries.is_empty() {
                return None;
            }
            let lock = KeyLock::from_iter(entries.iter().map(|entry| entry.key()));
            db.lock_keys(&lock);
            Some((slot, entries, lock))
        })
    };
    let Some((slot, entries, lock)) = slot.and_then(take_keys) else {
        ctx.reply.status("NOKEY");
        return Ok(());
    };
    ctx.release_locks();
    let request = MigrateRequest {
        target,
        entries,
        replace,
        database: ctx.locks.database,
        default_family: ctx.session.settings.rdb_format,
        timeout: Duration::from_millis(timeout),
    };
    let failure = block_in_place(|| {
        let MigrateOutcome { stored, failure, closed } = send_keys(&request);
        if let Some(closed) = closed {
            put_in_doubt(ctx, slot, &request, &stored, closed);
        }
        let moved = if copy { Vec::new() } else { stored };
        ctx.change_slot(slot, |db| {
            for key in moved.iter().map(|&index| request.entries[index].key()) {
                if db.delete(key) {
                    db.propagate(|| cmd!["UNLINK", key]);
                }
            }
        });
        let durable =
            if moved.is_empty() { Ok(()) } else { wait_until_deletions_durable(ctx, slot) };
        ctx.change_slot(slot, |db| db.unlock_keys(&lock));
        // These may be the last references to large values.
        drop(request);
        let not_durable = |why| ("ERR", format!("The keys were moved, but {why}"));
        failure.or(durable.err().map(not_durable))
    });
    if let Some((code, text)) = failure {
        return Err(Error::coded(code, text));
    }
    ctx.reply.ok();
    Ok(())
}

/// Fails if the keys of a migrating slot would arrive in another database. Clients that are sent
/// after them would not find them, and REPLACE would overwrite the keys that have their names there.
fn check_keys_keep_database(ctx: &NodeCtx, slot: Slot, target: i64) -> Result {
    let selected = ctx.session.modes.database;
    if Database::new(target) != Some(selected)
        && matches!(ctx.node.store.route(slot), Route::Migrating { .. })
    {
        return Err(Error::new(format!(
            "Slot {slot} is migrating, so its keys must keep their database. Give MIGRATE the \
             selected one, which is {selected}"
        )));
    }
    Ok(())
}

/// Marks the keys of a migrating slot that the target may have stored without confirming it. They
/// cannot be changed here until the target is known not to have them.
fn put_in_doubt(
    ctx: &NodeCtx,
    slot: Slot,
    request: &MigrateRequest,
    stored: &[usize],
    closed: ConnectionClosed,
) {
    let store = &ctx.node.store;
    let mut keys: HashSet<Box<[u8]>> =
        request.entries.iter().map(|entry| entry.key().into()).collect();
    for &index in stored {
        keys.remove(request.entries[index].key());
    }
    if !keys.is_empty() && matches!(store.route(slot), Route::Migrating { .. }) {
        let credentials = request.target.credentials.clone();
        let migrate = UnansweredMigrate {
            database: request.target.database,
            keys,
            credentials,
            closed: Mutex::new(Some(closed)),
        };
        store.open_slots.in_doubt.add(slot, InDoubtCause::Unanswered(migrate));
    }
}

/// Blocks until the replicas and the append-only file have the deletions from a migrating slot.
fn wait_until_deletions_durable(ctx: &mut NodeCtx, slot: Slot) -> std::result::Result<(), String> {
    let node = ctx.node;
    if !matches!(node.store.route(slot), Route::Migrating { .. }) {
        return Ok(());
    }
    // A transaction or a script propagates its writes only at its end, so its reply waits instead.
    if ctx.nested {
        ctx.session.writes.has_moved_keys = true;
        return Ok(());
    }
    ctx.release_locks();
    ctx.announce_writes();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    runtime
        .map_err(|error| error.to_string())?
        .block_on(node.replication.wait_until_deletions_durable(slot))
}
