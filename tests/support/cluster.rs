//! Several nodes that know each other.

use std::ops::Index;

use super::{Node, Reply, wait_until};

/// The nodes of one cluster. `cluster[0]` is the first.
pub struct Cluster {
    pub nodes: Vec<Node>,
}

impl Cluster {
    /// Starts a cluster whose nodes own equal ranges in order: of three, 0-5460, 5461-10921 and
    /// 10922-16383.
    #[track_caller]
    pub fn start(size: usize) -> Cluster {
        Cluster::start_with(size, &[])
    }

    #[track_caller]
    pub fn start_with(size: usize, args: &[&str]) -> Cluster {
        Cluster::form((0..size).map(|_| Node::start_with(args)).collect())
    }

    /// Makes a cluster of fresh nodes, which may be of different servers.
    #[track_caller]
    pub fn form(nodes: Vec<Node>) -> Cluster {
        let boundary = |index: usize| index * 16_384 / nodes.len();
        for (index, node) in nodes.iter().enumerate() {
            let first = boundary(index);
            let last = boundary(index + 1) - 1;
            node.check(&format!("CLUSTER ADDSLOTSRANGE {first} {last}"), "+OK");
            node.check(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1), "+OK");
            for earlier in &nodes[..index] {
                node.meet(earlier);
            }
        }
        let cluster = Cluster { nodes };
        cluster.settle();
        cluster
    }

    /// Waits until every node is ok, knows just these nodes, and gives the same slot map.
    #[track_caller]
    pub fn settle(&self) {
        wait_until("the cluster settles", || {
            let map = slot_map(&self[0]);
            self.nodes.iter().all(|node| {
                let members = node.run_once_loaded("CLUSTER NODES").text();
                members.lines().count() == self.nodes.len()
                    && !members.contains("handshake")
                    && node.run_once_loaded("CLUSTER INFO").field("cluster_state") == "ok"
                    && slot_map(node) == map
            })
        });
    }

    /// Returns the node that serves `key`, in the first node's view.
    #[track_caller]
    pub fn owner_of(&self, key: &str) -> &Node {
        let slot = self[0].client().call(&["CLUSTER", "KEYSLOT", key]).integer();
        let map = slot_map(&self[0]);
        let range = map.iter().find(|range| (range.first..=range.last).contains(&slot));
        let owner = &range.expect("the slot has an owner").owner_id;
        self.nodes.iter().find(|node| node.id() == *owner).expect("the owner is a member")
    }
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.nodes[index]
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SlotRange {
    first: i64,
    last: i64,
    owner_id: String,
}

/// Returns the ranges of CLUSTER SLOTS, in order.
fn slot_map(node: &Node) -> Vec<SlotRange> {
    let describe = |range: &Reply| SlotRange {
        first: range[0].integer(),
        last: range[1].integer(),
        owner_id: range[2][2].text(),
    };
    let mut map: Vec<_> =
        node.run_once_loaded("CLUSTER SLOTS").items().iter().map(describe).collect();
    map.sort();
    map
}
