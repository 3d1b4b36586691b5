//! Three primaries with a replica each, for tests of failover.

use super::{Cluster, Node, Server, wait_until};

/// Long enough that a busy machine fails no node by itself.
pub const NODE_TIMEOUT: [&str; 2] = ["--cluster-node-timeout", "3000"];

impl Cluster {
    /// Nodes 0 to 2 are the primaries, and 3 to 5 their replicas. The first primary has the key `b`,
    /// in slot 3300, with the value 1.
    #[track_caller]
    pub fn replicated(servers: [&Server; 6]) -> Cluster {
        let start = |server: &&Server| {
            server.start(&[NODE_TIMEOUT, ["--repl-diskless-sync-delay", "0"]].concat())
        };
        let mut cluster = Cluster::form(servers[..3].iter().map(start).collect());
        cluster[0].check("SET b 1", "+OK");
        for (primary, server) in servers[3..].iter().enumerate() {
            cluster.add_replica(start(server), primary);
        }
        cluster
    }

    /// Returns once it has the data, and every node knows its role.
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
        let (id, wanted) = (self[node].id(), primary.map_or("-".into(), |it| self[it].id()));
        let is_it = |line: &str| line.starts_with(&id) && line.split(' ').nth(3) == Some(&wanted);
        for observer in self.nodes.iter().filter(|node| node.is_listening()) {
            wait_until("the role is known", || {
                observer.run_once_loaded("CLUSTER NODES").text().lines().any(is_it)
            });
        }
    }

    /// Waits until `heir` serves `b` with this value, and all send clients there.
    #[track_caller]
    pub fn wait_for_promotion(&self, heir: usize, value: i64) {
        self.wait_until_all_see(heir, None);
        let moved = format!("-MOVED 3300 {}", self[heir].address());
        for (index, node) in self.nodes.iter().enumerate().filter(|(_, it)| it.is_listening()) {
            let expected = if index == heir { format!("\"{value}\"") } else { moved.clone() };
            wait_until("the key is served", || node.run("GET b").to_string() == expected);
        }
    }

    /// Waits until `replica` follows `primary`, and a new value of `b` reaches it.
    #[track_caller]
    pub fn check_replication(&self, replica: usize, primary: usize, value: i64) {
        self.wait_until_all_see(replica, Some(primary));
        self[replica].catch_up_with(&self[primary]);
        [replica, primary].into_iter().for_each(|node| self[node].wait_until_ok());
        self[primary].check(&format!("SET b {value}"), "+OK");
        self[replica].catch_up_with(&self[primary]);
        self[replica].reader().check("GET b", &format!("\"{value}\""));
    }
}
