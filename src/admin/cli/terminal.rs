//! All text reaches the terminal through here, and is escaped, since much of it comes from nodes.
//!
//! Errors in writing are ignored: a reader that has left must not stop a change halfway.

use std::io::{self, IsTerminal, Write};

use serde_json::Value;

use crate::admin::render::{TextPage, escape};

impl TextPage {
    pub fn print(&self) {
        _ = io::stdout().write_all(self.text().as_bytes());
    }

    /// Prints the page on standard error.
    pub fn eprint(&self) {
        _ = io::stderr().write_all(self.text().as_bytes());
    }
}

/// Prints one line on standard error.
pub fn eprint_line(text: &str) {
    _ = writeln!(io::stderr(), "{}", escape(text));
}

pub fn warn(text: &str) {
    eprint_line(&format!("evenkeel: warning: {text}"));
}

/// Prints a value as one line of printable ASCII, so that it too is safe on a terminal.
pub fn print_json(value: &Value) {
    let mut line = String::new();
    for unit in value.to_string().encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => line.push(byte.into()),
            _ => line += &format!("\\u{unit:04x}"),
        }
    }
    _ = writeln!(io::stdout(), "{line}");
}

/// Asks a question, and returns whether the answer is yes. The end of input counts as no.
pub fn confirm(question: &str) -> bool {
    _ = write!(io::stderr(), "{question} [y/N] ");
    let mut answer = String::new();
    _ = io::stdin().read_line(&mut answer);
    if !(io::stdin().is_terminal() && answer.ends_with('\n')) {
        // No echo has ended the question's line.
        eprint_line("");
    }
    ["y", "yes"].contains(&answer.trim().to_lowercase().as_str())
}
