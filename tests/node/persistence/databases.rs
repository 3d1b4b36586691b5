//! Several databases in snapshots and append-only files.

use crate::support::writes::Contents;
use crate::support::{Client, Node, assert_contains};

/// Writes the same name in several databases, and leaves the last of them selected.
fn write(node: &Node, databases: &[u8]) {
    let mut client = node.client();
    for database in databases {
        client.check(&format!("SELECT {database}"), "+OK");
        client.run(&format!("RPUSH k{database} {database}"));
        client.run(&format!("RPUSH k {database}"));
    }
}

#[track_caller]
fn assert_survives_restart(node: &mut Node, args: &[&str]) {
    let before = Contents::of(node);
    node.kill();
    node.restart_until_ok(args);
    Contents::of(node).assert_equals(&before, "a restart");
}

#[test]
fn a_snapshot_has_every_database_and_names_a_key_that_does_not_fit() {
    let mut node = Node::solo();
    write(&node, &[0, 7, 2]);
    node.check("SAVE", "+OK");
    assert_survives_restart(&mut node, &[]);

    node.kill();
    node.respawn(&["--cluster-databases", "3"]);
    node.process.wait_for_output("Raise cluster-databases");
    assert_contains(&node.log(), " in database 7 ");
}

#[test]
fn writes_after_a_restart_or_a_rewrite_stay_in_their_database() {
    for preamble in ["yes", "no"] {
        let args = ["--appendonly", "yes", "--aof-use-rdb-preamble", preamble];
        let mut node = Node::solo_with(&args);
        for databases in [&[0, 5][..], &[0], &[5], &[5, 1]] {
            write(&node, databases);
            assert_survives_restart(&mut node, &args);
            write(&node, databases);
            node.rewrite_aof("BGREWRITEAOF");
            write(&node, databases);
            assert_survives_restart(&mut node, &args);
        }
    }
}

#[test]
fn the_file_of_a_standalone_server_may_swap_databases() {
    let mut node = Node::solo();
    node.kill();
    let commands = ["SET k zero", "SELECT 1", "SET k one", "SET only 1", "SWAPDB 0 1", "DEL only"];
    let encode = |command: &str| Client::encode(&command.split(' ').collect::<Vec<_>>());
    std::fs::write(node.dir().join("appendonly.aof"), commands.map(encode).concat()).unwrap();
    node.restart_until_ok(&["--appendonly", "yes"]);
    let mut client = node.client();
    client.check("GET k", r#""one""#);
    client.check("DBSIZE", ":2");
    client.check("SELECT 1", "+OK");
    client.check("GET k", r#""zero""#);
}
