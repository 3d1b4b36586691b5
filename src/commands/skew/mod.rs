//! SKEW, which shows what is heavy on this node, and COPYLEASE.

mod changes;
mod copies;
mod copylease;

use super::cluster::slot_at;
use crate::acl::User;
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Categories, Error, Flags, Parse, Reply, Result};
use crate::skew::{Measure, Row, Subject, Weights, rank};
use crate::slot::Slot;
use crate::util::worker::block_in_place;

pub fn commands() -> Vec<Command> {
    let subcommands = [
        Command::on_node("skew|hotkeys", -2, list).doc(
            "[BY <REQUESTS | READS | WRITES | BYTES | CPU | LOAD>] [COUNT count] [SLOT slot]",
            "Lists the keys with far more traffic than others.",
        ),
        Command::on_node("skew|bigkeys", -2, list)
            .doc("[BY <BYTES | ELEMENTS>] [COUNT count] [SLOT slot]", "Lists the largest keys."),
        Command::on_node("skew|tags", -2, list)
            .doc("[BY <BYTES | KEYS | REQUESTS | LOAD>] [COUNT count] [SLOT slot]", "Lists the heaviest hash tags."),
        Command::on_node("skew|slots", -2, list).doc(
            "[BY <BYTES | KEYS | REQUESTS | READS | WRITES | TRAFFIC | CPU | LOAD>] [COUNT count] [SLOT slot]",
            "Lists the heaviest slots.",
        ),
        Command::on_node("skew|history", -3, history).doc(
            "<HOTKEYS | BIGKEYS | TAGS | SLOTS> [BY field] [COUNT count] [FROM unix-time] [TO unix-time]",
            "Lists the worst of the last day.",
        ),
        Command::on_node("skew|changes", 5, changes::changes)
            .flags(Flags::ADMIN | Flags::READONLY | Flags::INTERNAL)
            .key(3, "RO access")
            .doc("version key <START | NEXT>", "Is how a split learns what changed in a key."),
        Command::on_node("skew|weights", 3, weights)
            .flags(Flags::ADMIN)
            .doc("version", "Is how a rebalance learns what each slot weighs."),
    ];
    let common = |command: Command| {
        command
            .flags(Flags::STALE | Flags::NOSCRIPT)
            .categories(Categories::DANGEROUS)
            .tips("nondeterministic_output")
    };
    vec![
        Command::container(
            "skew",
            subcommands.map(common).into_iter().chain([copies::skew_command()]),
        )
        .doc("", "Shows what is heavy on this node."),
        copylease::command(),
    ]
}

struct Query {
    subject: Subject,
    by: Measure,
    count: usize,
    slot: Option<Slot>,
    seconds: [u64; 2],
}

impl Query {
    /// `args` starts with the subject.
    fn parse(args: Args, has_times: bool) -> Result<Query> {
        let subject = args.choice(0, Subject::NAMES)?;
        let fields = subject.fields();
        let mut query =
            Query { subject, by: fields[0].1, count: 10, slot: None, seconds: [0, u64::MAX] };
        for at in (1..args.len()).step_by(2) {
            args.required(at + 1)?;
            if args.is(at, "BY") {
                query.by = args.choice(at + 1, fields).map_err(|_| {
                    let names: Vec<_> = fields.iter().map(|(name, _)| *name).collect();
                    Error::new(format!("BY must be one of {}", names.join(", ")))
                })?;
            } else if args.is(at, "COUNT") {
                query.count = args.count(at + 1, 1, "COUNT must be a positive integer")?;
            } else if args.is(at, "SLOT") && !has_times {
                query.slot = Some(slot_at(args, at + 1)?);
            } else {
                let end: usize =
                    args.choice(at, if has_times { &[("FROM", 0), ("TO", 1)] } else { &[] })?;
                query.seconds[end] =
                    args.count(at + 1, 0, "FROM and TO take a Unix time in seconds")? as u64;
            }
        }
        Ok(query)
    }
}

fn list(ctx: &mut NodeCtx, args: Args) -> Result {
    let (Query { subject, by, count, slot, .. }, node) =
        (Query::parse(args.from(1), false)?, ctx.node);
    if !ctx.session.settings.skew_tracking && (subject != Subject::Slots || by >= Measure::Requests)
    {
        return Err(Error::new("skew-tracking is off"));
    }
    let user = ctx.session.login.user.clone();
    // A slot that a long script holds is left out, so that watching never hangs.
    let view = &mut |slot| ctx.with_slot(slot, |db| db.listed_keys()).ok();
    let mut rows = block_in_place(|| match slot {
        Some(slot) => rank(node.skew.all_in_slot(subject, slot, view), by, sought(&user, count)),
        None => node.skew.list(subject, by, sought(&user, count), view),
    });
    rows.retain(|row| may_see(&user, subject, row));
    rows.truncate(count);
    ctx.reply.array(rows.len());
    ctx.reply.stream_items(rows, move |reply, row| write_row(reply, subject, &row, None));
    Ok(())
}

fn history(ctx: &mut NodeCtx, args: Args) -> Result {
    let Query { subject, by, count, seconds: [from, to], .. } = Query::parse(args.from(2), true)?;
    let (user, history) = (&ctx.session.login.user, &ctx.node.skew.history);
    let mut peaks =
        block_in_place(|| history.lock().worst(subject, by, sought(user, count), from..=to));
    peaks.retain(|(_, row)| may_see(user, subject, row));
    peaks.truncate(count);
    ctx.reply.array(peaks.len());
    peaks.iter().for_each(|(time, row)| write_row(ctx.reply, subject, row, Some(*time)));
    Ok(())
}

/// How many rows to look at for `count` that the user may see.
fn sought(user: &User, count: usize) -> usize {
    if user.may_read_every_key() { count } else { usize::MAX }
}

fn may_see(user: &User, subject: Subject, row: &Row) -> bool {
    match subject {
        Subject::HotKeys | Subject::BigKeys => user.may_read(&row.name),
        Subject::Tags => user.may_see_tag(&row.name),
        Subject::Slots => true,
    }
}

fn weights(ctx: &mut NodeCtx, args: Args) -> Result {
    if !args.is(2, Weights::VERSION) {
        return Err(Error::new(format!("only version {} is known here", Weights::VERSION)));
    }
    let json = block_in_place(|| serde_json::to_vec(&ctx.node.balancer.weigh()));
    ctx.reply.bulk(json.expect("its keys are strings"));
    Ok(())
}

fn write_row(reply: &mut Reply, subject: Subject, row: &Row, time: Option<u64>) {
    let name = subject.name_field().map(|field| (field, &*row.name));
    let kind = row.type_name.as_ref().map(|it| ("type", it.as_bytes()));
    let amounts = subject.fields().iter().filter(|(_, measure)| row.has(*measure));
    let amounts =
        amounts.map(|&(field, measure)| (field, row[measure])).chain(time.map(|it| ("time", it)));
    let text = |reply: &mut Reply, (field, text): (&str, &[u8])| {
        reply.bulk(field);
        reply.bulk(text);
    };
    let number = |reply: &mut Reply, (field, number): (&str, u64)| {
        reply.bulk(field);
        reply.integer(number.min(i64::MAX as u64));
    };
    reply.map(name.iter().chain(&kind).count() + 1 + amounts.clone().count());
    name.into_iter().for_each(|field| text(reply, field));
    number(reply, ("slot", row.slot.index() as u64));
    kind.into_iter().for_each(|field| text(reply, field));
    amounts.for_each(|field| number(reply, field));
}
