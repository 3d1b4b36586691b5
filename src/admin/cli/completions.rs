//! `evenkeel completions`, which prints a script for a shell.

use std::io::{self, Write};

use clap::builder::PossibleValuesParser;
use clap::{Arg, Command, ValueHint};
use clap_complete::Shell;

use crate::config::{self, Setting};

#[derive(clap::Args)]
pub struct Completions {
    /// The shell that the script is for
    shell: Shell,
}

impl Completions {
    pub fn print(&self, parser: &Command) -> io::Result<()> {
        // The parser takes the settings as bare words, so here each is declared as an option.
        let mut offered = Command::new("evenkeel")
            .version(env!("CARGO_PKG_VERSION"))
            .subcommands(parser.get_subcommands().filter(|it| !it.is_hide_set()).cloned())
            .args(config::TABLE.iter().map(option));
        // The generator would panic at a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut offered, "evenkeel", &mut script);
        io::stdout().write_all(&script)
    }
}

/// Declares a setting as a command-line option.
fn option(setting: &Setting) -> Arg {
    let name = setting.names[0];
    let choices = (setting.choices)();
    let first_sentence = setting.help.split(". ").next().unwrap_or_default();
    let option = Arg::new(name).long(name).help(first_sentence.trim().trim_end_matches('.'));
    if choices.is_empty() {
        option.value_hint(ValueHint::AnyPath)
    } else {
        option.value_parser(PossibleValuesParser::new(choices))
    }
}
