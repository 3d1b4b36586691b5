//! Judges by its ACL rules whether a default user that needs no password can get at any key.

use crate::admin::Result;
use crate::admin::connection::Connection;
use crate::net::RespValue;

/// The commands that give a client every key, whatever its key patterns are.
const BACK_DOORS: [&str; 3] = ["acl|setuser", "sync", "psync"];

/// Returns whether the default user can get at a key without a password. A node that does not show
/// its rules counts as open.
pub async fn is_open(connection: &mut Connection) -> Result<bool> {
    let user = connection.try_call(&["ACL", "GETUSER", "default"]).await?;
    let table = connection.try_call(&["COMMAND"]).await?;
    if user.error().is_some() || table.error().is_some() {
        return Ok(true);
    }
    let flags = texts(user.get("flags"));
    if !["on", "nopass"].iter().all(|flag| flags.iter().any(|it| it == flag)) {
        return Ok(false);
    }
    let mut commands = Vec::new();
    for entry in table.items() {
        let subcommands = entry.items().get(SUBCOMMANDS).map(RespValue::items).unwrap_or_default();
        commands.extend(subcommands.iter().chain([entry]).filter_map(Command::parse));
    }
    let gives_keys = |selector: &RespValue| {
        let has_patterns = !selector.get("keys").text().is_empty();
        let rules = selector.get("commands").text();
        let mut allowed = commands.iter().filter(|command| command.is_allowed_by(&rules));
        allowed.any(|it| (has_patterns && it.has_keys) || BACK_DOORS.contains(&&*it.name))
    };
    Ok(gives_keys(&user) || user.get("selectors").items().iter().any(gives_keys))
}

/// The positions of three fields in an entry of COMMAND.
const CATEGORIES: usize = 6;
const KEY_SPECS: usize = 8;
const SUBCOMMANDS: usize = 9;

/// An entry of COMMAND.
struct Command {
    name: String,
    /// The command's ACL categories, each with its `@`.
    categories: Vec<String>,
    has_keys: bool,
}

impl Command {
    fn parse(entry: &RespValue) -> Option<Command> {
        let items = entry.items();
        let categories = texts(items.get(CATEGORIES)?);
        // A shard channel is listed as if it were a key.
        let is_pubsub = categories.iter().any(|it| it == "@pubsub");
        let has_keys = !items.get(KEY_SPECS)?.items().is_empty() && !is_pubsub;
        Some(Command { name: items[0].text(), categories, has_keys })
    }

    /// Returns whether ACL rules allow the command. The last rule that covers it decides.
    fn is_allowed_by(&self, rules: &str) -> bool {
        let covers = |rule: &&str| {
            let subject = rule.trim_start_matches(['+', '-']);
            subject == "@all"
                || subject == self.name
                || self.categories.iter().any(|it| it == subject)
                || self.name.split_once('|').is_some_and(|(parent, _)| parent == subject)
                // As in `+get|name`, which allows one first argument.
                || subject.split_once('|').is_some_and(|(command, _)| command == self.name)
        };
        rules.split(' ').rfind(covers).is_some_and(|rule| rule.starts_with('+'))
    }
}

fn texts(list: &RespValue) -> Vec<String> {
    list.items().iter().map(RespValue::text).collect()
}
