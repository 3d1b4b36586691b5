//! The value of `client-output-buffer-limit`.

use super::syntax::{Integer, Memory, Syntax};

/// The output buffer limit of each class of client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

/// A client is disconnected once its unsent output passes `hard`, or has stayed above `soft` for
/// `soft_seconds`. A size of zero means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    hard: usize,
    soft: usize,
    pub soft_seconds: u64,
}

impl OutputLimit {
    pub fn hard_bytes(self) -> Option<usize> {
        (self.hard > 0).then_some(self.hard)
    }

    pub fn soft_bytes(self) -> Option<usize> {
        (self.soft > 0).then_some(self.soft)
    }

    fn parse(hard: &str, soft: &str, seconds: &str) -> Result<OutputLimit, String> {
        let size = Memory(0..=i64::MAX);
        let soft_seconds = Integer(0..=i64::MAX).parse(seconds)?;
        Ok(OutputLimit { hard: size.parse(hard)?, soft: size.parse(soft)?, soft_seconds })
    }
}

/// The syntax `class hard soft seconds`, repeated. Classes that are not named keep their limits.
pub struct LimitsByClass;

impl Syntax<OutputLimits> for LimitsByClass {
    fn parse(&self, text: &str) -> Result<OutputLimits, String> {
        let mut limits = OutputLimits::default();
        self.update(&mut limits, text)?;
        Ok(limits)
    }

    fn update(&self, limits: &mut OutputLimits, text: &str) -> Result<(), String> {
        let refusal = |problem| format!("{problem} in buffer limit configuration.");
        let words: Vec<_> = text.split_ascii_whitespace().collect();
        let (groups, []) = words.as_chunks() else {
            return Err(refusal("Wrong number of arguments"));
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => return Err(refusal("Invalid client class specified")),
            };
            *limit = OutputLimit::parse(hard, soft, seconds)
                .map_err(|_| refusal("Error in hard, soft or soft_seconds setting"))?;
        }
        Ok(())
    }

    fn show(&self, limits: &OutputLimits) -> String {
        [("normal", limits.normal), ("slave", limits.replica), ("pubsub", limits.pubsub)]
            .map(|(class, it)| format!("{class} {} {} {}", it.hard, it.soft, it.soft_seconds))
            .join(" ")
    }

    fn is_list(&self) -> bool {
        true
    }
}
