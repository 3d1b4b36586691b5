//! The values of `log-format` and `latency-tracking-info-percentiles`.

use super::syntax::{Names, OneOf, Syntax, YesNo};
use crate::util::number::parse_double;

/// The number of percentiles is limited because each makes every line of INFO latencystats longer.
const MAX_PERCENTILES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Logfmt,
    Json,
}

impl LogFormat {
    /// `legacy` is Valkey's name for text.
    pub(super) const NAMES: Names<Self> = &[
        ("legacy", Self::Text),
        ("text", Self::Text),
        ("logfmt", Self::Logfmt),
        ("json", Self::Json),
    ];
}

pub struct Percentiles;

impl Syntax<Vec<f64>> for Percentiles {
    fn parse(&self, text: &str) -> Result<Vec<f64>, String> {
        const NAME: &str = "latency-tracking-info-percentiles parameters";
        if text.split_ascii_whitespace().count() > MAX_PERCENTILES {
            return Err(format!("at most {MAX_PERCENTILES} percentiles may be given"));
        }
        let percentile = |word: &str| match parse_double(word.as_bytes()) {
            Some(percent @ 0.0..=100.0) => Ok(percent.abs()),
            Some(_) => Err(format!("{NAME} should sit between [0.0,100.0]")),
            None => Err(format!("Invalid {NAME}")),
        };
        text.split_ascii_whitespace().map(percentile).collect()
    }

    fn show(&self, percentiles: &Vec<f64>) -> String {
        percentiles.iter().map(f64::to_string).collect::<Vec<_>>().join(" ")
    }

    fn is_list(&self) -> bool {
        true
    }
}

/// The syntax of `cluster-slot-stats-enabled`. Redis 8 takes a list of the measures to keep, and
/// here they are kept all or none.
pub struct SlotStats;

impl Syntax<bool> for SlotStats {
    fn parse(&self, text: &str) -> Result<bool, String> {
        const WORDS: Names<bool> =
            &[("no", false), ("yes", true), ("cpu", true), ("net", true), ("mem", true)];
        let mut is_enabled = false;
        for word in text.split(' ') {
            is_enabled |= OneOf(WORDS).parse(word)?;
        }
        Ok(is_enabled)
    }

    fn show(&self, is_enabled: &bool) -> String {
        YesNo.show(is_enabled)
    }

    fn is_list(&self) -> bool {
        true
    }

    fn choices(&self) -> Vec<&'static str> {
        YesNo.choices()
    }
}
