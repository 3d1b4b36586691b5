//! EVAL, EVALSHA and SCRIPT.

use super::{has_flush_mode, key_count, kill, refuse, with_read_only_form};
use crate::dispatch::{Command, NodeCtx, Script};
use crate::resp::{Args, Error, Flags, Result, ScriptKind};
use crate::scripting::{Digest, Origin};

pub fn commands() -> Vec<Command> {
    let everywhere = "request_policy:all_nodes response_policy:all_succeeded";
    let subcommands = [
        Command::on_node("script|load", 3, load)
            .flags(Flags::STALE)
            .tips(everywhere)
            .doc("script", "Keeps a script for EVALSHA, and returns its SHA-1."),
        Command::on_node("script|exists", -3, exists)
            .tips("request_policy:all_shards response_policy:agg_logical_and")
            .doc("sha1...", "Tells which of the scripts are kept."),
        Command::on_node("script|show", 3, show)
            .flags(Flags::STALE)
            .doc("sha1", "Returns the source of a script that is kept."),
        Command::on_node("script|flush", -2, flush)
            .tips(everywhere)
            .doc("[ASYNC | SYNC]", "Forgets all scripts."),
        Command::on_node("script|kill", 2, |ctx, _| kill(ctx, ScriptKind::Eval))
            .flags(Flags::ALLOW_BUSY)
            .tips("request_policy:all_shards response_policy:one_succeeded")
            .doc("", "Stops long scripts that have not written."),
        Command::on_node("script|debug", 3, debug)
            .doc("<YES | SYNC | NO>", "Accepts only NO, since there is no debugger."),
    ];
    let script =
        Command::container("script", subcommands.map(|command| command.flags(Flags::NOSCRIPT)))
            .doc("", "Manages the scripts that are kept.");
    let [eval, eval_ro] =
        with_read_only_form("eval", eval, "script numkeys [key...] [arg...]", "Runs a Lua script.");
    let evalsha = with_read_only_form(
        "evalsha",
        evalsha,
        "sha1 numkeys [key...] [arg...]",
        "Runs a script that is kept.",
    );
    [eval.flags(Flags::TAKES_SOURCE), eval_ro].into_iter().chain(evalsha).chain([script]).collect()
}

/// EVAL script numkeys [key...] [arg...], and EVAL_RO
fn eval(ctx: &mut NodeCtx, args: Args) -> Result {
    evaluate(ctx, args, Digest::of(&args[1]), Some(&args[1]))
}

/// EVALSHA sha1 numkeys [key...] [arg...], and EVALSHA_RO
fn evalsha(ctx: &mut NodeCtx, args: Args) -> Result {
    match Digest::parse(&args[1]) {
        Some(digest) => evaluate(ctx, args, digest, None),
        None => refuse(ctx, args, no_script()),
    }
}

/// Runs the script that has this SHA-1. With `source`, it is first compiled and cached if need be.
fn evaluate(ctx: &mut NodeCtx, args: Args, digest: Digest, source: Option<&[u8]>) -> Result {
    let key_count = key_count(args, Error::NotInteger)?;
    let scripts = &ctx.node.scripts;
    scripts.with_interpreter(ctx.session.client.worker, |interpreter| {
        let may_be_new = source.is_some() && !interpreter.has_compiled(&digest);
        let (needs, ready) = match interpreter.prepare(&scripts.cache, digest, source) {
            Ok(Some(found)) => found,
            Ok(None) => return refuse(ctx, args, no_script()),
            Err(text) => return refuse(ctx, args, Error::new(text)),
        };
        if may_be_new {
            ctx.ping_replicas();
        }
        let script = Script { kind: ScriptKind::Eval, name: &digest.0, needs, args, key_count };
        script.lock(ctx)?;
        script.run(ctx, |call| ready.run(call))
    })
}

fn no_script() -> Error {
    Error::coded("NOSCRIPT", "No matching script. Please use EVAL.")
}

/// SCRIPT LOAD script
fn load(ctx: &mut NodeCtx, args: Args) -> Result {
    let digest = Digest::of(&args[2]);
    let scripts = &ctx.node.scripts;
    scripts.with_interpreter(ctx.session.client.worker, |interpreter| {
        interpreter.add(&scripts.cache, digest, &args[2], Origin::Load).map_err(Error::new)
    })?;
    ctx.ping_replicas();
    ctx.reply.bulk(digest.0);
    Ok(())
}

/// SCRIPT EXISTS sha1...
fn exists(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.reply.array(args.len() - 2);
    for text in args.from(2).iter() {
        ctx.reply.flag(
            Digest::parse(text).is_some_and(|digest| ctx.node.scripts.cache.contains(&digest)),
        );
    }
    Ok(())
}

/// SCRIPT SHOW sha1
fn show(ctx: &mut NodeCtx, args: Args) -> Result {
    let script = Digest::parse(&args[2]).and_then(|digest| ctx.node.scripts.cache.get(&digest));
    let script = script.ok_or(Error::coded("NOSCRIPT", "No matching script."))?;
    ctx.reply.bulk(&script.source);
    Ok(())
}

/// SCRIPT FLUSH [ASYNC | SYNC]
fn flush(ctx: &mut NodeCtx, args: Args) -> Result {
    if !has_flush_mode(args) {
        return Err(Error::new("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    ctx.node.scripts.flush_cache();
    ctx.ping_replicas();
    ctx.reply.ok();
    Ok(())
}

/// SCRIPT DEBUG <YES | SYNC | NO>
fn debug(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.is(2, "YES") || args.is(2, "SYNC") {
        return Err(Error::new("SCRIPT DEBUG is refused: this node has no Lua debugger"));
    }
    if !args.is(2, "NO") {
        return Err(Error::new("Use SCRIPT DEBUG YES/SYNC/NO"));
    }
    ctx.reply.ok();
    Ok(())
}
