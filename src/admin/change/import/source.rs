//! What an import reads from, and how that is divided into shards just now.

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::admin::access::Access;
use crate::admin::connection::{Connection, field};
use crate::admin::topology::{ServerVersion, Topology};
use crate::admin::{Context, Error, Result, fail};
use crate::slot::{Slot, SlotSet};

/// The source of an import.
#[derive(Clone, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    /// Snapshot files, such as one for each shard of a cluster.
    Files(Vec<PathBuf>),
    Server(Server),
}

/// A standalone server, or a node of a cluster that stands for all of it.
#[derive(Clone, Serialize)]
pub struct Server {
    /// The address as the user gave it.
    pub address: String,
    pub version: ServerVersion,
    pub is_cluster: bool,
    /// The addresses at which a cluster is asked for its shards, in order.
    #[serde(skip)]
    seeds: Vec<String>,
    #[serde(skip)]
    pub(super) access: Access,
}

/// The shards of a server at about one moment. A standalone server is one shard with all slots.
#[derive(Clone)]
pub struct Layout {
    pub shards: Vec<Shard>,
    /// Whether some slot has keys on two shards.
    pub has_open_slots: bool,
}

/// The node from which one shard is read.
#[derive(Clone)]
pub struct Shard {
    pub address: String,
    pub slots: SlotSet,
    /// Its reply to INFO.
    pub info: String,
}

impl Source {
    /// Finds out what the words of the command line name.
    pub async fn open(names: &[String], access: &Access) -> Result<Source> {
        if names.iter().any(|name| name.contains("://") || name.contains('@') && !is_file(name)) {
            // It may hold a password, so it is not quoted.
            fail!("the source must be HOST:PORT or a file, not a URL: see --help for its login");
        }
        if let [name] = names
            && name.contains(':')
            && !is_file(name)
        {
            return Ok(Source::Server(Server::open(name, access).await?));
        }
        let mut paths = Vec::new();
        for name in names {
            let path = std::fs::canonicalize(name).context(format!("cannot open {name}"))?;
            if !path.is_file() {
                fail!("{name} is not a regular file");
            }
            if paths.contains(&path) {
                fail!("{name} is named twice");
            }
            paths.push(path);
        }
        Ok(Source::Files(paths))
    }

    /// Returns the text by which a repeated import knows that it has the same source.
    pub(super) async fn identity(&self) -> Result<String> {
        match self {
            Source::Server(server) => Ok(server.layout().await?.identity()),
            Source::Files(_) => Ok(self.to_string()),
        }
    }

    /// Fails if this cannot be imported into `target` just now. Returns warnings.
    pub(super) async fn check(&self, target: &Topology, follow: bool) -> Result<Vec<String>> {
        let server = match self {
            Source::Files(_) if follow => fail!("a file cannot be followed: leave out --follow"),
            Source::Files(_) => return Ok(Vec::new()),
            Source::Server(server) => server,
        };
        let layout = server.layout().await?;
        let mut warnings = Vec::new();
        if !server.access.login.is_empty() && target.access.login.is_empty() {
            warnings.push("The source has a password, and the cluster asks for none.".into());
        }
        for shard in &layout.shards {
            // A replica of a node shares its replication id.
            for name in ["run_id", "master_replid"] {
                let id = field(&shard.info, name);
                if id.is_some() && target.nodes.iter().any(|node| node.info(name) == id) {
                    fail!("{} is part of the cluster that it would be copied into", server.address);
                }
            }
            // The field is there only while `min-replicas-to-write` is in force.
            if follow && field(&shard.info, "min_slaves_good_slaves").is_some() {
                warnings.push(format!(
                    "{} will count the import as a replica for min-replicas-to-write. Raise that by one meanwhile.",
                    shard.address
                ));
            }
        }
        if layout.has_open_slots {
            fail!("the source is moving slots key by key; let that end, or finish it, first");
        }
        Ok(warnings)
    }
}

