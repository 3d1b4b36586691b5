//! Pub/sub, keyspace notifications and output limits.

use crate::support::{Client, Cluster, Node, assert_contains, wait_until};

#[track_caller]
fn subscriber(node: &Node, command: &str) -> Client {
    let mut client = node.client();
    assert_eq!(client.run(command)[2].integer(), 1);
    client
}

#[test]
fn a_resp2_subscriber_may_do_little_else_until_it_unsubscribes_or_resets() {
    let node = Node::solo();
    let mut client = subscriber(&node, "SUBSCRIBE news");
    client.check("PSUBSCRIBE n*", r#"["psubscribe", "n*", :2]"#);
    client.check("SSUBSCRIBE news", r#"["ssubscribe", "news", :1]"#);
    assert_contains(&client.run("GET k").to_string(), "-ERR Can't execute 'get': only (P|S)SUB");
    assert_contains(&node.run("CLIENT LIST TYPE pubsub").text(), "P db=0 sub=1 psub=1 ssub=1 ");
    node.check("PUBSUB CHANNELS n*", r#"["news"]"#);
    node.check("PUBSUB SHARDNUMSUB news other", r#"["news", :1, "other", :0]"#);

    node.check("PUBLISH news a", ":2");
    node.check("SPUBLISH news b", ":1");
    client.check("PING", r#"["message", "news", "a"]"#);
    client.expect(r#"["pmessage", "n*", "news", "a"]"#);
    client.expect(r#"["smessage", "news", "b"]"#);
    client.expect(r#"["pong", ""]"#);

    client.check("UNSUBSCRIBE", r#"["unsubscribe", "news", :1]"#);
    client.check("UNSUBSCRIBE", r#"["unsubscribe", nil, :1]"#);
    client.check("RESET", "+RESET");
    client.check("PUBLISH news c", ":0");
    client.check("PUBSUB SHARDCHANNELS", "[]");
}

#[test]
fn a_push_reaches_a_blocked_client_and_stays_out_of_replies() {
    let node = Node::solo();
    let mut client = node.client().resp3();
    client.check("SUBSCRIBE c", r#">["subscribe", "c", :1]"#);
    client.check("SETRANGE huge 19999999 x", ":20000000");
    client.send("GET huge");
    client.socket().peek(&mut [0]).unwrap();
    node.check("PUBLISH c during", ":1");
    assert_eq!(client.receive().bytes().len(), 20_000_000);
    client.expect(r#">["message", "c", "during"]"#);

    client.send("BLPOP list 0");
    wait_until("it blocks", || node.run("INFO clients").field("blocked_clients") == "1");
    node.check("PUBLISH c blocked", ":1");
    client.expect(r#">["message", "c", "blocked"]"#);
    node.check("RPUSH list a", ":1");
    client.expect(r#"["list", "a"]"#);

    client.check("MULTI", "+OK");
    client.check("PUBLISH c own", "+QUEUED");
    client.check("EXEC", "[:1]");
    client.expect(r#">["message", "c", "own"]"#);
}

#[test]
fn a_shard_channel_stays_until_its_slot_has_left() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let target = &cluster[1];
    let mut client = subscriber(source, "SSUBSCRIBE bar");
    client.check("SSUBSCRIBE {b}1", r#"["ssubscribe", "{b}1", :2]"#);
    client.check("SSUBSCRIBE {b}2", r#"["ssubscribe", "{b}2", :3]"#);
    target.check("SPUBLISH {b}1 x", &format!("-MOVED 3300 {}", source.address()));

    target.check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", source.id()), "+OK");
    source.check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", target.id()), "+OK");
    source.check("SPUBLISH {b}1 x", ":1");
    client.expect(r#"["smessage", "{b}1", "x"]"#);

    target.check(&format!("CLUSTER SETSLOT 3300 NODE {}", target.id()), "+OK");
    let mut channels = [2, 1].map(|left| {
        let push = client.receive();
        assert_eq!((push[0].text(), push[2].integer()), ("sunsubscribe".into(), left));
        push[1].text()
    });
    channels.sort();
    assert_eq!(channels, ["{b}1", "{b}2"]);
    client.check("SSUBSCRIBE {b}1", &format!("-MOVED 3300 {}", target.address()));
    source.check("SPUBLISH bar y", ":1");
    client.expect(r#"["smessage", "bar", "y"]"#);
}

#[test]
fn a_slot_that_leaves_during_sunsubscribe_ends_each_subscription_once() {
    const CHANNELS: i64 = 20_000;
    let node = Node::solo_with(&["--workers", "2"]);
    let mut client = node.client();
    let mut admin = node.client();
    let names: Vec<_> = (0..CHANNELS).map(|number| format!("{{b}}{number}")).collect();
    let words: Vec<_> =
        ["SSUBSCRIBE"].into_iter().chain(names.iter().map(String::as_str)).collect();
    client.send_args(&words);
    for count in 1..=CHANNELS {
        assert_eq!(client.receive()[2].integer(), count);
    }
    client.send("SUNSUBSCRIBE");
    wait_until("it has begun", || admin.run("PUBSUB SHARDNUMSUB {b}0")[1].integer() == 0);
    admin.check("CLUSTER DELSLOTS 3300", "+OK");
    for left in (0..CHANNELS).rev() {
        assert_eq!(client.receive()[2].integer(), left);
    }
    client.check("PING", "+PONG");
}

#[test]
fn a_flood_crosses_the_bus_in_order_and_no_node_is_suspected() {
    const ROUNDS: usize = 40;
    const PIPELINE: usize = 500;
    let cluster = Cluster::start_with(2, &["--cluster-node-timeout", "1000"]);
    let message = |number: usize| format!("{number:01000}");
    let publish_all = |node: &Node, channel: &str| {
        let mut client = node.client();
        for round in 0..ROUNDS {
            let numbers = round * PIPELINE..(round + 1) * PIPELINE;
            let requests =
                numbers.flat_map(|it| Client::encode(&["PUBLISH", channel, &message(it)]));
            client.send_raw(requests.collect::<Vec<_>>());
            for _ in 0..PIPELINE {
                client.expect(":0");
            }
        }
    };
    std::thread::scope(|scope| {
        for (from, to, channel) in [(0, 1, "there"), (1, 0, "back")] {
            let from = &cluster[from];
            let mut client = subscriber(&cluster[to], &format!("SUBSCRIBE {channel}"));
            scope.spawn(move || publish_all(from, channel));
            scope.spawn(move || {
                for it in 0..ROUNDS * PIPELINE {
                    assert_eq!(client.receive()[2].text(), message(it));
                }
            });
        }
    });
    for node in &cluster.nodes {
        assert!(!node.log().contains("does not answer"), "{}", node.log());
        assert_eq!(
            node.run("CLUSTER INFO").field("cluster_stats_messages_publish_received"),
            "20000"
        );
    }
}

#[test]
fn a_node_that_has_stopped_loses_messages_and_holds_up_no_publisher() {
    let mut cluster = Cluster::start(2);
    cluster.nodes[1].process.signal(rustix::process::Signal::STOP);
    let mut client = cluster[0].client();
    let message = "x".repeat(1 << 20);
    wait_until("a message is dropped", || {
        assert_eq!(client.call(&["PUBLISH", "c", &message]).integer(), 0);
        client.run("INFO bus").field("bus_dropped_outgoing_messages") != "0"
    });
}

#[test]
fn clients_that_do_not_read_meet_their_limits() {
    let node = Node::solo();
    let message = "x".repeat(100_000);
    let mut publisher = node.client();
    for (limits, commands) in
        [("1mb 0 0", ["SUBSCRIBE c", "MONITOR"]), ("0 1mb 0", ["MONITOR", "SUBSCRIBE c"])]
    {
        node.check(&format!("CONFIG SET client-output-buffer-limit 'pubsub {limits}'"), "+OK");
        let _deaf = commands.map(|command| {
            let mut client = node.client();
            client.run(command);
            client
        });
        wait_until("both are disconnected", || {
            publisher.call(&["PUBLISH", "c", &message]);
            publisher.run("INFO clients").field("connected_clients") == "1"
        });
    }
    node.check("CONFIG SET client-output-buffer-limit 'normal 1000 0 0'", "+OK");
    publisher.send_args(&["ECHO", &message[..2000]]);
    publisher.expect_closed();
    node.check(
        "CONFIG GET client-output-buffer-limit",
        r#"["client-output-buffer-limit", "normal 1000 0 0 slave 268435456 67108864 60 pubsub 0 1048576 0"]"#,
    );
}

#[test]
fn keyspace_events_of_the_chosen_classes_are_published() {
    let node = Node::solo_with(&["--notify-keyspace-events", "K$"]);
    let mut client = subscriber(&node, "PSUBSCRIBE *");
    node.check("SET k v EX 100", "+OK");
    client.expect(r#"["pmessage", "*", "__keyspace@0__:k", "set"]"#);

    node.check("CONFIG SET notify-keyspace-events xEg", "+OK");
    node.check("CONFIG GET notify-keyspace-events", r#"["notify-keyspace-events", "gxE"]"#);
    node.check("SET k v PX 1", "+OK");
    client.expect(r#"["pmessage", "*", "__keyevent@0__:expire", "k"]"#);
    client.expect(r#"["pmessage", "*", "__keyevent@0__:expired", "k"]"#);
    let refusal = node.run("CONFIG SET notify-keyspace-events Q").to_string();
    assert_contains(&refusal, "Invalid event class character");
}

#[test]
fn replacing_a_value_is_published_and_changing_it_is_not() {
    let node = Node::solo_with(&["--notify-keyspace-events", "Koc"]);
    let mut client = subscriber(&node, "SUBSCRIBE __keyspace@0__:{k}");
    for command in ["SET {k} 1", "INCR {k}", "SET {k} 5", "SADD {k}s a", "SUNIONSTORE {k} {k}s"] {
        node.run(command);
    }
    for event in ["overwritten", "overwritten", "type_changed"] {
        client.expect(&format!(r#"["message", "__keyspace@0__:{{k}}", "{event}"]"#));
    }
}
