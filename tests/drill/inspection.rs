//! Reads all that a healed cluster holds from each node, without the tools' help.

use std::collections::BTreeMap;
use std::io;

use crate::network::HostId;
use crate::operator::send;
use crate::support::Reply;
use crate::verdict::Violation;

/// Each key's digest.
pub type Contents = BTreeMap<String, String>;
type Finding = (Violation, String);

/// Returns the cluster's keys, after checking that each slot has one owner and each replica equals
/// its primary. Nothing may be writing.
pub fn inspect(shards: &[Vec<HostId>]) -> Result<Contents, Finding> {
    let unreadable = |error: io::Error| (Violation::Stuck, error.to_string());
    let mut owners = vec![Vec::new(); 16_384];
    for &node in shards.iter().flatten() {
        for slot in claims(node).map_err(unreadable)? {
            owners[slot].push(node);
        }
    }
    if let Some(slot) = owners.iter().position(|nodes| nodes.len() != 1) {
        return Err((Violation::Misplaced, format!("slot {slot} belongs to {:?}", owners[slot])));
    }
    let mut all = Contents::new();
    for shard in shards {
        let held = contents(shard[0]).map_err(unreadable)?;
        if let Some(key) = held.keys().find(|key| owners[slot_of(key)] != [shard[0]]) {
            return Err((Violation::Misplaced, format!("node {} has {key}", shard[0])));
        }
        for &replica in &shard[1..] {
            let copy = contents(replica).map_err(unreadable)?;
            if let Some(key) =
                held.keys().chain(copy.keys()).find(|it| held.get(*it) != copy.get(*it))
            {
                return Err((Violation::Diverged, format!("node {replica} differs in {key}")));
            }
        }
        all.extend(held);
    }
    Ok(all)
}

/// Returns the slots that a node calls its own.
fn claims(node: HostId) -> io::Result<Vec<usize>> {
    let nodes = send(node, "CLUSTER NODES")?.text();
    let own = nodes.lines().find(|line| line.contains("myself")).unwrap();
    let range = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Some(first.parse::<usize>().ok()?..=last.parse().ok()?)
    };
    let ranges: Option<Vec<_>> = own.split(' ').skip(8).map(range).collect();
    let ranges = ranges.ok_or_else(|| io::Error::other(format!("a slot is open: {own}")))?;
    Ok(ranges.into_iter().flatten().collect())
}

fn contents(node: HostId) -> io::Result<Contents> {
    let keys: Vec<_> = send(node, "KEYS *")?.items().iter().map(Reply::text).collect();
    let digests = send(node, &format!("DEBUG DIGEST-VALUE {}", keys.join(" ")))?;
    // KEYS leaves out those that a move has left behind.
    let count = send(node, "DBSIZE")?.integer();
    if count != keys.len() as i64 {
        return Err(io::Error::other(format!("node {node} shows {} of {count} keys", keys.len())));
    }
    Ok(keys.into_iter().zip(digests.items().iter().map(Reply::text)).collect())
}

fn slot_of(key: &str) -> usize {
    redis_protocol::redis_keyslot(key.as_bytes()).into()
}
