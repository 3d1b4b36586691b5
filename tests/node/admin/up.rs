//! `evenkeel up`.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{
    Client, Dashboard, Node, Ports, Process, ServerBinary, assert_contains, wait_for, wait_until,
};

/// A folder for `evenkeel up`, and free ports for its nodes.
struct Folder {
    dir: TempDir,
    ports: Ports,
}

impl Folder {
    fn new() -> Folder {
        Folder { dir: TempDir::new().unwrap(), ports: Ports::reserve(6) }
    }

    fn spawn(&self, args: &[&str]) -> Process {
        Process::spawn(
            ServerBinary::evenkeel().command().current_dir(&self.dir).arg("up").args(args),
        )
    }

    fn spawn_on_ports(&self) -> Process {
        self.spawn(&["--port", &self.ports.first.to_string()])
    }

    #[track_caller]
    fn ready(&self, mut up: Process) -> Process {
        up.wait_for_output(&format!("redis-cli -c -p {}", self.ports.first));
        assert_contains(&up.output(), "The cluster is ready");
        for index in 0..3 {
            let info = self.client(index).unwrap().run("CLUSTER INFO");
            assert_eq!(info.field("cluster_state"), "ok");
            assert_eq!(info.field("cluster_size"), "3");
        }
        up
    }

    fn client(&self, index: u16) -> Option<Client> {
        Client::connect(("127.0.0.1", self.ports.first + index)).ok()
    }

    fn is_stopped(&self) -> bool {
        (0..3).all(|index| self.client(index).is_none())
    }
}

#[test]
fn up_runs_a_cluster_until_interrupted_and_takes_it_up_again() {
    let folder = Folder::new();
    let mut up = folder.ready(folder.spawn_on_ports());
    let moved = format!("-MOVED 15495 127.0.0.1:{}", folder.ports.first + 2);
    folder.client(0).unwrap().check("SET a 1", &moved);
    folder.client(2).unwrap().check("SET a 1", "+OK");
    let id = folder.client(0).unwrap().run("CLUSTER MYID");
    up.signal(Signal::INT);
    up.succeed();
    assert!(folder.is_stopped());

    assert_contains(&folder.spawn(&["--nodes", "4"]).fail(), "made with --nodes 3 --port");
    let mut up = folder.ready(folder.spawn(&[]));
    assert_eq!(folder.client(0).unwrap().run("CLUSTER MYID"), id);
    folder.client(2).unwrap().check("GET a", r#""1""#);
    up.signal(Signal::TERM);
    up.succeed();
    assert!(folder.is_stopped());
}

#[test]
fn nodes_end_with_a_killed_up_and_the_next_run_finishes_its_work() {
    let folder = Folder::new();
    let mut up = folder.spawn_on_ports();
    wait_until("forming begins", || folder.dir.path().join("evenkeel-data/ports").exists());
    up.kill();
    wait_until("the nodes stop", || folder.is_stopped());
    // A node holds its bus port and its files for a moment after it stops taking clients.
    let up = wait_for("a second run starts", || {
        let mut up = folder.spawn_on_ports();
        wait_until("it starts or ends", || up.output().contains("Connect") || !up.is_running());
        up.is_running().then_some(up)
    });
    folder.ready(up);
}

#[test]
fn the_other_nodes_carry_on_when_one_stops() {
    let folder = Folder::new();
    let mut up = folder.ready(folder.spawn_on_ports());
    folder.client(1).unwrap().send("SHUTDOWN NOSAVE");
    up.wait_for_output(&format!("the node on port {} stopped", folder.ports.first + 1));
    folder.client(0).unwrap().check("PING", "+PONG");
}

#[test]
fn a_busy_port_is_named_and_another_can_be_chosen() {
    let folder = Folder::new();
    let busy = folder.ports.first + 3;
    let _listener = TcpListener::bind(("127.0.0.1", busy)).unwrap();
    let refusal = folder.spawn(&["--port", &(busy - 2).to_string()]).fail();
    assert_contains(&refusal, &format!("cannot use port {busy}"));
    assert_contains(&folder.spawn(&["--port", "55534"]).fail(), "--port is too high");
    folder.ready(folder.spawn_on_ports());
}

#[test]
fn up_gives_each_primary_its_replicas_and_they_keep_their_roles() {
    let folder = Folder::new();
    let port = folder.ports.first.to_string();
    for args in [&["--replicas", "1", "--port", &port][..], &[]] {
        let mut up = folder.ready(folder.spawn(args));
        for index in 0..3 {
            let role = folder.client(index + 3).unwrap().run("ROLE");
            assert_eq!(role[2].integer(), i64::from(folder.ports.first + index));
            assert_eq!(role[3].text(), "connected");
        }
        up.signal(Signal::INT);
        up.succeed();
    }
}

#[test]
fn up_starts_a_dashboard_also_when_its_port_is_taken() {
    let folder = Folder::new();
    let taken = folder.ports.first + 5;
    let _listener = TcpListener::bind(("127.0.0.1", taken)).unwrap();
    let [port, taken] = [folder.ports.first, taken].map(|it| it.to_string());
    let up = folder.ready(folder.spawn(&["--port", &port, "--dashboard-port", &taken]));
    let mut dashboard = Dashboard::from_process(up);
    dashboard.wait_for("cluster", |it| it["health"] == "ok" && it["nodes"][2].is_object());
    dashboard.process.signal(Signal::INT);
    dashboard.process.succeed();
    assert!(!folder.ready(folder.spawn(&["--no-dashboard"])).output().contains("http"));
}

#[test]
fn the_folders_of_up_are_private_even_if_they_were_not() {
    let folder = Folder::new();
    let data = folder.dir.path().join("evenkeel-data");
    let of_node = data.join(folder.ports.first.to_string());
    for _ in 0..2 {
        let mut up = folder.ready(folder.spawn_on_ports());
        for dir in [&data, &of_node] {
            assert_eq!(dir.metadata().unwrap().permissions().mode() & 0o777, 0o700);
        }
        up.signal(Signal::INT);
        up.succeed();
        fs::set_permissions(&of_node, Permissions::from_mode(0o755)).unwrap();
    }
}

#[test]
#[cfg(target_os = "linux")]
fn up_divides_the_default_memory_limit_among_its_nodes_unless_it_is_given_one() {
    let folder = Folder::new();
    let limit = || folder.client(0).unwrap().run("CONFIG GET maxmemory")[1].text();
    let usual: u64 = Node::start().info("maxmemory").parse().unwrap();
    let port = folder.ports.first.to_string();
    let mut up = folder.ready(folder.spawn(&["--replicas", "1", "--port", &port]));
    assert!(usual > 0 && limit().parse::<u64>().unwrap().abs_diff(usual / 6) < 1024);
    up.signal(Signal::INT);
    up.succeed();

    let _up = folder.ready(folder.spawn(&["--maxmemory", "50mb"]));
    assert_eq!(limit(), "52428800");
}
