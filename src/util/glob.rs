//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes, over bytes.
//!
//! The stars cut a pattern into segments, each of which matches a fixed number of bytes. The first
//! must match at the start of the text and the last at its end. Each of the others takes the
//! earliest place that it can, which leaves the most text for the rest, so nothing is tried twice.

use memchr::memmem;

/// As in Redis, a pattern with more segments after stars than this matches nothing.
const MAX_SEGMENTS: usize = 1000;
/// The number of elements that a search for a long segment compares in one step.
const BLOCK_ELEMENTS: usize = u64::BITS as usize;
/// The number of places that such a search tries together.
const PLACES_PER_PASS: usize = 16 << 10;

/// A parsed pattern. It takes at most four times the memory of its source.
///
/// A match takes time in proportion to the text alone, unless a segment between two stars has a
/// `?` or a class. That multiplies the time by a 64th of the segment's length.
#[derive(Clone)]
pub struct Glob {
    source: Box<[u8]>,
    /// The segment before the first star.
    first: Segment,
    /// The segments that follow a star. Only the last can be empty.
    others: Vec<Segment>,
}

/// A part of a pattern that has no star.
#[derive(Clone)]
enum Segment {
    Literal(Vec<u8>),
    /// A segment with a `?` or a class. It has `len` elements, each of which matches one byte, and
    /// is a run of `ranges`.
    Mixed {
        len: usize,
        ranges: Vec<ByteRange>,
    },
}

/// Some of the bytes that an element matches.
#[derive(Clone, Copy)]
struct ByteRange {
    low: u8,
    high: u8,
    ends_element: bool,
}

impl Glob {
    pub fn new(source: &[u8]) -> Glob {
        let mut rest = source;
        let first = Segment::parse(&mut rest);
        let mut others = Vec::new();
        while !rest.is_empty() {
            rest = &rest[rest.iter().take_while(|&&byte| byte == b'*').count()..];
            if others.len() == MAX_SEGMENTS && !rest.is_empty() {
                // This is an empty class, which no byte matches.
                others = vec![Segment::parse(&mut &b"[]"[..])];
                break;
            }
            others.push(Segment::parse(&mut rest));
        }
        Glob { source: source.into(), first, others }
    }

    pub fn source(&self) -> &[u8] {
        &self.source
    }

    /// Returns whether the pattern matches all of `text`.
    pub fn matches(&self, text: &[u8]) -> bool {
        if text.is_empty() {
            // As in Redis, `*` matches the empty text but `**` does not.
            return matches!(*self.source, [] | [b'*']);
        }
        let Some((last, middle)) = self.others.split_last() else {
            return self.first.matches(text);
        };
        let Some((start, rest)) = text.split_at_checked(self.first.len()) else { return false };
        let Some(middle_len) = rest.len().checked_sub(last.len()) else { return false };
        let (mut rest, end) = rest.split_at(middle_len);
        if !self.first.matches(start) || !last.matches(end) {
            return false;
        }
        for segment in middle {
            let Some(place) = segment.find(rest) else { return false };
            rest = &rest[place + segment.len()..];
        }
        true
    }
}

impl Segment {
    /// Consumes `pattern` up to its next star.
    fn parse(pattern: &mut &[u8]) -> Segment {
        let mut literal = Vec::new();
        while let Some(byte) = parse_literal(pattern) {
            literal.push(byte);
        }
        if matches!(pattern, [] | [b'*', ..]) {
            return Segment::Literal(literal);
        }
        let element = |low, high| ByteRange { low, high, ends_element: true };
        let mut len = literal.len();
        let mut ranges: Vec<_> = literal.into_iter().map(|byte| element(byte, byte)).collect();
        while !matches!(pattern, [] | [b'*', ..]) {
            if let Some(byte) = parse_literal(pattern) {
                ranges.push(element(byte, byte));
            } else if pattern.split_off_first() == Some(&b'?') {
                ranges.push(element(u8::MIN, u8::MAX));
            } else {
                push_class(&parse_class(pattern), &mut ranges);
            }
            len += 1;
        }
        Segment::Mixed { len, ranges }
    }

    fn len(&self) -> usize {
        match self {
            Segment::Literal(bytes) => bytes.len(),
            Segment::Mixed { len, .. } => *len,
        }
    }

