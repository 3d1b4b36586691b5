//! Starting a node, failing to, and stopping it.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{
    Client, Node, Ports, Process, ServerBinary, assert_contains, wait_for, wait_until,
};

#[test]
fn a_node_starts_from_a_file_and_keeps_its_files_in_dir() {
    let home = TempDir::new().unwrap();
    let ports = Ports::reserve(1);
    let dir = home.path().canonicalize().unwrap().join("the data");
    fs::create_dir(&dir).unwrap();
    let text = "port 1\r\nbind 127.0.0.1\r\ndir \"the data\"\r\nlogfile node.log\r\nworkers 3\r\n";
    fs::write(home.path().join("redis.conf"), text).unwrap();
    let args = ["redis.conf", "--port", &ports.first.to_string()];
    let process = Process::spawn(ServerBinary::evenkeel().command().current_dir(&home).args(args));

    let mut client = wait_for("it listens", || Client::connect(("127.0.0.1", ports.first)).ok());
    client.check("CONFIG GET workers", r#"["workers", "3"]"#);
    assert_eq!(client.run("CONFIG GET dir")[1].text(), dir.to_str().unwrap());
    assert!(dir.join("nodes.conf").exists());
    wait_until("it logs", || fs::read_to_string(dir.join("node.log")).unwrap().contains("ready"));
    assert_eq!(process.output(), "");
}

#[test]
fn the_files_that_a_node_makes_are_private() {
    let home = TempDir::new().unwrap();
    let ports = Ports::reserve(1);
    let start =
        format!(r#"umask 0 && exec "$0" --bind 127.0.0.1 --port {} --logfile log"#, ports.first);
    let mut command = Command::new("sh");
    command.args(["-c", &start]).arg(ServerBinary::evenkeel().0).current_dir(&home);
    let _process = Process::spawn(&mut command);
    let mut client = wait_for("it listens", || Client::connect(("127.0.0.1", ports.first)).ok());
    client.check("SAVE", "+OK");

    let entries = |folder| fs::read_dir(home.path().join(folder)).unwrap().map(Result::unwrap);
    let all: Vec<_> = entries(".").chain(entries("appendonlydir")).collect();
    assert!(all.iter().any(|entry| entry.file_name() == "dump.rdb"));
    for entry in all {
        assert_eq!(entry.metadata().unwrap().mode() & 0o077, 0, "{entry:?}");
    }
}

#[test]
fn a_busy_port_stops_the_start_with_its_name() {
    let mut node = Node::start();
    node.kill();
    for (port, setting) in [(node.port(), "(port"), (node.bus_port(), "(cluster-port")] {
        // A child that another test is forking can hold a listener open for a moment.
        let _listener =
            wait_for("the port is free", || TcpListener::bind(("127.0.0.1", port)).ok());
        let refusal = format!("127.0.0.1:{port} {setting}");
        wait_until("the port is named", || node.fail_to_restart().contains(&refusal));
    }
}

#[test]
fn a_path_that_cannot_be_used_stops_the_start_with_its_setting() {
    let home = TempDir::new().unwrap();
    let ports = Ports::reserve(1);
    for setting in ["dir", "logfile", "cluster-config-file"] {
        let mut command = ServerBinary::evenkeel().command();
        command.current_dir(&home).args([
            "--bind",
            "127.0.0.1",
            "--port",
            &ports.first.to_string(),
        ]);
        let refusal = Process::spawn(command.args([&format!("--{setting}"), "no/such"])).fail();
        assert_contains(&refusal, setting);
        assert_contains(&refusal, "no/such");
    }
}

#[test]
fn a_signal_stops_a_node_cleanly() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut node = Node::start();
        node.process.signal(signal);
        assert_contains(&node.process.succeed(), "Stopping on SIG");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn other_users_cannot_read_a_password_in_the_command_line() {
    let node = Node::start_with(&["--requirepass", "hunter2", "--masterauth", "hunter2"]);
    let line = std::fs::read_to_string(format!("/proc/{}/cmdline", node.process.id())).unwrap();
    assert!(line.ends_with("--requirepass\0*******\0--masterauth\0*******\0"), "{line:?}");
    node.check("AUTH hunter2", "+OK");
}
