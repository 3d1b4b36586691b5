//! The set commands.

mod algebra;

use super::common::NOT_POSITIVE;
use super::common::elements::{sample, write_all};
use super::common::large_replies::{estimate_bytes, is_slow_to_visit};
use super::common::scan::scan_collection;
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{
    Arg, Args, ELEMENTS_PER_COMMAND, Error, Flags, Group, Parse, Reply, Result, cmd,
};
use crate::store::{Event, EventClass};
use crate::value::Set;

const SADD: Event = EventClass::SET.event("sadd");
const SREM: Event = EventClass::SET.event("srem");

pub fn commands() -> Vec<Command> {
    let reading = |name, arity, handler: SlotHandler, key_flags| {
        Command::on_slot(name, arity, handler).flags(Flags::READONLY).key(1, key_flags)
    };
    let writing = |name, arity, handler: SlotHandler, key_flags| {
        Command::on_slot(name, arity, handler)
            .flags(Flags::WRITE | Flags::FAST | Flags::PREFETCH_MEMBER)
            .key(1, key_flags)
    };
    let fast = Flags::FAST | Flags::PREFETCH_MEMBER;
    let varying = "nondeterministic_output";
    let in_this_file = [
        writing("sadd", -3, sadd, "RW insert")
            .flags(Flags::DENYOOM)
            .doc("key member...", "Adds members."),
        writing("srem", -3, srem, "RW delete").doc("key member...", "Removes members."),
        writing("spop", -2, spop, "RW access delete")
            .tips(varying)
            .doc("key [count]", "Removes members at random."),
        writing("smove", 4, smove, "RW access delete")
            .key(2, "RW insert")
            .doc("source destination member", "Moves a member to another set."),
        reading("scard", 2, scard, "RO").flags(fast).doc("key", "Counts the members."),
        reading("sismember", 3, sismember, "RO")
            .flags(fast)
            .doc("key member", "Tells whether it is a member."),
        reading("smismember", -3, smismember, "RO access")
            .flags(fast)
            .doc("key member...", "Tells which are members."),
        reading("smembers", 2, smembers, "RO access")
            .tips("nondeterministic_output_order")
            .doc("key", "Returns all members."),
        reading("srandmember", -2, srandmember, "RO access")
            .tips(varying)
            .doc("key [count]", "Returns members at random."),
        reading("sscan", -3, sscan, "RO access")
            .tips(varying)
            .doc("key cursor [MATCH pattern] [COUNT count]", "Lists members, some at a time."),
    ];
    Group::Set.of(in_this_file.into_iter().chain(algebra::commands()))
}

/// SADD key member...
fn sadd(ctx: &mut Ctx, args: Args) -> Result {
    let added = ctx.db.edit(&args[1], |set: &mut Set| {
        let added = args
            .from(2)
            .iter()
            .filter(|member| set.insert(member, ctx.settings.set_limits()))
            .count();
        (added, SADD.when(added > 0))
    })?;
    ctx.reply.integer(added);
    Ok(())
}

/// SREM key member...
fn srem(ctx: &mut Ctx, args: Args) -> Result {
    let removed = ctx.db.edit(&args[1], |set: &mut Set| {
        let removed = args.from(2).iter().filter(|member| set.remove(member)).count();
        (removed, SREM.when(removed > 0))
    })?;
    ctx.reply.integer(removed);
    Ok(())
}

