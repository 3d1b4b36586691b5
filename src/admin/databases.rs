//! Which databases a node has keys in, and how many keys its slots have in all of them.

use super::connection::Connection;
use super::{Result, fail};
use crate::net::RespValue;
use crate::slot::{Slot, SlotSet};

/// What INFO says of a database that has keys.
pub struct DatabaseInfo {
    pub number: u64,
    pub keys: u64,
    /// The number of keys that have a deadline.
    pub expiring: u64,
}

/// Returns the databases that INFO's section Keyspace lists.
pub fn databases_in(info: &str) -> impl Iterator<Item = DatabaseInfo> {
    info.lines().filter_map(|line| {
        let (number, counts) = line.strip_prefix("db")?.split_once(':')?;
        let count = |name| counts.split(',').find_map(|it| it.strip_prefix(name)?.parse().ok());
        Some(DatabaseInfo {
            number: number.parse().ok()?,
            keys: count("keys=")?,
            expiring: count("expires=")?,
        })
    })
}

impl Connection {
    /// Returns 0, and then the numbers of the other databases that have keys.
    pub async fn databases(&mut self) -> Result<Vec<u64>> {
        let info = self.call(&["INFO", "keyspace"]).await?.text();
        let others = databases_in(&info).map(|it| it.number).filter(|&number| number != 0);
        let all: Vec<_> = [0].into_iter().chain(others).collect();
        if all.len() > 1 {
            // Evenkeel lists the keys of a migrating slot only for a client that has sent SELECT.
            self.call(&["SELECT", &self.database.to_string()]).await?;
        }
        Ok(all)
    }

    /// Selects a database, unless it is selected already. So a user who has only database 0 needs
    /// no right to SELECT.
    pub async fn select(&mut self, database: u64) -> Result {
        if database != self.database {
            self.call(&["SELECT", &database.to_string()]).await?;
            self.database = database;
        }
        Ok(())
    }

    /// Returns the number of keys in each of the slots, in all databases together.
    pub async fn count_keys(&mut self, slots: &SlotSet) -> Result<Vec<(Slot, u64)>> {
        let mut totals: Vec<_> = slots.iter().map(|slot| (slot, 0)).collect();
        for database in self.databases().await? {
            let counts = self.count_keys_in(database, slots).await?;
            for ((_, total), count) in totals.iter_mut().zip(counts) {
                *total += count;
            }
        }
        Ok(totals)
    }

    /// Returns the number of keys that one database has in each of the slots.
    pub async fn count_keys_in(&mut self, database: u64, slots: &SlotSet) -> Result<Vec<u64>> {
        let selected = self.database;
        self.select(database).await?;
        let counts = self.for_slots("COUNTKEYSINSLOT", slots, &[]).await?;
        self.select(selected).await?;
        let counts: Option<Vec<_>> = counts.iter().map(RespValue::number).collect();
        let Some(counts) = counts else { fail!("cannot read the key counts of {}", self.address) };
        Ok(counts)
    }
}
