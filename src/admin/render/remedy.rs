//! What to do about a cause of skew, as words and as a command to paste into a shell.

use crate::admin::access::Access;
use crate::admin::shell::shell_word;
use crate::admin::skew::Finding;
use crate::skew::Row;
use crate::skew::diagnosis::Cause;
use crate::slot::Database;

/// The advice for one finding, with the command that applies it if there is one.
pub struct Remedy {
    pub advice: &'static str,
    pub command: Option<String>,
}

impl Remedy {
    /// Returns the remedy for a finding. `addr` is the node that the user named.
    pub fn of(finding: &Finding, addr: &str, access: &Access) -> Remedy {
        let rebalance = || {
            let addr = shell_word(addr);
            let by = finding.dimension.name();
            Some(format!("evenkeel rebalance {addr} --by {by}{}", access.shell_options()))
        };
        let row = finding.row.as_ref();
        let (advice, command) = match (finding.cause, row.and_then(|it| it.type_name.as_deref())) {
            (Cause::UnevenSlots, _) if row.is_some() => (
                "spread that slot's keys over more slots. SKEW BIGKEYS, HOTKEYS and TAGS on that node \
                 show them, also below the thresholds",
                None,
            ),
            (Cause::UnevenSlots, _) => ("move slots by their weight", rebalance()),
            (Cause::BigKey, Some("string")) => (
                "split it into several keys, compress it, or keep it in a store for large objects",
                None,
            ),
            (Cause::BigKey, Some("list" | "stream")) => {
                ("trim it, or split it into several keys by time or by consumer", None)
            }
            (Cause::BigKey, _) => (
                "split it into several keys, by a hash of the field or member. Add --follow if it is \
                 being written",
                row.map(|row| split(addr, access, row, finding.parts)),
            ),
            (Cause::HeavyTag, _) => (
                "drop the tag, or refine it so that its keys spread over several slots. The price is \
                 that commands, transactions and scripts can no longer span those keys",
                None,
            ),
            (Cause::HotReads, _) if row.is_some_and(|row| row.database != Database::ZERO) => (
                "cache it in the client (CLIENT TRACKING ON). If it expires, refill it with GETLEASE \
                 and SETLEASE. Only the keys of database 0 have copies",
                None,
            ),
            (Cause::HotReads, _) => (
                "cache it in the client (CLIENT TRACKING ON), or spread its reads over copies. If it \
                 expires, refill it with GETLEASE and SETLEASE. This names a copy on each primary",
                row.and_then(|row| copies(finding, access, row)),
            ),
            (Cause::HotWrites, _) => (
                "copies and caches would not last. Move other slots away, until it has a node of its \
                 own if need be",
                rebalance(),
            ),
        };
        Remedy { advice, command }
    }

    pub fn in_one_line(&self) -> String {
        match &self.command {
            Some(command) => format!("{}: {command}", self.advice),
            None => format!("{}.", self.advice),
        }
    }
}

/// Returns the command that splits a big key.
fn split(addr: &str, access: &Access, row: &Row, parts: u64) -> String {
    let (flag, key) = key_argument(&row.name);
    let mut options = format!("--parts {parts}");
    if row.database != Database::ZERO {
        options += &format!(" --db {}", row.database);
    }
    format!("evenkeel split {}{flag} {key} {options}{}", shell_word(addr), access.shell_options())
}

/// Returns the command that lists a hot key's copies.
fn copies(finding: &Finding, access: &Access, row: &Row) -> Option<String> {
    let owner = finding.node.contact.or(finding.node.address)?;
    let (flag, key) = key_argument(&row.name);
    Some(format!(
        "redis-cli -c -h {} -p {}{}{flag} SKEW COPIES {key}",
        owner.ip(),
        owner.port(),
        access.shell_options()
    ))
}

/// Returns the flag that a key needs, if any, and the key as a shell word. No argument can hold a
/// NUL, and shells differ over escapes, so an awkward key is written in Redis's quoting for the
/// program to undo.
fn key_argument(key: &[u8]) -> (&'static str, String) {
    let is_plain = |byte: &u8| matches!(byte, b' '..=b'~') && !br#"'"\"#.contains(byte);
    if key.iter().all(is_plain) && !key.starts_with(b"-") {
        return ("", shell_word(&String::from_utf8_lossy(key)));
    }
    let spell = |byte: &u8| {
        if is_plain(byte) { char::from(*byte).to_string() } else { format!("\\x{byte:02x}") }
    };
    (" --quoted-input", format!("'\"{}\"'", key.iter().map(spell).collect::<String>()))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn any_key_comes_through_a_shell_unchanged() {
        let awkward = ["", "-x", "a b", "{a,b}", "$(exit 1)`exit 1`", "'; exit 1 #", "~", "a\n"];
        let bytes = (0..=255).flat_map(|byte| [vec![byte], vec![b'a', byte, b'b']]);
        let keys: Vec<Vec<u8>> = awkward.into_iter().map(Vec::from).chain(bytes).collect();
        let words: Vec<_> = keys.iter().map(|key| key_argument(key).1).collect();
        let script = format!("printf '%s\\n' {}", words.join(" "));
        assert!(script.bytes().all(|byte| matches!(byte, b' '..=b'~')));

        let printed = Command::new("sh").args(["-c", &script]).output().unwrap().stdout;
        let lines: Vec<_> = str::from_utf8(&printed).unwrap().lines().map(str::as_bytes).collect();
        assert_eq!(lines.len(), keys.len());
        for (key, line) in keys.iter().zip(lines) {
            match key_argument(key).0 {
                "" => assert_eq!(line, key),
                _ => assert_eq!(crate::util::quoting::split(line).ok().unwrap(), [&key[..]]),
            }
        }
    }
}