/// SPOP key [count]
fn spop(ctx: &mut Ctx, args: Args) -> Result {
    let count = match args.len() {
        2 => None,
        3 => Some(args.count(2, 0, NOT_POSITIVE)?),
        _ => return Err(Error::Syntax),
    };
    let key = &args[1];
    let is_propagating = ctx.db.is_propagating();
    let mut popped_members = Vec::new();
    let mut pop_one = |reply: &mut Reply, set: &mut Set| {
        let Some(member) = set.random().map(|member| member.bytes().to_vec()) else {
            return reply.null();
        };
        set.remove(&member);
        reply.bulk(&member);
        reply.seal_if_full();
        if is_propagating {
            popped_members.push(member);
        }
    };
    ctx.db.edit(key, |set: &mut Set| {
        let popped = set.len().min(count.unwrap_or(1));
        let takes_all = count.is_some() && popped == set.len();
        if !takes_all
            && is_slow_to_visit(set, popped, set.len())
            && let Err(slow) = ctx.path.slow_write(estimate_bytes(set, popped, set.len()))
        {
            return (Err(slow), None);
        }
        match count {
            Some(_) if takes_all => write_members(ctx.reply, &std::mem::take(set)),
            Some(_) => {
                ctx.reply.set(popped);
                (0..popped).for_each(|_| pop_one(ctx.reply, set));
            }
            None => pop_one(ctx.reply, set),
        }
        (Ok(()), EventClass::SET.event("spop").when(popped > 0))
    })??;
    propagate_popped(ctx, key, popped_members);
    Ok(())
}

/// Propagates SPOP as SREM of the members that it chose. An empty `members` means that it took the
/// whole set at once, which is propagated as UNLINK.
fn propagate_popped(ctx: &mut Ctx, key: &[u8], members: Vec<Vec<u8>>) {
    ctx.db.propagate_each(|_, emit| {
        if members.is_empty() {
            emit(&cmd!["UNLINK", key]);
        }
        for batch in members.chunks(ELEMENTS_PER_COMMAND) {
            let members = batch.iter().map(|member| Arg::from(&member[..]));
            emit(&cmd!["SREM", key].into_iter().chain(members).collect::<Vec<_>>());
        }
    });
}

/// SMOVE source destination member
fn smove(ctx: &mut Ctx, args: Args) -> Result {
    let (from, to, member) = (&args[1], &args[2], &args[3]);
    let source = ctx.db.peek_as::<Set>(from)?;
    if source.is_some() {
        // Check the destination's type before anything changes.
        ctx.db.peek_as::<Set>(to)?;
    }
    let is_member = source.is_some_and(|set| set.contains(member));
    if is_member && from != to {
        ctx.db.edit(from, |set: &mut Set| (set.remove(member), Some(SREM)))?;
        ctx.db.edit(to, |set: &mut Set| {
            let added = set.insert(member, ctx.settings.set_limits());
            ((), SADD.when(added))
        })?;
    }
    ctx.reply.flag(is_member);
    Ok(())
}

/// SCARD key
fn scard(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(ctx.db.read_as::<Set>(&args[1])?.map_or(0, Set::len));
    Ok(())
}

/// SISMEMBER key member
fn sismember(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.flag(ctx.db.read_as::<Set>(&args[1])?.is_some_and(|set| set.contains(&args[2])));
    Ok(())
}

/// SMISMEMBER key member...
fn smismember(ctx: &mut Ctx, args: Args) -> Result {
    let set = ctx.db.read_as::<Set>(&args[1])?;
    ctx.reply.array(args.len() - 2);
    for member in args.from(2).iter() {
        ctx.reply.flag(set.is_some_and(|set| set.contains(member)));
    }
    Ok(())
}

/// SMEMBERS key
fn smembers(ctx: &mut Ctx, args: Args) -> Result {
    write_members(ctx.reply, ctx.db.read_as::<Set>(&args[1])?.unwrap_or(&Set::default()));
    Ok(())
}

fn write_members(reply: &mut Reply, set: &Set) {
    reply.set(set.len());
    write_all(reply, set, |reply, member| reply.bulk(member.bytes()));
}

/// SRANDMEMBER key [count]
fn srandmember(ctx: &mut Ctx, args: Args) -> Result {
    sample::<Set>(ctx, args, None)
}

/// SSCAN key cursor [MATCH pattern] [COUNT count]
fn sscan(ctx: &mut Ctx, args: Args) -> Result {
    scan_collection(ctx, args, |set: &Set, cursor, count, visit| {
        set.scan(cursor, count, |member| visit(&member.bytes(), None))
    })
}
