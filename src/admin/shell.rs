//! Parts of the commands that are printed for the user to paste.

use super::access::Access;

/// The options that the next command needs too, each after a space. The password is not among them.
pub fn access_options() -> String {
    Access::current().options.iter().map(|it| format!(" {}", shell_word(it))).collect()
}

pub fn shell_word(text: &str) -> String {
    let is_inert = |letter: char| letter.is_ascii_alphanumeric() || "_-.:/".contains(letter);
    match !text.is_empty() && text.chars().all(is_inert) {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
