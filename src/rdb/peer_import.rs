//! How Redis and Valkey tell their replicas that a whole-slot move into the shard begins and ends.
//!
//! ```text
//! Valkey   CLUSTER SYNCSLOTS ESTABLISH SOURCE node NAME name SLOTSRANGE first last...
//!          CLUSTER SYNCSLOTS FINISH STATE <SUCCESS | FAILED> NAME name
//! Redis    CLUSTER SYNCSLOTS CONF ASM-TASK id:source:target:import:state:first-last...
//! ```
//!
//! A snapshot has the moves that are under way: Valkey's as records, and Redis's as an AUX field.
//! A replica saves those that it follows in AUX fields of its own, as `family:first-last...:name`.

use super::Family;
use crate::resp::{Arg, cmd};
use crate::slot::SlotSet;

/// A whole-slot move into a Redis or Valkey primary.
#[derive(Clone)]
pub struct PeerImport {
    pub family: Family,
    /// Valkey's name of the move, or Redis's `id:source:target`.
    pub name: Vec<u8>,
    pub slots: SlotSet,
}

impl PeerImport {
    /// Parses one of Redis's tasks, and returns it with whether it has ended. Returns `None` unless
    /// it is an import.
    pub fn parse_task(task: &[u8]) -> Option<(PeerImport, bool)> {
        let (name, rest) = str::from_utf8(task).ok()?.split_once(":import:")?;
        let (state, ranges) = rest.split_once(':')?;
        let slots = SlotSet::parse(ranges, ' ')?;
        let has_ended = matches!(state, "completed" | "failed" | "canceled");
        Some((PeerImport { family: Family::Redis, name: name.into(), slots }, has_ended))
    }

    /// Returns the value of the AUX field in which a replica saves the move.
    pub(super) fn encode(&self) -> Vec<u8> {
        let family = match self.family {
            Family::Redis => "redis",
            Family::Valkey => "valkey",
        };
        [format!("{family}:{}:", self.slots.format_ranges(' ')).as_bytes(), &self.name].concat()
    }

    pub(super) fn decode(value: &[u8]) -> Option<PeerImport> {
        let mut parts = value.splitn(3, |&byte| byte == b':');
        let family = match parts.next()? {
            b"redis" => Family::Redis,
            b"valkey" => Family::Valkey,
            _ => return None,
        };
        let slots = SlotSet::parse(str::from_utf8(parts.next()?).ok()?, ' ')?;
        Some(PeerImport { family, name: parts.next()?.into(), slots })
    }

    /// Passes the command by which the family says that the move has ended to `send`.
    pub fn end_with(&self, has_succeeded: bool, send: impl FnOnce(&[Arg<'_>])) {
        let name = &self.name[..];
        match self.family {
            Family::Valkey => {
                let state = if has_succeeded { "SUCCESS" } else { "FAILED" };
                send(&cmd!["CLUSTER", "SYNCSLOTS", "FINISH", "STATE", state, "NAME", name]);
            }
            Family::Redis => {
                let state = if has_succeeded { "completed" } else { "failed" };
                let rest = format!(":import:{state}:{}", self.slots.format_ranges(' '));
                let task = [name, rest.as_bytes()].concat();
                send(&cmd!["CLUSTER", "SYNCSLOTS", "CONF", "ASM-TASK", &task[..]]);
            }
        }
    }
}
