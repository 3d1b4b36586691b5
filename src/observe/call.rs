//! A call of a command, as the slow log and monitors show it.

use crate::resp::{Args, CommandSpec};
use crate::util::paged_bytes::PagedBytes;

/// The settings whose values are redacted in CONFIG SET.
const SECRET_SETTINGS: [&str; 7] = [
    "requirepass",
    "primaryuser",
    "primaryauth",
    "masteruser",
    "masterauth",
    "tls-key-file-pass",
    "tls-client-key-file-pass",
];

/// A command with its arguments.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub command: &'static CommandSpec,
    pub args: Args<'a>,
}

impl<'a> Call<'a> {
    /// Returns the arguments as others may see them, with user names and passwords redacted.
    pub fn redacted_args(self) -> impl Iterator<Item = PagedBytes<'a>> {
        let Call { command, args } = self;
        let mut args_to_redact = 0;
        let mut in_options = true;
        let mut client_name_position = 0;
        (0..args.len()).map(move |position| {
            if args_to_redact > 0 {
                args_to_redact -= 1;
                return PagedBytes::Flat(b"(redacted)");
            }
            let is = |word| in_options && args.is(position, word);
            match (command.name, position) {
                ("auth", 0) => args_to_redact = args.len(),
                ("acl|setuser", 1) => args_to_redact = args.len(),
                ("config|set", 2..) if position % 2 == 0 && SECRET_SETTINGS.into_iter().any(is) => {
                    args_to_redact = 1
                }
                ("hello", _) if position == client_name_position => {}
                ("hello", _) if is("SETNAME") => client_name_position = position + 1,
                ("hello", _) if is("AUTH") => args_to_redact = 2,
                ("migrate", 6..) if is("AUTH") => args_to_redact = 1,
                ("migrate", 6..) if is("AUTH2") => args_to_redact = 2,
                ("migrate", 6..) if is("KEYS") => in_options = false,
                _ => {}
            }
            args.paged(position)
        })
    }
}
