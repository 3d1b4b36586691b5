//! Keys and tags in JSON, whatever bytes they hold.

use serde_json::{Value, json};

use crate::admin::render::{hex, row_json};
use crate::skew::{Row, Subject};

/// Returns a row as JSON, with its key or tag as `put_name` writes it.
pub fn named_row(subject: Subject, row: &Row) -> Value {
    let mut json = row_json(subject, row);
    if let Some(field) = subject.name_field() {
        put_name(&mut json, field, &row.name);
    }
    json
}

/// Sets `field` to a name as readable text, and `field_hex` to its exact bytes.
pub fn put_name(json: &mut Value, field: &str, name: &[u8]) {
    json[field] = json!(as_text(name));
    json[format!("{field}_hex")] = json!(hex(name));
}

/// Returns a name as text. No two names give the same text, and nothing in it is invisible or
/// reverses the direction of writing.
fn as_text(name: &[u8]) -> String {
    let escape = |bytes: &[u8]| bytes.iter().map(|it| format!("\\x{it:02x}")).collect::<String>();
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '\\' => text += r"\\",
                ' '..='~' => text.push(letter),
                _ if letter.escape_debug().len() == 1 => text.push(letter),
                _ => text += &escape(letter.to_string().as_bytes()),
            }
        }
        text += &escape(chunk.invalid());
    }
    text
}

#[test]
fn only_what_cannot_be_seen_is_spelled_out() {
    assert_eq!(as_text("<é '鍵\">".as_bytes()), "<é '鍵\">");
    assert_eq!(as_text(b"\\xff\xff\n\xe2\x80\xae"), r"\\xff\xff\x0a\xe2\x80\xae");
}
