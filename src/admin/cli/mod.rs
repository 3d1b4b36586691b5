//! The subcommands: their arguments, what they print and ask, and how they exit.

mod changes;
mod completions;
mod dashboard;
mod demo;
pub mod examples;
mod import;
mod inspect;
mod progress;
mod rebalance;
mod run_change;
mod skew;
mod split;
mod terminal;
mod up;

use std::process::ExitCode;

use serde::Serialize;
use serde_json::json;

pub use completions::Completions;

use super::access::{Access, AccessOptions};
use super::{Context, Error, Result};

#[derive(clap::Subcommand)]
pub enum Tool {
    /// Run a cluster on this machine until Ctrl-C
    #[command(after_help = examples::UP)]
    Up(up::Options),
    /// Cause each kind of skew on a temporary cluster, and relieve it
    #[command(after_help = examples::DEMO)]
    Demo(demo::Options),
    /// Make a cluster of running, empty nodes
    #[command(after_help = examples::CREATE)]
    Create(Remote<changes::Create>),
    /// Show a cluster's nodes, slots and moves
    #[command(after_help = examples::STATUS)]
    Status(Remote<inspect::Options>),
    /// Find what is wrong with a cluster, and say what to do
    #[command(after_help = examples::CHECK)]
    Check(Remote<inspect::Options>),
    /// Add an empty node, as a primary or a replica
    #[command(after_help = examples::ADD_NODE)]
    AddNode(Remote<changes::AddNode>),
    /// Move a node's slots and replicas to others, and take it out of the cluster
    #[command(after_help = examples::REMOVE_NODE)]
    RemoveNode(Remote<changes::RemoveNode>),
    /// Move slots to another primary, or finish a move that was interrupted
    #[command(after_help = examples::MOVE)]
    Move(Remote<changes::Move>),
    /// Make a replica the primary of its shard
    #[command(after_help = examples::FAILOVER)]
    Failover(Remote<changes::FailOver>),
    /// Show how uneven a cluster is, why, and what would help
    #[command(after_help = examples::SKEW)]
    Skew(Remote<skew::Options>),
    /// Level the primaries' memory or load by moving slots
    #[command(after_help = examples::REBALANCE)]
    Rebalance(Remote<rebalance::Options>),
    /// Copy a big hash, set or sorted set into parts on different primaries
    #[command(after_help = examples::SPLIT)]
    Split(Remote<split::Options>),
    /// Copy a Redis or Valkey server, a cluster or a snapshot file into a cluster
    #[command(after_help = examples::IMPORT)]
    Import(Remote<import::Options>),
    /// Serve a page that shows a cluster and its skew, and can change it
    #[command(after_help = examples::DASHBOARD)]
    Dashboard(Remote<dashboard::Options>),
}

impl Tool {
    /// Runs the command to its end, and returns the exit code.
    pub fn run(self) -> ExitCode {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let outcome = match runtime.context("cannot start") {
            Ok(runtime) => runtime.block_on(self.dispatch()),
            Err(error) => report_error(&error, false),
        };
        outcome.exit_code().into()
    }

    async fn dispatch(self) -> Outcome {
        match self {
            Tool::Up(options) => conclude(up::run(options).await.map(|()| Outcome::Done), false),
            Tool::Demo(options) => {
                conclude(demo::run(options).await.map(|()| Outcome::Done), false)
            }
            Tool::Status(command) => command.run(inspect::run_status).await,
            Tool::Check(command) => command.run(inspect::run_check).await,
            Tool::Skew(command) => command.run(skew::run).await,
            Tool::Dashboard(command) => command.run(dashboard::run).await,
            Tool::Rebalance(command) => command.run(rebalance::Options::run).await,
            Tool::Split(command) => command.run(split::Options::run).await,
            Tool::Import(command) => command.run(import::Options::run).await,
            Tool::Create(command) => command.run(changes::Create::run).await,
            Tool::AddNode(command) => command.run(changes::AddNode::run).await,
            Tool::RemoveNode(command) => command.run(changes::RemoveNode::run).await,
            Tool::Move(command) => command.run(changes::Move::run).await,
            Tool::Failover(command) => command.run(changes::FailOver::run).await,
        }
    }
}

/// A command that calls running nodes.
#[derive(clap::Args)]
pub struct Remote<T: clap::Args> {
    #[command(flatten)]
    options: T,
    #[command(flatten)]
    access: AccessOptions,
}

impl<T: clap::Args> Remote<T> {
    async fn run(self, command: impl AsyncFnOnce(T, &Access) -> Outcome) -> Outcome {
        match Access::new(self.access) {
            Ok(access) => command(self.options, &access).await,
            Err(error) => report_error(&error, std::env::args_os().any(|it| it == "--json")),
        }
    }
}

/// How a command ended.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    /// The change was made.
    Done,
    /// The cluster was as wanted already.
    Unchanged,
    /// The plan was only shown, with `--dry-run`.
    Planned,
    Healthy,
    /// No plan could be made, or the command could not start.
    Refused,
    /// The user answered no.
    Declined,
    Unreachable,
    Unhealthy,
    /// An error came after the change had begun.
    Failed,
    Interrupted,
}

impl Outcome {
    /// Returns the outcome of an error that came before any change.
    fn of(error: &Error) -> Outcome {
        match error {
            Error::Failed(_) => Outcome::Refused,
            Error::Unreachable(_) => Outcome::Unreachable,
            Error::Interrupted(_) => Outcome::Interrupted,
        }
    }

    /// Returns the process's exit code. The code 2 is clap's, for a mistake in the arguments.
    fn exit_code(self) -> u8 {
        match self {
            Outcome::Done | Outcome::Unchanged | Outcome::Planned | Outcome::Healthy => 0,
            Outcome::Refused | Outcome::Declined => 1,
            Outcome::Unreachable => 3,
            Outcome::Unhealthy => 4,
            Outcome::Failed => 5,
            Outcome::Interrupted => 130,
        }
    }
}

/// Returns a command's outcome, and first reports its error if it has one.
fn conclude(result: Result<Outcome>, json: bool) -> Outcome {
    result.unwrap_or_else(|error| report_error(&error, json))
}

/// Prints an error that came before any change, and returns its outcome.
fn report_error(error: &Error, json: bool) -> Outcome {
    let outcome = Outcome::of(error);
    let message = error.to_string();
    terminal::eprint_line(&format!("evenkeel: {message}"));
    if json {
        terminal::print_json(&json!({ "outcome": outcome, "error": message }));
    }
    outcome
}
