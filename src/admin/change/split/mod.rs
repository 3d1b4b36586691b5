//! Copies a hash, set or sorted set into parts that lie on different primaries.
//!
//! It only ever reads the original, and never deletes a key. This file makes the plan, and `run`
//! executes it: `reader` reads the original, `baseline` and its `journal` tell what has changed,
//! and `writer` writes that to the parts.

mod baseline;
mod cluster_client;
mod journal;
mod key_type;
mod maxmemory;
mod parts;
mod reader;
mod run;
mod writer;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::Serialize;

pub use run::Verification;

use self::baseline::Baseline;
use self::cluster_client::SplitClient;
use self::journal::{EarlierJournal, Header, Journal};
use self::key_type::KeyType;
use self::parts::Parts;
use self::run::SplitRun;
use super::{ChangeControl, Eviction, Plan};
use crate::admin::topology::{Peer, Topology};
use crate::admin::{Context, Result, fail};
use crate::net::router::request;
use crate::slot::Slot;

/// A plan to split one key.
#[derive(Serialize)]
pub struct Split {
    pub key: String,
    /// The database of the key and of its parts.
    #[serde(rename = "db")]
    pub database: u64,
    #[serde(rename = "type")]
    pub kind: KeyType,
    /// What comes before the number in a part's name.
    pub prefix: String,
    /// What comes after the number in a part's name.
    pub suffix: String,
    /// The number of the first part.
    pub first: usize,
    pub parts: Vec<Part>,
    /// Whether it goes on copying the original's changes until it is told to stop.
    pub follow: bool,
    /// The journal's path, as text.
    pub journal: String,
    /// Whether it goes on from an earlier run.
    pub resumes: bool,
    /// Whether the original has gone since applications were switched, so that only the journal is left to remove.
    pub settled: bool,
    /// Whether the user lets the parts' nodes evict other keys to make room.
    pub may_evict: bool,
    /// Says where keys will be evicted. Its figures vary, so it is no part of the JSON.
    #[serde(skip)]
    pub warnings: Vec<String>,
    /// How many elements the original had when the plan was made.
    #[serde(skip)]
    pub elements: u64,
    /// The rule that gives each element its part.
    #[serde(skip)]
    rule: Parts,
    #[serde(skip)]
    journal_path: PathBuf,
    /// The ids of the cluster's nodes, for the journal's header.
    #[serde(skip)]
    ids: Vec<String>,
    /// The addresses of the nodes that answered.
    #[serde(skip)]
    contacts: Vec<SocketAddr>,
}

/// One of the keys that the original is split into.
#[derive(Serialize)]
pub struct Part {
    pub name: String,
    pub slot: usize,
    pub node: Peer,
}

