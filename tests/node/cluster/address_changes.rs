//! Clusters whose nodes all come back at other addresses.

use std::net::Ipv4Addr;

use crate::support::{Cluster, Node, wait_until};

fn ip(last: usize) -> Ipv4Addr {
    Ipv4Addr::new(127, 0, 0, last as u8)
}

/// Restarts the nodes, and watches what they tell clients until they are one cluster again.
#[track_caller]
fn move_all(cluster: &mut Cluster, new_ip: impl Fn(usize) -> Ipv4Addr, args: &[&str]) {
    let old_ips: Vec<_> =
        cluster.nodes.iter().map(|node| node.address().ip().to_string()).collect();
    let assert_no_old_address = |node: &Node| {
        for command in ["CLUSTER NODES", "CLUSTER SLOTS", "CLUSTER SHARDS", "GET b", "GET foo"] {
            let reply = node.run(command).to_string();
            assert!(!old_ips.iter().any(|ip| reply.contains(ip)), "{command}: {reply}");
        }
    };
    for node in &mut cluster.nodes {
        node.kill();
    }
    for (index, node) in cluster.nodes.iter_mut().enumerate() {
        node.restart_at(new_ip(index), args);
        assert_no_old_address(node);
    }
    wait_until("the cluster has re-formed", || {
        for node in &cluster.nodes {
            assert_no_old_address(node);
        }
        cluster
            .nodes
            .iter()
            .all(|node| node.run_once_loaded("CLUSTER INFO").field("cluster_state") == "ok")
    });
    cluster.settle();
    cluster[0].check("GET foo", &format!("-MOVED 12182 {}", cluster[2].address()));
}

#[test]
fn seeds_bring_the_members_together_and_leave_a_stranger_out() {
    let mut cluster = Cluster::start(3);
    let stranger = Node::solo();
    cluster.add_replica(Node::start(), 0);
    let seeds = format!("{} {}:{}", stranger.address(), ip(22), cluster[2].port());
    move_all(&mut cluster, |index| ip(20 + index), &["--cluster-seeds", &seeds]);
    // Only the replica had a snapshot.
    cluster[0].catch_up_with(&cluster[3]);
    assert_eq!(stranger.run("CLUSTER INFO").field("cluster_known_nodes"), "1");
}

#[test]
fn hostnames_bring_the_members_together() {
    let mut cluster = Cluster::start(3);
    let seed = format!("{}:{}", ip(30), cluster[0].port());
    move_all(&mut cluster, |index| ip(30 + index), &["--cluster-seeds", &seed]);
    for node in &cluster.nodes {
        node.check("CONFIG SET cluster-announce-hostname localhost", "+OK");
    }
    for node in &cluster.nodes {
        let saved = || std::fs::read_to_string(node.dir().join("nodes.conf")).unwrap();
        wait_until("the names are saved", || saved().matches(",localhost,").count() == 3);
    }
    let args = ["--cluster-seeds", "", "--cluster-announce-hostname", "localhost"];
    move_all(&mut cluster, |_| Ipv4Addr::LOCALHOST, &args);
}
