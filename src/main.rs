//! The `evenkeel` command: a node, or one of the tools that manage nodes.

use std::error::Error;
use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use evenkeel::admin::{self, Completions, Tool, examples};
use evenkeel::allocator::Allocator;
use evenkeel::config::{self, Settings};
use evenkeel::process_title;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// A Redis Cluster-compatible sharded server. With no command, runs one node.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
#[command(after_help = examples::OVERVIEW)]
#[command(after_long_help = format!("{}\n\nSettings:\n{}", examples::OVERVIEW, config::help()))]
struct CommandLine {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    node: NodeArguments,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Tool(Box<Tool>),
    /// Print a script that lets a shell complete commands, options and settings
    #[command(after_help = examples::COMPLETIONS)]
    Completions(Completions),
    /// One of the nodes that `up` starts
    #[command(hide = true)]
    Child(NodeArguments),
}

#[derive(clap::Args)]
struct NodeArguments {
    /// A redis.conf file, if any, and then settings as `--name value`. --help lists them
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    settings: Vec<OsString>,
}

fn main() -> ExitCode {
    let CommandLine { command, node } = CommandLine::parse();
    if let Err(error) = process_title::hide_passwords() {
        eprintln!("evenkeel: warning: cannot hide passwords in the command line: {error}");
    }
    let outcome = match command {
        None => run_node(&node.settings),
        Some(Command::Child(node)) => {
            admin::stop_with_parent();
            run_node(&node.settings)
        }
        Some(Command::Completions(completions)) => {
            completions.print(&CommandLine::command()).map_err(Into::into)
        }
        Some(Command::Tool(tool)) => return tool.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("evenkeel: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run_node(arguments: &[OsString]) -> Result<(), Box<dyn Error>> {
    match evenkeel::server::run(Settings::load(arguments)?)? {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_help_has_examples_that_parse() {
        let parser = CommandLine::command();
        let visible = parser.get_subcommands().filter(|command| !command.is_hide_set());
        for command in visible.chain([&parser]) {
            let help = command.clone().render_long_help().to_string();
            let examples: Vec<_> =
                help.lines().filter_map(|line| line.strip_prefix("  $ ")).collect();
            let name = command.get_name();
            assert!(examples.iter().any(|example| example.contains(name)), "{name} has no example");
            examples.into_iter().for_each(parse);
        }
    }

    fn parse(example: &str) {
        let line = example.replace("redis.conf", "/dev/null");
        let parsed = CommandLine::try_parse_from(line.split(' ').take_while(|&word| word != ">"));
        let CommandLine { node, .. } = parsed.unwrap_or_else(|error| panic!("{example}: {error}"));
        // Without this check, a misspelt command would pass as the name of a node's config file.
        Settings::load(&node.settings).unwrap_or_else(|error| panic!("{example}: {error}"));
    }
}
