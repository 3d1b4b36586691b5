//! A map from the keys of one slot, in any database, to what the slot keeps about them.

use std::collections::{BTreeMap, HashMap};

use crate::slot::Database;

/// A map by database and key name, which is looked up without allocating.
pub(super) struct KeyMap<T>(BTreeMap<Database, HashMap<Box<[u8]>, T>>);

impl<T> Default for KeyMap<T> {
    fn default() -> KeyMap<T> {
        KeyMap(BTreeMap::new())
    }
}

impl<T> KeyMap<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, database: Database, key: &[u8]) -> Option<&T> {
        self.0.get(&database)?.get(key)
    }

    pub fn get_mut(&mut self, database: Database, key: &[u8]) -> Option<&mut T> {
        self.0.get_mut(&database)?.get_mut(key)
    }

    /// Returns a key's value, and first adds the default if it has none.
    pub fn get_or_default(&mut self, database: Database, key: &[u8]) -> &mut T
    where
        T: Default,
    {
        self.0.entry(database).or_default().entry(key.into()).or_default()
    }

    pub fn insert(&mut self, database: Database, key: &[u8], value: T) {
        self.0.entry(database).or_default().insert(key.into(), value);
    }

    pub fn remove(&mut self, database: Database, key: &[u8]) {
        let Some(keys) = self.0.get_mut(&database) else { return };
        keys.remove(key);
        if keys.is_empty() {
            self.0.remove(&database);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Database, &[u8], &T)> {
        self.0.iter().flat_map(|(&database, keys)| {
            keys.iter().map(move |(key, value)| (database, &**key, value))
        })
    }

    /// Returns the keys of one database.
    pub fn keys(&self, database: Database) -> impl Iterator<Item = &[u8]> {
        self.0.get(&database).into_iter().flat_map(HashMap::keys).map(|key| &**key)
    }

    pub fn into_items(self) -> impl Iterator<Item = (Database, Box<[u8]>, T)> {
        self.0.into_iter().flat_map(|(database, keys)| {
            keys.into_iter().map(move |(key, value)| (database, key, value))
        })
    }
}
