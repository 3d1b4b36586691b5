//! Seeded writes to the tag `{b}` that have the same result on any node, at any time.

use super::Request;
use super::templates::{PLAIN, TYPES, WORDS};
use crate::support::template::Generator;

/// The marks of templates that depend on the clock, on chance or on another node, or name no key.
const VARYING: [&str; 10] = [
    "$seconds",
    "$millis",
    "@",
    "SPOP",
    "FUNCTION",
    "SORT",
    "1-* | * ",
    "CLAIM",
    "XREADGROUP",
    "IDMP",
];
/// Repeatable forms of the templates that are left out.
const REPLACEMENTS: [&str; 6] = [
    "!SET $string $int [ NX | XX ] [ PXAT 99999999999499 | KEEPTTL ]",
    "!PEXPIREAT $key < 1 | 99999999999499 >",
    "!XADD $stream [ MAXLEN 6 ] 1-* < $item $item > ...",
    "!XREADGROUP GROUP $group $consumer COUNT 2 NOACK STREAMS $stream $new",
    // Nothing else reads these, so it does not matter just when they go.
    "!SET $brief $int PX < 1 | 5 | 30 >",
    "!INCR {b}count",
];
const SCRIPT: &str = "redis.call('INCR', KEYS[1]) return redis.pcall(unpack(ARGV))";

/// A seeded source of such writes.
pub struct Repeatable {
    generator: Generator,
    templates: Vec<&'static str>,
}

impl Repeatable {
    pub fn new(seed: u64) -> Repeatable {
        let mut words = WORDS.to_vec();
        words.retain(|(name, _)| *name != "id");
        words.push(("id", &["0", "1-1", "1-2", "1-3", "1-5", "1-8"]));
        words.push(("brief", &["{b}brief1", "{b}brief2", "{b}brief3"]));
        let is_repeatable =
            |it: &&str| !VARYING.iter().any(|part| it.contains(part)) && !it.contains("$unix");
        let templates = PLAIN.iter().copied().filter(is_repeatable).chain(REPLACEMENTS).collect();
        Repeatable { generator: Generator::new(seed, words, false), templates }
    }

    /// Returns a command, or a script that runs one.
    pub fn request(&mut self) -> Request {
        let random = &mut self.generator.random;
        let template =
            random.choice(&self.templates).unwrap().replace("$key", random.choice(TYPES).unwrap());
        let script: &[&str] =
            if random.u8(..8) == 0 { &["EVAL", SCRIPT, "1", "{b}runs"] } else { &[] };
        // A corrupted key would be in another slot.
        let words = self.generator.request(&format!("!{template}"));
        let words = script.iter().copied().chain(words.iter().map(String::as_str));
        words.map(|word| word.replace("{t}", "{b}").into()).collect()
    }
}
