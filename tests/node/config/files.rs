//! What a config file asks of the process: daemons, systemd, standard input and rewrites.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::support::*;

/// A folder with a `redis.conf`, and a free port.
struct Deployment {
    dir: TempDir,
    ports: Ports,
}

impl Deployment {
    fn new(text: &str) -> Deployment {
        let deployment = Deployment { dir: TempDir::new().unwrap(), ports: Ports::reserve(1) };
        let text = format!("bind localhost\nport {}\n{text}", deployment.ports.first);
        fs::write(deployment.dir.path().join("redis.conf"), text).unwrap();
        deployment
    }

    fn command(&self) -> Command {
        let mut command = ServerBinary::evenkeel().command();
        command.current_dir(&self.dir).arg("redis.conf").env_remove("NOTIFY_SOCKET");
        command
    }

    fn client(&self) -> Client {
        wait_for("it listens", || Client::connect(("127.0.0.1", self.ports.first)).ok())
    }

    fn read(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.dir.path().join(name)).ok()
    }
}

/// Kills a daemon that is still running, which then still has its pid file.
impl Drop for Deployment {
    fn drop(&mut self) {
        let pid = self.read("daemon.pid").and_then(|text| Pid::from_raw(text.trim().parse().ok()?));
        if let Some(pid) = pid {
            _ = kill_process(pid, Signal::KILL);
        }
    }
}

#[test]
fn starts_from_ordinary_config_lines() {
    let deployment = Deployment::new(
        "hide-user-data-from-log yes\n\
         shutdown-on-sigterm failover\n\
         array-slice-size 4096\n\
         cluster-announce-ip localhost\n\
         cluster-slot-stats-enabled \"cpu net\"\n\
         user replication on >made-up -@all +psync +replconf +ping +cluster|syncslots\n\
         user app on >made-up ~* +@all -@array -@json -vadd -json.set -module|load\n\
         rename-command FLUSHALL \"\"\n\
         rename-command VADD \"\"\n",
    );
    let process = Process::spawn(deployment.command().args(["--rename-command", "KEYS", ""]));
    let mut client = deployment.client();
    assert_contains(&client.run("CLUSTER NODES").text(), " localhost:");
    assert_contains(&process.output(), "'array-slice-size' has no effect");
    client.check("CONFIG REWRITE", "+OK");
    drop(process);

    let _process = Process::spawn(&mut deployment.command());
    for request in ["FLUSHALL", "KEYS *"] {
        assert_contains(&deployment.client().run(request).to_string(), "unknown command");
    }
}

#[test]
fn a_daemon_reports_how_its_start_went_and_keeps_a_pid_file() {
    let deployment =
        Deployment::new("daemonize yes\npidfile daemon.pid\nlogfile log\nhz 20\nhz 30\n");
    // This returns only once the daemon has let go of the pipes too.
    assert!(capture(&mut deployment.command(), Stdio::null()).status.success());
    let pid = deployment.client().run("INFO server").field("process_id");
    assert_eq!(deployment.read("daemon.pid"), Some(format!("{pid}\n")));
    assert_eq!(deployment.read("log").unwrap().matches("'hz' has no effect").count(), 1);

    assert_contains(&Process::spawn(&mut deployment.command()).fail(), "cannot listen on");
    assert_eq!(deployment.read("daemon.pid"), Some(format!("{pid}\n")));
    deployment.client().send("SHUTDOWN");
    wait_until("the pid file is gone", || deployment.read("daemon.pid").is_none());
}

#[test]
fn systemd_is_told_when_the_node_is_ready_and_when_it_stops() {
    let deployment = Deployment::new("daemonize yes\nsupervised auto\n");
    let path = deployment.dir.path().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let wait_for_news = |text: &str| {
        let mut news = [0; 256];
        while !socket.recv(&mut news).map(|n| news[..n].ends_with(text.as_bytes())).unwrap() {}
    };
    let mut process = Process::spawn(deployment.command().env("NOTIFY_SOCKET", &path));
    wait_for_news("READY=1\n");
    deployment.client().check("DBSIZE", ":0");
    assert_eq!(
        deployment.client().run("INFO server").field("process_id"),
        process.id().to_string()
    );
    process.signal(Signal::TERM);
    wait_for_news("STOPPING=1\n");
    process.succeed();
}

