//! The small parsers, of which the first byte chooses one. What one has read must read back the
//! same once it is written.

use super::Seeds;
use super::machine::id;
use super::vocabulary::{LIBRARY, SCRIPTS};
use crate::cluster::UnfinishedMoves;
use crate::scripting::{Library, read_script};
use crate::slot::SlotSet;
use crate::util::glob::Glob;
use crate::util::number::{Double, LongDouble, parse_double, parse_integer};
use crate::util::quoting;

/// A parser, and an example of what it accepts.
type Parser = (fn(&[u8]) -> Option<()>, fn() -> String);

const PARSERS: [Parser; 9] = [
    (pattern, || "a*[^b-d]?\\*[x]\nazzz*x".into()),
    (integer, || i64::MIN.to_string()),
    (double, || "-1.25e-300".into()),
    (long_double, || "0x1.8p+100".into()),
    (line, || "a \"b\\x00\\n\" 'c\\''".into()),
    (slots, || "0-5+16383-16383".into()),
    (open_slots, || format!("1-2,[5->-{0}],taken:{0}:{0}:7-9", id('a'))),
    (|text| read_script(text).ok().map(drop), || SCRIPTS[2].into()),
    (|text| Library::name_in(text).ok().map(drop), || LIBRARY.into()),
];

pub fn parse(input: &[u8]) -> bool {
    let Some((choice, text)) = input.split_first() else { return false };
    PARSERS[usize::from(*choice) % PARSERS.len()].0(text).is_some()
}

pub fn seeds() -> Seeds {
    PARSERS.iter().zip(0..).map(|(it, choice)| [&[choice], it.1().as_bytes()].concat()).collect()
}

/// Takes the input as a glob pattern, and on the next line a text.
fn pattern(input: &[u8]) -> Option<()> {
    let (pattern, rest) = input.split_at(memchr::memchr(b'\n', input)?);
    let text = &rest[1..];
    let escaped: Vec<_> = text.iter().flat_map(|&byte| [b'\\', byte]).collect();
    assert!(Glob::new(&escaped).matches(text));
    Glob::new(pattern).matches(text).then(|| {
        assert!(pattern.len() > 900 || Glob::new(&[b"*", pattern].concat()).matches(rest));
    })
}

fn integer(text: &[u8]) -> Option<()> {
    parse_integer(text).map(|number| assert_eq!(number.to_string().as_bytes(), text))
}

fn double(text: &[u8]) -> Option<()> {
    let number = Double(parse_double(text)?);
    for shown in [number.text(), number.float_text(), number.precise_text()] {
        assert_eq!(parse_double(shown.as_bytes()), Some(number.0), "{shown}");
    }
    Some(())
}

fn long_double(text: &[u8]) -> Option<()> {
    let number = LongDouble::parse(text)?;
    number.thousandths_rounded_up();
    let shown = number.finite_sum(number)?.to_string();
    assert!(LongDouble::parse(shown.as_bytes()).is_some(), "{shown}");
    Some(())
}

fn line(text: &[u8]) -> Option<()> {
    let split = quoting::split(text).ok()?;
    let quoted: Vec<_> = split.iter().map(|word| quoting::quote(word)).collect();
    assert_eq!(quoting::split(quoted.join(" ").as_bytes()), Ok(split));
    Some(())
}

fn slots(text: &[u8]) -> Option<()> {
    let slots = SlotSet::parse(str::from_utf8(text).ok()?, '+')?;
    assert_eq!(SlotSet::parse(&slots.format_ranges('+'), '+'), Some(slots));
    Some(())
}

fn open_slots(text: &[u8]) -> Option<()> {
    let slots = UnfinishedMoves::parse(text)?;
    assert_eq!(UnfinishedMoves::parse(slots.to_string().as_bytes()), Some(slots));
    Some(())
}
