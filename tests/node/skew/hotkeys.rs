//! Redis's HOTKEYS.

use crate::support::{Client, Node, Reply, wait_until};

fn results(client: &mut Client) -> Reply {
    client.run("HOTKEYS GET")[0].clone()
}

#[test]
fn a_session_counts_just_the_requests_from_start_to_stop() {
    let node = Node::solo();
    let client = &mut node.client();
    client.check("HOTKEYS GET", "nil");
    client.check("SET b 1234", "+OK");
    client.check("HOTKEYS START METRICS 2 CPU NET COUNT 2", "+OK");
    client.check("HOTKEYS START METRICS 1 CPU", "-ERR hotkey tracking session already in progress");
    client.check("HOTKEYS RESET", "-ERR hotkey tracking session in progress, stop tracking first");
    // Each takes 20 bytes, and its reply 10. They go on until the monitor has taken some batches.
    let mut reads = 0;
    wait_until("the session has run for a while", || {
        client.run("GET b");
        reads += 1;
        reads > 3 && results(client).get("collection-duration-ms").integer() > 1200
    });
    client.run("MGET {a}1 {a}2");
    client.check("HOTKEYS STOP", "+OK");
    client.check("HOTKEYS STOP", "nil");
    client.run("GET b");

    let stopped = results(client);
    assert_eq!(stopped.get("tracking-active").integer(), 0);
    assert_eq!(stopped.get("total-net-bytes").integer(), 30 * reads + 48);
    let expected = format!(r#"["b", :{}, "{{a}}1", :24]"#, 30 * reads);
    assert_eq!(stopped.get("by-net-bytes").to_string(), expected);
    assert_eq!(stopped.get("by-cpu-time-us").items().len(), 4);

    client.check("ACL SETUSER limited on nopass ~{a}2 +@all", "+OK");
    client.check("AUTH limited x", "+OK");
    assert_eq!(results(client).get("by-net-bytes").to_string(), r#"["{a}2", :24]"#);
    client.check("HOTKEYS RESET", "+OK");
    client.check("HOTKEYS GET", "nil");
}

#[test]
fn a_session_keeps_to_its_slots_and_its_duration() {
    let node = Node::solo();
    let client = &mut node.client();
    client.check("HOTKEYS START METRICS 1 NET SLOTS 3 3300 1 2", "+OK");
    client.run("GET a");
    client.run("GET b");
    let running = results(client);
    assert_eq!(running.get("selected-slots").to_string(), "[[:1, :2], [:3300]]");
    assert_eq!(running.get("by-net-bytes").to_string(), r#"["b", :25]"#);
    assert_eq!(running.get("net-bytes-all-commands-all-slots").integer(), 50);
    client.check("HOTKEYS STOP", "+OK");

    client.check("HOTKEYS START METRICS 1 CPU DURATION 1", "+OK");
    wait_until("it stops by itself", || results(client).get("tracking-active").integer() == 0);
    client.check("CONFIG SET skew-tracking no", "+OK");
    client.check("HOTKEYS START METRICS 1 CPU", "-ERR skew-tracking is off");
}
