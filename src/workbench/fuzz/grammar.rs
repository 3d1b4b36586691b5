//! Makes requests by following the syntax in the command table, and then damages some.

use std::sync::LazyLock;

use super::dice::Dice;
use super::vocabulary::{SCRIPTS, anything, argument};
use crate::commands;

/// The words that no request may have. They would lift a limit, read files, or only take long.
const BARRED: [&str; 5] =
    ["proto-max-bulk-len", "script-max-memory", "tls-replication", "sleep", "pfselftest"];

/// What is needed to make requests for one command or subcommand.
pub struct Form {
    name: &'static str,
    pub group: &'static str,
    pub has_keys: bool,
    pub writes: bool,
    syntax: &'static str,
}

pub static FORMS: LazyLock<Vec<Form>> = LazyLock::new(|| {
    let commands = commands::handlers().table.with_subcommands();
    let forms = commands.filter(|command| !command.name.ends_with("|help")).map(|command| Form {
        name: command.name,
        group: command.group.name(),
        has_keys: !command.key_specs.is_empty(),
        writes: command.key_specs.iter().any(|spec| !spec.flags.starts_with("RO")),
        syntax: command.syntax,
    });
    forms.collect()
});

pub type Request = Vec<Vec<u8>>;

/// Makes a request of this form. Returns `None` for one that is barred.
pub fn request(dice: &mut Dice, form: &Form) -> Option<Request> {
    let words = form.name.split('|').map(Vec::from).collect();
    let mut builder =
        RequestBuilder { repeats: dice.pick(&[1, 1, 2, 3, 5]), group: form.group, words };
    builder.follow(dice, form.syntax);
    let mut words = builder.words;
    while dice.one_in(6) {
        damage(dice, &mut words);
    }
    if dice.one_in(12) {
        let call = ["eval", dice.pick(&SCRIPTS), "1", "{k}"];
        words.splice(..0, call.map(Vec::from));
    }
    let is_barred = |word: &Vec<u8>| BARRED.iter().any(|it| word.eq_ignore_ascii_case(it.as_ref()));
    (!words.iter().any(is_barred)).then_some(words)
}

struct RequestBuilder {
    /// How often a repeated part is repeated. It is the same for each, since a count or another
    /// list must often match it.
    repeats: usize,
    group: &'static str,
    words: Request,
}

impl RequestBuilder {
    fn follow(&mut self, dice: &mut Dice, syntax: &'static str) {
        let choices = split_outside_brackets(syntax, '|');
        let choice = if choices.len() > 1 { dice.pick(&choices) } else { syntax };
        for part in split_outside_brackets(choice, ' ') {
            let once = part.trim_end_matches("...");
            for _ in 0..if once == part { 1 } else { self.repeats } {
                match once.as_bytes()[0] {
                    b'[' if !dice.one_in(2) => {}
                    b'[' | b'<' => self.follow(dice, &once[1..once.len() - 1]),
                    _ if once == "numkeys" => self.words.push(self.repeats.to_string().into()),
                    b'a'..=b'z' => self.words.push(argument(dice, self.group, once)),
                    _ => self.words.push(once.into()),
                }
            }
        }
    }
}

fn split_outside_brackets(syntax: &str, separator: char) -> Vec<&str> {
    let mut depth = 0;
    let parts = syntax.split(|letter| {
        depth += i32::from("[<".contains(letter)) - i32::from("]>".contains(letter));
        depth == 0 && letter == separator
    });
    parts.filter(|part| !part.is_empty()).collect()
}

/// Changes the request at random, but leaves the command's name alone.
fn damage(dice: &mut Dice, words: &mut Request) {
    let at = 1 + dice.below(words.len());
    let other = dice.below(words.len());
    match dice.below(5) {
        0 => words.truncate(at),
        1 => words.insert(at, words[other].clone()),
        2 if at < words.len() => _ = words.remove(at),
        3 if at < words.len() => words[at] = anything(dice),
        _ => words.insert(at, anything(dice)),
    }
}