    /// Returns whether the segment matches all of `text`.
    fn matches(&self, text: &[u8]) -> bool {
        match self {
            Segment::Literal(bytes) => bytes == text,
            Segment::Mixed { len, ranges } => {
                let accepts = |(element, &byte): (&[ByteRange], &u8)| {
                    element.iter().any(|range| (range.low..=range.high).contains(&byte))
                };
                *len == text.len() && elements(ranges).zip(text).all(accepts)
            }
        }
    }

    /// Returns the first place in `text` at which the segment matches.
    fn find(&self, text: &[u8]) -> Option<usize> {
        let places = text.len().checked_sub(self.len())? + 1;
        match self {
            Segment::Literal(bytes) => memmem::find(text, bytes),
            Segment::Mixed { len, .. } if places.min(*len) <= BLOCK_ELEMENTS => {
                text.windows(*len).position(|window| self.matches(window))
            }
            Segment::Mixed { len, ranges } => {
                (0..places).step_by(PLACES_PER_PASS).find_map(|first| {
                    let count = PLACES_PER_PASS.min(places - first);
                    Some(first + find_by_blocks(ranges, *len, &text[first..], count)?)
                })
            }
        }
    }
}

fn elements(ranges: &[ByteRange]) -> impl Iterator<Item = &[ByteRange]> {
    ranges.split_inclusive(|range| range.ends_element)
}

/// Returns the first of the first `places` in `text` at which all `len` elements match.
///
/// This is the shift-and search, for one block of elements at a time. Bit `n` of `matched` says
/// whether the block's first `n + 1` elements match the bytes that were read last.
fn find_by_blocks(ranges: &[ByteRange], len: usize, text: &[u8], places: usize) -> Option<usize> {
    let mut elements = elements(ranges);
    let mut is_possible = vec![true; places];
    for offset in (0..len).step_by(BLOCK_ELEMENTS) {
        let last_bit = BLOCK_ELEMENTS.min(len - offset) - 1;
        let mut accepted_by = [0u64; 256];
        for (bit, element) in elements.by_ref().take(BLOCK_ELEMENTS).enumerate() {
            for byte in element.iter().flat_map(|range| range.low..=range.high) {
                accepted_by[usize::from(byte)] |= 1 << bit;
            }
        }
        let step = |matched: u64, &byte: &u8| (matched << 1 | 1) & accepted_by[usize::from(byte)];
        let (start, rest) = text[offset..].split_at(last_bit);
        let mut matched = start.iter().fold(0, step);
        for (is_possible, byte) in is_possible.iter_mut().zip(rest) {
            matched = step(matched, byte);
            *is_possible &= matched & (1 << last_bit) != 0;
        }
        if !is_possible.contains(&true) {
            return None;
        }
    }
    is_possible.iter().position(|&is_possible| is_possible)
}

/// Consumes the next element of `pattern` if it stands for one byte, and returns that byte.
fn parse_literal(pattern: &mut &[u8]) -> Option<u8> {
    match *pattern {
        [] | [b'*' | b'?' | b'[', ..] => None,
        [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
            *pattern = rest;
            Some(*byte)
        }
    }
}

/// Consumes the rest of a class, such as `a-z]`, and returns whether it matches each byte. An
/// unclosed class runs to the end.
fn parse_class(pattern: &mut &[u8]) -> [bool; 256] {
    let is_negated = pattern.starts_with(b"^");
    let mut class = &pattern[usize::from(is_negated)..];
    let mut matches = [is_negated; 256];
    loop {
        let (from, to, rest) = match class {
            [] | [b']', ..] => break,
            [b'\\', literal, rest @ ..] => (*literal, *literal, rest),
            [from, b'-', to, rest @ ..] => (*from, *to, rest),
            [literal, rest @ ..] => (*literal, *literal, rest),
        };
        matches[usize::from(from.min(to))..=usize::from(from.max(to))].fill(!is_negated);
        class = rest;
    }
    *pattern = class.get(1..).unwrap_or_default();
    matches
}

