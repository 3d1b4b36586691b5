//! FCALL and FUNCTION.

use super::{has_flush_mode, key_count, kill, refuse, with_read_only_form};
use crate::commands::common::reserve_for_payload;
use crate::commands::fields::text_field;
use crate::dispatch::{Command, NodeCtx, Script};
use crate::memory::lazyfree;
use crate::rdb;
use crate::resp::{Args, Error, Flags, Lock, Parse, Reply, Result, ScriptKind, cmd, shown};
use crate::scripting::{Library, RestorePolicy};
use crate::store::Reservation;
use crate::util::glob::Glob;
use crate::util::paged_bytes::PagedBytes;
use crate::util::worker::block_in_place;

pub fn commands() -> Vec<Command> {
    let changing = |name, arity, handler| {
        Command::on_node(name, arity, handler)
            .flags(Flags::WRITE)
            .tips("request_policy:all_shards response_policy:all_succeeded")
    };
    let subcommands = [
        changing("function|load", -3, load)
            .flags(Flags::DENYOOM)
            .doc("[REPLACE] code", "Adds a library, and returns its name."),
        changing("function|delete", 3, delete).doc("library", "Removes a library."),
        changing("function|flush", -2, flush).doc("[ASYNC | SYNC]", "Removes all libraries."),
        changing("function|restore", -3, restore)
            .flags(Flags::DENYOOM)
            .doc("payload [FLUSH | APPEND | REPLACE]", "Adds the libraries from FUNCTION DUMP."),
        Command::on_node("function|dump", 2, dump)
            .doc("", "Returns the libraries as a payload for FUNCTION RESTORE."),
        Command::on_node("function|list", -2, list)
            .tips("nondeterministic_output_order")
            .doc("[LIBRARYNAME pattern] [WITHCODE]", "Lists the libraries."),
        Command::on_node("function|stats", 2, stats)
            .flags(Flags::ALLOW_BUSY)
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .doc("", "Shows the function that has run longest, and counts the libraries."),
        Command::on_node("function|kill", 2, |ctx, _| kill(ctx, ScriptKind::Function))
            .flags(Flags::ALLOW_BUSY)
            .tips("request_policy:all_shards response_policy:one_succeeded")
            .doc("", "Stops long functions that have not written."),
    ];
    let function =
        Command::container("function", subcommands.map(|command| command.flags(Flags::NOSCRIPT)))
            .doc("", "Manages libraries of functions.");
    let fcall = with_read_only_form(
        "fcall",
        fcall,
        "function numkeys [key...] [arg...]",
        "Calls a function.",
    );
    fcall.into_iter().chain([function]).collect()
}

/// FCALL function numkeys [key...] [arg...], and FCALL_RO
fn fcall(ctx: &mut NodeCtx, args: Args) -> Result {
    let scripts = &ctx.node.scripts;
    let found = scripts.catalog.read().find(&args[1]);
    let Some((library, index)) = found else {
        return refuse(ctx, args, Error::new("Function not found"));
    };
    let key_count = key_count(args, Error::new("Bad number of keys provided"))?;
    let function = &library.functions[index];
    let name = function.name.as_bytes();
    let script =
        Script { kind: ScriptKind::Function, name, needs: &function.needs, args, key_count };
    script.lock(ctx)?;
    let locked = match ctx.locks.check_turn(Lock::Library).and_then(|()| library.try_lock()) {
        Ok(locked) => locked,
        // A transaction has the multi-slot lock, so whoever has locked the library needs no slot
        // that is held here, and waiting cannot deadlock.
        Err(_) if ctx.nested => block_in_place(|| library.lock()),
        Err(busy) => {
            let is_sibling =
                |name: &[u8]| library.functions.iter().any(|other| other.name.as_bytes() == name);
            scripts.running.refuse_if_overdue(|run| is_sibling(&run.name))?;
            return Err(busy.into());
        }
    };
    let result = script.run(ctx, |call| locked.run(function, call));
    library.after_unlock(&ctx.node.store.waits);
    result
}

