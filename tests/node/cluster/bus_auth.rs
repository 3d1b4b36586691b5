//! Who is let onto the bus, and the file that remembers it.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;

use super::bus::frame;
use crate::support::{Client, Node, Ports, TIMEOUT, assert_contains, wait_until};

const SECRET: &str = "open-sesame";

/// Starts a node whose default user, the harness, may not send CLUSTER MEET. That alone guards the
/// bus.
fn node_with_acl(more: &[&str]) -> Node {
    let users = "--user default on nopass ~* &* +@all -cluster|meet --user admin on >pw +@all";
    Node::start_with(&[&users.split(' ').collect::<Vec<_>>(), more].concat())
}

fn as_admin(node: &Node, command: &str) {
    let mut client = node.client();
    client.check("AUTH admin pw", "+OK");
    client.check(command, "+OK");
}

fn meet(node: &Node, other: &Node) {
    as_admin(node, &format!("CLUSTER MEET {} {}", other.address().ip(), other.port()));
}

/// Returns a connection that is logged in, if the node asks for one of these passwords.
fn log_in(node: &Node) -> Client {
    let mut client = node.client();
    client.run(&format!("AUTH {SECRET}"));
    client.run("AUTH changed");
    client
}

fn nodes_conf(node: &Node) -> String {
    fs::read_to_string(node.dir().join("nodes.conf")).unwrap()
}

#[track_caller]
fn wait_until_linked(nodes: &[Node]) {
    for node in nodes {
        wait_until("it hears all the others, and they hear it", || {
            let mut client = log_in(node);
            client.run("CLUSTER NODES").text().matches(" connected").count() == nodes.len()
                && client.run("CLUSTER LINKS").items().len() == 2 * (nodes.len() - 1)
        });
    }
}

/// Waits for the node to log a refusal, and returns the command that the log gives.
#[track_caller]
fn remedy(node: &Node, refused: &str) -> String {
    let start = format!("Refused node {refused}");
    wait_until("the refusal is logged", || node.log().contains(&start));
    let log = node.log();
    let line = log.lines().find(|line| line.contains(&start)).unwrap();
    line[line.find("CLUSTER MEET").unwrap()..].trim().into()
}

#[test]
fn a_node_without_the_password_stays_out_until_an_administrator_meets_it() {
    for guard in [
        format!("--requirepass {SECRET}"),
        format!("--user default on >{SECRET} +@all"),
        format!("--user default off nopass +@all --user admin on >{SECRET} +@all"),
    ] {
        let nodes = [Node::start_with(&guard.split(' ').collect::<Vec<_>>()), Node::start()];
        let [member, stranger] = &nodes;
        let mut admin = log_in(member);
        admin.run(&format!("AUTH admin {SECRET}"));
        stranger.meet(member);
        let command = remedy(member, &stranger.id());
        assert_eq!(admin.run("CLUSTER INFO").field("cluster_known_nodes"), "1");
        assert_eq!(stranger.run("CLUSTER INFO").field("cluster_stats_messages_received"), "0");

        admin.check(&command, "+OK");
        wait_until("it has joined", || admin.run("CLUSTER LINKS").items().len() == 2);
    }
}

#[test]
fn the_password_is_set_changed_and_removed_node_by_node() {
    let mut nodes = [(); 3].map(|()| Node::start());
    for node in &nodes[1..] {
        node.meet(&nodes[0]);
    }
    wait_until_linked(&nodes);
    for password in [SECRET, "changed", ""] {
        for index in 0..nodes.len() {
            if index == 1 {
                log_in(&nodes[index]).call(&["CONFIG", "SET", "requirepass", password]);
            } else {
                nodes[index].restart_with(&["--requirepass", password]);
            }
            wait_until_linked(&nodes);
        }
        for node in &nodes {
            wait_until("it has a key for each", || nodes_conf(node).matches("busKey").count() == 2);
            assert!(!nodes_conf(node).contains(SECRET) && !node.log().contains(SECRET));
        }
    }
}