/// Appends the element that matches these bytes. One that matches none is an empty range.
fn push_class(matches: &[bool; 256], ranges: &mut Vec<ByteRange>) {
    let len_before = ranges.len();
    let mut low = 0;
    for run in matches.chunk_by(|one, next| one == next) {
        if run[0] {
            let high = low + run.len() - 1;
            ranges.push(ByteRange { low: low as u8, high: high as u8, ends_element: false });
        }
        low += run.len();
    }
    match ranges[len_before..].last_mut() {
        Some(last) => last.ends_element = true,
        None => ranges.push(ByteRange { low: 1, high: 0, ends_element: true }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(pattern: &str, matching: &[&str], others: &[&str]) {
        let glob = Glob::new(pattern.as_bytes());
        for text in matching {
            assert!(glob.matches(text.as_bytes()), "{pattern} misses {text}");
        }
        for text in others {
            assert!(!glob.matches(text.as_bytes()), "{pattern} matches {text}");
        }
    }

    #[test]
    fn each_element_matches_what_it_should() {
        check("*", &["", "a"], &[]);
        check("h?t", &["hat"], &["ht", "heat"]);
        check("a*b*c", &["abc", "aXbYbZc", "abcc"], &["ab", "abcd"]);
        check("h[ae]t", &["hat", "het"], &["hit"]);
        check("h[^e]t", &["hat"], &["het", "ht"]);
        check("[z-x]", &["y"], &["a"]);
        check(r"a\*[\]]", &["a*]"], &["ab]"]);
        check("a[bc", &["ab"], &["a[bc"]);
        check(r"a\", &[r"a\"], &["a"]);
        check("[*]*[]", &[], &["*", "*]"]);
        check("[^]", &["a", "]"], &["", "ab"]);
        check("**", &["a"], &[""]);
        check("ab*ba", &["abba"], &["aba"]);
    }

    /// Matches elements, each given with the bytes that it accepts, by trying every way to do so.
    fn model(elements: &[(&str, &str)], text: &[u8]) -> bool {
        let mut can_end_at: Vec<_> = (0..=text.len()).map(|end| end == 0).collect();
        for &(element, accepted) in elements {
            can_end_at = (0..=text.len())
                .map(|end| match element {
                    "*" => can_end_at[..=end].contains(&true),
                    _ => end > 0 && can_end_at[end - 1] && accepted.contains(text[end - 1] as char),
                })
                .collect();
        }
        can_end_at[text.len()]
    }

    #[test]
    fn random_patterns_match_as_a_plain_model_does() {
        let single = [("a", "a"), ("?", "abc"), ("[^b]", "ac"), ("[b-a]", "ab"), (r"\a", "a")];
        let mut random = fastrand::Rng::with_seed(1);
        let mut matched = 0;
        for round in 0..1000 {
            let longest = if round % 2 == 0 { 4 } else { 200 };
            let mut elements = Vec::new();
            for _ in 0..random.usize(1..4) {
                if random.u8(..4) > 0 {
                    elements.push(("*", ""));
                }
                let kinds = random.usize(1..=single.len());
                elements
                    .extend((0..random.usize(..longest)).map(|_| single[random.usize(..kinds)]));
            }
            if random.bool() {
                elements.push(("*", ""));
            }
            let mut text = vec![b'a'; random.usize(1..4 * longest)];
            for _ in 0..random.usize(..8) {
                let place = random.usize(..text.len());
                text[place] = random.u8(b'b'..=b'c');
            }
            let pattern: String = elements.iter().map(|(element, _)| *element).collect();
            let expected = model(&elements, &text);
            assert_eq!(Glob::new(pattern.as_bytes()).matches(&text), expected, "round {round}");
            matched += usize::from(expected);
        }
        assert!((200..800).contains(&matched), "{matched}");
    }

    #[test]
    fn a_long_segment_is_found_on_either_side_of_a_pass() {
        let pattern = format!("*{}b*c", "a?".repeat(100));
        for before in PLACES_PER_PASS - 2..PLACES_PER_PASS + 2 {
            let text = |middle| format!("{}{middle}{}c", "a".repeat(before + 200), "a".repeat(99));
            check(&pattern, &[&text("b")], &[&text("c")]);
        }
    }

    /// Comparing the pattern anew at each place would take hours here.
    #[test]
    fn long_patterns_meet_long_texts() {
        let long = "a".repeat(2_000_000);
        let text = long.repeat(2);
        for pattern in ["*#b", "*#b*", "*[^#]*", "*?#b", "#*b*"] {
            check(&pattern.replace('#', &long), &[&format!("{text}b")], &[&text]);
        }
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        check(&("a*".repeat(200) + "b"), &[], &[&"a".repeat(2000)]);
        check(&"*?".repeat(1000), &[&"a".repeat(2000)], &[]);
        check(&("*?".repeat(1000) + "**"), &[&"a".repeat(2000)], &[]);
        check(&"*?".repeat(1001), &[], &[&"a".repeat(2000)]);
    }
}
