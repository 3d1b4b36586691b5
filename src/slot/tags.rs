//! A short hash tag for each slot.

use std::sync::LazyLock;

use super::Slot;

const ALPHABET: &[u8] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
/// The length that is enough for every slot to have a tag.
const MAX_LEN: u32 = 3;

/// The tag of each slot, padded with NUL bytes.
static TAGS: LazyLock<Vec<[u8; MAX_LEN as usize]>> = LazyLock::new(|| {
    let mut tags = vec![[0; MAX_LEN as usize]; Slot::COUNT];
    for len in 1..=MAX_LEN {
        for number in 0..ALPHABET.len().pow(len) {
            let mut tag = [0; MAX_LEN as usize];
            let mut rest = number;
            for letter in tag[..len as usize].iter_mut().rev() {
                *letter = ALPHABET[rest % ALPHABET.len()];
                rest /= ALPHABET.len();
            }
            let known = &mut tags[Slot::of_tag(&tag[..len as usize]).index()];
            if known[0] == 0 {
                *known = tag;
            }
        }
    }
    tags
});

impl Slot {
    /// Returns the shortest hash tag of letters and digits that falls into this slot.
    pub fn shortest_tag(self) -> &'static str {
        str::from_utf8(&TAGS[self.index()]).expect("it is ASCII").trim_end_matches('\0')
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slot_has_a_tag() {
        for slot in Slot::all() {
            assert_eq!(Slot::of_tag(slot.shortest_tag().as_bytes()), slot);
        }
    }
}
