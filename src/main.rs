//! The `evenkeel` command: a node, or one of the tools that manage nodes.

use std::error::Error;
use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;
use evenkeel::config::{self, Settings};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A Redis Cluster-compatible sharded server. With no command, runs one node.
#[derive(Parser)]
#[command(version, after_help = format!("Settings:\n{}", config::help()))]
struct CommandLine {
    /// A redis.conf file, if any, and then settings as `--name value`
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    settings: Vec<OsString>,
}

fn main() -> ExitCode {
    match run_node(&CommandLine::parse().settings) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("evenkeel: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run_node(arguments: &[OsString]) -> Result<(), Box<dyn Error>> {
    let settings = Settings::load(arguments)?;
    Err(format!("this build only checks settings: {settings:?}").into())
}
