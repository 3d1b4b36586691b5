//! Decides how each slot gets to its new owner.

use super::{Eviction, MoveMethod, Moves, Transfer};
use crate::admin::slots::{describe_slots, format_slots};
use crate::admin::topology::{NodeInfo, SlotMove, Topology};
use crate::admin::{Result, fail};
use crate::slot::SlotSet;

impl Moves {
    /// Plans to give each node the slots that are listed with it. No slot may be listed twice.
    pub async fn plan(
        topology: &Topology,
        assignments: &[(&NodeInfo, SlotSet)],
        eviction: Eviction,
    ) -> Result<Moves> {
        let mut moves = Moves::choose_transfers(topology, assignments)?;
        let sending = moves.transfers.iter().filter(|it| it.method != MoveMethod::Close);
        let targets: Vec<_> = sending.map(|it| &it.target).collect();
        topology.require_protected(&targets).await?;
        moves.check_room(topology, eviction).await?;
        Ok(moves)
    }

    fn choose_transfers(
        topology: &Topology,
        assignments: &[(&NodeInfo, SlotSet)],
    ) -> Result<Moves> {
        topology.require_owners()?;
        let open = topology.open_moves();
        let running = topology.running_moves();
        let mut transfers = Vec::new();
        for (target, slots) in assignments {
            target.report()?;
            if target.row.is_replica {
                fail!("{} is a replica, and only a primary can own slots", target.peer);
            }
            check_is_not_moving(&running, slots)?;
            let mut rest = slots.clone();
            for open in &open {
                let slots = &open.slots & slots;
                if !slots.is_empty() {
                    rest -= &slots;
                    transfers.extend(resume(topology, open, target, slots)?);
                }
            }
            transfers.extend(begin(topology, target, rest)?);
        }
        transfers.retain(|transfer| !transfer.slots.is_empty());
        // Open slots trouble clients, so they go first.
        transfers.sort_by_key(|it| open.iter().all(|open| (&open.slots & &it.slots).is_empty()));

        let mut leaving = SlotSet::default();
        for transfer in &transfers {
            leaving |= &transfer.slots;
        }
        let is_emptied = |node: &&NodeInfo| {
            !node.slots.is_empty()
                && (&node.slots - &leaving).is_empty()
                && transfers.iter().all(|transfer| transfer.target != node.peer)
        };
        let emptied = topology.primaries().filter(is_emptied).map(|it| it.peer.clone()).collect();
        Ok(Moves { transfers, emptied, warnings: Vec::new(), observers: topology.reachable() })
    }
}

fn check_is_not_moving(running: &[SlotMove], wanted: &SlotSet) -> Result {
    for SlotMove { source, target, slots } in running {
        let slots = slots & wanted;
        if !slots.is_empty() {
            fail!(
                "{source} is already moving {} to {target}; wait, or send it CLUSTER CANCELSLOTMIGRATIONS",
                describe_slots(&slots)
            );
        }
    }
    Ok(())
}

/// Returns the transfers that finish a classic move from wherever it stopped. Either may have no
/// slots.
fn resume(
    topology: &Topology,
    open: &SlotMove,
    target: &NodeInfo,
    slots: SlotSet,
) -> Result<[Transfer; 2]> {
    if open.target != target.peer {
        fail!(
            "{} is already moving {} to {}; finish that first: evenkeel move {} --slots {} --to {2}",
            open.source,
            describe_slots(&slots),
            open.target,
            topology.seed_args,
            format_slots(&slots)
        );
    }
    let is_third_party = |node: &NodeInfo| node.peer != open.source && node.peer != open.target;
    let has_third_claim =
        topology.primaries().any(|node| is_third_party(node) && !node.row.has_none_of(&slots));
    let source = match topology.node(&open.source.id) {
        Some(source) if !has_third_claim => source,
        _ => {
            let slots = describe_slots(&slots);
            fail!("the nodes disagree about the move of {slots}; see evenkeel check")
        }
    };
    source.report()?;
    let not_handed_over = &(&slots & &source.slots) - &target.slots;
    let transfer = |slots, method| {
        Transfer::new(source, target, slots, method, Some("a classic move was interrupted".into()))
    };
    Ok([
        transfer(&slots - &not_handed_over, MoveMethod::Close),
        transfer(not_handed_over, MoveMethod::Classic),
    ])
}

