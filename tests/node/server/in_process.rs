//! Several nodes start and stop in one process, and share nothing.

use std::sync::Arc;

use crate::support::{InProcessNode, wait_until};

#[test]
fn nodes_in_one_process_have_their_own_keys_settings_users_and_counts() {
    let first = InProcessNode::solo();
    let second = InProcessNode::solo();
    first.check("SET k v", "+OK");
    first.check("CONFIG SET maxmemory-policy allkeys-lfu", "+OK");
    first.check("ACL SETUSER someone", "+OK");
    let sha = first.run("SCRIPT LOAD 'return 1'").text();
    first.check("CLIENT PAUSE 600000 WRITE", "+OK");

    assert!(!second.run("INFO commandstats").text().contains("cmdstat_set:"));
    second.check("GET k", "nil");
    second.check("CONFIG GET maxmemory-policy", r#"["maxmemory-policy", "noeviction"]"#);
    second.check("ACL USERS", r#"["default"]"#);
    second.check(&format!("SCRIPT EXISTS {sha}"), "[:0]");
    drop(first);
    second.check("SET k w", "+OK");
}

#[test]
fn a_node_that_is_dropped_closes_its_connections_and_is_freed() {
    let node = InProcessNode::solo();
    let mut waiter = node.client();
    waiter.send("BLPOP list 0");
    wait_until("it waits", || node.run("INFO clients").field("blocked_clients") == "1");
    let store = Arc::downgrade(&node.server.node().store);
    drop(node);
    waiter.expect_closed();
    assert_eq!(store.strong_count(), 0);
}

#[test]
fn a_node_keeps_its_files_in_its_own_folder_and_gives_up_its_ports() {
    let settings = ["--appendonly", "yes"];
    let node = InProcessNode::solo_with(&settings);
    let id = node.run("CLUSTER MYID");
    node.check("SET k v", "+OK");
    node.check("SAVE", "+OK");
    for name in ["nodes.conf", "dump.rdb", "appendonlydir"] {
        assert!(node.dir().join(name).exists(), "{name}");
    }
    let node = node.restart_with(&settings);
    assert_eq!(node.run("CLUSTER MYID"), id);
    node.check("GET k", r#""v""#);
}
