//! Hashes. A small one is a listpack of names and values, and a large one is a hash table.
//!
//! A field may have a deadline. Nothing here reads a clock, so a hash keeps its expired fields until
//! they are removed, and its methods count them like any other. Readers use [`Hash::live_at`].

mod packed;
mod table;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use either::Either;
use triomphe::Arc;

use self::table::FieldEntry;
pub use self::table::FieldTable;
use super::item::Item;
use super::listpack::Listpack;
use crate::config::ListpackLimits;
use crate::util::time::UnixMillis;

#[derive(Clone)]
pub enum Hash {
    /// Names and values in turn, and then any deadlines. `packed.rs` has the layout.
    Packed(Listpack),
    Table(Arc<FieldTable>),
}

/// A field's name and value.
pub type Field<'a> = (Item<'a>, Item<'a>);

impl Default for Hash {
    fn default() -> Hash {
        Hash::Packed(Listpack::default())
    }
}

impl Hash {
    /// The latest deadline that a field can have, in the year 4199. Redis takes no later one.
    pub const MAX_DEADLINE: UnixMillis = UnixMillis((1 << 46) - 1);

    /// Uses a listpack of names and values from a snapshot or a payload as it is. Returns `None` if
    /// it is not a valid hash or exceeds the limits.
    pub fn from_listpack(pack: Listpack, limits: ListpackLimits) -> Option<Hash> {
        let is_valid = pack.len().is_multiple_of(2)
            && pack.len() / 2 <= limits.max_entries
            && pack.iter().all(|item| item.bytes().len() <= limits.max_value_bytes)
            && pack.is_surely_distinct(2);
        is_valid.then_some(Hash::Packed(pack))
    }

    /// Makes a listpack of the entries. Returns `None` if it would exceed the limits, or a name may
    /// be repeated.
    pub(super) fn pack_entries(entries: &[FieldEntry], limits: ListpackLimits) -> Option<Hash> {
        if entries.len() > limits.max_entries {
            return None;
        }
        let fields = entries.iter().map(|entry| (table::field(entry), entry.deadline()));
        packed::try_build(fields.collect(), limits).map(Hash::Packed)
    }