impl Server {
    async fn open(address: &str, access: &Access) -> Result<Server> {
        let info = fetch_info(access, address).await?;
        let is_cluster = field(&info, "cluster_enabled") == Some("1");
        let mut seeds = vec![address.to_owned()];
        if is_cluster {
            let nodes = Topology::fetch(access, address).await?.reachable();
            seeds.extend(nodes.iter().filter_map(|node| Some(node.contact?.to_string())));
        }
        let version = ServerVersion::of(&info);
        Ok(Server { address: address.into(), version, is_cluster, seeds, access: access.clone() })
    }

    /// Asks for the present shards. Fails unless each of them answers.
    pub(super) async fn layout(&self) -> Result<Layout> {
        if !self.is_cluster {
            let info = fetch_info(&self.access, &self.address).await?;
            let shard = Shard { address: self.address.clone(), slots: Slot::all().collect(), info };
            return Ok(Layout { shards: vec![shard], has_open_slots: false });
        }
        let topology = self.topology().await?;
        let mut layout = Layout { shards: Vec::new(), has_open_slots: false };
        let mut claimed = SlotSet::default();
        for node in topology.primaries() {
            layout.has_open_slots |= !node.row.marks.is_empty();
            if node.slots.is_empty() {
                continue;
            }
            let info = node.report()?.info.clone();
            let Some(contact) = node.peer.contact else { fail!("{} has no address", node.peer) };
            for slot in node.slots.iter() {
                // Two nodes claim a slot for a moment when it changes hands.
                layout.has_open_slots |= claimed.contains(slot);
                claimed.insert(slot);
            }
            layout.shards.push(Shard {
                address: contact.to_string(),
                slots: node.slots.clone(),
                info,
            });
        }
        if layout.shards.is_empty() {
            fail!("no node in the cluster of {} owns a slot", self.address);
        }
        layout.shards.sort_by_key(|shard| shard.slots.iter().next());
        Ok(layout)
    }

    /// Asks the first seed that answers, since the one that the user named may have failed.
    async fn topology(&self) -> Result<Topology> {
        let mut first_error: Option<Error> = None;
        for seed in &self.seeds {
            match Topology::fetch(&self.access, seed).await {
                Ok(topology) => return Ok(topology),
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        Err(first_error.expect("there is a seed"))
    }
}

impl Layout {
    /// Returns a text that names the shards' processes. An address would not do, since a server that
    /// has come back empty has the same one, and the target may then have the only copy.
    pub fn identity(&self) -> String {
        let name = |shard: &Shard| shard.run_id().unwrap_or(&shard.address).to_owned();
        let names: BTreeSet<_> = self.shards.iter().map(name).collect();
        Vec::from_iter(names).join(" ")
    }

    /// Returns a shard that is another process than the one at its address in `earlier`.
    pub fn restarted_since(&self, earlier: &Layout) -> Option<&Shard> {
        self.shards.iter().find(|shard| {
            let before = earlier.shards.iter().find(|it| it.address == shard.address);
            before.is_some_and(|before| before.run_id() != shard.run_id())
        })
    }

    /// Returns whether the same nodes own the same slots in both.
    pub fn has_same_owners(&self, other: &Layout) -> bool {
        let is_same = |(a, b): (&Shard, &Shard)| a.address == b.address && a.slots == b.slots;
        self.shards.len() == other.shards.len()
            && self.shards.iter().zip(&other.shards).all(is_same)
    }

    /// Returns each shard's replication offset.
    pub fn offsets(&self) -> Vec<u64> {
        let offset = |shard: &Shard| field(&shard.info, "master_repl_offset")?.parse().ok();
        self.shards.iter().map(|shard| offset(shard).unwrap_or(0)).collect()
    }
}

impl Shard {
    fn run_id(&self) -> Option<&str> {
        field(&self.info, "run_id")
    }
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Source::Files(paths) => {
                let names: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
                out.write_str(&names.join(", "))
            }
            Source::Server(Server { address, version, is_cluster, .. }) => {
                let kind = if *is_cluster { "cluster" } else { "server" };
                write!(out, "the {version} {kind} at {address}")
            }
        }
    }
}

fn is_file(name: &str) -> bool {
    Path::new(name).exists()
}

async fn fetch_info(access: &Access, address: &str) -> Result<String> {
    Ok(Connection::connect(access, address).await?.call_now(&["INFO"]).await?.text())
}
