//! The config files that come with Redis, and every setting that the peers have.

use std::fs;
use std::os::unix::net::UnixDatagram;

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

#[test]
#[ignore = "needs the peers"]
fn every_setting_of_the_peers_is_known() {
    let node = Node::start();
    let mut client = node.client();
    let mut unknown = Vec::new();
    for name in ["redis7", "redis8", "valkey9"] {
        for pair in ServerBinary::peer(name).start(&[]).run("CONFIG GET *").items().chunks(2) {
            if client.call(&["CONFIG", "GET", &pair[0].text()]).items().is_empty() {
                unknown.push(pair[0].text());
            }
        }
    }
    assert!(unknown.is_empty(), "{unknown:?}");
}
