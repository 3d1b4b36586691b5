//! The text of an INFO reply, to which each subsystem adds its own fields.

use std::fmt::{Display, Write};

/// An INFO reply that is being written.
#[derive(Default)]
pub struct Info(String);

impl Info {
    /// Starts a section.
    pub fn section(&mut self, name: &str) {
        if !self.0.is_empty() {
            self.0 += "\r\n";
        }
        write!(self.0, "# {name}\r\n").expect("a string has room");
    }

    /// Adds a field. Its value stays on one line, whatever it holds.
    pub fn field(&mut self, name: &str, value: impl Display) {
        let value = value.to_string().replace(['\r', '\n'], " ");
        write!(self.0, "{name}:{value}\r\n").expect("a string has room");
    }

    /// Adds a number of bytes, and the same in a readable unit as `<name>_human`.
    pub fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        // The unit is this power of 1024.
        let power = bytes.max(1).ilog2() / 10;
        let human = if power == 0 {
            format!("{bytes}B")
        } else {
            let amount = bytes as f64 / (1u64 << (10 * power)) as f64;
            let unit = char::from(b" KMGTPE"[power as usize]);
            format!("{amount:.2}{unit}")
        };
        self.field(&format!("{name}_human"), human);
    }

    pub fn into_text(self) -> String {
        self.0
    }
}
