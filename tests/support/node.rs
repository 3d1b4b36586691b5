//! One server process, in its own folder and on its own loopback ports.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fmt};

use evenkeel::config::BUS_PORT_OFFSET;
use tempfile::TempDir;

use super::{Client, Ports, Process, Reply, wait_for, wait_until};

/// A program that takes redis-server's arguments.
#[derive(Clone, Debug)]
pub struct ServerBinary(pub PathBuf);

impl ServerBinary {
    pub fn evenkeel() -> ServerBinary {
        ServerBinary(env!("CARGO_BIN_EXE_evenkeel").into())
    }

    /// Finds `redis7`, `redis8` or `valkey9` in `$PEERS`, or else in `~/.cache/peers`.
    #[track_caller]
    pub fn peer(name: &str) -> ServerBinary {
        let default = || env::home_dir().unwrap().join(".cache/peers");
        let path = env::var_os("PEERS").map_or_else(default, PathBuf::from).join(name);
        assert!(path.exists(), "{} is missing: run .ci/install-peers", path.display());
        ServerBinary(path)
    }

    /// Parses a benchmark's argument `NAME=PATH`.
    pub fn parse_named(text: &str) -> Result<(String, ServerBinary), String> {
        let (name, path) = text.split_once('=').ok_or("expected NAME=PATH")?;
        // Not resolved further: Debian's redis-server is a link, and acts on the name it is run under.
        let path = std::path::absolute(path).ok().filter(|path| path.is_file());
        Ok((name.into(), ServerBinary(path.ok_or("no such file")?)))
    }

    pub fn command(&self) -> Command {
        Command::new(&self.0)
    }

    /// Starts a node with no slots. `args` override the harness's settings.
    #[track_caller]
    pub fn start(&self, args: &[&str]) -> Node {
        self.start_with_env(&[], args)
    }

    /// Starts a node with no slots, and with more variables in its environment.
    #[track_caller]
    pub fn start_with_env(&self, environment: &[(&str, &str)], args: &[&str]) -> Node {
        let dir = TempDir::new().unwrap();
        let ports = Ports::reserve(1);
        let mut command = self.command();
        command.envs(environment.iter().copied());
        command.current_dir(&dir).args(["--port", &ports.first.to_string()]);
        command.args(["--bind", "127.0.0.1", "--cluster-enabled", "yes", "--save", ""]);
        command.args(["--enable-debug-command", "yes"]).args(args);
        let mut node = Node {
            process: Process::spawn(&mut command),
            command,
            dir,
            ip: Ipv4Addr::LOCALHOST,
            ports,
        };
        node.wait_until_serving();
        node
    }

    /// Starts a node that owns every slot, and waits until it is ready for keys.
    #[track_caller]
    pub fn solo(&self, args: &[&str]) -> Node {
        let node = self.start(args);
        node.check("CLUSTER ADDSLOTSRANGE 0 16383", "+OK");
        node.wait_until_ok();
        node
    }
}

/// A server process that listens on 127.0.0.1 with DEBUG enabled. It is killed when dropped.
pub struct Node {
    pub process: Process,
    command: Command,
    dir: TempDir,
    ip: Ipv4Addr,
    ports: Ports,
}

/// Displays the node's address.
impl fmt::Display for Node {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address().fmt(out)
    }
}

impl Node {
    /// Starts an Evenkeel node with no slots.
    #[track_caller]
    pub fn start() -> Node {
        Node::start_with(&[])
    }

    #[track_caller]
    pub fn start_with(args: &[&str]) -> Node {
        ServerBinary::evenkeel().start(args)
    }

    /// Starts an Evenkeel node that owns every slot.
    #[track_caller]
    pub fn solo() -> Node {
        Node::solo_with(&[])
    }

    #[track_caller]
    pub fn solo_with(args: &[&str]) -> Node {
        ServerBinary::evenkeel().solo(args)
    }

    pub fn port(&self) -> u16 {
        self.ports.first
    }

    pub fn bus_port(&self) -> u16 {
        self.port() + BUS_PORT_OFFSET
    }

    pub fn address(&self) -> SocketAddr {
        (self.ip, self.port()).into()
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn is_listening(&self) -> bool {
        Client::connect(self.address()).is_ok()
    }

    /// Returns the log since the latest start.
    pub fn log(&self) -> String {
        self.process.output()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.address()).expect("the node accepts a connection")
    }

    /// Calls [`Client::run`] on a new connection.
    #[track_caller]
    pub fn run(&self, command: &str) -> Reply {
        self.client().run(command)
    }

    /// Calls [`Client::check`] on a new connection.
    #[track_caller]
    pub fn check(&self, command: &str, expected: &str) {
        self.client().check(command, expected);
    }

    #[track_caller]
    pub fn id(&self) -> String {
        self.run_once_loaded("CLUSTER MYID").text()
    }

    /// Runs a command, and repeats it while the node replies LOADING, as in a full sync.
    #[track_caller]
    pub fn run_once_loaded(&self, command: &str) -> Reply {
        let is_loading =
            |reply: &Reply| matches!(reply, Reply::Error(text) if text.starts_with("LOADING"));
        wait_for("it has loaded", || Some(self.run(command)).filter(|reply| !is_loading(reply)))
    }

