//! Keeps the parts within their nodes' `maxmemory`, so that a split evicts nothing unless the user asked.
//!
//! The plan is checked by the size of the original, and each write again by its own size.

use bytes::Bytes;
use indicatif::HumanBytes;

use super::Part;
use super::cluster_client::SplitClient;
use super::key_type::Content;
use super::writer::ElementChange;
use crate::admin::change::Eviction;
use crate::admin::topology::{MemoryLimit, Topology};
use crate::admin::{Result, fail};
use crate::net::router::request;

/// How many elements Redis and Valkey look at to estimate a key's size.
const SAMPLES: &str = "1000";
/// How many times its size an element may take while it arrives, since the request is held beside it.
const ARRIVAL_FACTOR: u64 = 3;
/// About the most that an element takes beyond its name and value.
const ELEMENT_BYTES: u64 = 128;

/// Fails unless each node has room for its parts, or may evict. Returns a warning for each that will.
pub async fn check_plan(
    topology: &Topology,
    key: &Bytes,
    parts: &[Part],
    eviction: Eviction,
    client: &mut SplitClient<'_>,
) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    if topology.primaries().all(|node| node.memory_limit().is_none()) {
        return Ok(warnings);
    }
    let usage = request("MEMORY USAGE", key, &["SAMPLES", SAMPLES]);
    let bytes = client.read(key, &[usage]).await?.accept(key)?.replies[0].number().unwrap_or(0);
    // The size may be an estimate, and the parts are not quite equal.
    let part_bytes = bytes.saturating_add(bytes / 4) / parts.len() as u64;
    for node in topology.primaries() {
        let Some(limit) = node.memory_limit() else { continue };
        let needed = part_bytes * parts.iter().filter(|it| it.node == node.peer).count() as u64;
        if needed <= limit.free_bytes() {
            continue;
        }
        let shortage = format!(
            "{} needs {} for its parts, {}",
            node.peer,
            HumanBytes(needed),
            describe_room(&limit)
        );
        if eviction == Eviction::Forbidden || !limit.evicts_any_key() {
            fail!("{shortage}; {}", remedy(&limit));
        }
        if needed > limit.max_bytes {
            fail!(
                "{shortage}; --allow-eviction cannot help, as the parts alone are more than its limit"
            );
        }
        warnings.push(shortage);
    }
    Ok(warnings)
}

/// Returns how many of `changes`, from the first on, the part's node has room for. Fails if that is none.
pub async fn count_fitting(
    client: &mut SplitClient<'_>,
    part: &Bytes,
    changes: &[ElementChange],
) -> Result<usize> {
    // INFO has no key, so EXISTS is there to be redirected if this is not the part's node.
    let requests = [request("EXISTS", part, &[]), vec!["INFO".into(), "memory".into()]];
    let info = client.read(part, &requests).await?.accept(part)?.replies[1].text();
    let Some(limit) = MemoryLimit::of(&info) else { return Ok(changes.len()) };
    let mut needed = 0;
    for (index, ElementChange { name, content, .. }) in changes.iter().enumerate() {
        if let Some(Content { value, .. }) = content {
            needed += (name.len() + value.len()) as u64 * ARRIVAL_FACTOR + ELEMENT_BYTES;
        }
        if needed <= limit.free_bytes() {
            continue;
        }
        if index > 0 {
            return Ok(index);
        }
        fail!(
            "the node of {} needs {} for the next element, {}; {}",
            String::from_utf8_lossy(part),
            HumanBytes(needed),
            describe_room(&limit),
            remedy(&limit)
        );
    }
    Ok(changes.len())
}

/// Returns the clause that says how much room a node has.
fn describe_room(limit: &MemoryLimit) -> String {
    let free = HumanBytes(limit.free_bytes());
    let max = HumanBytes(limit.max_bytes);
    format!("and has room for {free} under its maxmemory of {max}")
}

/// Returns the clause that says what to do about a lack of room.
fn remedy(limit: &MemoryLimit) -> String {
    if limit.evicts_any_key() {
        return "raise that, or pass --allow-eviction to let its other keys make way".into();
    }
    format!("raise that, as its maxmemory-policy is {}", limit.policy)
}
