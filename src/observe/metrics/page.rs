//! Prometheus's text format. Each name gets `evenkeel_` in front, and one that ends in `_total` is
//! a counter.

use std::fmt::{Display, Write};

use crate::observe::histogram::Histogram;

/// A label's value that needs no escaping, and that no client can make up.
pub trait Label: Display {}

impl Label for &'static str {}
impl Label for usize {}

/// The response to one scrape, as it is being written.
#[derive(Default)]
pub struct MetricsPage(String);

impl MetricsPage {
    /// Writes a metric without labels.
    pub fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.begin(name, help);
        self.line(format_args!("evenkeel_{name} {value}"));
    }

    /// Writes a metric with one series for each value of `label`.
    pub fn labelled(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        series: impl IntoIterator<Item = (impl Label, impl Display)>,
    ) {
        self.begin(name, help);
        for (which, value) in series {
            self.line(format_args!("evenkeel_{name}{{{label}=\"{which}\"}} {value}"));
        }
    }

    /// Writes a histogram for each value of `label`. `bounds` are in microseconds, and must be
    /// powers of two.
    pub fn histograms(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        bounds: &[u64],
        series: impl IntoIterator<Item = (impl Label, Histogram)>,
    ) {
        self.header(name, help, "histogram");
        for (which, times) in series {
            let labels = format!("{label}=\"{which}\"");
            let count = times.count();
            let finite = bounds.iter().map(|&micros| {
                let seconds = micros as f64 / 1e6;
                (seconds.to_string(), times.count_up_to(micros))
            });
            for (bound, count) in finite.chain([("+Inf".into(), count)]) {
                self.line(format_args!(
                    "evenkeel_{name}_bucket{{{labels},le=\"{bound}\"}} {count}"
                ));
            }
            self.line(format_args!("evenkeel_{name}_sum{{{labels}}} {}", times.nanos as f64 / 1e9));
            self.line(format_args!("evenkeel_{name}_count{{{labels}}} {count}"));
        }
    }

    pub fn into_text(self) -> String {
        self.0
    }

    fn begin(&mut self, name: &str, help: &str) {
        self.header(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
    }

    fn header(&mut self, name: &str, help: &str, kind: &str) {
        self.line(format_args!("# HELP evenkeel_{name} {help}\n# TYPE evenkeel_{name} {kind}"));
    }

    fn line(&mut self, text: impl Display) {
        writeln!(self.0, "{text}").expect("a string has room");
    }
}