    #[track_caller]
    pub fn meet(&self, other: &Node) {
        self.check(&format!("CLUSTER MEET {} {}", other.ip, other.port()), "+OK");
    }

    /// Waits until CLUSTER INFO has `cluster_state:ok`.
    #[track_caller]
    pub fn wait_until_ok(&self) {
        wait_until("the cluster is ok", || {
            self.run_once_loaded("CLUSTER INFO").field("cluster_state") == "ok"
        });
    }

    /// Joins `primary`'s cluster as its replica, and does not wait for the data.
    #[track_caller]
    pub fn start_replicating(&self, primary: &Node) {
        self.meet(primary);
        let command = format!("CLUSTER REPLICATE {}", primary.id());
        wait_until("it may replicate", || self.run(&command).to_string() == "+OK");
    }

    /// Joins `primary`'s cluster as its replica, and waits until it has the data.
    #[track_caller]
    pub fn replicate(&self, primary: &Node) {
        self.start_replicating(primary);
        self.catch_up_with(primary);
        self.wait_until_ok();
        let listed = format!("CLUSTER REPLICAS {}", primary.id());
        wait_until("its primary lists it", || {
            primary.run(&listed).to_string().contains(&self.id())
        });
        // What a node learns from others reaches its file a little later, and a test may kill it next.
        primary.check("CLUSTER SAVECONFIG", "+OK");
    }

    /// Waits until it has all that `primary` has now, and `primary` counts it as online.
    #[track_caller]
    pub fn catch_up_with(&self, primary: &Node) {
        let offset = |node: &Node| node.info("master_repl_offset").parse::<u64>().unwrap();
        let announced = self.run_once_loaded("CONFIG GET cluster-announce-port")[1].text();
        let ports = [self.port().to_string(), announced];
        let is_online =
            |info: String| ports.iter().any(|it| info.contains(&format!("port={it},state=online")));
        let wanted = offset(primary);
        wait_until("the replica has caught up", || {
            is_online(primary.run("INFO replication").text())
                && self.run("INFO replication").text().contains("master_link_status:up")
                && self.info("master_replid") == primary.info("master_replid")
                && offset(self) >= wanted
        });
    }

    /// Returns a field of INFO.
    #[track_caller]
    pub fn info(&self, name: &str) -> String {
        self.run("INFO").field(name).to_string()
    }

    /// Returns a connection that has sent READONLY, so that a replica serves its reads.
    #[track_caller]
    pub fn readonly_client(&self) -> Client {
        let mut client = self.client();
        client.check("READONLY", "+OK");
        client
    }

    /// Waits until a field of INFO persistence has this value.
    #[track_caller]
    pub fn wait_for_persistence(&self, field: &str, value: &str) {
        let mut client = self.client();
        wait_until(&format!("{field} is {value}"), || {
            client.run("INFO persistence").field(field) == value
        });
    }

    /// Runs BGREWRITEAOF, or another command that starts a rewrite, and waits for its success.
    #[track_caller]
    pub fn rewrite_aof(&self, command: &str) {
        assert!(self.run(command).to_string().starts_with('+'), "{command}");
        self.wait_for_persistence("aof_rewrite_scheduled", "0");
        self.wait_for_persistence("aof_rewrite_in_progress", "0");
        self.wait_for_persistence("aof_last_bgrewrite_status", "ok");
    }

    /// Acts as a disk on which no file can grow past `bytes`.
    #[cfg(target_os = "linux")]
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
        let limit = Rlimit { current: bytes, ..getrlimit(Resource::Fsize) };
        prlimit(Pid::from_raw(self.process.id() as i32), Resource::Fsize, limit).unwrap();
    }

    /// Kills the node if it is running, and waits until it serves its keys again.
    #[track_caller]
    pub fn restart_until_ok(&mut self, args: &[&str]) {
        self.restart_with(args);
        self.wait_for_persistence("loading", "0");
        self.wait_until_ok();
    }

    /// Kills the node, as `kill -9` does.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Kills the node if it is running, and starts it in the same folder and on the same ports.
    #[track_caller]
    pub fn restart(&mut self) {
        self.restart_with(&[]);
    }

    /// Restarts the node. `args` override the earlier ones, for later restarts too.
    #[track_caller]
    pub fn restart_with(&mut self, args: &[&str]) {
        self.respawn(args);
        self.wait_until_serving();
    }

    /// Restarts the node on another loopback address.
    #[track_caller]
    pub fn restart_at(&mut self, ip: Ipv4Addr, args: &[&str]) {
        self.ip = ip;
        self.restart_with(&[&["--bind", &ip.to_string()], args].concat());
    }

    /// Restarts a node that must refuse to start, and returns what it printed.
    #[track_caller]
    pub fn fail_to_restart(&mut self) -> String {
        self.respawn(&[]);
        self.process.fail()
    }

    /// Restarts the node, and does not wait for it to listen.
    pub fn respawn(&mut self, args: &[&str]) {
        self.kill();
        self.process = Process::spawn(self.command.args(args));
    }

    #[track_caller]
    pub fn wait_until_serving(&mut self) {
        wait_until("the node listens", || {
            assert!(self.process.is_running(), "the node stopped while starting");
            self.is_listening()
        });
        // Any reply shows that start-up is over, even a refusal for want of a password.
        self.run("PING");
    }
}
