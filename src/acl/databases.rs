//! The databases that a selector allows: Valkey's rules `alldbs`, `resetdbs` and `db=`.

use std::collections::BTreeSet;

use super::rule::RuleError;
use crate::resp::{Args, Categories, CommandSpec, Flags, Group, Parse};
use crate::slot::Database;

/// The commands that change the keys of every database, or show their names.
const ON_EVERY_DATABASE: &str = "flushall debug cluster|flushslot cluster|migrateslots \
    cluster|cancelslotmigrations cluster|migration slotmove|import copylease|ask hotkeys|get \
    skew|hotkeys skew|bigkeys skew|tags skew|history";

/// The databases in which a selector's other rules apply.
#[derive(Clone, PartialEq, Eq)]
pub enum AllowedDatabases {
    All,
    /// These numbers, which need not be below `cluster-databases`.
    Only(BTreeSet<i64>),
}

impl AllowedDatabases {
    /// Parses the numbers that follow `db=`.
    pub fn parse(list: &[u8]) -> Result<AllowedDatabases, RuleError> {
        let mut numbers = BTreeSet::new();
        for word in String::from_utf8_lossy(list).split(',') {
            let number: i64 = word.parse().map_err(|_| RuleError::Syntax)?;
            if !(0..=i32::MAX.into()).contains(&number) {
                return Err(RuleError::DatabaseOutOfRange);
            }
            numbers.insert(number);
        }
        Ok(AllowedDatabases::Only(numbers))
    }

    pub fn contains(&self, database: Database) -> bool {
        match self {
            AllowedDatabases::All => true,
            AllowedDatabases::Only(allowed) => allowed.contains(&(database.index() as i64)),
        }
    }

    /// Returns what ACL LOG names if a request, sent in the database `selected`, uses one that is not
    /// allowed. That is the number if the request gives it, and otherwise the command.
    pub fn denied_object<'a>(
        &self,
        command: &CommandSpec,
        args: Args<'a>,
        selected: Database,
    ) -> Option<&'a [u8]> {
        let AllowedDatabases::Only(allowed) = self else { return None };
        if ON_EVERY_DATABASE.split(' ').any(|name| name == command.name)
            || (uses_selected_database(command) && !self.contains(selected))
        {
            return Some(command.name.as_bytes());
        }
        // The handler refuses what is not a number.
        let is_denied =
            |at: &usize| args.integer(*at).is_ok_and(|number| !allowed.contains(&number));
        database_positions(command, args).into_iter().find(is_denied).map(|at| args.bytes(at))
    }

    /// Returns the rule that recreates these databases. All of them need none, and then ACL LIST
    /// gives lines that Redis reads too.
    pub fn rule(&self) -> Option<Vec<u8>> {
        let AllowedDatabases::Only(allowed) = self else { return None };
        if allowed.is_empty() {
            return Some(b"resetdbs".into());
        }
        let numbers: Vec<_> = allowed.iter().map(i64::to_string).collect();
        Some(format!("db={}", numbers.join(",")).into())
    }
}

/// Returns whether a command reads or changes the connection's database.
fn uses_selected_database(command: &CommandSpec) -> bool {
    if command.flags.contains(Flags::PUBSUB) || command.name == "swapdb" {
        return false;
    }
    let on_keys = Categories::KEYSPACE | Categories::READ | Categories::WRITE;
    // Functions belong to no database.
    !command.key_specs.is_empty()
        || (command.all_categories().intersects(on_keys) && command.group != Group::Scripting)
        || matches!(
            command.name,
            "cluster|getkeysinslot" | "cluster|countkeysinslot" | "clusterscan"
        )
}

/// Returns the positions of the arguments that are the numbers of this node's databases.
fn database_positions(command: &CommandSpec, args: Args<'_>) -> Vec<usize> {
    match command.name {
        "select" => vec![1],
        "move" => vec![2],
        "swapdb" => vec![1, 2],
        "copy" => (4..args.len()).filter(|&at| args.is(at - 1, "DB")).collect(),
        _ => Vec::new(),
    }
}