/// FUNCTION LOAD [REPLACE] code
fn load(ctx: &mut NodeCtx, args: Args) -> Result {
    let last = args.len() - 1;
    if let Some(position) = (2..last).find(|&position| !args.is(position, "REPLACE")) {
        return Err(Error::new(format!("Unknown option given: {}", shown(&args[position]))));
    }
    let name = Library::name_in(&args[last]).map_err(Error::new)?;
    let catalog = &ctx.node.scripts.catalog;
    let policy = if last == 2 { RestorePolicy::Append } else { RestorePolicy::Replace };
    if policy == RestorePolicy::Append && catalog.read().contains(&name) {
        return Err(Error::new(format!("Library '{name}' already exists")));
    }
    add_libraries(ctx, &[&args[last]], policy)?;
    ctx.propagate(&cmd!["FUNCTION", "LOAD", "REPLACE", args.paged(last)]);
    ctx.reply.bulk(name);
    Ok(())
}

/// Compiles libraries and adds them. Outside a transaction it compiles without the multi-slot lock.
/// It returns with that lock held, so that the caller can propagate.
fn add_libraries(ctx: &mut NodeCtx, sources: &[impl AsRef<[u8]>], policy: RestorePolicy) -> Result {
    // This first check saves compiling for a request that would then have to wait and start again.
    ctx.lock_node()?;
    ctx.release_locks();
    let load = if ctx.locks.is_replaying() { Library::reload } else { Library::load };
    let libraries = sources.iter().map(|source| load(source.as_ref()).map_err(Error::new));
    let libraries = block_in_place(|| libraries.collect::<Result<_>>())?;
    ctx.lock_node()?;
    ctx.node.scripts.catalog.write().add(libraries, policy).map_err(Error::new)
}

/// FUNCTION DELETE library
fn delete(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.lock_node()?;
    if !ctx.node.scripts.catalog.write().remove(&String::from_utf8_lossy(&args[2])) {
        return Err(Error::new("Library not found"));
    }
    ctx.propagate(&cmd!["FUNCTION", "DELETE", &args[2]]);
    ctx.reply.ok();
    Ok(())
}

