//! Sets. A small one is a sorted array of integers (an intset) or a listpack, and a large one is a
//! hash table.

use std::convert::Infallible;

use either::Either;
use triomphe::Arc;

use super::entry::Entry;
use super::item::Item;
use super::listpack::Listpack;
use super::table::Table;
use crate::config::SetLimits;
use crate::util::number::parse_integer;

#[derive(Clone)]
pub enum Set {
    /// The members in ascending order. Redis calls this an intset.
    Integers(Box<[i64]>),
    /// The members in the order in which they were added.
    Packed(Listpack),
    Table(Arc<Table<Infallible>>),
}

impl Default for Set {
    fn default() -> Set {
        Set::Integers(Box::default())
    }
}

impl Set {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Set::Integers(numbers) => numbers.len(),
            Set::Packed(pack) => pack.len(),
            Set::Table(table) => table.len(),
        }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Set::Integers(numbers) => size_of_val(&**numbers),
            Set::Packed(pack) => pack.as_bytes().len(),
            Set::Table(table) => size_of_val(&**table) + table.memory_bytes(),
        }
    }

    pub fn contains(&self, member: &[u8]) -> bool {
        match self {
            Set::Integers(numbers) => find_in_intset(numbers, member).is_some(),
            Set::Packed(pack) => find_in_listpack(pack, member).is_some(),
            Set::Table(table) => table.get(member).is_some(),
        }
    }

    /// Adds a member, and returns whether it is new. The encoding changes if the member does not
    /// fit the current one.
    pub fn insert(&mut self, member: &[u8], limits: SetLimits) -> bool {
        if let Set::Table(table) = self {
            let Err(vacant) = table.find(member) else { return false };
            Arc::make_mut(table).insert(vacant, Entry::with_bytes(member, b"", None));
            return true;
        }
        if self.contains(member) {
            return false;
        }
        let len = self.len() + 1;
        let may_pack = len <= limits.listpack.max_entries
            && member.len() <= limits.listpack.max_value_bytes
            && self.heap_bytes() * 2 + member.len() < Listpack::MAX_BYTES;
        match (&mut *self, parse_integer(member)) {
            (Set::Integers(numbers), Some(number)) => {
                let max_len = limits.max_intset_entries.min(Listpack::MAX_BYTES / size_of::<i64>());
                if len > max_len {
                    return self.insert_into_table(member, limits);
                }
                let (before, after) =
                    numbers.split_at(numbers.partition_point(|&other| other < number));
                *numbers = [before, &[number], after].concat().into();
            }
            (Set::Packed(pack), _) if may_pack => pack.push(&[Item::Bytes(member)]),
            _ if may_pack => {
                *self = Set::Packed(self.iter().chain([Item::Bytes(member)]).collect())
            }
            _ => return self.insert_into_table(member, limits),
        }
        true
    }

    /// Removes a member, and returns whether it existed.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self {
            Set::Integers(numbers) => {
                let Some(index) = find_in_intset(numbers, member) else { return false };
                *numbers = [&numbers[..index], &numbers[index + 1..]].concat().into();
            }
            Set::Packed(pack) => {
                let Some(index) = find_in_listpack(pack, member) else { return false };
                pack.splice(index..index + 1, &[]);
            }
            Set::Table(table) => {
                let Ok(found) = table.find(member) else { return false };
                Arc::make_mut(table).remove(found);
            }
        }
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = Item<'_>> {
        match self {
            Set::Integers(numbers) => {
                Either::Left(Either::Left(numbers.iter().copied().map(Item::Int)))
            }
            Set::Packed(pack) => Either::Left(Either::Right(pack.iter())),
            Set::Table(table) => Either::Right(table.iter().map(|entry| Item::Bytes(entry.key()))),
        }
    }

    /// Runs one step of SSCAN, as [`Table::scan`] does. A small set is visited whole.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Item<'a>),
    ) -> Option<u64> {
        if let Set::Table(table) = self {
            return table.scan(cursor, count, |entry| visit(Item::Bytes(entry.key())));
        }
        self.iter().for_each(visit);
        None
    }

    pub fn random(&self) -> Option<Item<'_>> {
        match self {
            Set::Integers(numbers) => fastrand::choice(numbers).copied().map(Item::Int),
            Set::Packed(pack) => pack.get(fastrand::choice(0..pack.len())?),
            Set::Table(table) => table.random().map(|entry| Item::Bytes(entry.key())),
        }
    }

    /// Converts the set to a hash table, and then adds `member`.
    fn insert_into_table(&mut self, member: &[u8], limits: SetLimits) -> bool {
        let entries = self.iter().map(|member| Entry::with_bytes(&member.bytes(), b"", None));
        *self = Set::Table(Arc::new(entries.collect()));
        self.insert(member, limits)
    }
}

fn find_in_intset(numbers: &[i64], member: &[u8]) -> Option<usize> {
    numbers.binary_search(&parse_integer(member)?).ok()
}

fn find_in_listpack(pack: &Listpack, member: &[u8]) -> Option<usize> {
    pack.find(member, 1).map(|(index, _)| index)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::config::Settings;

    #[test]
    fn a_set_acts_as_its_model_and_its_clones_stay_frozen() {
        for seed in 0..18 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut set = Set::default();
            let mut model = BTreeSet::new();
            let mut views = Vec::new();
            let members = [9, 150, 1500][seed as usize % 3];
            for step in 0..3 * members {
                let prefix =
                    if seed % 2 == 0 && step > members / 9 && random.bool() { "m" } else { "" };
                let member = format!("{prefix}{}", random.i32(-9..members)).into_bytes();
                assert_eq!(set.contains(&member), model.contains(&member), "seed {seed}");
                if random.u8(..4) == 0 {
                    assert_eq!(set.remove(&member), model.remove(&member), "seed {seed}");
                } else {
                    assert_eq!(
                        set.insert(&member, Settings::default().set_limits()),
                        model.insert(member),
                        "seed {seed}"
                    );
                }
                if step % (members / 3) == 0 {
                    views.push((set.clone(), model.clone()));
                }
            }
            for (view, model) in views {
                let listed: BTreeSet<_> =
                    view.iter().map(|member| member.bytes().to_vec()).collect();
                assert!(listed == model && view.len() == model.len(), "seed {seed}");
                assert!(
                    view.random().is_none_or(|member| model.contains(&*member.bytes())),
                    "seed {seed}"
                );
            }
        }
    }
}
