//! SKEW and HOTKEYS, which show what is heavy on this node, and COPYLEASE.

mod changes;
mod copies;
mod copylease;
mod hotkeys;

use super::cluster::slot_at;
use super::fields::{integer_field, text_field};
use crate::acl::User;
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Categories, Error, Flags, Parse, Reply, Result};
use crate::skew::{Measure, Row, Subject, Weights, rank};
use crate::slot::{Database, Slot};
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
        hotkeys::command(),
    ]
}

/// The options of a SKEW subcommand that lists rows.
struct Query {
    subject: Subject,
    by: Measure,
    count: usize,
    slot: Option<Slot>,
    /// The range of Unix times, for SKEW HISTORY.
    from: u64,
    to: u64,
}

impl Query {
    /// Parses `args`, which starts with the subject. SKEW HISTORY takes FROM and TO instead of
    /// SLOT.
    fn parse(args: Args, is_history: bool) -> Result<Query> {
        let subject = args.choice(0, Subject::NAMES)?;
        let fields = subject.fields();
        let mut query =
            Query { subject, by: fields[0].1, count: 10, slot: None, from: 0, to: u64::MAX };
        let unix_time = |position| -> Result<u64> {
            Ok(args.count(position, 0, "FROM and TO take a Unix time in seconds")? as u64)
        };
        for position in (1..args.len()).step_by(2) {
            args.required(position + 1)?;
            if args.is(position, "BY") {
                query.by = args.choice(position + 1, fields).map_err(|_| {
                    let names: Vec<_> = fields.iter().map(|(name, _)| *name).collect();
                    Error::new(format!("BY must be one of {}", names.join(", ")))
                })?;
            } else if args.is(position, "COUNT") {
                query.count = args.count(position + 1, 1, "COUNT must be a positive integer")?;
            } else if args.is(position, "SLOT") && !is_history {
                query.slot = Some(slot_at(args, position + 1)?);
            } else if args.is(position, "FROM") && is_history {
                query.from = unix_time(position + 1)?;
            } else if args.is(position, "TO") && is_history {
                query.to = unix_time(position + 1)?;
            } else {
                return Err(Error::Syntax);
            }
        }
        Ok(query)
    }
}

/// SKEW <HOTKEYS | BIGKEYS | TAGS | SLOTS> [BY field] [COUNT count] [SLOT slot]
fn list(ctx: &mut NodeCtx, args: Args) -> Result {
    let Query { subject, by, count, slot, .. } = Query::parse(args.from(1), false)?;
    let node = ctx.node;
    let needs_tracking = subject != Subject::Slots || by >= Measure::Requests;
    if needs_tracking && !ctx.session.settings.skew_tracking {
        return Err(Error::new("skew-tracking is off"));
    }
    let user = ctx.session.login.user.clone();
    // A slot that a long script holds is left out, so that monitoring never hangs.
    let view = &mut |slot| ctx.with_slot_blocking(slot, |db| db.listed_tables()).ok();
    let mut rows = block_in_place(|| match slot {
        Some(slot) => {
            rank(node.skew.all_in_slot(subject, slot, view), by, rows_to_fetch(&user, count))
        }
        None => node.skew.list(subject, by, rows_to_fetch(&user, count), view),
    });
    rows.retain(|row| may_see(&user, subject, row));
    rows.truncate(count);
    ctx.reply.array(rows.len());
    ctx.reply.stream_items(rows, move |reply, row| write_row(reply, subject, &row, None));
    Ok(())
}

/// SKEW HISTORY subject [BY field] [COUNT count] [FROM unix-time] [TO unix-time]
fn history(ctx: &mut NodeCtx, args: Args) -> Result {
    let Query { subject, by, count, from, to, .. } = Query::parse(args.from(2), true)?;
    let user = &ctx.session.login.user;
    let history = &ctx.node.skew.history;
    let mut peaks =
        block_in_place(|| history.lock().worst(subject, by, rows_to_fetch(user, count), from..=to));
    peaks.retain(|(_, row)| may_see(user, subject, row));
    peaks.truncate(count);
    ctx.reply.array(peaks.len());
    peaks.iter().for_each(|(time, row)| write_row(ctx.reply, subject, row, Some(*time)));
    Ok(())
}

/// Returns how many rows to fetch, so that `count` are left after those that the user may not see.
fn rows_to_fetch(user: &User, count: usize) -> usize {
    if user.may_read_every_key() { count } else { usize::MAX }
}

fn may_see(user: &User, subject: Subject, row: &Row) -> bool {
    match subject {
        Subject::HotKeys | Subject::BigKeys => user.may_read(&row.name),
        Subject::Tags => user.may_see_tag(&row.name),
        Subject::Slots => true,
    }
}

/// SKEW WEIGHTS version
fn weights(ctx: &mut NodeCtx, args: Args) -> Result {
    if !args.is(2, Weights::VERSION) {
        return Err(Error::new(format!("only version {} is known here", Weights::VERSION)));
    }
    let json = block_in_place(|| serde_json::to_vec(&ctx.node.balancer.own_weights()));
    ctx.reply.bulk(json.expect("its keys are strings"));
    Ok(())
}

fn write_row(reply: &mut Reply, subject: Subject, row: &Row, time: Option<u64>) {
    let name_field = subject.name_field();
    let measures = subject.fields().iter().filter(|(_, measure)| row.has(*measure));
    let optional_fields = usize::from(name_field.is_some())
        + usize::from(row.database != Database::ZERO)
        + usize::from(row.type_name.is_some())
        + usize::from(time.is_some());
    // RESP's integers are signed.
    let clamp = |amount: u64| amount.min(i64::MAX as u64);
    reply.map(1 + optional_fields + measures.clone().count());
    if let Some(field) = name_field {
        text_field(reply, field, &*row.name);
    }
    integer_field(reply, "slot", row.slot.index());
    if row.database != Database::ZERO {
        integer_field(reply, "db", row.database.index());
    }
    if let Some(type_name) = &row.type_name {
        text_field(reply, "type", type_name.as_bytes());
    }
    for &(field, measure) in measures {
        integer_field(reply, field, clamp(row[measure]));
    }
    if let Some(time) = time {
        integer_field(reply, "time", clamp(time));
    }
}
