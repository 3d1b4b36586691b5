//! The names of copies. A copy's name is `{evenkeel-copy:N}` followed by the original's. Since it
//! says all that any node needs to know, it stays valid whatever happens to the cluster. `N` only
//! picks the slot.

use crate::slot::Slot;

const PREFIX: &[u8; 15] = b"{evenkeel-copy:";
/// The number of hash tags, which is enough for every slot to have one.
const TAG_COUNT: usize = 1 << 18;

/// Returns the name of the original key, if `name` is that of a copy.
#[inline]
pub fn original_of(name: &[u8]) -> Option<&[u8]> {
    let rest = name.strip_prefix(PREFIX)?;
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    if digits == 0 {
        return None;
    }
    rest[digits..].strip_prefix(b"}")
}

/// Returns the hash tags that may go in front of the key to name a copy. Their order depends on the
/// key, so that the copies of different keys fall into different slots.
pub fn tags_for(key: &[u8]) -> impl Iterator<Item = Vec<u8>> + use<> {
    let first = Slot::of_tag(key).index();
    let tag =
        |number: usize| [PREFIX, itoa::Buffer::new().format(number).as_bytes(), b"}"].concat();
    (first..TAG_COUNT).chain(0..first).map(tag)
}
