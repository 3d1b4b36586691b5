//! The bus and `nodes.conf`, through restarts, failures and damage.

use std::fs;
use std::net::Ipv4Addr;

use crate::support::{
    Client, Cluster, Node, Ports, Process, ServerBinary, assert_contains, wait_until,
};

const SHORT_TIMEOUT: &[&str] = &["--cluster-node-timeout", "500"];

#[track_caller]
fn wait_for_line(observer: &Node, id: &str, part: &str) {
    wait_until(&format!("the line of {id} has {part:?}"), || {
        let nodes = observer.run("CLUSTER NODES").text();
        nodes.lines().any(|line| line.starts_with(id) && line.contains(part))
    });
}

/// Returns the first 16 bytes of a bus message.
pub fn frame(len: u32, kind: u16) -> Vec<u8> {
    [&b"RCmb"[..], &len.to_be_bytes(), &[0, 1, 0, 0], &kind.to_be_bytes(), &[0, 0]].concat()
}

#[test]
fn a_dead_node_is_declared_failed_and_rejoins_after_a_restart() {
    let mut cluster = Cluster::start_with(3, SHORT_TIMEOUT);
    let id = cluster[2].id();
    cluster.nodes[2].kill();
    wait_for_line(&cluster[0], &id, " master,fail ");
    cluster[0].check("GET bar", "-CLUSTERDOWN The cluster is down");
    let reports = format!("CLUSTER COUNT-FAILURE-REPORTS {id}");
    wait_until("the other reports it", || cluster[0].run(&reports).integer() == 1);

    cluster[0].check("CONFIG SET cluster-require-full-coverage no", "+OK");
    wait_until("its own slots are served", || cluster[0].run("GET bar").to_string() == "nil");

    cluster.nodes[2].restart();
    cluster.settle();
    assert_eq!(cluster[2].id(), id);
}

#[test]
fn an_acknowledged_change_survives_a_kill() {
    let mut cluster = Cluster::start(2);
    let other = cluster[1].id();
    cluster[0].check(&format!("CLUSTER SETSLOT 5 MIGRATING {other}"), "+OK");
    cluster.nodes[0].restart();
    assert_contains(&cluster[0].run("CLUSTER NODES").text(), &format!(" 0-8191 [5->-{other}]\n"));
}

#[test]
fn a_stranger_at_a_dead_nodes_address_stays_a_stranger() {
    let mut cluster = Cluster::start_with(3, SHORT_TIMEOUT);
    let id = cluster[2].id();
    cluster.nodes[2].kill();
    fs::remove_file(cluster[2].dir().join("nodes.conf")).unwrap();
    cluster.nodes[2].restart();
    for survivor in &cluster.nodes[..2] {
        wait_for_line(survivor, &id, " :0@0 master,fail,noaddr ");
        assert_eq!(survivor.run("CLUSTER INFO").field("cluster_known_nodes"), "3");
    }
    assert_eq!(cluster[2].run("CLUSTER INFO").field("cluster_known_nodes"), "1");
}

#[test]
fn one_forget_is_enough() {
    let cluster = Cluster::start(2);
    let spare = Node::start();
    spare.meet(&cluster[0]);
    wait_for_line(&cluster[1], &spare.id(), " connected");
    cluster[0].check(&format!("CLUSTER FORGET {}", spare.id()), "+OK");
    cluster.settle();
}

#[test]
fn announced_addresses_reach_clients() {
    let cluster = Cluster::start(2);
    cluster[1].check("CONFIG SET cluster-announce-ip 127.0.0.1 cluster-announce-port 1234", "+OK");
    wait_for_line(&cluster[0], &cluster[1].id(), " 127.0.0.1:1234@");
    cluster[0].check("GET foo", "-MOVED 12182 127.0.0.1:1234");
}

#[test]
#[cfg(target_os = "linux")]
fn a_node_calls_from_an_address_that_it_listens_on() {
    let callee = Node::start();
    let caller = Node::start_with(&["--bind", "127.0.0.2", "127.0.0.1"]);
    caller.meet(&callee);
    wait_for_line(&callee, &caller.id(), &format!(" 127.0.0.2:{}@", caller.port()));
}

#[test]
#[ignore = "needs the IPv6 loopback address, which many containers lack"]
fn a_cluster_forms_over_ipv6() {
    let [mut owner, other] = [(); 2].map(|()| Node::start_with(&["--bind", "127.0.0.1", "::1"]));
    owner.check("CLUSTER ADDSLOTSRANGE 0 16383", "+OK");
    other.check(&format!("CLUSTER MEET 0:0::1 {}", owner.port()), "+OK");
    other.wait_until_ok();
    other.check("GET foo", &format!("-MOVED 12182 ::1:{}", owner.port()));
    owner.restart();
    wait_for_line(&owner, &other.id(), &format!(" ::1:{}@", other.port()));
    wait_for_line(&owner, &other.id(), " connected");
}

#[test]
fn a_damaged_message_loses_only_its_own_link() {
    let cluster = Cluster::start_with(2, &["--loglevel", "verbose"]);
    let truncated = [frame(20, 0), vec![0; 4]].concat();
    let publish = |len, message_len: u32| {
        [&frame(len, 4), &[b'a'; 2240][..], &[0; 4], &message_len.to_be_bytes()].concat()
    };
    // A stranger's published message, which is dropped, leaves the link open for the next.
    let after_publish = [publish(102_264, 100_000), vec![0; 100_000], frame(3, 0)].concat();
    for (bytes, cause) in [
        (b"GET / HTTP/1.1\r\n".to_vec(), "it does not start with the bus signature"),
        (frame(u32::MAX, 0), "its length of 4294967295 bytes is impossible"),
        (frame(1 << 20, 0), "its length of 1048576 bytes is impossible"),
        (truncated, "it ends before its contents do"),
        ([frame(2256, 0), vec![0; 2240]].concat(), "it has an invalid node id"),
        (publish(2264, 1), "its length of 2264 bytes is impossible"),
        (after_publish, "its length of 3 bytes is impossible"),
    ] {
        let mut link = Client::connect((Ipv4Addr::LOCALHOST, cluster[0].bus_port())).unwrap();
        link.send_raw(bytes);
        link.expect_closed();
        wait_until(cause, || cluster[0].log().contains(cause));
    }
    cluster.settle();
}

#[test]
fn a_damaged_file_stops_the_start_and_is_left_alone() {
    let mut node = Node::solo();
    node.kill();
    let path = node.dir().join("nodes.conf");
    let damaged = fs::read_to_string(&path).unwrap().replace("0-16383", "0-99999");
    fs::write(&path, &damaged).unwrap();
    let expected = r#"cluster-config-file 'nodes.conf': line 1: invalid slot range "0-99999""#;
    assert_contains(&node.fail_to_restart(), expected);
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn the_file_stays_locked_after_it_is_rewritten() {
    let node = Node::start();
    let ports = Ports::reserve(1);
    node.check("CLUSTER SAVECONFIG", "+OK");
    let mut second = ServerBinary::evenkeel().command();
    second.current_dir(node.dir()).args([
        "--bind",
        "127.0.0.1",
        "--port",
        &ports.first.to_string(),
    ]);
    assert_contains(&Process::spawn(&mut second).fail(), "another node is using it");
}

#[test]
fn a_node_that_cannot_save_stops_without_acknowledging() {
    let mut node = Node::start();
    fs::remove_dir_all(node.dir()).unwrap();
    let mut client = node.client();
    client.send("CLUSTER ADDSLOTS 1");
    client.expect_closed();
    assert_contains(&node.process.fail(), "cluster-config-file cannot be written");
}
