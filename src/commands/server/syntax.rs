//! Turns a command's one-line syntax into the tree of arguments that COMMAND DOCS gives, from which
//! redis-cli makes its hints.

use std::iter::Peekable;

use crate::commands::fields::text_field;
use crate::resp::Reply;

/// One node in the tree of a command's arguments.
#[derive(Debug, Default, PartialEq)]
pub struct Argument {
    /// The word that the client types as it is.
    token: Option<&'static str>,
    kind: Kind,
    optional: bool,
    multiple: bool,
}

/// The `type` of an argument in COMMAND DOCS.
#[derive(Debug, Default, PartialEq)]
enum Kind {
    #[default]
    PureToken,
    Value(&'static str),
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

/// Parses a syntax such as `key [NX | EX seconds]`.
pub fn parse(syntax: &'static str) -> Vec<Argument> {
    sequence(&mut symbols(syntax).peekable())
}

/// Splits a syntax into words, brackets, `|` and `...`.
fn symbols(mut rest: &'static str) -> impl Iterator<Item = &'static str> {
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        let len = match rest.find(|letter| " []<>|.".contains(letter)) {
            _ if rest.starts_with("...") => 3,
            Some(0) => 1,
            found => found.unwrap_or(rest.len()),
        };
        let (symbol, after) = rest.split_at(len);
        rest = after;
        (len > 0).then_some(symbol)
    })
}

/// Parses arguments up to a closing bracket or a `|`. A token that is followed by a value, such as
/// `EX seconds`, becomes one argument.
fn sequence(symbols: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    let mut arguments: Vec<Argument> = Vec::new();
    while let Some(symbol) = symbols.next_if(|symbol| !["]", ">", "|"].contains(symbol)) {
        let mut argument = match symbol {
            "[" | "<" => Argument { optional: symbol == "[", ..alternatives(symbols) },
            word if word.starts_with(char::is_lowercase) => {
                Argument { kind: Kind::Value(word), ..Argument::default() }
            }
            word => Argument { token: Some(word), ..Argument::default() },
        };
        argument.multiple |= symbols.next_if_eq(&"...").is_some();
        let introduces =
            |last: &mut Argument| last.kind == Kind::PureToken && !last.optional && !last.multiple;
        if argument.token.is_none() && !argument.optional {
            argument.token = arguments.pop_if(introduces).and_then(|last| last.token);
        }
        arguments.push(argument);
    }
    arguments
}

/// Parses what stands between brackets, and consumes the closing one.
fn alternatives(symbols: &mut Peekable<impl Iterator<Item = &'static str>>) -> Argument {
    let single =
        |mut arguments: Vec<Argument>, kind: fn(Vec<Argument>) -> Kind| match arguments.len() {
            1 => arguments.remove(0),
            _ => Argument { kind: kind(arguments), ..Argument::default() },
        };
    let mut choices = vec![single(sequence(symbols), Kind::Block)];
    while symbols.next() == Some("|") {
        choices.push(single(sequence(symbols), Kind::Block));
    }
    single(choices, Kind::OneOf)
}

/// Writes the `arguments` field of COMMAND DOCS.
pub fn write(reply: &mut Reply, arguments: &[Argument]) {
    reply.array(arguments.len());
    for argument in arguments {
        let (kind, parts) = match &argument.kind {
            Kind::PureToken => ("pure-token", None),
            Kind::Value(_) => ("string", None),
            Kind::OneOf(parts) => ("oneof", Some(parts)),
            Kind::Block(parts) => ("block", Some(parts)),
        };
        let name = match argument.kind {
            Kind::Value(name) => name,
            _ => argument.token.unwrap_or(kind),
        };
        let flags = [("optional", argument.optional), ("multiple", argument.multiple)];
        let flags: Vec<_> = flags.iter().filter(|(_, set)| *set).map(|(flag, _)| flag).collect();
        let extras = [argument.token.is_some(), !flags.is_empty(), parts.is_some()];
        reply.map(2 + extras.iter().filter(|&&present| present).count());
        text_field(reply, "name", name.to_lowercase());
        text_field(reply, "type", kind);
        if let Some(token) = argument.token {
            text_field(reply, "token", token);
        }
        if !flags.is_empty() {
            reply.bulk("flags");
            reply.set(flags.len());
            flags.iter().for_each(|flag| reply.status(flag));
        }
        if let Some(parts) = parts {
            reply.bulk("arguments");
            write(reply, parts);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_joins_the_value_that_it_introduces() {
        let argument = |token, kind| Argument { token, kind, ..Argument::default() };
        let choices = vec![
            argument(Some("NX"), Kind::PureToken),
            argument(Some("EX"), Kind::Value("seconds")),
        ];
        let pair = vec![argument(None, Kind::Value("key")), argument(None, Kind::Value("value"))];
        let expected = [
            Argument { optional: true, ..argument(None, Kind::OneOf(choices)) },
            Argument { multiple: true, ..argument(None, Kind::Block(pair)) },
        ];
        assert_eq!(parse("[NX | EX seconds] <key value>..."), expected);
    }

    #[test]
    fn every_command_has_a_summary_and_a_syntax_that_parses_whole() {
        for command in crate::commands::handlers().table.with_subcommands() {
            let mut symbols = symbols(command.syntax).peekable();
            sequence(&mut symbols);
            let count = |brackets: [char; 2]| command.syntax.matches(brackets).count();
            assert_eq!(
                (symbols.next(), count(['[', '<'])),
                (None, count([']', '>'])),
                "{}",
                command.name
            );
            assert!(command.summary.ends_with('.'), "{}", command.name);
        }
    }
}
