//! The checks for a request that names a copy of a hot key: it may only read, and it needs a lease.

use std::time::Duration;

use crate::resp::{Error, Result, WaitReason, shown};
use crate::slot::{Database, Slot};
use crate::store::SlotGuard;
use crate::store::lease::{self, CopyLookup};
use crate::util::time::Moment;

/// How long a read waits for a lease.
const LEASE_TIMEOUT: Duration = Duration::from_secs(1);

/// Fails if any of `keys`, which a request may change, names a copy.
pub fn refuse_changes<'k>(db: &SlotGuard, keys: impl Iterator<Item = &'k [u8]>) -> Result {
    for key in keys {
        if let Some(original) = db.original_of(key) {
            return Err(read_only(key, original));
        }
    }
    Ok(())
}

/// Makes the copies among `keys` readable through `db`. It fails with `Error::Wait` while a lease
/// is on its way. `lease_wait_since` is when the request first had to wait for one.
pub fn load<'k>(
    db: &mut SlotGuard,
    keys: impl Iterator<Item = &'k [u8]>,
    lease_wait_since: Option<Moment>,
) -> Result {
    let mut outcome = Ok(());
    // The loop goes on past a pending lease, so that all the leases are requested at once.
    for key in keys {
        let Some(original) = db.original_of(key) else { continue };
        check_database(db.database)?;
        let now = Moment::now();
        let began = lease_wait_since.unwrap_or(now);
        match db.pin_copy(original, began, now) {
            CopyLookup::Hit(..) => {}
            CopyLookup::TooLarge => return Err(too_large(original)),
            CopyLookup::Pending(_) if now - began < LEASE_TIMEOUT => {
                outcome = Err(Error::Wait(WaitReason::CopyLease))
            }
            CopyLookup::Pending(why) => {
                let key = shown(original);
                let why = why.unwrap_or("its owner is silent".into());
                return Err(Error::NoLease(format!("'{key}': {why}")));
            }
        }
    }
    outcome
}

/// Refuses a transaction or script that reads a copy when it may have changed the original. It can
/// reach the original only if that is in the same slot, or if it has the multi-slot lock.
pub fn refuse_own_writes<'k>(
    mut keys: impl Iterator<Item = &'k [u8]>,
    has_multi_slot_lock: bool,
) -> Result {
    let is_within_reach = |name| {
        lease::original_of(name).is_some_and(|original| {
            has_multi_slot_lock || Slot::of_key(original) == Slot::of_key(name)
        })
    };
    if keys.any(is_within_reach) {
        return Err(Error::new(
            "A transaction or script that may write the original cannot read its copy",
        ));
    }
    Ok(())
}

/// Fails outside database 0, the only one whose keys have copies.
pub fn check_database(database: Database) -> Result {
    if database != Database::ZERO {
        return Err(Error::new("Only the keys of database 0 have copies"));
    }
    Ok(())
}

/// Returns the error for a write to a copy.
pub fn read_only(name: &[u8], original: &[u8]) -> Error {
    let name = shown(name);
    let original = shown(original);
    Error::new(format!(
        "'{name}' is a copy, which can only be read. Use the original, '{original}'"
    ))
}

/// Returns the error for a key that exceeds `skew-copies-max-bytes`.
pub fn too_large(key: &[u8]) -> Error {
    Error::new(format!("'{}' is too large to copy: see skew-copies-max-bytes", shown(key)))
}
