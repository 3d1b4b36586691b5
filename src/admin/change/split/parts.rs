//! The rule that gives each element its part: element `e` belongs to the part whose hash tag is the
//! number `first + crc32(e) % count`. The CRC is zlib's.

use bytes::Bytes;
use crc_fast::crc32_iso_hdlc;

use crate::slot::Slot;

/// How many values of `first` are tried.
const CANDIDATES: usize = 1_000_000;

/// The parts of one key.
#[derive(Clone)]
pub struct Parts {
    pub key: Bytes,
    /// The number in the first part's hash tag.
    pub first: usize,
    pub count: usize,
}

impl Parts {
    /// Picks the `first` that spreads the parts most evenly over the primaries. `owners` has the
    /// index of each slot's primary, which is below `primaries`.
    pub fn choose(key: Bytes, count: usize, owners: &[usize], primaries: usize) -> Parts {
        let owner = |tag: usize| owners[Slot::of_tag(tag.to_string().as_bytes()).index()];
        // Different keys start at different tags, lest all their parts share a few slots.
        let start = crc32_iso_hdlc(&key) as usize % 9000;
        // How many parts each primary gets.
        let mut shares = vec![0; primaries];
        for tag in start..start + count {
            shares[owner(tag)] += 1;
        }
        let even_share = count / primaries..=count.div_ceil(primaries);
        let mut best_first = start;
        let mut best_cost = usize::MAX;
        for first in start..start + CANDIDATES {
            let cost = shares.iter().map(|share| share * share).sum();
            if cost < best_cost {
                best_cost = cost;
                best_first = first;
            }
            if shares.iter().all(|share| even_share.contains(share)) {
                break;
            }
            shares[owner(first)] -= 1;
            shares[owner(first + count)] += 1;
        }
        Parts { key, first: best_first, count }
    }

    /// Returns the index of an element's part.
    pub fn index_of(&self, element: &[u8]) -> usize {
        crc32_iso_hdlc(element) as usize % self.count
    }

    pub fn name(&self, index: usize) -> Bytes {
        let number = (self.first + index).to_string().into_bytes();
        [self.prefix(), number, self.suffix()].concat().into()
    }

    pub fn names(&self) -> impl Iterator<Item = Bytes> {
        (0..self.count).map(|index| self.name(index))
    }

    /// Returns what comes before the number in a part's name.
    pub fn prefix(&self) -> Vec<u8> {
        if self.tag_comes_first() { b"{".into() } else { [&self.key[..], b":{"].concat() }
    }

    /// Returns what comes after the number in a part's name.
    pub fn suffix(&self) -> Vec<u8> {
        if self.tag_comes_first() { [b"}:", &self.key[..]].concat() } else { b"}".into() }
    }

    /// Returns whether the key has a brace of its own. Only a name's first brace can open its tag.
    fn tag_comes_first(&self) -> bool {
        self.key.contains(&b'{')
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_primary_gets_two_parts_more_than_another() {
        for key in ["big", "", "{user}:big", "a{}b", "a{b", "a}b"] {
            for (primaries, count) in [(1, 2), (3, 2), (3, 3), (3, 10), (8, 8), (10, 25), (5, 1024)]
            {
                let owners: Vec<_> =
                    (0..Slot::COUNT).map(|it| it * primaries / Slot::COUNT).collect();
                let mut shares = vec![0; primaries];
                for name in Parts::choose(key.into(), count, &owners, primaries).names() {
                    shares[owners[Slot::of_key(&name).index()]] += 1;
                }
                shares.sort();
                assert!(shares[primaries - 1] - shares[0] <= 1, "{key}: {shares:?}");
            }
        }
    }

    #[test]
    fn the_rule_is_the_documented_one() {
        let parts = |key: &'static str| Parts { key: key.into(), first: 70, count: 1000 };
        // The standard check value, 3421780262.
        assert_eq!(parts("big").index_of(b"123456789"), 262);
        assert_eq!(parts("big").name(2), "big:{72}");
        assert_eq!(parts("{a}big").name(2), "{72}:{a}big");
    }
}
