//! Nodes behind port forwarders, whose clients are told other addresses than they use themselves.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;

use crate::support::{Node, Ports, admin, assert_contains, wait_until};

/// Starts a node, and returns it with the address that it gives clients. No bus port goes with that
/// address.
fn hidden_node() -> (Node, SocketAddr, Ports) {
    let node = Node::start();
    let ports = Ports::reserve(1);
    let settings = "cluster-announce-client-ipv4 127.0.2.1 cluster-announce-client-port";
    node.check(&format!("CONFIG SET {settings} {}", ports.first), "+OK");
    (node, ([127, 0, 2, 1], ports.first).into(), ports)
}

fn forward(front: SocketAddr, back: SocketAddr) {
    let listener = TcpListener::bind(front).unwrap();
    thread::spawn(move || {
        for caller in listener.incoming().flatten() {
            let Ok(callee) = TcpStream::connect(back) else { return };
            let backward = (callee.try_clone().unwrap(), caller.try_clone().unwrap());
            for (mut input, mut output) in [(caller, callee), backward] {
                thread::spawn(move || {
                    _ = output.set_nodelay(true);
                    _ = io::copy(&mut input, &mut output);
                    output.shutdown(Shutdown::Both)
                });
            }
        }
    });
}

/// Runs each admin command from one side. On the inside nothing is forwarded, so any use of an
/// outer address fails.
fn check_admin_commands(from_outside: bool) {
    let nodes = [(); 3].map(|()| hidden_node());
    let [a, b, c] = nodes.each_ref().map(|(node, outer, _)| {
        if from_outside {
            forward(*outer, node.address());
            *outer
        } else {
            node.address()
        }
    });
    let [(first, ..), (second, outer, _), (third, ..)] = &nodes;
    admin::run(&format!("create {a} {b} --yes"), 0);
    let moved = format!("-MOVED 15495 {outer}");
    wait_until("it has heard", || first.run("GET a").to_string() == moved);
    assert_contains(&first.run("CLUSTER NODES").text(), &outer.to_string());

    admin::run(&format!("add-node {a} {c} --replica-of {b} --yes"), 0);
    assert_eq!(third.info("master_port"), second.port().to_string());
    admin::move_halfway(first, second);
    let report = admin::run(&format!("move {a} --slots 3300,0-9 --to {b} --yes --json"), 0);
    assert!(report.contains("classic") && report.contains("whole"), "{report}");
    second.check("MGET {b}1 {b}2", r#"["1", "2"]"#);
    second.check("HSET a x 1 y 2", ":2");
    admin::run(&format!("split {a} a --parts 2 --yes"), 0);
    admin::run(&format!("failover {a} --from {b} --yes"), 0);
    admin::run(&format!("remove-node {a} {b} --yes"), 0);
}

#[test]
fn the_admin_commands_work_from_outside() {
    check_admin_commands(true);
}

#[test]
fn the_admin_commands_work_from_inside() {
    check_admin_commands(false);
}
