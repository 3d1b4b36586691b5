//! Builds the real Dockerfile and runs the real compose file, on images made from this machine.

use std::process::Command;

use rustix::process::Signal;

use crate::support::demo::{ask_dashboard, words_after};
use crate::support::{
    Client, Ports, Process, ServerBinary, assert_contains, run, run_unchecked, wait_for, wait_until,
};
use crate::tools::{project_file, python};

/// One key on each of the three nodes.
const KEYS: [&str; 3] = ["b", "c", "a"];

#[test]
#[ignore = "needs Docker, Compose, redis-cli and redis-py"]
fn compose_gives_a_cluster_for_the_host_and_for_other_containers() {
    let mut project = Project::new();
    check_the_demo_starts_alone(&project);
    project.up();
    for key in KEYS {
        assert_eq!(project.cli_on_host(&["SET", key, "from the host"]), "OK\n");
        assert_eq!(project.cli_in_container(&["GET", key]), "from the host\n");
    }
    check_the_dashboard_sees_the_nodes(&project);
    let seed = format!("{}:7000", project.publish);
    let mut load = Process::spawn(python("counters.py").args([&seed, "100"]));
    load.wait_for_output("incrementing");
    load.signal(Signal::TERM);
    assert_contains(&load.succeed(), "100 counters match");

    let id = project.cli_on_host(&["CLUSTER", "MYID"]);
    let mut value = "from the host";
    // A stopped primary's replica takes over, and the node comes back as its replica.
    // Not `down`: Docker 20.10 can miscount a network's endpoints, and then refuses to remove it.
    for stop in ["stop node1", "restart", "rm --stop --force"] {
        run(project.compose().args(stop.split(' ')));
        project.up();
        assert_eq!(project.cli_on_host(&["CLUSTER", "MYID"]), id);
        if stop == "stop node1" {
            assert_contains(&project.cli_on_host(&["ROLE"]), "slave");
        }
        for key in KEYS {
            assert_eq!(project.cli_in_container(&["GETSET", key, stop]).trim_end(), value);
        }
        value = stop;
    }

    // The way for a host that has no route to containers.
    project.announce = project.publish.clone();
    project.up();
    let moved = format!("-MOVED 15495 {}:700", project.publish);
    wait_until("clients are sent to the published ports", || {
        Client::connect(&seed).unwrap().run("GET a").to_string().starts_with(&moved)
    });
    assert_eq!(project.cli_on_host(&["SET", "a", "1"]), "OK\n");
}