/// FUNCTION FLUSH [ASYNC | SYNC]
fn flush(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len() > 3 {
        return Err(Error::SubcommandSyntax);
    }
    if !has_flush_mode(args) {
        return Err(Error::new("FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    ctx.lock_node()?;
    lazyfree::free(std::mem::take(&mut *ctx.node.scripts.catalog.write()));
    ctx.propagate(&cmd!["FUNCTION", "FLUSH", "ASYNC"]);
    ctx.reply.ok();
    Ok(())
}

/// FUNCTION DUMP
fn dump(ctx: &mut NodeCtx, _: Args) -> Result {
    let catalog = ctx.node.scripts.catalog.read();
    ctx.reply.bulk_paged(
        rdb::dump_libraries(catalog.libraries().map(|library| &*library.source)).as_paged(),
    );
    Ok(())
}

/// FUNCTION RESTORE payload [FLUSH | APPEND | REPLACE]
fn restore(ctx: &mut NodeCtx, args: Args) -> Result {
    let policies = [
        ("FLUSH", RestorePolicy::Flush),
        ("APPEND", RestorePolicy::Append),
        ("REPLACE", RestorePolicy::Replace),
    ];
    let policy = match args.len() {
        3 => RestorePolicy::Append,
        4 => args.choice(3, &policies).map_err(|_| {
            Error::new(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            )
        })?,
        _ => return Err(Error::SubcommandSyntax),
    };
    let _reservation = reserve_for_libraries(ctx, args.paged(2))?;
    let sources = block_in_place(|| rdb::restore_libraries(args.paged(2)))?;
    add_libraries(ctx, &sources, policy)?;
    if ctx.node.store.feed.has_readers() {
        // The client's payload may have an RDB version that is too new for a Redis 7.0 replica.
        let payload = rdb::dump_libraries(sources.iter().map(Vec::as_slice));
        let policy = args.get(3).unwrap_or(b"APPEND");
        ctx.propagate(&cmd!["FUNCTION", "RESTORE", payload.as_paged(), policy]);
    }
    ctx.reply.ok();
    Ok(())
}

/// Reserves the memory for the libraries in a payload, unless they have been accepted elsewhere.
fn reserve_for_libraries(ctx: &NodeCtx, payload: PagedBytes) -> Result<Reservation> {
    let reservation = Reservation::new(ctx.node.store.clone(), true);
    if ctx.locks.is_replaying() {
        return Ok(reservation);
    }
    // Each library keeps a copy of the source that it is compiled from.
    let bytes = 2 * rdb::estimate_libraries(payload)?.value_bytes;
    if !reserve_for_payload(ctx, &reservation, bytes) {
        return Err(Error::coded("OOM", "the libraries do not fit under 'maxmemory'"));
    }
    Ok(reservation)
}

/// FUNCTION LIST [LIBRARYNAME pattern] [WITHCODE]
fn list(ctx: &mut NodeCtx, args: Args) -> Result {
    let mut pattern = None;
    let mut with_code = false;
    let mut words = args.from(2).iter();
    while let Some(word) = words.next() {
        if !with_code && word.eq_ignore_ascii_case(b"WITHCODE") {
            with_code = true;
        } else if pattern.is_none() && word.eq_ignore_ascii_case(b"LIBRARYNAME") {
            let given = words.next().ok_or(Error::new("library name argument was not given"))?;
            pattern = Some(given.to_ascii_lowercase());
        } else {
            return Err(Error::new(format!("Unknown argument {}", shown(word))));
        }
    }
    let catalog = ctx.node.scripts.catalog.read();
    let pattern = Glob::new(pattern.as_deref().unwrap_or(b"*"));
    let wanted = catalog
        .libraries()
        .filter(|library| pattern.matches(library.name.to_lowercase().as_bytes()));
    ctx.reply.array(wanted.clone().count());
    wanted.for_each(|library| write_library(library, with_code, ctx.reply));
    Ok(())
}

fn write_library(library: &Library, with_code: bool, reply: &mut Reply) {
    reply.map(3 + usize::from(with_code));
    text_field(reply, "library_name", &library.name);
    text_field(reply, "engine", "LUA");
    reply.bulk("functions");
    reply.array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        text_field(reply, "name", &function.name);
        reply.bulk("description");
        reply.bulk_or_null(function.description.as_ref());
        reply.bulk("flags");
        let flags = function.needs.flags.unwrap_or_default();
        reply.set(flags.names().count());
        flags.names().for_each(|name| reply.status(&name));
    }
    if with_code {
        text_field(reply, "library_code", &library.source);
    }
}

/// FUNCTION STATS
fn stats(ctx: &mut NodeCtx, _: Args) -> Result {
    let scripts = &ctx.node.scripts;
    let reply = &mut *ctx.reply;
    scripts.running.refuse_if_overdue(|run| run.kind == ScriptKind::Eval && run.is_keyless)?;
    reply.map(2);
    reply.bulk("running_script");
    match scripts.running.find(|run| run.kind == ScriptKind::Function) {
        Some(run) => {
            reply.map(3);
            text_field(reply, "name", &run.name);
            reply.bulk("command");
            reply.bulks(run.request.args().iter());
            reply.bulk("duration_ms");
            reply.integer(run.started.elapsed().as_millis());
        }
        None => reply.null(),
    }
    let catalog = scripts.catalog.read();
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.integer(catalog.libraries().len());
    reply.bulk("functions_count");
    reply.integer(catalog.function_count());
    Ok(())
}
