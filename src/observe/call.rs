//! A call of a command, as the slow log and monitors show it.

use crate::resp::{Args, CommandSpec};
use crate::util::paged_bytes::PagedBytes;

const SECRET_SETTINGS: [&str; 7] = [
    "requirepass",
    "primaryuser",
    "primaryauth",
    "masteruser",
    "masterauth",
    "tls-key-file-pass",
    "tls-client-key-file-pass",
];

/// A command and its words.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub command: &'static CommandSpec,
    pub args: Args<'a>,
}

impl<'a> Call<'a> {
    /// The words as others may see them: without user names and passwords.
    pub fn public_words(self) -> impl Iterator<Item = PagedBytes<'a>> {
        let Call { command, args } = self;
        let (mut secrets, mut in_options, mut name_at) = (0, true, 0);
        (0..args.len()).map(move |position| {
            if secrets > 0 {
                secrets -= 1;
                return PagedBytes::Flat(b"(redacted)");
            }
            let is = |word| in_options && args.is(position, word);
            match (command.name, position) {
                ("auth", 0) => secrets = args.len(),
                ("acl|setuser", 1) => secrets = args.len(),
                ("config|set", 2..) if position % 2 == 0 && SECRET_SETTINGS.into_iter().any(is) => {
                    secrets = 1
                }
                ("hello", _) if position == name_at => {}
                ("hello", _) if is("SETNAME") => name_at = position + 1,
                ("hello", _) if is("AUTH") => secrets = 2,
                ("migrate", 6..) if is("AUTH") => secrets = 1,
                ("migrate", 6..) if is("AUTH2") => secrets = 2,
                ("migrate", 6..) if is("KEYS") => in_options = false,
                _ => {}
            }
            args.paged(position)
        })
    }
}
