//! Hashes. A small one is a listpack of names and values, and a large one is a hash table.

use std::convert::Infallible;

use either::Either;
use triomphe::Arc;

use super::entry::{Entry, Payload};
use super::item::Item;
use super::listpack::Listpack;
use super::table::Table;
use crate::config::ListpackLimits;

#[derive(Clone)]
pub enum Hash {
    /// Names and values in turn, in the order in which the fields were added.
    Packed(Listpack),
    Table(Arc<Table<Infallible>>),
}

/// A field's name and value.
pub type Field<'a> = (Item<'a>, Item<'a>);

impl Default for Hash {
    fn default() -> Hash {
        Hash::Packed(Listpack::default())
    }
}

impl Hash {
    /// Uses a listpack from a snapshot or a payload as it is. Returns `None` if it is not a valid
    /// hash or exceeds the limits.
    pub fn from_listpack(pack: Listpack, limits: ListpackLimits) -> Option<Hash> {
        let is_valid = pack.len().is_multiple_of(2)
            && pack.len() / 2 <= limits.max_entries
            && pack.iter().all(|item| item.bytes().len() <= limits.max_value_bytes)
            && pack.is_surely_distinct(2);
        is_valid.then_some(Hash::Packed(pack))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Hash::Packed(pack) => pack.len() / 2,
            Hash::Table(table) => table.len(),
        }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Hash::Packed(pack) => pack.as_bytes().len(),
            Hash::Table(table) => size_of_val(&**table) + table.memory_bytes(),
        }
    }

    pub fn get(&self, name: &[u8]) -> Option<Item<'_>> {
        match self {
            Hash::Packed(pack) => find(pack, name).map(|(_, value)| value),
            Hash::Table(table) => table.get(name).map(|entry| field(entry).1),
        }
    }

    /// Sets a field, and returns whether it is new. A listpack becomes a table if it would exceed
    /// the limits.
    pub fn set(&mut self, name: &[u8], value: &[u8], limits: ListpackLimits) -> bool {
        if let Hash::Packed(pack) = self {
            let index = find(pack, name).map(|(index, _)| index);
            let new_len = pack.len() / 2 + usize::from(index.is_none());
            let fits = name.len().max(value.len()) <= limits.max_value_bytes
                && new_len <= limits.max_entries
                && pack.as_bytes().len() + name.len() + value.len() < Listpack::MAX_BYTES;
            match index {
                Some(index) if fits => pack.splice(index + 1..index + 2, &[Item::Bytes(value)]),
                None if fits => pack.push(&[Item::Bytes(name), Item::Bytes(value)]),
                _ => {
                    let entry = |(name, value): Field| {
                        Entry::with_bytes(&name.bytes(), &value.bytes(), None)
                    };
                    *self = Hash::Table(Arc::new(pack.iter().pairs().map(entry).collect()));
                    return self.set(name, value, limits);
                }
            }
            return index.is_none();
        }
        let Hash::Table(table) = self else { unreachable!("handled above") };
        let table = Arc::make_mut(table);
        let lookup = table.find(name);
        match lookup {
            Ok(found) => table.update(found, |entry| match entry.unshared_bytes() {
                Some(old) if old.len() == value.len() => old.copy_from_slice(value),
                _ => *entry = Entry::with_bytes(name, value, None),
            }),
            Err(vacant) => table.insert(vacant, Entry::with_bytes(name, value, None)),
        }
        lookup.is_err()
    }

    /// Removes a field, and returns whether it existed.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match self {
            Hash::Packed(pack) => {
                let Some((index, _)) = find(pack, name) else { return false };
                pack.splice(index..index + 2, &[]);
            }
            Hash::Table(table) => {
                let Ok(found) = table.find(name) else { return false };
                Arc::make_mut(table).remove(found);
            }
        }
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        match self {
            Hash::Packed(pack) => Either::Left(pack.iter().pairs()),
            Hash::Table(table) => Either::Right(table.iter().map(field)),
        }
    }

    /// Runs one step of HSCAN, as [`Table::scan`] does. A listpack is visited whole.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Field<'a>),
    ) -> Option<u64> {
        match self {
            Hash::Packed(_) => {
                self.iter().for_each(visit);
                None
            }
            Hash::Table(table) => table.scan(cursor, count, |entry| visit(field(entry))),
        }
    }

    pub fn random(&self) -> Option<Field<'_>> {
        match self {
            Hash::Packed(_) => self.iter().nth(fastrand::choice(0..self.len())?),
            Hash::Table(table) => table.random().map(field),
        }
    }
}

/// Returns the index of a field's name in the listpack, and the field's value.
#[inline]
fn find<'a>(pack: &'a Listpack, name: &[u8]) -> Option<(usize, Item<'a>)> {
    let (index, mut rest) = pack.find(name, 2)?;
    Some((index, rest.next()?))
}

fn field(entry: &Entry<Infallible>) -> Field<'_> {
    let value = match entry.payload() {
        Payload::Bytes(value) => value,
        Payload::Object(never) => match *never {},
    };
    (Item::Bytes(entry.key()), Item::Bytes(value))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::config::Settings;

    #[test]
    fn a_hash_acts_as_a_map_and_its_clones_stay_frozen() {
        for seed in 0..12 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut hash = Hash::default();
            let mut model = BTreeMap::new();
            let mut views = Vec::new();
            let names = [9, 300, 2000][seed as usize % 3];
            for step in 0..3 * names {
                let name = format!("{}{}", ["", "f"][random.usize(..2)], random.i32(-9..names))
                    .into_bytes();
                let value = step.to_string().repeat(random.usize(..4)).into_bytes();
                assert_eq!(
                    hash.get(&name).map(|item| item.bytes().to_vec()).as_ref(),
                    model.get(&name)
                );
                if random.u8(..4) == 0 {
                    assert_eq!(hash.remove(&name), model.remove(&name).is_some(), "seed {seed}");
                } else {
                    assert_eq!(
                        hash.set(&name, &value, Settings::default().hash_limits()),
                        model.insert(name, value).is_none()
                    );
                }
                if step % (names / 3) == 0 {
                    views.push((hash.clone(), model.clone()));
                }
            }
            for (view, model) in views {
                let listed: BTreeMap<_, _> =
                    view.iter().map(|(a, b)| (a.bytes().to_vec(), b.bytes().to_vec())).collect();
                assert!(listed == model && view.len() == model.len(), "seed {seed}");
            }
        }
    }
}
