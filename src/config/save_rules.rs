//! The `save` setting.

use std::time::Duration;

use super::syntax::Syntax;
use crate::util::number::parse_integer;

/// A snapshot is due once there have been `changes` changes and the last snapshot is `age` old.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub age: Duration,
    pub changes: u64,
}

pub struct SaveRules;

impl Syntax<Vec<SaveRule>> for SaveRules {
    fn parse(&self, text: &str) -> Result<Vec<SaveRule>, String> {
        const INVALID: &str = "Invalid save parameters";
        let number = |word: &str| u64::try_from(parse_integer(word.as_bytes())?).ok();
        let words: Vec<_> = text.split_ascii_whitespace().collect();
        let (pairs, []) = words.as_chunks() else { return Err(INVALID.into()) };
        let mut rules = Vec::new();
        for [seconds, changes] in pairs {
            let seconds = number(seconds).filter(|&seconds| seconds > 0).ok_or(INVALID)?;
            let changes = number(changes).ok_or(INVALID)?;
            rules.push(SaveRule { age: Duration::from_secs(seconds), changes });
        }
        Ok(rules)
    }

    fn show(&self, rules: &Vec<SaveRule>) -> String {
        let show_one = |rule: &SaveRule| format!("{} {}", rule.age.as_secs(), rule.changes);
        rules.iter().map(show_one).collect::<Vec<_>>().join(" ")
    }

    fn is_list(&self) -> bool {
        true
    }
}
