//! Decides whether an import may empty its target.
//!
//! While it runs, an import keeps a *marker* in the target: a key whose value names the source. The
//! data beside that marker is the import's own if the nodes say that nobody else has written, and a
//! repetition may then delete it. Any other data is the user's.

use indicatif::HumanCount;
use serde::Serialize;

use super::target::CLIENT_NAME;
use super::{key_counts, live_primaries};
use crate::admin::topology::Topology;
use crate::admin::{Result, fail};
use crate::net::RespValue;

/// The name of the marker, which is in database 0.
pub const MARKER: &str = "evenkeel:import";
/// The field of INFO that says whether other clients have written since an import emptied the node.
pub const OTHER_WRITES: &str = "import_other_writes";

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
    /// data and the user has not asked to `replace` it. `identity` is that of the source.
    pub async fn check(topology: &Topology, identity: &str, replace: bool) -> Result<Occupancy> {
        let mut keys = 0;
        let mut libraries = 0;
        let mut marker = None;
        let mut is_untouched = true;
        for node in live_primaries(topology) {
            let own_keys: u64 = key_counts(&node.report()?.info).map(|(_, keys)| keys).sum();
            keys += own_keys;
            is_untouched &= match node.info(OTHER_WRITES) {
                Some("no") => true,
                Some("yes") => false,
                _ => own_keys == 0,
            };
            let mut connection = node.peer.connect(&topology.access).await?;
            let clients = connection.try_call(&["CLIENT", "LIST"]).await?.text();
            if clients.contains(&format!(" name={CLIENT_NAME} ")) {
                fail!("another import is writing to {}; stop it first", node.peer);
            }
            libraries = libraries.max(connection.call(&["FUNCTION", "LIST"]).await?.items().len());
            // All nodes but the marker's reply with a redirect.
            let replies = connection.pipeline(&[&["ASKING"][..], &["GET", MARKER]]).await?;
            if let RespValue::String(value) = &replies[1] {
                marker = Some(value.clone());
            }
        }
        let has_same_source = marker.as_ref().is_some_and(|marker| marker == identity);
        if has_same_source && is_untouched {
            return Ok(Occupancy::EarlierImport);
        }
        if keys == 0 && libraries == 0 {
            return Ok(Occupancy::Nothing);
        }
        if !replace {
            let cause = if has_same_source {
                ", and others may have written to it since its unfinished import"
            } else if marker.is_some() {
                ", and its unfinished import is of another source, or of one that has restarted or failed over since"
            } else {
                ""
            };
            fail!(
                "the cluster is not empty (keys: {}, function libraries: {libraries}){cause}; pass --replace to delete all that it holds",
                HumanCount(keys)
            );
        }
        Ok(Occupancy::OtherData)
    }
}
