//! Decides whether an import may empty its target.
//!
//! While it runs, an import keeps a *marker* in the target: a key whose value names the source. Data
//! beside that marker is the import's own, so a repetition may delete it. Any other data is the user's.

use indicatif::HumanCount;
use serde::Serialize;

use super::source::Source;
use super::target::CLIENT_NAME;
use super::{key_counts, live_primaries};
use crate::admin::topology::Topology;
use crate::admin::{Result, fail};

/// The name of the marker, which is in database 0.
pub const MARKER: &str = "evenkeel:import";

/// What a cluster holds before an import.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Occupancy {
    Nothing,
    /// What an unfinished import of the same source has left.
    EarlierImport,
    OtherData,
}

impl Occupancy {
    /// Finds out what the cluster holds. Fails if another import is running, or if there is other
    /// data and the user has not asked to `replace` it.
    pub async fn check(topology: &Topology, source: &Source, replace: bool) -> Result<Occupancy> {
        let mut keys = 0;
        let mut libraries = 0;
        let mut is_marked = false;
        for node in live_primaries(topology) {
            keys += key_counts(&node.report()?.info).map(|(_, keys)| keys).sum::<u64>();
            let mut connection = node.peer.connect(&topology.access).await?;
            let clients = connection.try_call(&["CLIENT", "LIST"]).await?.text();
            if clients.contains(&format!(" name={CLIENT_NAME} ")) {
                fail!("another import is writing to {}; stop it first", node.peer);
            }
            libraries = libraries.max(connection.call(&["FUNCTION", "LIST"]).await?.items().len());
            // All nodes but the marker's reply with a redirect.
            let replies = connection.pipeline(&[&["ASKING"][..], &["GET", MARKER]]).await?;
            is_marked |= replies[1].text() == source.identity();
        }
        if is_marked {
            return Ok(Occupancy::EarlierImport);
        }
        if keys == 0 && libraries == 0 {
            return Ok(Occupancy::Nothing);
        }
        if !replace {
            fail!(
                "the cluster is not empty (keys: {}, function libraries: {libraries}); pass --replace to delete all that it holds",
                HumanCount(keys)
            );
        }
        Ok(Occupancy::OtherData)
    }
}
