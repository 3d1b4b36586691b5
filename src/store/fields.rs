//! The expiry of hash fields.
//!
//! A client never sees an expired field. A read hides it, and leaves its removal to active expiry.
//! A write first removes the expired fields that it names, and propagates that as HDEL, because
//! whoever replays the write lets nothing expire by its own clock. It leaves the other expired
//! fields, so its work does not grow with their number.
//!
//! A hash whose fields have all expired is an expired key, and is removed in one step as any other.

use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;

use super::changed_fields::ChangedFields;
use super::event::{Event, EventClass};
use super::guard::{SlotGuard, WrongType};
use crate::resp::{Arg, ELEMENTS_PER_COMMAND, cmd};
use crate::value::{Collection, Entry, Found, Hash, Stream};

/// The most expired fields that are removed in one step.
pub(super) const FIELDS_PER_STEP: usize = 512;

impl SlotGuard<'_> {
    /// Looks up a hash as `read_as` does, and returns it without its expired fields.
    #[inline]
    pub fn read_hash(&self, key: &[u8]) -> Result<Option<Cow<'_, Hash>>, WrongType> {
        Ok(self.read_as(key)?.and_then(|hash| self.live_fields(hash)))
    }

    /// Looks up a hash as `peek_as` does, and returns it without its expired fields.
    pub fn peek_hash(&self, key: &[u8]) -> Result<Option<Cow<'_, Hash>>, WrongType> {
        Ok(self.peek_as(key)?.and_then(|hash| self.live_fields(hash)))
    }

    /// Returns a hash without its expired fields, or `None` if it has no others. That can be so for
    /// a copy of another node's key.
    #[inline]
    pub fn live_fields<'h>(&self, hash: &'h Hash) -> Option<Cow<'h, Hash>> {
        if self.repeats_writes() || !hash.has_deadlines() {
            return Some(Cow::Borrowed(hash));
        }
        Some(hash.live_at(self.now())).filter(|live| live.len() > 0)
    }

    /// Does what `edit` does, for a hash. `change` may use only the fields in `names`, of which
    /// those that have expired are removed first. It must record each field that it changes.
    #[inline]
    pub fn edit_hash<'n, R>(
        &mut self,
        key: &[u8],
        names: impl Iterator<Item = &'n [u8]>,
        change: impl FnOnce(&mut Hash, &mut ChangedFields) -> (R, Option<Event>),
    ) -> Result<R, WrongType> {
        let lookup = self.find(key);
        if let Ok(found) = lookup
            && let Some(hash) = self.hash_with_expired_fields(found)
        {
            let is_expired = |name: &&[u8]| hash.deadline(name).is_some_and(|at| at < self.now());
            let expired: Vec<_> = names.filter(is_expired).collect();
            self.remove_expired_fields(found, key, &expired);
        }
        let mut new_deadlines = 0;
        let mut changed = self.changed_fields(key);
        let ((result, event), emptied) = self.edit_at(lookup, key, |hash: &mut Hash| {
            let before = hash.count_deadlines();
            let (result, event) = change(hash, &mut changed);
            new_deadlines = hash.count_deadlines().saturating_sub(before);
            ((result, event), event)
        })?;
        if let Some(event) = event {
            self.publish_fields(&changed, event);
        }
        if let Some(found) = emptied {
            self.remove(found, Event::DEL);
        }
        if new_deadlines > 0 && !self.is_replaying {
            self.store.expiry.note_new_deadlines(new_deadlines, self.now());
        }
        Ok(result)
    }

    /// Removes a key if it has expired, or else up to `limit` of its expired fields. Returns how
    /// many keys and fields it removed.
    pub(super) fn remove_expired(&mut self, key: &[u8], limit: usize) -> usize {
        // Finding an expired key removes it.
        let Ok(found) = self.find(key) else { return 1 };
        self.remove_expired_elements(found, key, limit)
    }

    /// Does what `remove_expired` does, for active expiry. While each expired field is published,
    /// a large hash goes a batch at a time even if all its fields have expired.
    pub(super) fn sweep_key(&mut self, key: &[u8], limit: usize) -> usize {
        if self.wants(EventClass::FIELDS)
            && let Ok(found) = self.table().find(key)
            && let entry = self.table().at(found)
            && entry.elements() > limit
            && entry.deadline().is_none_or(|deadline| deadline >= self.now())
        {
            return self.remove_expired_elements(found, key, limit);
        }
        self.remove_expired(key, limit)
    }

    fn remove_expired_elements(&mut self, found: Found, key: &[u8], limit: usize) -> usize {
        let Some(hash) = self.hash_with_expired_fields(found) else {
            return self.remove_expired_records(found, limit);
        };
        let expired = hash.by_deadline().take_while(|&(_, deadline)| deadline < self.now());
        let names: Vec<_> =
            expired.take(limit).map(|((name, _), _)| name.bytes().to_vec()).collect();
        self.remove_expired_fields(found, key, &names);
        names.len()
    }

    /// Removes up to `limit` of a stream's expired records of idempotent XADDs, and returns how many.
    /// No client can tell, so nothing is published or propagated.
    fn remove_expired_records(&mut self, found: Found, limit: usize) -> usize {
        let now = self.now();
        if self.table().at(found).earliest_element_deadline().is_none_or(|at| at >= now) {
            return 0;
        }
        self.update(found, |entry| {
            let stream = entry.object_mut().and_then(Stream::of_mut);
            (stream.map_or(0, |stream| stream.expire_records(now, limit)), None)
        })
    }

    /// Removes a hash whose fields have all expired, with the events that Redis publishes when the
    /// last one goes.
    pub(super) fn remove_expired_hash(&mut self, found: Found, key: &[u8]) {
        let fields = self.table().at(found).elements();
        self.store.expired_fields.0.fetch_add(fields as u64, Relaxed);
        self.notify(key, Event::FIELDS_EXPIRED);
        if self.wants(EventClass::FIELDS)
            && let Some(hash) = self.table().at(found).collection::<Hash>()
        {
            let mut names = hash.by_deadline().map(|((name, _), _)| name.bytes());
            for _ in 0..fields.div_ceil(FIELDS_PER_STEP) {
                self.notify_fields(
                    key,
                    Event::FIELDS_EXPIRED,
                    names.by_ref().take(FIELDS_PER_STEP),
                );
            }
        }
        self.remove(found, Event::DEL.by_expiry());
    }

    /// Keeps the slot's count of hashes with deadlines, and the time of its next sweep, up to date
    /// for a key that is now `entry`, or is gone.
    #[inline]
    pub(super) fn note_field_deadlines(&self, had_any: bool, entry: Option<&Entry>) {
        let earliest = entry.and_then(Entry::earliest_element_deadline);
        let has_any = entry.is_some_and(Entry::has_field_deadlines);
        if had_any != has_any {
            self.key_counts().record_field_deadlines(has_any);
        }
        let next_deadline = &self.store.next_deadlines[self.slot];
        if let Some(earliest) = earliest
            && earliest.0 < next_deadline.load(Relaxed)
        {
            next_deadline.fetch_min(earliest.0, Relaxed);
        }
    }

    #[inline]
    fn hash_with_expired_fields(&self, found: Found) -> Option<&Hash> {
        let entry = self.table().at(found);
        let is_due = entry.earliest_element_deadline()? < self.now() && !self.repeats_writes();
        if is_due { entry.collection() } else { None }
    }

    /// Removes expired fields of a hash, and propagates that in addition to the running command.
    /// Some other field must be left.
    #[cold]
    fn remove_expired_fields(&mut self, found: Found, key: &[u8], names: &[impl AsRef<[u8]>]) {
        if names.is_empty() {
            return;
        }
        let mut changed = self.changed_fields(key);
        let removed = self.update(found, |entry| {
            let hash = entry.object_mut().and_then(Hash::of_mut).expect("it has expired fields");
            let mut removed = 0;
            for name in names.iter().map(AsRef::as_ref).filter(|name| hash.remove(name)) {
                changed.push(name);
                removed += 1;
            }
            (removed, Some(Event::FIELDS_EXPIRED))
        });
        self.publish_fields(&changed, Event::FIELDS_EXPIRED);
        self.store.expired_fields.0.fetch_add(removed as u64, Relaxed);
        if !self.is_propagating() {
            return;
        }
        for names in names.chunks(ELEMENTS_PER_COMMAND) {
            let mut command = Vec::from(cmd!["HDEL", key]);
            command.extend(names.iter().map(|name| Arg::from(name.as_ref())));
            self.emit(|buffer| buffer.push_command(&command));
        }
        self.needs_commit = true;
    }
}
