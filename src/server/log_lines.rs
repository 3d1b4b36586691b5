//! Formats the lines of the log. Whatever a message holds, it stays one line of printable text.

use std::fmt::{self, Write};
use std::sync::Arc;

use tokio::sync::watch;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use super::redaction::without_user_data;
use crate::config::{LogFormat, Settings};
use crate::scripting;
use crate::store::{NodeState, Store};

/// Formats events as `log-format` says.
pub struct LineFormatter {
    pub settings: watch::Receiver<Arc<Settings>>,
    /// The store gives the node's role without the cluster's lock, which the caller may be holding.
    pub store: Arc<Store>,
}

impl<S, N> FormatEvent<S, N> for LineFormatter
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, _: &FmtContext<S, N>, mut out: Writer, event: &Event) -> fmt::Result {
        let mut time = String::new();
        let mut message = String::new();
        SystemTime.format_time(&mut Writer::new(&mut time))?;
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let name = field.name();
            if name != "message" {
                _ = write!(message, " {name}=");
            }
            _ = write!(message, "{value:?}");
        });
        let hides_user_data = self.settings.borrow().hide_user_data_from_log;
        // What a script logs is its author's choice.
        if hides_user_data && event.metadata().target() != scripting::LOG_TARGET {
            message = without_user_data(&message);
        }
        let role =
            if self.store.state().contains(NodeState::REPLICA) { "replica" } else { "primary" };
        let format = self.settings.borrow().log_format;
        writeln!(out, "{}", line(format, &time, role, *event.metadata().level(), &message))
    }
}

/// Returns one line of the log. The structured formats have Valkey's fields.
fn line(format: LogFormat, time: &str, role: &str, severity: Level, message: &str) -> String {
    let level = match severity {
        Level::TRACE => "debug",
        Level::DEBUG => "verbose",
        Level::INFO => "notice",
        _ => "warning",
    };
    let pid = std::process::id();
    let text = escaped(message, format != LogFormat::Text);
    match format {
        LogFormat::Text => format!("{time} {severity:>5} {text}"),
        LogFormat::Logfmt => {
            format!(r#"pid={pid} role={role} timestamp="{time}" level={level} message="{text}""#)
        }
        LogFormat::Json => format!(
            r#"{{"pid":{pid},"role":"{role}","timestamp":"{time}","level":"{level}","message":"{text}"}}"#
        ),
    }
}

/// Escapes a message as JSON does, which readers of logfmt understand too.
fn escaped(message: &str, is_quoted: bool) -> String {
    let mut text = String::with_capacity(message.len());
    for letter in message.chars() {
        // These end a line or reorder it on a screen.
        let is_layout = matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        match letter {
            '"' | '\\' if is_quoted => text.extend(['\\', letter]),
            '\n' => text += "\\n",
            _ if letter.is_control() || is_layout => text += &format!("\\u{:04x}", letter as u32),
            _ => text.push(letter),
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\"b\\\r\n\x1b[2J\0\u{85}\u{2028}\u{202e}é😀";

    #[test]
    fn a_message_reads_back_from_json_unchanged() {
        let line = line(LogFormat::Json, "T", "primary", Level::WARN, HOSTILE);
        let read: serde_json::Value = serde_json::from_str(&line).unwrap();
        assert_eq!((&read["message"], &read["level"]), (&HOSTILE.into(), &"warning".into()));
    }

    #[test]
    fn a_message_cannot_leave_its_line_or_its_quotes() {
        let rest = r"\u000d\n\u001b[2J\u0000\u0085\u2028\u202eé😀";
        let [text, logfmt] = [LogFormat::Text, LogFormat::Logfmt]
            .map(|format| line(format, "T", "replica", Level::INFO, HOSTILE));
        assert_eq!(text, format!(r#"T  INFO a"b\{rest}"#));
        assert!(logfmt.ends_with(&format!(r#" level=notice message="a\"b\\{rest}""#)), "{logfmt}");
    }
}