impl Split {
    /// Plans to split `key` into `count` parts, or to go on with the split that the journal
    /// records.
    pub async fn plan(
        topology: &Topology,
        key: Bytes,
        database: u64,
        count: usize,
        follow: bool,
        journal: Option<&Path>,
        eviction: Eviction,
    ) -> Result<Split> {
        topology.require_owners()?;
        let primaries: Vec<_> = topology.primaries().filter(|it| !it.slots.is_empty()).collect();
        let owner = |slot| primaries.iter().position(|node| node.slots.contains(slot));
        let Some(owners) = Slot::all().map(owner).collect::<Option<Vec<_>>>() else {
            fail!("some slots have no owner; see evenkeel check")
        };
        let control = ChangeControl::silent(&topology.access);
        let contacts: Vec<_> =
            topology.reachable().iter().filter_map(|peer| peer.contact).collect();
        let mut client = SplitClient::new(contacts.clone(), database, &control);
        let mut call = async |command, key: &Bytes| -> Result<_> {
            let group = client.read(key, &[request(command, key, &[])]).await?;
            Ok(group.accept(key)?.replies.remove(0))
        };
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();

        let usual_path =
            || format!("evenkeel-split-{:08x}.journal", crc_fast::crc32_iso_hdlc(&key)).into();
        let journal_path: PathBuf = journal.map_or_else(usual_path, Path::to_owned);
        let journal = journal_path.display().to_string();
        if journal_path.parent().is_some_and(|it| !Path::new(".").join(it).is_dir()) {
            fail!("there is no folder for {journal}");
        }
        let mut earlier =
            EarlierJournal::find(&journal_path).context(format!("cannot use {journal}"))?;

        let type_name = call("TYPE", &key).await?.text();
        let settled = type_name == "none";
        let kind = match (KeyType::parse(&type_name), &mut earlier) {
            (Some(kind), _) => kind,
            // Removing the last element, as settling a conflict may, deletes the original.
            (None, Some(earlier)) if settled && earlier.header.key == key => {
                if !earlier.is_shared().context(format!("cannot use {journal}"))? {
                    fail!(
                        "there is no key {} any more, and its parts may be incomplete; delete {journal} to give up the split",
                        text(&key)
                    );
                }
                earlier.header.kind
            }
            (None, _) if settled => fail!("there is no key {}", text(&key)),
            (None, _) => fail!(
                "{} is a {type_name}; only a hash, set or sorted set can be split",
                text(&key)
            ),
        };
        let elements = call(kind.count_command(), &key).await?.number().unwrap_or(0);
        let rule = match earlier.as_ref().map(|it| &it.header) {
            None => Parts::choose(key.clone(), count, &owners, primaries.len()),
            Some(it)
                if it.key != key
                    || it.database != database
                    || it.kind != kind
                    || it.parts != count
                    || it.nodes.iter().all(|id| topology.node(id).is_none()) =>
            {
                fail!(
                    "{journal} is of an unfinished split with another cluster, database, key or number of parts; finish that, delete the file, or name another with --journal"
                )
            }
            Some(header) => Parts { key: key.clone(), first: header.first, count },
        };
        let mut parts = Vec::new();
        let mut resumes = false;
        for name in rule.names() {
            let exists = call("EXISTS", &name).await?.number() != Some(0);
            if exists && earlier.is_none() {
                fail!("{} exists already, and would be one of the parts", text(&name));
            }
            // With all its parts deleted, an earlier run counts for nothing.
            resumes |= exists;
            let slot = Slot::of_key(&name).index();
            parts.push(Part {
                name: text(&name),
                slot,
                node: primaries[owners[slot]].peer.clone(),
            });
        }
        let mut warnings = Vec::new();
        if !settled {
            let nodes: Vec<_> = parts.iter().map(|part| &part.node).collect();
            topology.require_protected(&nodes).await?;
        }
        // Parts that exist have taken an unknown share of their room, so only each write is checked.
        if !settled && !resumes {
            warnings = maxmemory::check_plan(topology, &key, &parts, eviction, &mut client).await?;
        }
        let prefix = text(&rule.prefix());
        let suffix = text(&rule.suffix());
        let ids = topology.nodes.iter().map(|node| node.id().into()).collect();
        Ok(Split {
            key: text(&key),
            database,
            kind,
            prefix,
            suffix,
            first: rule.first,
            parts,
            follow,
            journal,
            resumes,
            settled,
            may_evict: eviction == Eviction::Allowed,
            warnings,
            elements,
            rule,
            journal_path,
            ids,
            contacts,
        })
    }

    /// Loads what an earlier run has copied, if this run goes on from one, and starts a new journal
    /// with that.
    fn open_journal(&self) -> std::io::Result<(Baseline, Journal)> {
        let mut baseline = Baseline::new(self.rule.clone());
        let mut earlier = EarlierJournal::find(&self.journal_path)?;
        if self.resumes {
            earlier.as_mut().ok_or(std::io::ErrorKind::NotFound)?.load(&mut baseline)?;
        }
        let Parts { key, first, count } = self.rule.clone();
        let header = Header {
            database: self.database,
            key: key.into(),
            kind: self.kind,
            first,
            parts: count,
            nodes: self.ids.clone(),
        };
        let journal = Journal::create(&self.journal_path, header, &baseline)?;
        Ok((baseline, journal))
    }
}

impl Plan for Split {
    fn is_empty(&self) -> bool {
        false
    }

    async fn execute(self, control: &ChangeControl) -> Result {
        if self.settled {
            return std::fs::remove_file(&self.journal_path).context("cannot remove the journal");
        }
        let opened = self.open_journal().context(format!("cannot use {}", self.journal));
        let (baseline, journal) = opened.map_err(|error| {
            error.with_note("nothing was changed; --journal names another file")
        })?;
        let state = format!(
            "the parts and {} are kept, and repeating the command goes on from them",
            self.journal
        );
        SplitRun::new(&self, baseline, journal, control)
            .finish()
            .await
            .map_err(|error| error.with_note(state))
    }
}
