//! The data that the scenarios work on, and how it is written.
//!
//! A template is a command whose words are split at spaces. In it, `#` stands for a number, and
//! `@` for that number with twelve digits, which is how redis-benchmark names keys.

use std::io::Write;
use std::ops::Range;

use crate::support::{Client, Node, wait_until};

const BATCH_BYTES: usize = 32 * 1024;

/// 32 bytes that do not compress.
pub const VALUE: &str = "q7Lw2ZxV9bN4mK0cHd8RjT5yF1sGu3Pe";
/// How many elements a small collection has.
pub const SMALL: u64 = 10;

/// Sends `template` once for each of `numbers`.
pub fn fill(client: &mut Client, template: &str, numbers: Range<u64>) {
    let words: Vec<_> = template.split(' ').collect();
    let mut batch = Vec::new();
    let mut word = Vec::new();
    let mut unanswered = 0;
    for number in numbers.clone() {
        _ = write!(batch, "*{}\r\n", words.len());
        for pattern in &words {
            word.clear();
            for piece in pattern.as_bytes().split_inclusive(|byte| b"#@".contains(byte)) {
                word.extend(piece);
                _ = match word.pop_if(|last| b"#@".contains(last)) {
                    Some(b'#') => write!(word, "{number}"),
                    Some(_) => write!(word, "{number:012}"),
                    None => Ok(()),
                };
            }
            _ = write!(batch, "${}\r\n", word.len());
            batch.extend(&word);
            batch.extend(b"\r\n");
        }
        unanswered += 1;
        if batch.len() >= BATCH_BYTES || number + 1 == numbers.end {
            client.send_raw(batch.drain(..));
            for _ in 0..std::mem::take(&mut unanswered) {
                let reply = client.receive_raw();
                assert_ne!(reply[0], b'-', "{template}: {}", reply.escape_ascii());
            }
        }
    }
}

/// Writes `key:@` with [`VALUE`].
pub fn fill_strings(node: &Node, numbers: Range<u64>) {
    fill(&mut node.client(), &format!("SET key:@ {VALUE}"), numbers);
}

/// Repeats `element` for each element of a small collection, with `%` as that element's number.
pub fn each_small(element: &str) -> String {
    (0..SMALL).map(|it| element.replace('%', &it.to_string())).collect::<Vec<_>>().join(" ")
}

/// Removes all keys, and waits until they are freed, since that work would count toward the next
/// figure.
pub fn empty(node: &Node) {
    node.check("FLUSHALL SYNC", "+OK");
    wait_until_freed(node);
}

pub fn wait_until_freed(node: &Node) {
    let mut client = node.client();
    wait_until("the keys are freed", || {
        client.run("INFO memory").field("lazyfree_pending_objects") == "0"
    });
}
