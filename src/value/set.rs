//! Sets: a sorted array of integers or a listpack while small, then a table.

use std::convert::Infallible;

use either::Either;
use triomphe::Arc;

use super::entry::Entry;
use super::item::Item;
use super::listpack::Listpack;
use super::table::Table;
use crate::config::Settings;
use crate::util::number::parse_integer;

#[derive(Clone)]
pub enum Set {
    Integers(Box<[i64]>),
    /// In the order in which the members were added.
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
            Set::Integers(numbers) => search(numbers, member).is_some(),
            Set::Packed(pack) => find(pack, member).is_some(),
            Set::Table(table) => table.get(member).is_some(),
        }
    }

    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8], settings: &Settings) -> bool {
        if let Set::Table(table) = self {
            let Err(vacant) = table.find(member) else { return false };
            Arc::make_mut(table).insert(vacant, Entry::with_bytes(member, b"", None));
            return true;
        }
        if self.contains(member) {
            return false;
        }
        let len = self.len() + 1;
        let may_pack = len <= settings.set_max_listpack_entries
            && member.len() <= settings.set_max_listpack_value
            && self.heap_bytes() * 2 + member.len() < Listpack::MAX_BYTES;
        match (&mut *self, parse_integer(member)) {
            (Set::Integers(numbers), Some(number)) => {
                if len > settings.set_max_intset_entries.min(Listpack::MAX_BYTES / size_of::<i64>())
                {
                    return self.insert_into_table(member, settings);
                }
                let (before, after) =
                    numbers.split_at(numbers.partition_point(|&other| other < number));
                *numbers = [before, &[number], after].concat().into();
            }
            (Set::Packed(pack), _) if may_pack => pack.push(&[Item::Bytes(member)]),
            _ if may_pack => {
                *self = Set::Packed(self.iter().chain([Item::Bytes(member)]).collect())
            }
            _ => return self.insert_into_table(member, settings),
        }
        true
    }

    /// Returns whether it was a member.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self {
            Set::Integers(numbers) => search(numbers, member)
                .map(|index| *numbers = [&numbers[..index], &numbers[index + 1..]].concat().into())
                .is_some(),
            Set::Packed(pack) => {
                find(pack, member).map(|index| pack.splice(index..index + 1, &[])).is_some()
            }
            Set::Table(table) => {
                table.find(member).map(|found| Arc::make_mut(table).remove(found)).is_ok()
            }
        }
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

    /// As [`Table::scan`]; a small set is visited whole.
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

    fn insert_into_table(&mut self, member: &[u8], settings: &Settings) -> bool {
        let entries = self.iter().map(|member| Entry::with_bytes(&member.bytes(), b"", None));
        *self = Set::Table(Arc::new(entries.collect()));
        self.insert(member, settings)
    }
}

fn search(numbers: &[i64], member: &[u8]) -> Option<usize> {
    numbers.binary_search(&parse_integer(member)?).ok()
}

fn find(pack: &Listpack, member: &[u8]) -> Option<usize> {
    pack.find(member, 1).map(|(index, _)| index)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_set_acts_as_its_model_and_its_clones_stay_frozen() {
        for seed in 0..18 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut set, mut model, mut views) = (Set::default(), BTreeSet::new(), Vec::new());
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
                        set.insert(&member, &Settings::default()),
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
