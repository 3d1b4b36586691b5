//! Writes the fields of a reply that is a map.

use crate::resp::Reply;

/// Writes a field's name, and its value as a bulk string.
pub fn text_field(reply: &mut Reply, name: &str, value: impl AsRef<[u8]>) {
    reply.bulk(name);
    reply.bulk(value);
}

/// Writes a field's name, and its value as an integer.
pub fn integer_field(reply: &mut Reply, name: &str, value: impl itoa::Integer) {
    reply.bulk(name);
    reply.integer(value);
}
