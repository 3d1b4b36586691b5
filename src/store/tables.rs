//! The key tables of one slot, one for each database.

use std::sync::LazyLock;

use either::Either::{Left, Right};

use crate::slot::Database;
use crate::value::KeyTable;

/// The table of a database that has no keys in a slot.
static EMPTY: LazyLock<KeyTable> = LazyLock::new(KeyTable::default);

/// All keys of a slot. A clone is a frozen view of them.
///
/// A database other than 0 has a table only while it has keys in the slot. So one that nobody uses
/// costs nothing.
#[derive(Clone)]
pub struct SlotTables(Tables);

/// The two forms of a slot's tables. Together they take no more room than one table, so that a slot
/// and its lock fit in a cache line.
#[derive(Clone)]
enum Tables {
    OnlyZero(KeyTable),
    /// The tables in order. The first is that of database 0, even if it is empty.
    Several(Vec<(Database, KeyTable)>),
}

impl Default for SlotTables {
    fn default() -> SlotTables {
        SlotTables(Tables::OnlyZero(KeyTable::default()))
    }
}

impl SlotTables {
    #[inline]
    pub fn get(&self, database: Database) -> &KeyTable {
        match &self.0 {
            Tables::OnlyZero(table) if database == Database::ZERO => table,
            Tables::OnlyZero(_) => &EMPTY,
            Tables::Several(tables) => {
                position(tables, database).map_or(&EMPTY, |at| &tables[at].1)
            }
        }
    }

    /// Returns a database's table, and adds it if need be.
    #[inline]
    pub fn get_mut(&mut self, database: Database) -> &mut KeyTable {
        if database != Database::ZERO {
            self.add_if_missing(database);
        }
        match &mut self.0 {
            Tables::OnlyZero(table) => table,
            Tables::Several(tables) => {
                let at = position(tables, database).expect("it has been added");
                &mut tables[at].1
            }
        }
    }

    /// Takes a database's table out, which leaves that database without keys.
    pub fn take(&mut self, database: Database) -> KeyTable {
        let table = std::mem::take(self.get_mut(database));
        self.drop_if_empty(database);
        table
    }

    /// Drops a database's table if it has no keys. Database 0 always keeps its own.
    #[inline]
    pub fn drop_if_empty(&mut self, database: Database) {
        if let Tables::Several(tables) = &mut self.0
            && let Ok(at @ 1..) = position(tables, database)
            && tables[at].1.is_empty()
        {
            tables.remove(at);
            if tables.len() == 1 {
                self.0 = Tables::OnlyZero(tables.remove(0).1);
            }
        }
    }

    /// Returns the databases that have keys, in order, with their tables.
    pub fn iter(&self) -> impl Iterator<Item = (Database, &KeyTable)> {
        let all = match &self.0 {
            Tables::OnlyZero(table) => Left([(Database::ZERO, table)].into_iter()),
            Tables::Several(tables) => Right(tables.iter().map(|(database, it)| (*database, it))),
        };
        all.filter(|(_, table)| !table.is_empty())
    }

    /// Does the same as `iter`, and gives up the tables.
    pub fn into_tables(self) -> impl Iterator<Item = (Database, KeyTable)> {
        let all = match self.0 {
            Tables::OnlyZero(table) => vec![(Database::ZERO, table)],
            Tables::Several(tables) => tables,
        };
        all.into_iter().filter(|(_, table)| !table.is_empty())
    }

    /// Returns the first database from `from` on that has keys.
    pub fn first_database_from(&self, from: Database) -> Option<Database> {
        self.iter().map(|(database, _)| database).find(|&database| database >= from)
    }

    /// Returns the first database after `database` that has keys.
    pub fn next_database(&self, database: Database) -> Option<Database> {
        self.iter().map(|(other, _)| other).find(|&other| other > database)
    }

    /// Returns whether there are keys outside database 0.
    pub fn has_other_databases(&self) -> bool {
        self.next_database(Database::ZERO).is_some()
    }

    /// Returns the number of keys in all databases.
    pub fn len(&self) -> usize {
        self.iter().map(|(_, table)| table.len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    /// Returns the memory of the keys and their tables. It is 0 if there are no keys.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        match &self.0 {
            Tables::OnlyZero(table) if table.is_empty() => 0,
            Tables::OnlyZero(table) => table.memory_bytes(),
            Tables::Several(tables) => {
                let of_keys: usize = self.iter().map(|(_, table)| table.memory_bytes()).sum();
                of_keys + size_of_val(&tables[..])
            }
        }
    }

    #[inline(never)]
    fn add_if_missing(&mut self, database: Database) {
        if let Tables::OnlyZero(zero) = &mut self.0 {
            self.0 =
                Tables::Several(vec![(Database::ZERO, std::mem::replace(zero, EMPTY.clone()))]);
        }
        if let Tables::Several(tables) = &mut self.0
            && let Err(at) = position(tables, database)
        {
            tables.reserve_exact(1);
            tables.insert(at, (database, KeyTable::default()));
        }
    }
}

#[inline(never)]
fn position(tables: &[(Database, KeyTable)], database: Database) -> Result<usize, usize> {
    tables.binary_search_by_key(&database, |(other, _)| *other)
}
