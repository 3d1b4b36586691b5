//! XNACK, which takes pending entries from their consumers without acknowledging them.

use super::{groups, ids};
use crate::dispatch::Ctx;
use crate::rdb::as_commands;
use crate::resp::{Args, Error, Parse, Result, shown};
use crate::store::Event;
use crate::value::stream::{Pending, StreamId};

/// The event wakes the readers that are blocked with CLAIM.
const NACK: Event = Event::UNANNOUNCED.unwatched();

/// A function that gives an entry's new count of deliveries from the old one.
type Mode = fn(u64) -> u64;

const MODES: &[(&str, Mode)] = &[
    ("SILENT", |deliveries| deliveries.saturating_sub(1)),
    ("FAIL", |deliveries| deliveries),
    ("FATAL", |_| Pending::MAX_DELIVERIES),
];

/// XNACK key group <SILENT | FAIL | FATAL> IDS numids id... [RETRYCOUNT count] [FORCE]
pub fn xnack(ctx: &mut Ctx, args: Args) -> Result {
    let (key, name) = (&args[1], &args[2]);
    groups::find(ctx.db, key, name, "")?;
    let mode =
        args.choice(3, MODES).map_err(|_| Error::new("mode must be SILENT, FAIL, or FATAL"))?;
    let Options { ids, retry_count, force } = Options::parse(args.from(4))?;
    let nacked = groups::edit(ctx.db, key, name, |group, log| {
        let mut nacked = Vec::new();
        for id in ids {
            let old_deliveries = match group.pending().get(&id) {
                Some(pending) => pending.deliveries,
                None if force && log.get(id).is_some() => 0,
                None => continue,
            };
            let deliveries = retry_count.unwrap_or(mode(old_deliveries));
            group.nack(id, deliveries);
            nacked.push((id, deliveries));
        }
        let event = NACK.when(!nacked.is_empty());
        (nacked, event)
    })?;
    ctx.db.propagate_each(|_, emit| {
        as_commands::nack(key, name, nacked.iter().copied()).for_each(|command| emit(&command))
    });
    ctx.reply.integer(nacked.len());
    Ok(())
}

struct Options {
    ids: Vec<StreamId>,
    retry_count: Option<u64>,
    /// Whether entries that are not pending are nacked too.
    force: bool,
}

impl Options {
    /// Parses the arguments after the mode, which may come in any order.
    fn parse(options: Args) -> Result<Options> {
        let mut ids = None;
        let mut retry_count = None;
        let mut force = false;
        let mut at = 0;
        while at < options.len() {
            let takes_value = |option| options.is(at, option) && at + 1 < options.len();
            if takes_value("IDS") {
                let count = options.count(at + 1, 1, "numids must be a positive integer")?;
                at += 2;
                if count > options.len() - at {
                    return Err(Error::new("number of IDs doesn't match numids"));
                }
                ids = Some((count, options.from(at)));
                at += count;
            } else if takes_value("RETRYCOUNT") {
                let negative = |_| Error::new("Invalid RETRYCOUNT value, must be >= 0");
                retry_count = Some(u64::try_from(options.integer(at + 1)?).map_err(negative)?);
                at += 2;
            } else if options.is(at, "FORCE") {
                force = true;
                at += 1;
            } else {
                let option = shown(&options[at]);
                return Err(Error::new(format!("Unrecognized XNACK option '{option}'")));
            }
        }
        let (count, texts) = ids.ok_or(Error::new("syntax error, expected IDS keyword"))?;
        Ok(Options { ids: ids::first_exact(texts, count)?, retry_count, force })
    }
}
