//! The subcommands. They manage nodes as any client could, and know nothing of a node's insides.

mod client;
mod create;
mod form;
mod up;

use std::io;

pub use up::stop_with_parent;

#[derive(clap::Subcommand)]
pub enum Tool {
    /// Run a cluster on this machine until Ctrl-C
    Up(up::Options),
    /// Make a cluster of running, empty nodes
    Create(create::Options),
}

impl Tool {
    pub fn run(self) -> Result<(), Error> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.context("cannot start")?.block_on(async {
            match self {
                Tool::Up(options) => up::run(options).await,
                Tool::Create(options) => create::run(options).await,
            }
        })
    }
}

/// A message for the person at the terminal.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

trait Context<T> {
    fn context(self, what: impl AsRef<str>) -> Result<T, Error>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, what: impl AsRef<str>) -> Result<T, Error> {
        self.map_err(|cause| Error(format!("{}: {cause}", what.as_ref())))
    }
}
