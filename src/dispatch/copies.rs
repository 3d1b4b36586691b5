//! What a request that names a copy of a hot key may do, and what it must wait for.

use std::time::Duration;

use crate::resp::{Error, Result, WaitReason, shown};
use crate::slot::Slot;
use crate::store::SlotGuard;
use crate::store::lease::{self, CopyLookup};
use crate::util::time::Moment;

/// How long a read waits for a lease.
const TIMEOUT: Duration = Duration::from_secs(1);

/// Refuses a request that does more than read, if it names a copy.
pub fn refuse_changes<'k>(db: &SlotGuard, mut keys: impl Iterator<Item = &'k [u8]>) -> Result {
    keys.try_for_each(|key| db.original_of(key).map_or(Ok(()), |it| Err(read_only(key, it))))
}

/// Lets the request see the copies that it names, or fails with `Error::Wait` while it waits for one.
pub fn show<'k>(
    db: &mut SlotGuard,
    keys: impl Iterator<Item = &'k [u8]>,
    parked_at: Option<Moment>,
) -> Result {
    let mut outcome = Ok(());
    // All are asked for at once.
    for key in keys {
        let Some(original) = db.original_of(key) else { continue };
        let now = Moment::now();
        let began = parked_at.unwrap_or(now);
        match db.show_copy(original, began, now) {
            CopyLookup::Hit(..) => {}
            CopyLookup::TooLarge => return Err(too_large(original)),
            CopyLookup::Pending(_) if now - began < TIMEOUT => {
                outcome = Err(Error::Wait(WaitReason::CopyLease))
            }
            CopyLookup::Pending(why) => {
                let (key, why) = (shown(original), why.unwrap_or("its owner is silent".into()));
                return Err(Error::NoLease(format!("'{key}': {why}")));
            }
        }
    }
    outcome
}

/// Refuses a transaction or script that reads a copy after it may have changed the original, which it
/// can only reach in the slot that it holds or with the token.
pub fn refuse_own_writes<'k>(
    mut keys: impl Iterator<Item = &'k [u8]>,
    has_multi_slot_lock: bool,
) -> Result {
    let is_within_reach = |name| {
        lease::original_of(name)
            .is_some_and(|it| has_multi_slot_lock || Slot::of_key(it) == Slot::of_key(name))
    };
    match keys.any(is_within_reach) {
        true => Err(Error::new(
            "A transaction or script that may write the original cannot read its copy",
        )),
        false => Ok(()),
    }
}

/// Returns the error for a write to a copy.
pub fn read_only(name: &[u8], original: &[u8]) -> Error {
    let (name, original) = (shown(name), shown(original));
    Error::new(format!(
        "'{name}' is a copy, which can only be read. Use the original, '{original}'"
    ))
}

pub fn too_large(key: &[u8]) -> Error {
    Error::new(format!("'{}' is too large to copy: see skew-copies-max-bytes", shown(key)))
}