#[test]
fn a_member_that_has_given_proof_is_readmitted_without_it_by_one_meet() {
    let mut nodes = [(); 3].map(|()| node_with_acl(&["--masterauth", SECRET]));
    for node in &nodes[1..] {
        meet(node, &nodes[0]);
    }
    wait_until_linked(&nodes);
    let id = nodes[2].id();
    for node in nodes.iter_mut() {
        node.kill();
    }
    let saved = nodes_conf(&nodes[2]);
    fs::write(nodes[2].dir().join("nodes.conf"), saved.split(" busKey").next().unwrap()).unwrap();
    nodes[2].restart_with(&["--masterauth", ""]);
    for node in nodes[..2].iter_mut() {
        node.restart();
    }

    let [command, _] = [0, 1].map(|index| remedy(&nodes[index], &id));
    assert_contains(&nodes[0].log(), "it used to prove the secret");
    assert_eq!(nodes[2].run("CLUSTER INFO").field("cluster_stats_messages_received"), "0");
    as_admin(&nodes[0], &command);
    wait_until_linked(&nodes);
}

#[test]
#[cfg(target_os = "linux")]
fn only_proof_lets_a_member_call_from_a_new_address() {
    let mut nodes = [node_with_acl(&["--masterauth", SECRET]), Node::start()];
    meet(&nodes[0], &nodes[1]);
    wait_until_linked(&nodes);
    nodes[1].restart_at(Ipv4Addr::new(127, 0, 0, 41), &[]);
    remedy(&nodes[0], &nodes[1].id());
    assert!(!nodes[0].run("CLUSTER NODES").text().contains("127.0.0.41"));
    nodes[1].check(&format!("CONFIG SET masterauth {SECRET}"), "+OK");
    wait_until_linked(&nodes);
}

#[test]
fn a_message_is_published_only_from_an_admitted_link() {
    let nodes = [(); 2].map(|()| node_with_acl(&["--masterauth", SECRET]));
    meet(&nodes[0], &nodes[1]);
    wait_until_linked(&nodes);
    let mut subscriber = nodes[0].client();
    subscriber.run("SUBSCRIBE c");
    let mut header = [0; 2240];
    header[24..64].copy_from_slice(nodes[1].id().as_bytes());
    let mut link = Client::connect((Ipv4Addr::LOCALHOST, nodes[0].bus_port())).unwrap();
    // The damaged frame after it closes the link, which shows that the message has been read.
    link.send_raw([&frame(2266, 4), &header[..], b"\0\0\0\x01\0\0\0\x01cx", &frame(3, 0)].concat());
    link.expect_closed();
    nodes[1].run("PUBLISH c real");
    subscriber.expect(r#"["message", "c", "real"]"#);
}

#[test]
fn a_call_shows_neither_the_secret_nor_the_caller_before_it_is_answered() {
    let node = node_with_acl(&["--masterauth", SECRET]);
    let ports = Ports::reserve(1);
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, ports.first)).unwrap();
    as_admin(&node, &format!("CLUSTER MEET 127.0.0.1 1 {}", ports.first));
    let (mut link, _) = listener.accept().unwrap();
    link.set_read_timeout(Some(TIMEOUT)).unwrap();
    link.write_all(&frame(3, 0)).unwrap();
    let mut heard = Vec::new();
    link.read_to_end(&mut heard).unwrap();
    let heard = String::from_utf8_lossy(&heard);
    assert!(!heard.contains(SECRET) && !heard.contains(&node.id()));
}

#[test]
#[cfg(target_os = "linux")]
fn idle_connections_use_few_descriptors_and_keep_no_node_out() {
    let nodes = [(); 2].map(|()| node_with_acl(&["--masterauth", SECRET]));
    let descriptors =
        || fs::read_dir(format!("/proc/{}/fd", nodes[0].process.id())).unwrap().count();
    let before = descriptors();
    let mut idle = Vec::new();
    for _ in 0..200 {
        idle.push(TcpStream::connect((Ipv4Addr::LOCALHOST, nodes[0].bus_port())).unwrap());
    }
    meet(&nodes[1], &nodes[0]);
    wait_until_linked(&nodes);
    assert!(descriptors() < before + 50);
}

#[test]
fn nodes_conf_is_private_even_if_it_was_not() {
    let mut node = Node::solo();
    let paths = ["nodes.conf", "nodes.conf.prev"].map(|name| node.dir().join(name));
    for _ in 0..2 {
        node.kill();
        for path in paths.iter().filter(|path| path.exists()) {
            assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
            fs::set_permissions(path, fs::Permissions::from_mode(0o644)).unwrap();
        }
        node.restart();
    }
}
