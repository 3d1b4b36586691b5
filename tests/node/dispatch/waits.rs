//! A request that waits takes no thread, keeps its turn, and ends with its client.

use std::net::Shutdown;

use crate::support::*;

fn threads(node: &Node) -> usize {
    let status = format!("/proc/{}/status", node.info("process_id"));
    let status = std::fs::read_to_string(status).unwrap();
    status.lines().find_map(|line| line.strip_prefix("Threads:")).unwrap().trim().parse().unwrap()
}

/// Starts a script that holds the slot of `key` until it is killed.
fn hold_slot(node: &Node, key: &str) -> Client {
    let mut client = node.client();
    client.send_args(&["FCALL", "spin", "1", key]);
    wait_until("it runs", || node.run("FUNCTION STATS").to_string().contains("spin"));
    client
}

fn start_with_spin() -> Node {
    let node = Node::solo_with(&["--busy-reply-threshold", "0", "--workers", "2"]);
    let code = "#!lua name=lib\nredis.register_function('spin', function() while true do end end)";
    assert_eq!(node.client().call(&["FUNCTION", "LOAD", code]).text(), "lib");
    node
}

/// Sends a request on a new connection, and returns once the node has tried it.
fn send_and_wait(node: &Node, command: &str) -> Client {
    let mut client = node.client();
    let id = client.run("CLIENT ID").integer();
    client.send(command);
    let name = format!("cmd={} ", command.split(' ').next().unwrap().to_lowercase());
    wait_until("it is tried", || node.run(&format!("CLIENT LIST ID {id}")).text().contains(&name));
    client
}

#[test]
fn blocked_clients_time_out_and_leave_beside_a_long_script_without_a_thread_each() {
    let node = start_with_spin();
    let connect = |_| {
        let mut client = node.client();
        client.check("WATCH {t}watched", "+OK");
        client.send("BLPOP {t}list 0");
        client
    };
    let mut waiters: Vec<_> = (0..200).map(connect).collect();
    wait_until("all are blocked", || node.info("blocked_clients") == "200");
    let _holder = hold_slot(&node, "{t}");
    let list = node.run("CLIENT LIST").text();
    for line in list.lines().filter(|line| line.contains("cmd=blpop")) {
        let id = line.split(['=', ' ']).nth(1).unwrap();
        node.check(&format!("CLIENT UNBLOCK {id} TIMEOUT"), ":1");
    }
    for waiter in &mut waiters {
        waiter.expect("nil");
    }
    drop(waiters);
    wait_until("they have left", || node.info("connected_clients") == "2");
    assert!(threads(&node) < 50, "{} threads", threads(&node));

    node.check("FUNCTION KILL", "+OK");
    node.check("RPUSH {t}list kept", ":1");
    node.check("LLEN {t}list", ":1");
    assert_eq!(node.info("total_blocking_keys"), "0");
}

#[test]
fn scripts_that_wait_for_a_slot_run_in_the_order_in_which_they_came() {
    let node = start_with_spin();
    let _holder = hold_slot(&node, "{t}");
    let push = |n| {
        format!(
            "EVAL \"for i = 1, 1e6 do end return redis.call('RPUSH', KEYS[1], {n})\" 1 {{t}}order"
        )
    };
    let mut clients: Vec<_> = (1..=6).map(|n| send_and_wait(&node, &push(n))).collect();
    node.check("FUNCTION KILL", "+OK");
    for (client, place) in clients.iter_mut().zip(1..) {
        assert_eq!(client.receive().integer(), place);
    }
}

#[test]
fn long_scripts_on_many_slots_take_few_threads_and_can_be_killed() {
    let node = Node::solo_with(&["--workers", "1", "--busy-reply-threshold", "0"]);
    let spin = |n| {
        let mut client = node.client();
        client.send(&format!("EVAL \"while true do end\" 1 key{n}"));
        client
    };
    let _clients: Vec<_> = (0..60).map(spin).collect();
    let count_waiting = || node.run("CLIENT LIST").text().matches("cmd=eval ").count();
    wait_until("all but those that run wait", || count_waiting() >= 48);
    node.check("SET other 1", "+OK");
    assert!(threads(&node) < 50, "{} threads", threads(&node));
    let killed = || node.run("INFO errorstats").text().contains("errorstat_ERR:count=60");
    wait_until("all have had their turn", || {
        node.run("SCRIPT KILL");
        killed()
    });
}

#[test]
fn a_client_that_waits_for_a_slot_can_leave_or_be_killed() {
    let node = start_with_spin();
    let _holder = hold_slot(&node, "{t}");
    let mut killed = node.client();
    let id = killed.run("CLIENT ID").integer();
    killed.send("SET {t}killed 1");
    node.check(&format!("CLIENT KILL ID {id}"), ":1");
    killed.expect_closed();
    let mut leaving = send_and_wait(&node, "SET {t}left 1");
    leaving.socket().shutdown(Shutdown::Write).unwrap();
    leaving.expect_closed();
    node.check("FUNCTION KILL", "+OK");
    node.check("EXISTS {t}killed {t}left", ":0");
}

#[test]
fn a_client_that_waits_for_a_full_disk_can_leave_or_be_killed() {
    let node = Node::solo_with(&["--appendonly", "yes", "--appendfsync", "always"]);
    node.check("SET k 1", "+OK");
    node.limit_file_size(Some(1));
    let mut writer = node.client();
    let id = writer.run("CLIENT ID").integer();
    writer.send("SET k 2");
    node.wait_for_persistence("aof_last_write_status", "err");
    let mut reader = send_and_wait(&node, "GET k");
    reader.socket().shutdown(Shutdown::Write).unwrap();
    reader.expect_closed();
    node.check(&format!("CLIENT KILL ID {id}"), ":1");
    writer.expect_closed();
}
