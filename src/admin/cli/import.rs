//! `evenkeel import`, which copies another server's data into a cluster.

use super::Outcome;
use super::changes::fetch_topology;
use super::run_change::{ChangeFlags, run_change};
use crate::admin::access::{Access, SourceAccessOptions};
use crate::admin::change::{Import, ImportOptions, Source};

#[derive(clap::Args)]
pub struct Options {
    /// A server or any node of a cluster, as HOST:PORT, or snapshot files. It is only read
    #[arg(required = true, num_args = 1..)]
    source: Vec<String>,
    /// Any node of the cluster to copy into, as HOST:PORT
    addr: String,
    /// Keep up with the source's writes, until Ctrl-C
    #[arg(long)]
    follow: bool,
    /// Delete all that the cluster holds. Without this, it must be empty
    #[arg(long)]
    replace: bool,
    /// Leave out arrays, vector sets and the data of modules, instead of refusing them
    #[arg(long)]
    skip_unsupported: bool,
    /// Do not compare the cluster with the source at the end
    #[arg(long)]
    no_verify: bool,
    #[command(flatten)]
    flags: ChangeFlags,
    #[command(flatten)]
    source_access: SourceAccessOptions,
}

impl Options {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let options = ImportOptions {
            follow: self.follow,
            replace: self.replace,
            verify: !self.no_verify,
            skip_unsupported: self.skip_unsupported,
            dry_run: self.flags.dry_run,
        };
        let plan = async || {
            let source_access = Access::for_source(&self.source_access)?;
            let source = Source::open(&self.source, &source_access).await?;
            let topology = fetch_topology(access, &self.addr).await?;
            Import::plan(&topology, &self.addr, source, options).await
        };
        run_change(access, &self.flags, plan).await
    }
}
