//! Workers and moves when the system refuses the node any further thread.

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use crate::support::{Cluster, Node, assert_contains, moves};

/// Leaves too little address space for another stack. A limit on processes would not bind root.
fn refuse_threads(node: &Node) {
    let pid = node.process.id();
    let sizes = std::fs::read_to_string(format!("/proc/{pid}/statm")).unwrap();
    let pages: u64 = sizes.split(' ').next().unwrap().parse().unwrap();
    let bytes = pages * rustix::param::page_size() as u64 + (1 << 20);
    let limit = Rlimit { current: Some(bytes), ..getrlimit(Resource::As) };
    prlimit(Pid::from_raw(pid as i32), Resource::As, limit).unwrap();
}

#[test]
fn a_move_fails_and_keeps_its_keys() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let target = &cluster[1];
    source.check("SET {b}key kept", "+OK");
    refuse_threads(source);
    // The thread starts once the target has accepted, so the reply may come first.
    source.run(&moves::migrateslots(target));
    assert_contains(&moves::wait_for_end(source), "cannot start a thread");
    source.check("GET {b}key", r#""kept""#);
}

#[test]
fn a_long_script_ends_without_a_spare_thread() {
    let node = Node::solo_with(&["--workers", "1"]);
    let mut client = node.client();
    refuse_threads(&node);
    let script = "local n = 0 for _ = 1, 3e6 do n = n + 1 end return n";
    assert_eq!(client.call(&["EVAL", script, "0"]).to_string(), ":3000000");
    node.check("PING", "+PONG");
}
