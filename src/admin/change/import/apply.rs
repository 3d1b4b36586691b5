//! Turns each command of a shard's stream into writes to the target.
//!
//! A transaction's commands are applied one by one, since nobody relies on the target yet.

use super::across_slots;
use super::sort;
use super::target::{Request, Target};
use super::{Halt, Step, describe_key, failure};
use crate::commands;
use crate::resp::{Args, Flags, OwnedArgs, RespBuf, shown, without_fallback};
use crate::slot::{Slot, SlotSet};

/// The commands of a stream that change no data.
const IGNORED: [&str; 7] = ["PING", "REPLCONF", "MULTI", "EXEC", "PUBLISH", "SPUBLISH", "SCRIPT"];

/// The state of one shard's stream between its commands.
pub struct Applier {
    /// The selected database.
    pub database: u64,
    /// The slots that the shard owns. Its writes to others belong to a move that has not ended.
    pub slots: SlotSet,
    /// Whether the source has no other shard.
    pub is_only_shard: bool,
    /// Whether unknown commands, which are those of the types that are left out, are passed over.
    pub skips_unknown: bool,
}

impl Applier {
    pub async fn apply(&mut self, target: &mut Target, args: Args<'_>) -> Step {
        let unwrapped = without_fallback(args);
        let args = unwrapped.as_ref().map_or(args, OwnedArgs::args);
        let table = &commands::handlers().table;
        let command = table.find(args).filter(|command| command.accepts(args.len()));
        if let Some(command) = command
            && command.flags.intersects(Flags::WRITE | Flags::MAY_WRITE)
            && !args.is(0, "SPUBLISH")
            && let Some(key) = command.keys(args).next()
        {
            let slot = Slot::of_key(key);
            let others = command.keys(args).skip(1);
            if !self.slots.contains(slot) {
                return Ok(());
            }
            if sort::has_patterns(args) {
                return sort::apply(target, self.database, args).await;
            }
            if others.clone().any(|other| Slot::of_key(other) != slot) {
                return across_slots::apply(target, self.database, command, args).await;
            }
            let mut encoded = RespBuf::default();
            encoded.push_request(args);
            let request = Request::encoded(self.database, key, encoded).with_keys(others);
            return target.write(request).await;
        }
        self.apply_keyless(target, args).await
    }

    async fn apply_keyless(&mut self, target: &mut Target, args: Args<'_>) -> Step {
        let name = shown(&args[0]).to_uppercase();
        let restart = || Err(Halt::Restart(format!("the source ran {name}")));
        match &name[..] {
            "SELECT" => {
                let number = args.get(1).and_then(|text| str::from_utf8(text).ok()?.parse().ok());
                self.database =
                    number.ok_or_else(|| failure("the source sent a bad SELECT".into()))?;
                Ok(())
            }
            "FLUSHALL" if self.is_only_shard => target.clear(None).await,
            "FLUSHDB" if self.is_only_shard => target.clear(Some(self.database)).await,
            // These change more keys than a command of the target can.
            "FLUSHALL" | "FLUSHDB" | "SWAPDB" | "SFLUSH" | "TRIMSLOTS" => restart(),
            "CLUSTER" if args.is(1, "FLUSHSLOT") => restart(),
            // The others tell replicas of a move, which shows when its slots change owner.
            "CLUSTER" => Ok(()),
            "FUNCTION" => apply_function(target, args).await,
            name if IGNORED.contains(&name) || self.skips_unknown => Ok(()),
            _ => {
                let key = describe_key(self.database, args.get(1).unwrap_or_default());
                Err(failure(format!("the source ran {name} on {key}, which cannot be done here")))
            }
        }
    }
}

/// Applies a subcommand of FUNCTION to every primary. Each shard of a source sends the same change,
/// so it is made harmless to repeat.
async fn apply_function(target: &mut Target, args: Args<'_>) -> Step {
    let words: Vec<_> = args.iter().collect();
    match words[..] {
        [function, load, code] if args.is(1, "LOAD") => {
            target.call_all(0, &[function, load, b"REPLACE", code]).await
        }
        [function, restore, payload, ..] if args.is(1, "RESTORE") && !args.is(3, "FLUSH") => {
            target.call_all(0, &[function, restore, payload, b"REPLACE"]).await
        }
        _ if args.is(1, "DELETE") => target.try_call_all(0, &words).await.map(drop),
        _ => target.call_all(0, &words).await,
    }
}
