//! Three primaries with a replica each, for tests of failover.

use super::{Cluster, Node, ServerBinary, wait_until};

/// A node timeout that is long enough that a busy machine fails no node by itself.
pub const NODE_TIMEOUT: [&str; 2] = ["--cluster-node-timeout", "3000"];

impl Cluster {
    /// Starts three shards. Nodes 0 to 2 are the primaries, and 3 to 5 their replicas. The first
    /// primary has the key `b`, in slot 3300, with the value 1.
    #[track_caller]
    pub fn replicated(servers: [&ServerBinary; 6]) -> Cluster {
        let start = |server: &&ServerBinary| {
            server.start(&[NODE_TIMEOUT, ["--repl-diskless-sync-delay", "0"]].concat())
        };
        let mut cluster = Cluster::form(servers[..3].iter().map(start).collect());
        cluster[0].check("SET b 1", "+OK");
        for (primary, server) in servers[3..].iter().enumerate() {
            cluster.add_replica(start(server), primary);
        }
        cluster
    }

    /// Adds a replica, and waits until it has the data and every node knows its role.
    #[track_caller]
    pub fn add_replica(&mut self, replica: Node, primary: usize) {
        replica.replicate(&self[primary]);
        self.nodes.push(replica);
        self.wait_until_all_see(self.nodes.len() - 1, Some(primary));
        self.settle();
    }

    /// Waits until each running node lists `node` as the replica of `primary`, or as a primary.
    #[track_caller]
    pub fn wait_until_all_see(&self, node: usize, primary: Option<usize>) {
        let id = self[node].id();
        let wanted = primary.map_or("-".into(), |it| self[it].id());
        let has_role =
            |line: &str| line.starts_with(&id) && line.split(' ').nth(3) == Some(&wanted);
        for observer in self.nodes.iter().filter(|node| node.is_listening()) {
            wait_until("the role is known", || {
                observer.run_once_loaded("CLUSTER NODES").text().lines().any(has_role)
            });
        }
    }

    /// Waits until `successor` serves `b` with this value, and all send clients there.
    #[track_caller]
    pub fn wait_for_promotion(&self, successor: usize, value: i64) {
        self.wait_until_all_see(successor, None);
        let moved = format!("-MOVED 3300 {}", self[successor].address());
        for (index, node) in self.nodes.iter().enumerate().filter(|(_, it)| it.is_listening()) {
            let expected = if index == successor { format!("\"{value}\"") } else { moved.clone() };
            wait_until("the key is served", || node.run("GET b").to_string() == expected);
        }
    }

    /// Waits until `replica` follows `primary`, and a new value of `b` reaches it.
    #[track_caller]
    pub fn check_replication(&self, replica: usize, primary: usize, value: i64) {
        self.wait_until_all_see(replica, Some(primary));
        self[replica].catch_up_with(&self[primary]);
        for node in [replica, primary] {
            self[node].wait_until_ok();
        }
        self[primary].check(&format!("SET b {value}"), "+OK");
        self[replica].catch_up_with(&self[primary]);
        self[replica].readonly_client().check("GET b", &format!("\"{value}\""));
    }
}
