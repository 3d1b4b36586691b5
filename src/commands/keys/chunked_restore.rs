//! SLOTMOVE BEGIN, PIECE and STORE, which are RESTORE-ASKING in chunks. MIGRATE uses them to send a
//! huge value to another Evenkeel node.

use std::sync::Arc;

use super::dump::{self, RestoreOptions};
use crate::clients::{CHUNKED_RESTORE_VERSION, ChunkedRestore, ClientKind, MAX_CHUNKED_RESTORES};
use crate::dispatch::{Command, NodeCtx};
use crate::rdb::RdbError;
use crate::resp::{Args, Error, Flags, Result};
use crate::util::paged_bytes::PagedBuf;

pub fn commands() -> [Command; 3] {
    let command = |name, arity, handler| {
        Command::on_node(name, arity, handler)
            .flags(Flags::WRITE | Flags::DENYOOM | Flags::ASKING)
            .flags(Flags::NOSCRIPT | Flags::NO_MULTI | Flags::INTERNAL | Flags::NO_REPLAY)
    };
    [
        command("slotmove|begin", -4, begin)
            .key(3, "OW update")
            .doc("version key [REPLACE]", "Is how MIGRATE begins to send a huge value."),
        command("slotmove|piece", 3, piece)
            .flags(Flags::SKIP_MONITOR | Flags::SKIP_SLOWLOG)
            .doc("bytes", "Is the next piece of that value's DUMP payload."),
        command("slotmove|store", 4, store)
            .key(2, "OW update")
            .doc("key ttl", "Stores that value, as RESTORE-ASKING would."),
    ]
}

/// SLOTMOVE BEGIN version key [REPLACE]
fn begin(ctx: &mut NodeCtx, args: Args) -> Result {
    if !args.is(2, CHUNKED_RESTORE_VERSION) {
        return Err(Error::new(format!("only version {CHUNKED_RESTORE_VERSION} is known here")));
    }
    let key = Box::<[u8]>::from(&args[3]);
    let replace = args.is(4, "REPLACE");
    if args.len() != 4 + usize::from(replace) {
        return Err(Error::Syntax);
    }
    // Refuse now what STORE would refuse, so that the value is not sent in vain.
    let slot = ctx.lock_key_slot(args)?.expect("it has a key");
    let reservation = dump::admit_value(ctx, slot, &key, replace)?;
    let eviction = ctx.node.eviction.clone();
    let reserve = Arc::new(move |bytes| eviction.reserve(&reservation, bytes));
    // MIGRATE answers this refusal by sending the value as one RESTORE-ASKING.
    let permit = ctx.node.migration.decoders.clone().try_acquire_owned().map_err(|_| {
        Error::new(format!("at most {MAX_CHUNKED_RESTORES} values can arrive in pieces at once"))
    })?;
    let keeps_payload = ctx.node.store.feed.has_readers();
    let settings = ctx.session.settings.clone();
    let restore = ChunkedRestore::start(&key, replace, keeps_payload, settings, reserve, permit)
        .map_err(|error| Error::new(format!("cannot start a thread: {error}")))?;
    ctx.session.kind = ClientKind::ChunkedRestore(Box::new(restore));
    ctx.reply.ok();
    Ok(())
}

/// SLOTMOVE PIECE bytes
fn piece(ctx: &mut NodeCtx, args: Args) -> Result {
    let restore = ctx.session.kind.take_chunked_restore();
    let mut restore = restore.filter(|restore| restore.is_decoding()).ok_or_else(not_begun)?;
    if !(restore.reserve)(args[2].len() as u64) {
        return Err(RdbError::OutOfMemory.into());
    }
    if !restore.push(&args[2]) {
        restore.finish_decoding();
        return Err(restore.decoded.err().map_or_else(not_begun, Error::from));
    }
    ctx.session.kind = ClientKind::ChunkedRestore(restore);
    ctx.reply.ok();
    Ok(())
}

/// SLOTMOVE STORE key ttl
fn store(ctx: &mut NodeCtx, args: Args) -> Result {
    let restore = ctx.session.kind.take_chunked_restore();
    let mut restore = restore.filter(|restore| *restore.key == args[2]).ok_or_else(not_begun)?;
    restore.finish_decoding();
    if let Ok(entry) = &restore.decoded
        && ctx.node.store.feed.has_readers()
        && let Some(portable) =
            dump::dump_if_needed(restore.payload.as_ref().map(PagedBuf::as_paged), entry)
    {
        restore.payload = Some(portable);
    }
    let deadlines = dump::encode_deadlines(ctx, &restore.decoded);
    let slot = match ctx.lock_key_slot(args) {
        Err(wait @ Error::Wait(_)) => {
            // The command will run again, and needs the value then.
            ctx.session.kind = ClientKind::ChunkedRestore(restore);
            return Err(wait);
        }
        entered => entered?.expect("it has a key"),
    };
    let ChunkedRestore { replace, payload, decoded, reserve, .. } = *restore;
    // The key is about to be counted in place of its reservation.
    drop(reserve);
    let options = RestoreOptions { replace, ..RestoreOptions::default() };
    let payload = payload.as_ref().map(PagedBuf::as_paged);
    dump::finish_restore(ctx, slot, args.from(1), options, decoded, payload, deadlines)
}

fn not_begun() -> Error {
    Error::new("no such value is arriving: send SLOTMOVE BEGIN first")
}
