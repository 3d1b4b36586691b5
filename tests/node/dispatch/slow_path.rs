//! Slow commands lock only their keys, are still atomic, and queue for threads and memory.

use std::thread;

use crate::support::*;

const MEMBERS: i64 = 500;

/// A node on which a slow write can be watched as it runs.
struct Watched {
    node: Node,
    events: Client,
}

impl Watched {
    fn start() -> Watched {
        let node = Node::solo_with(&["--notify-keyspace-events", "E$zm"]);
        let fill = format!("for n = 1, {MEMBERS} do redis.call('ZADD', KEYS[1], 1, n) end");
        node.client().call(&["EVAL", &fill, "1", "{t}source"]);
        let mut events = node.client();
        events.run("PSUBSCRIBE __keyevent*");
        Watched { node, events }
    }

    /// Starts a ZUNIONSTORE that takes seconds, and returns its client once it is running. Its first
    /// source is missing, which publishes an event at its start.
    fn start_slow_write(&mut self, in_transaction: bool) -> Client {
        let mut writer = self.node.client();
        let request =
            [vec!["ZUNIONSTORE", "{t}union", "10001", "{t}missing"], vec!["{t}source"; 10_000]];
        if in_transaction {
            writer.check("MULTI", "+OK");
            writer.check("INCR {t}counter", "+QUEUED");
        }
        writer.send_args(&request.concat());
        if in_transaction {
            writer.expect("+QUEUED");
            writer.send("EXEC");
        }
        while self.next_event() != "keymiss {t}missing" {}
        writer
    }

    fn next_event(&mut self) -> String {
        let message = self.events.receive();
        let [.., channel, key] = message.items() else { panic!("{message}") };
        format!("{} {}", channel.text().trim_start_matches("__keyevent@0__:"), key.text())
    }
}

#[test]
fn other_keys_of_the_slot_are_served_during_a_slow_write_and_its_own_wait() {
    let mut watched = Watched::start();
    let mut writer = watched.start_slow_write(false);
    let mut reader = watched.node.client();
    reader.send("ZCARD {t}union");
    let mut source_writer = watched.node.client();
    source_writer.send("ZADD {t}source 1 late");
    watched.node.check("SET {t}other 1", "+OK");

    assert_eq!(watched.next_event(), "set {t}other");
    assert_eq!(watched.next_event(), "zunionstore {t}union");
    assert_eq!(watched.next_event(), "zadd {t}source");
    assert_eq!(writer.receive().integer(), MEMBERS);
    assert_eq!(reader.receive().integer(), MEMBERS);
}

#[test]
fn a_transaction_with_a_slow_write_locks_all_its_keys_and_no_others() {
    let mut watched = Watched::start();
    let mut writer = watched.start_slow_write(true);
    let mut reader = watched.node.client();
    reader.send("APPEND {t}counter 0");
    watched.node.check("SET {t}other 1", "+OK");

    assert_eq!(watched.next_event(), "set {t}other");
    assert_eq!(watched.next_event(), "zunionstore {t}union");
    assert_eq!(watched.next_event(), "append {t}counter");
    writer.expect(&format!("[:1, :{MEMBERS}]"));
}

#[test]
fn a_snapshot_and_a_script_wait_for_a_slow_write() {
    let mut watched = Watched::start();
    let _writer = watched.start_slow_write(false);
    let mut script = watched.node.client();
    script.send_args(&["EVAL", "return redis.call('ZCARD', '{t}source')", "1", "{t}other"]);
    watched.node.check("SAVE", "+OK");
    assert_eq!(script.receive().integer(), MEMBERS);

    watched.node.restart_until_ok(&[]);
    assert_eq!(watched.node.run("ZCARD {t}source").integer(), MEMBERS);
    assert_eq!(watched.node.run("ZCARD {t}union").integer(), MEMBERS);
}

#[test]
fn a_long_mset_is_seen_whole_or_not_at_all_on_the_primary_and_its_replica() {
    const KEYS: usize = 6000;
    let primary = Node::solo();
    let replica = Node::start();
    replica.replicate(&primary);
    let write = |round: usize| {
        let pairs = (0..KEYS).flat_map(|n| [format!("{{t}}{n}"), round.to_string()]);
        let request: Vec<_> = ["MSET".to_owned()].into_iter().chain(pairs).collect();
        assert_eq!(primary.client().call(&request).to_string(), "+OK");
    };
    thread::scope(|scope| {
        for mut reader in [primary.client(), replica.readonly_client()] {
            scope.spawn(move || {
                wait_until("the last round is seen", || {
                    let reply = reader.run("MGET {t}0 {t}1500 {t}3000 {t}5999");
                    let values: Vec<_> = reply.items().iter().map(Reply::to_string).collect();
                    assert!(values.iter().all(|value| *value == values[0]), "{reply}");
                    values[0] == r#""40""#
                });
            });
        }
        (1..=40).for_each(write);
    });
}

#[test]
fn a_blocked_client_is_served_by_a_slow_push() {
    let node = InProcessNode::solo();
    let mut waiter = node.client();
    waiter.send("BLPOP list 0");
    wait_until("it is blocked", || node.run("INFO clients").field("blocked_clients") == "1");
    let request = [vec!["RPUSH", "list", "first"], vec!["more"; 9999]].concat();
    assert_eq!(node.client().call(&request).integer(), 10_000);
    waiter.expect(r#"["list", "first"]"#);
}

#[test]
fn a_slow_read_sees_its_pipeline_and_not_an_expired_key() {
    let node = InProcessNode::solo_with(&["--enable-debug-command", "yes"]);
    let mut client = node.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    client.check("SET {t}gone 1 PX 1", "+OK");
    thread::sleep(std::time::Duration::from_millis(5));
    client.send("SET {t}here 1");
    client.send_args(&[vec!["EXISTS", "{t}gone"], vec!["{t}here"; 6000]].concat());
    client.send("DEL {t}here");
    for expected in ["+OK", ":6000", ":1"] {
        client.expect(expected);
    }
}

#[test]
fn a_slow_command_publishes_each_miss_once() {
    let mut watched = Watched::start();
    let mut client = watched.node.client();
    client.call(&[vec!["ZUNION", "11", "{t}missing"], vec!["{t}source"; 10]].concat());
    client.check("SET {t}end 1", "+OK");
    assert_eq!(watched.next_event(), "keymiss {t}missing");
    assert_eq!(watched.next_event(), "set {t}end");
}

#[test]
fn commands_that_list_a_slot_wait_for_a_slow_write_without_holding_up_others() {
    let mut watched = Watched::start();
    let _writer = watched.start_slow_write(false);
    let slot = watched.node.run("CLUSTER KEYSLOT {t}").integer();
    let count = format!("CLUSTER COUNTKEYSINSLOT {slot}");
    let send = |command: &str| {
        let mut client = watched.node.client();
        client.send(command);
        client
    };
    let mut counters: Vec<_> = (0..100).map(|_| send(&count)).collect();
    let _listers: Vec<_> =
        ["KEYS *", "SCAN 0", "RANDOMKEY"].repeat(30).into_iter().map(send).collect();
    watched.node.check(r#"EVAL "return redis.call('SET', KEYS[1], 1)" 1 other"#, "+OK");
    assert_eq!(watched.next_event(), "set other");
    counters[0].expect(":2");
}