fn check_the_dashboard_sees_the_nodes(project: &Project) {
    let log = wait_for("the dashboard starts", || {
        Some(run(project.compose().args(["logs", "--no-color", "dashboard"])))
            .filter(|it| it.contains("The dashboard is at"))
    });
    let address = format!("http://127.0.0.1:{}/", project.dashboard.first);
    assert_contains(&log, &address);
    let password = log.split_once("Password:").unwrap().1.split_whitespace().next().unwrap();
    let ask = |password| ask_dashboard(&format!("Dashboard: {address}"), "/api/cluster", password);
    wait_until("it sees a healthy cluster", || ask(password).contains(r#""health":"ok""#));
    assert_contains(&ask("another"), " 401 ");
}

/// Checks only that the demo starts, since the node tests see one through to its end.
fn check_the_demo_starts_alone(project: &Project) {
    let port = Ports::reserve(1);
    let mut compose = project.compose();
    compose.env("EVENKEEL_DEMO_PORT", port.first.to_string());
    compose.args("--profile demo run --rm --service-ports demo".split(' '));
    let mut demo = Process::spawn(&mut compose).with_long_timeout();
    demo.wait_for_output("A shop reads and writes");
    let output = demo.output();
    let password = &words_after(&output, "Password:")[0];
    assert_contains(&ask_dashboard(&output, "/", password), " 200 OK");
    assert_contains(&ask_dashboard(&output, "/", "another"), " 401 ");

    let ours = format!("--filter=label=com.docker.compose.project={}", project.name);
    let list = |format| run(Command::new("docker").args(["ps", "--all", &ours, format]));
    let ports = list("--format={{.Ports}}");
    assert_eq!(ports.lines().count(), 1, "{ports}");
    assert_contains(&ports, &format!("127.0.0.1:{0}->{0}/tcp", port.first));
    run(Command::new("docker").args(["kill", "--signal=INT", list("--quiet").trim()]));
    assert_eq!(demo.wait().code(), Some(130));
    assert_eq!(list("--quiet"), "");
}

/// A Compose project with its own name, subnet and loopback address. It removes all that it made
/// when dropped.
struct Project {
    name: String,
    subnet: String,
    publish: String,
    announce: String,
    dashboard: Ports,
}

impl Project {
    fn new() -> Project {
        let number = fastrand::u8(100..250);
        let project = Project {
            name: format!("evenkeel-test-{}", std::process::id()),
            subnet: format!("10.213.{number}"),
            publish: format!("127.213.{number}.1"),
            announce: String::new(),
            dashboard: Ports::reserve(1),
        };
        let make_image = || Command::new(project_file("tests/interop/make-image"));
        run(make_image().args([&project.image("builder"), "bash"]).arg(ServerBinary::evenkeel().0));
        // With openssl come the libraries that the Dockerfile would otherwise download.
        let programs = ["bash", "grep", "install", "openssl", "sleep", "redis-cli"];
        run(make_image().arg(project.image("base")).args(programs));
        project
    }

    fn image(&self, role: &str) -> String {
        format!("{}-{role}", self.name)
    }

    fn compose(&self) -> Command {
        let has_plugin =
            Process::spawn(Command::new("docker").args(["compose", "version"])).wait().success();
        let mut command = Command::new(if has_plugin { "docker" } else { "docker-compose" });
        command.args(has_plugin.then_some("compose")).current_dir(project_file(""));
        command.envs([
            ("COMPOSE_PROJECT_NAME", &self.name),
            ("EVENKEEL_BUILDER", &self.image("builder")),
            ("EVENKEEL_BASE", &self.image("base")),
            ("EVENKEEL_SUBNET", &self.subnet),
            ("EVENKEEL_PUBLISH", &self.publish),
            ("EVENKEEL_ANNOUNCE", &self.announce),
            ("EVENKEEL_DASHBOARD_PORT", &self.dashboard.first.to_string()),
        ]);
        command
    }

    fn up(&self) {
        Process::spawn(self.compose().args(["up", "--detach"])).with_long_timeout().succeed();
        let ours = format!("label=com.docker.compose.project={}", self.name);
        let count = |request: &str, fact: &str| {
            let ask = |port| Client::connect((&*self.publish, port))?.try_run(request);
            (7000..7006).flat_map(ask).filter(|reply| reply.to_string().contains(fact)).count()
        };
        wait_until("all containers run, the nodes are healthy and the replicas in step", || {
            let listed =
                run(Command::new("docker").args(["ps", "-f", &ours, "--format={{.Status}}"]));
            listed.lines().count() == 8
                && listed.matches("(healthy)").count() == 6
                && count("ROLE", r#""connected""#) == 3
                && count("CLUSTER INFO", "cluster_state:ok") == 6
        });
    }

    fn cli_on_host(&self, args: &[&str]) -> String {
        run(Command::new("redis-cli").args(["-c", "-h", &self.publish, "-p", "7000"]).args(args))
    }

    fn cli_in_container(&self, args: &[&str]) -> String {
        let network = format!("--network={}_default", self.name);
        run(Command::new("docker")
            .args(["run", "--rm", &network, &self.image("base")])
            .args(["redis-cli", "-c", "-h", "node1", "-p", "7000"])
            .args(args))
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", run_unchecked(self.compose().args(["logs", "--tail=20"])));
        }
        run_unchecked(self.compose().args("--profile=demo down --volumes --rmi local".split(' ')));
        let ours = format!("--filter=label=com.docker.compose.project={}", self.name);
        run_unchecked(Command::new("docker").args(["volume", "prune", "-f", &ours]));
        for role in ["builder", "base"] {
            let ours = format!("--filter=label=built-on={}", self.image(role));
            run_unchecked(Command::new("docker").args(["image", "prune", "-af", &ours]));
        }
    }
}
