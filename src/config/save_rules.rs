//! The `save` setting.

use std::time::Duration;

use super::syntax::Syntax;
use crate::util::number::parse_integer;

/// A snapshot is due once there are this many changes, and the last one is this old.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub age: Duration,
    pub changes: u64,
}

pub struct SaveRules;

impl Syntax<Vec<SaveRule>> for SaveRules {
    fn parse(&self, text: &str) -> Result<Vec<SaveRule>, String> {
        let number = |word: &str| u64::try_from(parse_integer(word.as_bytes())?).ok();
        let rule = |pair: &[&str]| match (number(pair[0])?, number(pair.get(1)?)?) {
            (0, _) => None,
            (seconds, changes) => Some(SaveRule { age: Duration::from_secs(seconds), changes }),
        };
        let words: Vec<_> = text.split_ascii_whitespace().collect();
        words.chunks(2).map(rule).collect::<Option<_>>().ok_or("Invalid save parameters".into())
    }

    fn show(&self, rules: &Vec<SaveRule>) -> String {
        let show_one = |rule: &SaveRule| format!("{} {}", rule.age.as_secs(), rule.changes);
        rules.iter().map(show_one).collect::<Vec<_>>().join(" ")
    }

    fn is_list(&self) -> bool {
        true
    }
}
