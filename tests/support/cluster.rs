//! Several nodes that know each other.

use std::ops::Index;

use super::{Node, Reply, wait_until};

/// `cluster[0]` is its first node.
pub struct Cluster {
    pub nodes: Vec<Node>,
}

impl Cluster {
    /// A settled cluster whose nodes own equal ranges in order: of three, 0-5460, 5461-10921 and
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
            let (first, last) = (boundary(index), boundary(index + 1) - 1);
            node.check(&format!("CLUSTER ADDSLOTSRANGE {first} {last}"), "+OK");
            node.check(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1), "+OK");
            nodes[..index].iter().for_each(|earlier| node.meet(earlier));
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

    /// The node that serves `key`, in the first node's view.
    #[track_caller]
    pub fn owner_of(&self, key: &str) -> &Node {
        let slot = self[0].client().call(&["CLUSTER", "KEYSLOT", key]).integer();
        let map = slot_map(&self[0]);
        let range = map.iter().find(|(first, last, _)| (*first..=*last).contains(&slot));
        let (.., owner) = range.expect("the slot has an owner");
        self.nodes.iter().find(|node| node.id() == *owner).expect("the owner is a member")
    }
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.nodes[index]
    }
}

/// The first slot, last slot and owner's id of each range.
fn slot_map(node: &Node) -> Vec<(i64, i64, String)> {
    let describe = |range: &Reply| (range[0].integer(), range[1].integer(), range[2][2].text());
    let mut map: Vec<_> =
        node.run_once_loaded("CLUSTER SLOTS").items().iter().map(describe).collect();
    map.sort();
    map
}
