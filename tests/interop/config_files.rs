//! The config files that come with the peers, and every setting and command that the peers have.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use crate::support::*;

#[test]
#[ignore = "needs Debian's redis-server package, and the right to read its redis.conf"]
fn debians_stock_file_starts_a_node_as_debians_unit_does() {
    let dir = tempfile::tempdir().unwrap();
    let ports = Ports::reserve(1);
    let stock = fs::read_to_string("/etc/redis/redis.conf").unwrap();
    let systemd = UnixDatagram::bind(dir.path().join("notify")).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let start = |file: &str| {
        let mut command = ServerBinary::evenkeel().command();
        command.current_dir(&dir).env("NOTIFY_SOCKET", dir.path().join("notify"));
        command.args([file, "--supervised", "systemd", "--daemonize", "no"]);
        command.args(["--dir", ".", "--pidfile", "pid", "--logfile", "log"]);
        let process = Process::spawn(command.args(["--port", &ports.first.to_string()]));
        let mut news = [0; 256];
        while !systemd.recv(&mut news).map(|n| news[..n].ends_with(b"READY=1\n")).unwrap() {}
        (process, Client::connect(("127.0.0.1", ports.first)).unwrap())
    };
    let read = |name| fs::read_to_string(dir.path().join(name)).unwrap();

    let (process, mut client) = start("/etc/redis/redis.conf");
    client.check("CLUSTER ADDSLOTSRANGE 0 16383", "+OK");
    wait_until("it takes writes", || client.run("SET a 1").to_string() == "+OK");
    assert_eq!(read("pid"), format!("{}\n", process.id()));
    assert_eq!(read("log").matches("'lazyfree-lazy-expire' has no effect").count(), 1);
    drop(process);

    fs::write(dir.path().join("copy.conf"), &stock).unwrap();
    let (_process, mut client) = start("copy.conf");
    client.check("CONFIG REWRITE", "+OK");
    let comments = |text: &str| -> Vec<String> {
        text.lines().filter(|line| line.starts_with('#')).map(String::from).collect()
    };
    assert!(comments(&read("copy.conf")).starts_with(&comments(&stock)));
}

const PEERS: [&str; 3] = ["redis7", "redis8", "valkey9"];

/// The settings that one of the peers leaves out of `CONFIG GET *`.
const HIDDEN: &str = "aof-disable-auto-gc cluster-message-gossip-perc cluster-ping-interval \
    cluster-slot-migration-max-archived-tasks cluster-slot-migration-sync-buffer-drain-timeout \
    debug-context enable-debug-assert io-threads-always-active key-load-delay \
    lazyexpire-nested-arbitrary-keys loading-process-events-interval-bytes \
    lua-enable-deprecated-api lua-enable-insecure-api min-io-threads-avoid-copy-reply \
    min-string-size-avoid-copy-reply min-string-size-avoid-copy-reply-threaded rdb-key-save-delay \
    repl-rdb-channel use-exit-on-panic watchdog-period";

/// Starts a node from a config file, but in a folder and on a port of its own.
fn assert_starts_from(file: &Path) {
    let dir = tempfile::tempdir().unwrap();
    let ports = Ports::reserve(1);
    let mut command = ServerBinary::evenkeel().command();
    command.current_dir(&dir).arg(file).args(["--dir", ".", "--pidfile", "pid"]);
    let mut process = Process::spawn(command.args(["--port", &ports.first.to_string()]));
    process.wait_for_output("ready to accept connections");
    Client::connect(("127.0.0.1", ports.first)).unwrap().check("PING", "+PONG");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn the_stock_file_of_redis_8_starts_a_node() {
    assert_starts_from(
        &ServerBinary::peer("redis8").0.with_file_name("redis-8.8.0/etc/redis.conf"),
    );
}

#[test]
#[ignore = "needs the peers"]
fn every_setting_and_user_of_a_peer_starts_a_node() {
    for name in PEERS {
        let peer = ServerBinary::peer(name).start(&[]);
        let mut text = String::new();
        for pair in peer.run(&format!("CONFIG GET * {HIDDEN}")).items().chunks(2) {
            text += &format!("{} {:?}\n", pair[0].text(), pair[1].text());
        }
        for user in peer.run("ACL LIST").items() {
            text += &format!("{}\n", user.text());
        }
        let file = peer.dir().join("all.conf");
        fs::write(&file, text).unwrap();
        assert_starts_from(&file);
    }
}

#[test]
#[ignore = "needs the peers"]
fn every_choice_of_a_peers_setting_is_taken_or_refused_as_unsafe() {
    let node = Node::start();
    for name in PEERS {
        let peer = ServerBinary::peer(name).start(&[]);
        for pair in peer.run("CONFIG GET *").items().chunks(2) {
            let setting = pair[0].text();
            // A setting with fixed choices has one word for its value, and lists them when refused.
            let value = pair[1].text();
            if value.is_empty() || !value.bytes().all(|it| it.is_ascii_lowercase() || it == b'-') {
                continue;
            }
            let refusal = peer.run(&format!("CONFIG SET {setting} ?")).to_string();
            let Some((_, choices)) = refusal.split_once("one of the following: ") else { continue };
            for choice in choices.split(", ") {
                let reply = node.run(&format!("CONFIG SET {setting} {choice}")).to_string();
                assert!(reply == "+OK" || reply.contains("not safe to ignore"), "{reply}");
            }
        }
    }
}

#[test]
#[ignore = "needs the peers"]
fn acl_rules_may_name_every_command_and_category_of_the_peers() {
    let node = Node::start();
    let mut client = node.client();
    let mut refused = Vec::new();
    for name in PEERS {
        let peer = ServerBinary::peer(name).start(&[]);
        for (list, prefix) in [("COMMAND LIST", "-"), ("ACL CAT", "-@")] {
            for item in peer.run(list).items() {
                let rule = format!("{prefix}{}", item.text());
                if client.call(&["ACL", "SETUSER", "app", &rule]).to_string() != "+OK" {
                    refused.push(rule);
                }
            }
        }
    }
    assert!(refused.is_empty(), "{refused:?}");
}

#[test]
#[ignore = "needs the peers"]
fn tools_and_nodes_reach_peers_by_host_name() {
    let by_name = ["--cluster-announce-ip", "localhost"];
    for name in ["redis8", "valkey9"] {
        let peers = [(); 2].map(|()| ServerBinary::peer(name).start(&by_name));
        let cluster =
            Cluster::form(peers.into_iter().chain([Node::start_with(&by_name)]).collect());
        cluster[0].check("SET b value", "+OK");
        admin::wait_until_healthy(&cluster[0]);
        admin::run(&format!("move {} --slots 3300 --to {} --yes", cluster[1], cluster[2]), 0);
        cluster[2].check("GET b", r#""value""#);
    }
}
