//! Looks up the system's groups of users.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::mem::MaybeUninit;
use std::{io, ptr};

/// The room for a group's entry, which lists its members.
const ENTRY_BYTES: usize = 1 << 20;

/// Returns the id of the group with this name or number.
pub fn id_of(group: &str) -> io::Result<u32> {
    if let Ok(id) = group.parse() {
        return Ok(id);
    }
    let name = CString::new(group)?;
    let mut entry = MaybeUninit::<libc::group>::uninit();
    let mut strings = vec![0; ENTRY_BYTES];
    let mut found = ptr::null_mut();
    // SAFETY: the name ends in a NUL, and the call writes only to `entry`, to `found`, and to
    // `strings` up to the length that it is given.
    let code = unsafe {
        let entry = entry.as_mut_ptr();
        libc::getgrnam_r(name.as_ptr(), entry, strings.as_mut_ptr(), strings.len(), &mut found)
    };
    if code != 0 {
        return Err(io::Error::from_raw_os_error(code));
    }
    if found.is_null() {
        return Err(io::Error::other("there is no such group"));
    }
    // SAFETY: the call has filled `entry` in, since it has set `found`.
    Ok(unsafe { entry.assume_init() }.gr_gid)
}
