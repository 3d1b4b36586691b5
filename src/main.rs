//! The `evenkeel` command: a node, or one of the tools that manage nodes.

use std::error::Error;
use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;
use evenkeel::admin::{self, Tool};
use evenkeel::allocator::Allocator;
use evenkeel::config::{self, Settings};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// A Redis Cluster-compatible sharded server. With no command, runs one node.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
#[command(after_help = format!("Settings:\n{}", config::help()))]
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
    /// One of the nodes that `up` starts
    #[command(hide = true)]
    Child(NodeArguments),
}

#[derive(clap::Args)]
struct NodeArguments {
    /// A redis.conf file, if any, and then settings as `--name value`
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    settings: Vec<OsString>,
}

fn main() -> ExitCode {
    let CommandLine { command, node } = CommandLine::parse();
    let outcome = match command {
        None => run_node(&node.settings),
        Some(Command::Child(node)) => {
            admin::stop_with_parent();
            run_node(&node.settings)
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
    Ok(evenkeel::node::run(Settings::load(arguments)?)?)
}
