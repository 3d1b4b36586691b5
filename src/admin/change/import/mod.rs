//! Copies a server, a cluster or snapshot files into a cluster.
//!
//! ```text
//! source --PSYNC--> snapshot, in a temporary file --> inspect --> copy --> verify
//!            \----> stream, in a spool ---------------------------------> follow
//! ```
//!
//! The import owns the target: it starts by emptying it, and nothing else may write there. So one
//! remedy serves wherever the two may have come apart, which is to start over. That is done after
//! a lost connection to the target, after the source has resharded or failed over, and when an
//! interrupted import is repeated. `occupancy` decides whether the target may be emptied, and
//! `target` stops the import once somebody else has written there.

mod across_slots;
mod apply;
mod compare;
mod follow;
mod inspect;
mod link;
mod occupancy;
mod progress;
mod run;
mod scan;
mod snapshot;
mod sort;
mod source;
mod spool;
mod target;
mod verify;

use serde::Serialize;

pub use self::occupancy::Occupancy;
pub use self::source::Source;
use super::{ChangeControl, Plan};
use crate::admin::topology::{NodeInfo, Peer, Topology};
use crate::admin::{Error, Result, fail};
use crate::rdb::Refusal;
use crate::resp::shown;

/// How many keys a report names in each of its lists. It only counts the others.
const MAX_LISTED: usize = 10_000;

/// A plan to copy `source` into the cluster of `primaries`.
#[derive(Serialize)]
pub struct Import {
    pub source: Source,
    pub primaries: Vec<Peer>,
    /// What the cluster holds now, all of which will be deleted.
    pub deletes: Occupancy,
    #[serde(flatten)]
    pub options: ImportOptions,
    pub warnings: Vec<String>,
    /// The address of the cluster, as the user gave it.
    #[serde(skip)]
    seed: String,
}

/// The user's choices.
#[derive(Clone, Copy, Serialize)]
pub struct ImportOptions {
    pub follow: bool,
    pub replace: bool,
    pub verify: bool,
    /// Whether arrays, vector sets and the data of modules are left out instead of refused.
    pub skip_unsupported: bool,
    /// Whether it ends once it has inspected the source.
    #[serde(skip)]
    pub dry_run: bool,
}

/// What an import has found and done so far.
#[derive(Clone, Default, Serialize)]
pub struct ImportReport {
    /// The numbers of keys and of function libraries in the source's latest snapshot.
    pub keys: u64,
    pub libraries: u64,
    /// About how much memory those keys take in the cluster.
    pub bytes: u64,
    /// What the cluster cannot hold.
    pub obstacles: Findings,
    /// What has been left out, as the user has allowed.
    pub skipped: Findings,
    /// Whether the cluster has been written to.
    pub has_written: bool,
    /// How often the copy has had to start over.
    pub restarts: u64,
    /// How the cluster differs from the source, once that has been checked.
    pub differences: Option<Findings>,
}

/// A list of faults, of bounded length.
#[derive(Clone, Default, Serialize)]
pub struct Findings {
    pub count: u64,
    pub listed: Vec<Finding>,
}

/// A fault of one key, or of no key in particular.
#[derive(Clone, Serialize)]
pub struct Finding {
    pub database: Option<u64>,
    pub key: Option<String>,
    pub reason: String,
}

/// Why a copy cannot go on.
enum Halt {
    /// The target may have come apart from the source for this reason, so the copy must start over.
    Restart(String),
    Error(Error),
}

type Step<T = ()> = Result<T, Halt>;

impl Import {
    /// Plans an import into the cluster of `topology`, which was fetched from `seed`.
    pub async fn plan(
        topology: &Topology,
        seed: &str,
        source: Source,
        options: ImportOptions,
    ) -> Result<Import> {
        topology.require_owners()?;
        for node in live_primaries(topology) {
            if !node.is_evenkeel() {
                fail!("{} is not an Evenkeel node, and only those can be imported into", node.peer);
            }
            if node.info("cluster_state") != Some("ok") {
                fail!("the cluster of {} is down: see evenkeel check", node.peer);
            }
        }
        let warnings = source.check(topology, options.follow).await?;
        let deletes =
            Occupancy::check(topology, &source.identity().await?, options.replace).await?;
        let primaries: Vec<_> = live_primaries(topology).map(|node| node.peer.clone()).collect();
        topology.require_protected(&primaries.iter().collect::<Vec<_>>()).await?;
        Ok(Import { source, primaries, deletes, options, warnings, seed: seed.into() })
    }
}

impl Plan for Import {
    fn is_empty(&self) -> bool {
        false
    }

    async fn execute(self, control: &ChangeControl) -> Result {
        run::run(&self, control).await
    }
}

impl Findings {
    fn add_key(&mut self, database: u64, key: &[u8], reason: impl Into<String>) {
        let key = String::from_utf8_lossy(key).into_owned();
        self.push(Finding { database: Some(database), key: Some(key), reason: reason.into() });
    }

    /// Adds a fault that is not one key's. There are few of those, so all are listed.
    fn add(&mut self, reason: String) {
        self.count += 1;
        self.listed.push(Finding { database: None, key: None, reason });
    }

    fn add_refusal(&mut self, refusal: &Refusal) {
        match &refusal.key {
            Some(key) => self.add_key(refusal.database, key, format!("it has {}", refusal.what)),
            None => self.add(refusal.what.to_string()),
        }
    }

    fn push(&mut self, finding: Finding) {
        self.count += 1;
        if self.listed.len() < MAX_LISTED {
            self.listed.push(finding);
        }
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Halt {
        Halt::Error(error)
    }
}

/// Returns the halt for an error that starting over would not cure.
fn failure(message: String) -> Halt {
    Halt::Error(Error::Failed(message))
}

/// Returns the halt for a source that may have lost data of which the target has the only copy.
fn source_has_restarted(address: &str) -> Halt {
    failure(format!(
        "{address} has restarted or been given other data, so check that it still has what is to be copied"
    ))
}

/// Returns the primaries that answer. One that has been replaced is listed as a primary while it is down.
fn live_primaries(topology: &Topology) -> impl Iterator<Item = &NodeInfo> {
    topology.primaries().filter(|node| node.is_reachable())
}

/// Names a key in a message.
fn describe_key(database: u64, key: &[u8]) -> String {
    format!("key '{}' in database {database}", shown(key))
}

/// Returns each database that INFO lists, with its number of keys.
fn key_counts(info: &str) -> impl Iterator<Item = (u64, u64)> {
    info.lines().filter_map(|line| {
        let (database, rest) = line.strip_prefix("db")?.split_once(":keys=")?;
        Some((database.parse().ok()?, rest.split(',').next()?.parse().ok()?))
    })
}