/// Returns a transfer from each owner of the `wanted` slots, none of which is moving yet.
fn begin(topology: &Topology, target: &NodeInfo, wanted: SlotSet) -> Result<Vec<Transfer>> {
    let mut owned = SlotSet::default();
    let mut transfers = Vec::new();
    for source in topology.primaries() {
        let slots = &source.slots & &wanted;
        let contested = &slots & &owned;
        if !contested.is_empty() {
            fail!("two nodes claim {}; see evenkeel check", describe_slots(&contested));
        }
        owned |= &slots;
        if !slots.is_empty() && source.peer != target.peer {
            let reason = obstacle(topology, source, target)?;
            let method = if reason.is_none() { MoveMethod::Whole } else { MoveMethod::Classic };
            transfers.push(Transfer::new(source, target, slots, method, reason));
        }
    }
    if owned != wanted {
        fail!("no node owns {}; see evenkeel check", describe_slots(&(&wanted - &owned)));
    }
    Ok(transfers)
}

/// Returns why slots cannot move whole between two shards, or `None` if they can.
fn obstacle(topology: &Topology, source: &NodeInfo, target: &NodeInfo) -> Result<Option<String>> {
    let ours = &source.report()?.server;
    let replicas = topology.replicas_of(source).chain(topology.replicas_of(target));
    for node in [source, target].into_iter().chain(replicas) {
        let Ok(report) = &node.report else { continue };
        let role = if node.row.is_replica { "replica " } else { "" };
        let who = format!("{role}{} runs {}", node.peer, report.server);
        if report.migrations.is_none() {
            return Ok(Some(format!("{who}, which has no whole-slot moves")));
        }
        if report.server.name != ours.name {
            return Ok(Some(format!("{who}, whose whole-slot moves differ from {}'s", ours.name)));
        }
    }
    Ok(None)
}

impl Transfer {
    fn new(
        from: &NodeInfo,
        to: &NodeInfo,
        slots: SlotSet,
        method: MoveMethod,
        reason: Option<String>,
    ) -> Self {
        Transfer {
            source: from.peer.clone(),
            target: to.peer.clone(),
            slots,
            method,
            reason,
            may_evict: false,
            needed_bytes: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::admin::slots::parse;
    use crate::admin::topology::fixture::topology;

    /// Plans to give slots to the second node.
    fn plan(nodes: &[&str], slots: &str) -> String {
        let topology = topology(nodes);
        let describe =
            |it: &Transfer| format!("{} {} {:?}", it.source.id, format_slots(&it.slots), it.method);
        match Moves::choose_transfers(&topology, &[(&topology.nodes[1], parse(slots).unwrap())]) {
            Ok(moves) => moves.transfers.iter().map(describe).collect::<Vec<_>>().join(", "),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn slots_move_whole_only_between_shards_of_one_server_that_can() {
        let mixed = ["a evenkeel - 0-9", "b evenkeel - 10", "c valkey - 11", "d redis - 12"];
        assert_eq!(plan(&mixed, "9-12"), "a 9 Whole, c 11 Classic, d 12 Classic");
        assert_eq!(plan(&mixed, "10"), "");
        assert_eq!(plan(&["a valkey - 0", "b valkey -", "c valkey b"], "0"), "a 0 Whole");
        assert_eq!(plan(&["a evenkeel - 0", "b evenkeel -", "c valkey b"], "0"), "a 0 Classic");
    }

    #[test]
    fn an_interrupted_move_goes_on_from_where_it_stopped() {
        for (source, target, expected) in [
            ("0-1", "2 [1-<-a]", "a 1 Classic, a 0 Whole"),
            ("0-1 [1->-b]", "2", "a 1 Classic, a 0 Whole"),
            ("0-1 [1->-b]", "1-2", "a 1 Close, a 0 Whole"),
            ("0 [1->-b]", "1-2", "a 1 Close, a 0 Whole"),
            ("0", "2 [1-<-a]", "a 1 Close, a 0 Whole"),
        ] {
            let nodes = [format!("a valkey - {source}"), format!("b valkey - {target}")];
            assert_eq!(plan(&[&nodes[0], &nodes[1]], "0-1"), expected);
        }
    }

    #[test]
    fn a_slot_in_doubt_is_refused() {
        for (nodes, refusal) in [
            (["a redis - 0", "b redis -", "c redis -"], "no node owns slot 1"),
            (["a redis - 0-1", "b redis -", "c redis - 1"], "two nodes claim slot 1"),
            (["a redis - 0-1", "b redis -", "c redis - [1-<-a]"], "already moving slot 1"),
            (["a redis - 0", "b redis - [1-<-a]", "c redis - 1"], "disagree"),
            (["a redis - 0-1", "b redis a", "c redis -"], "is a replica"),
        ] {
            assert!(plan(&nodes, "0-1").contains(refusal), "{}", plan(&nodes, "0-1"));
        }
    }
}
