//! Takes users' data out of the log's messages, for `hide-user-data-from-log`.
//!
//! A message passes through many errors before it is logged, and the same text may go to INFO or a
//! client, where nothing is hidden. So the data is found by how it is quoted:
//!
//! - Keys, values and whatever another node has sent are escaped, and stand in double quotes. The
//!   names of files, settings and commands stand in single quotes, and so may an escaped name that
//!   follows the word `key` or `field`.
//! - An error reply quotes its arguments without escaping them, so their end cannot be told. The
//!   reply is escaped as a whole, and all from its first quote on is hidden.

const MARK: &str = "*redacted*";

/// Returns `message` without users' data.
pub fn without_user_data(message: &str) -> String {
    let mut kept = String::new();
    let mut has_hidden = false;
    let mut rest = message;
    while let Some(letter) = rest.chars().next() {
        // An apostrophe follows a letter, as in "can't".
        let starts_word = !kept.ends_with(char::is_alphanumeric);
        let names_data = kept.ends_with("key ") || kept.ends_with("field ");
        let hidden_len = if rest.starts_with("\\\"") || (starts_word && rest.starts_with("\\'")) {
            rest.len()
        } else if letter == '"' || (letter == '\'' && names_data) {
            quoted_len(rest)
        } else {
            kept.push(letter);
            rest = &rest[letter.len_utf8()..];
            continue;
        };
        let (hidden, after) = rest.split_at(hidden_len);
        if hidden == r#""""# {
            kept += hidden;
        } else {
            kept += MARK;
            has_hidden = true;
        }
        rest = after;
    }
    if has_hidden {
        kept += " (see hide-user-data-from-log)";
    }
    kept
}

/// Returns the length of the quoted string with which `text` starts, or of all of it if the string
/// does not end.
fn quoted_len(text: &str) -> usize {
    let quote = text.as_bytes()[0];
    let mut bytes = text.bytes().enumerate().skip(1);
    while let Some((at, byte)) = bytes.next() {
        if byte == quote {
            return at + 1;
        }
        if byte == b'\\' {
            bytes.next();
        }
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_without_data_is_kept() {
        let message = r#"'dump.rdb' is not loaded: it can\'t be, with save """#;
        assert_eq!(without_user_data(message), message);
    }

    #[test]
    fn no_part_of_a_key_is_left_whatever_it_holds() {
        for seed in 0..500 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let letters = ['"', '\'', '\\', ' ', 'é', '\n', 'x'];
            let len = rng.usize(1..12);
            let key: String = (0..len).map(|_| rng.choice(letters).unwrap()).collect();
            let quoted = format!("key \"{}\" of database 1", key.as_bytes().escape_ascii());
            let reply = format!("NOGROUP No such key '{key}' or group 'g'");
            for (message, expected) in [
                (quoted.clone(), "key *redacted* of database 1"),
                (format!("key '{}' of 'a.rdb'", key.escape_debug()), "key *redacted* of 'a.rdb'"),
                (format!("it replied {reply:?}."), "it replied *redacted*."),
                (quoted.escape_debug().to_string(), "key *redacted*"),
                (reply.escape_debug().to_string(), "NOGROUP No such key *redacted*"),
            ] {
                let expected = format!("{expected} (see hide-user-data-from-log)");
                assert_eq!(without_user_data(&message), expected, "seed {seed}");
            }
        }
    }
}