#[test]
fn standard_input_comes_between_the_file_and_the_options() {
    let deployment = Deployment::new("timeout 100\nmaxclients 100\n");
    fs::write(deployment.dir.path().join("input"), "timeout 200\r\nmaxclients 20\r\n").unwrap();
    let input = fs::File::open(deployment.dir.path().join("input")).unwrap();
    let options = ["--maxclients", "30", "--daemonize", "yes", "--pidfile", "daemon.pid", "-"];
    assert!(capture(deployment.command().args(options), input).status.success());
    let found = deployment.client().run("CONFIG GET maxclients timeout");
    assert_eq!([found[1].text(), found[3].text()], ["30", "200"]);
}

#[test]
fn a_restart_after_a_rewrite_has_the_same_settings() {
    let deployment = Deployment::new("# mine\nsave 900 1\n");
    let mut process = Process::spawn(deployment.command().args(["--workers", "1"]));
    let mut client = deployment.client();
    client.check("CONFIG SET save '' hz 5 client-output-buffer-limit 'normal 1gb 0 0'", "+OK");
    client.check("CONFIG REWRITE", "+OK");
    let before = client.run("CONFIG GET *").to_string();
    assert_contains(&deployment.read("redis.conf").unwrap(), "# mine\nsave \"\"\n");
    process.kill();
    let _process = Process::spawn(&mut deployment.command());
    assert_eq!(deployment.client().run("CONFIG GET *").to_string(), before);
    Node::start().check("CONFIG REWRITE", "-ERR The server is running without a config file");
}

#[test]
fn config_set_chooses_where_snapshots_go_only_if_allowed() {
    let node = Node::start();
    for name in ["dir", "dbfilename"] {
        let refusal = node.run(&format!("CONFIG SET {name} x")).to_string();
        assert_contains(&refusal, "can't set protected config");
    }
    let deployment = Deployment::new("enable-protected-configs local\n");
    let _process = Process::spawn(&mut deployment.command());
    let mut client = deployment.client();
    assert_contains(&client.run("CONFIG SET dir other").to_string(), "No such file");
    fs::create_dir(deployment.dir.path().join("other")).unwrap();
    client.check("CONFIG SET dir other dbfilename a.rdb", "+OK");
    wait_until("it has saved", || client.run("SAVE").to_string() == "+OK");
    assert!(deployment.dir.path().join("other/a.rdb").exists());
    assert_contains(&client.run("CONFIG REWRITE").to_string(), "'dir' was changed");
}

#[test]
fn a_rewrite_keeps_the_users() {
    let deployment = Deployment::new("user old on nopass\ninclude more.conf\n");
    fs::write(deployment.dir.path().join("more.conf"), "user theirs on >pw\n").unwrap();
    let mut process = Process::spawn(&mut deployment.command());
    let mut client = deployment.client();
    client.check("ACL DELUSER old", ":1");
    client.check(r#"ACL SETUSER new on >hunter2 "~it's" +get "(~b* +set)""#, "+OK");
    client.check("CONFIG SET requirepass 'a b'", "+OK");
    client.check("CONFIG REWRITE", "+OK");
    let users = client.run("ACL LIST").to_string();
    let text = deployment.read("redis.conf").unwrap();
    assert!(!text.contains("hunter2") && !text.contains("user default"), "{text}");
    client.check("ACL SETUSER theirs off", "+OK");
    assert_contains(&client.run("CONFIG REWRITE").to_string(), "user 'theirs' differs");
    process.kill();
    let _process = Process::spawn(&mut deployment.command());
    let mut client = deployment.client();
    client.check("AUTH 'a b'", "+OK");
    assert_eq!(client.run("ACL LIST").to_string(), users);
}