    /// Returns the nearest deadline that a field can have. Zero is none, since Redis's formats use
    /// it for a field without a deadline.
    pub fn clamp_deadline(deadline: UnixMillis) -> UnixMillis {
        deadline.clamp(UnixMillis(1), Hash::MAX_DEADLINE)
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
            Hash::Table(table) => table.memory_bytes(),
        }
    }

    pub fn get(&self, name: &[u8]) -> Option<Item<'_>> {
        match self {
            Hash::Packed(pack) => packed::find(pack, name).map(|(_, value)| value),
            Hash::Table(table) => table.get(name).map(|(value, _)| value),
        }
    }

    /// Returns a field's value and its deadline.
    pub fn get_with_deadline(&self, name: &[u8]) -> Option<(Item<'_>, Option<UnixMillis>)> {
        match self {
            Hash::Packed(pack) => {
                let (number, value) = packed::find(pack, name)?;
                Some((value, packed::deadlines(pack).nth(number)))
            }
            Hash::Table(table) => table.get(name),
        }
    }

    /// Returns a field's deadline, or `None` if it has none or is missing.
    pub fn deadline(&self, name: &[u8]) -> Option<UnixMillis> {
        if !self.has_deadlines() {
            return None;
        }
        self.get_with_deadline(name)?.1
    }

    /// Sets a field and removes its deadline. Returns whether the field is new.
    #[inline]
    pub fn set(&mut self, name: &[u8], value: &[u8], limits: ListpackLimits) -> bool {
        self.set_with_deadline(name, value, None, limits)
    }

    /// Sets a field and its deadline, and returns whether the field is new.
    pub fn set_with_deadline(
        &mut self,
        name: &[u8],
        value: &[u8],
        deadline: Option<UnixMillis>,
        limits: ListpackLimits,
    ) -> bool {
        if let Hash::Table(table) = self {
            return Arc::make_mut(table).set(name, value, |_| deadline);
        }
        let is_new = self.set_keeping_deadline(name, value, limits);
        if deadline.is_some() || self.has_deadlines() {
            self.set_deadline(name, deadline);
        }
        is_new
    }

    /// Sets a field's value alone, and returns whether the field is new. A listpack becomes a table
    /// if it would exceed the limits.
    pub fn set_keeping_deadline(
        &mut self,
        name: &[u8],
        value: &[u8],
        limits: ListpackLimits,
    ) -> bool {
        if let Hash::Packed(pack) = self
            && let Some(is_new) = packed::try_set(pack, name, value, limits)
        {
            return is_new;
        }
        self.table_mut().set(name, value, |old| old)
    }

    /// Sets or removes a field's deadline. It does nothing if the field is missing.
    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<UnixMillis>) {
        if let Hash::Packed(pack) = self
            && packed::try_set_deadline(pack, name, deadline)
        {
            return;
        }
        self.table_mut().set_deadline(name, deadline);
    }

    /// Removes a field, and returns whether it existed.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match self {
            Hash::Packed(pack) => {
                let Some((number, _)) = packed::find(pack, name) else { return false };
                packed::remove(pack, number..number + 1);
            }
            Hash::Table(table) => {
                let Ok(found) = table.entries.find(name) else { return false };
                Arc::make_mut(table).remove(found);
            }
        }
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        match self {
            Hash::Packed(pack) => Either::Left(pack.iter().pairs()),
            Hash::Table(table) => Either::Right(table.iter().map(|(field, _)| field)),
        }
    }

    pub fn iter_with_deadlines(&self) -> impl Iterator<Item = (Field<'_>, Option<UnixMillis>)> {
        match self {
            Hash::Packed(pack) => {
                let mut deadlines = packed::deadlines(pack);
                Either::Left(pack.iter().pairs().map(move |field| (field, deadlines.next())))
            }
            Hash::Table(table) => Either::Right(table.iter()),
        }
    }

    /// Returns the fields that have a deadline, the earliest first.
    pub fn by_deadline(&self) -> impl Iterator<Item = (Field<'_>, UnixMillis)> {
        match self {
            Hash::Packed(pack) => Either::Left(pack.iter().pairs().zip(packed::deadlines(pack))),
            Hash::Table(table) => Either::Right(table.by_deadline()),
        }
    }

    /// Runs one step of HSCAN, as `Table::scan` does. A listpack is visited whole.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        visit: impl FnMut(Field<'a>),
    ) -> Option<u64> {
        match self {
            Hash::Packed(_) => {
                self.iter().for_each(visit);
                None
            }
            Hash::Table(table) => table.scan(cursor, count, visit),
        }
    }

    pub fn random(&self) -> Option<Field<'_>> {
        match self {
            Hash::Packed(_) => self.iter().nth(fastrand::choice(0..self.len())?),
            Hash::Table(table) => table.random(),
        }
    }

    #[inline]
    pub fn has_deadlines(&self) -> bool {
        match self {
            Hash::Packed(pack) => packed::has_deadlines(pack),
            Hash::Table(table) => table.count_deadlines() > 0,
        }
    }

    /// Returns the number of fields that have a deadline.
    #[inline]
    pub fn count_deadlines(&self) -> usize {
        match self {
            Hash::Packed(pack) => packed::deadlines(pack).len(),
            Hash::Table(table) => table.count_deadlines(),
        }
    }

    #[inline]
    pub fn earliest_deadline(&self) -> Option<UnixMillis> {
        match self {
            Hash::Packed(pack) => packed::deadlines(pack).next(),
            Hash::Table(table) => table.earliest_deadline(),
        }
    }

    /// Returns the number of fields that have expired by `now`. A field still exists in the
    /// millisecond of its deadline.
    #[inline]
    pub fn count_expired(&self, now: UnixMillis) -> usize {
        match self {
            Hash::Packed(pack) => packed::deadlines(pack).take_while(|&at| at < now).count(),
            Hash::Table(table) => table.count_expired(now),
        }
    }

    /// Returns the hash without the fields that have expired by `now`, in bounded time. The result
    /// must not be changed.
    ///
    /// A table only hides those fields, so listing or sampling it still has to pass over them.
    #[inline]
    pub fn live_at(&self, now: UnixMillis) -> Cow<'_, Hash> {
        match self.count_expired(now) {
            0 => Cow::Borrowed(self),
            expired => Cow::Owned(self.without_expired(expired, now)),
        }
    }

    #[cold]
    fn without_expired(&self, expired: usize, now: UnixMillis) -> Hash {
        match self {
            Hash::Packed(pack) => {
                let mut pack = pack.clone();
                packed::remove(&mut pack, 0..expired);
                Hash::Packed(pack)
            }
            Hash::Table(table) => Hash::Table(Arc::new(table.hiding_expired(now))),
        }
    }

    /// Returns the number of expired fields that a result of [`Hash::live_at`] hides.
    pub fn count_hidden(&self) -> usize {
        match self {
            Hash::Packed(_) => 0,
            Hash::Table(table) => table.count_hidden(),
        }
    }

    /// Returns a copy that has nothing hidden to pass over. It visits every field.
    pub fn compacted(&self) -> Hash {
        Hash::Table(Arc::new(self.iter_with_deadlines().collect()))
    }

    /// Returns the table for writing, after making one of a listpack.
    fn table_mut(&mut self) -> &mut FieldTable {
        if let Hash::Packed(_) = self {
            *self = self.compacted();
        }
        match self {
            Hash::Table(table) => Arc::make_mut(table),
            Hash::Packed(_) => unreachable!("just replaced"),
        }
    }
}
