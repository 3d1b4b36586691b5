//! Every tool against clusters that take a password, or nothing but TLS.

use std::fmt;

use tempfile::TempDir;

use crate::support::{Ports, Process, ServerBinary, admin, assert_contains, run, wait_until};

const PASSWORD: &str = "open-sesame";
const KEYS: usize = 60;

/// A script that makes certificates as Redis's manual does, which gives version 1 without any host
/// name.
const MAKE_CERTIFICATES: &str = "
    for ca in ca other-ca; do
        openssl req -x509 -newkey rsa:2048 -nodes -keyout $ca.key -out $ca.crt -subj /CN=Authority
    done
    openssl req -newkey rsa:2048 -nodes -keyout node.key -out node.csr -subj /CN=Generic
    openssl x509 -req -in node.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out node.crt
    openssl x509 -req -in node.csr -CA other-ca.crt -CAkey other-ca.key -CAcreateserial -out forged.crt
    openssl x509 -req -in node.csr -CA ca.crt -CAkey ca.key -days -1 -out expired.crt
    mkdir authorities && cp ca.crt authorities && openssl rehash authorities";

/// A folder in which nodes and tools run, and what they need to get in.
struct Deployment {
    dir: TempDir,
    settings: String,
    options: &'static str,
    password: &'static str,
}

struct Member {
    process: Process,
    ports: Ports,
    id: String,
}

impl fmt::Display for Member {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "127.0.0.1:{}", self.ports.first)
    }
}

impl Deployment {
    fn with_password() -> Deployment {
        let settings = format!("--requirepass {PASSWORD} --masterauth {PASSWORD} --port");
        Deployment { dir: TempDir::new().unwrap(), settings, options: "", password: PASSWORD }
    }

    fn with_tls() -> Deployment {
        let dir = TempDir::new().unwrap();
        run(admin::shell(MAKE_CERTIFICATES).current_dir(&dir));
        let settings = "--port 0 --tls-cluster yes --tls-replication yes --tls-cert-file ../node.crt \
            --tls-key-file ../node.key --tls-ca-cert-file ../ca.crt --tls-port";
        let options = "--tls --cacert ca.crt --cert node.crt --key node.key";
        Deployment { dir, settings: settings.into(), options, password: "" }
    }

    fn start(&self, server: &ServerBinary) -> Member {
        self.start_on(server, Ports::reserve(1))
    }

    fn start_on(&self, server: &ServerBinary, ports: Ports) -> Member {
        let dir = self.dir.path().join(ports.first.to_string());
        std::fs::create_dir_all(&dir).unwrap();
        let args = format!(
            "--bind 127.0.0.1 --cluster-enabled yes --cluster-node-timeout 5000 \
             --repl-diskless-sync-delay 0 --cluster-allow-replica-migration no {} {}",
            self.settings, ports.first
        );
        let process = Process::spawn(server.command().current_dir(dir).args(args.split(' ')));
        let mut member = Member { process, ports, id: String::new() };
        wait_until("it answers", || {
            assert!(member.process.is_running());
            self.cli(&member, "PING") == "PONG"
        });
        member.id = self.cli(&member, "CLUSTER MYID");
        member
    }

    fn shell(&self, script: &str) -> Process {
        let mut command = admin::shell(script);
        if !self.password.is_empty() {
            command.env("REDISCLI_AUTH", self.password);
        }
        Process::spawn(command.current_dir(&self.dir))
    }

    #[track_caller]
    fn refused(&self, script: &str, code: i32) -> String {
        let mut process = self.shell(script);
        assert_eq!(process.wait().code(), Some(code), "{script}");
        process.output()
    }

    fn cli(&self, node: &Member, command: &str) -> String {
        let options = self.options;
        let port = node.ports.first;
        let mut process = self.shell(&format!("redis-cli {options} -c -p {port} {command}"));
        process.wait();
        process.output().trim().into()
    }

    fn cluster_tool(&self, args: &str) -> Process {
        self.shell(&format!("echo yes | redis-cli {} --cluster {args}", self.options))
    }

    #[track_caller]
    fn admin(&self, args: &str) -> String {
        let output = self.shell(&format!("evenkeel {args} {}", self.options)).succeed();
        assert!(!output.contains(PASSWORD), "{output}");
        output
    }

    fn for_each_key(&self, node: &Member, request: &str) -> String {
        let options = self.options;
        let port = node.ports.first;
        let script =
            format!("seq {KEYS} | sed 's/.*/{request}/' | redis-cli {options} -c -p {port}");
        self.shell(&script).succeed()
    }

    #[track_caller]
    fn check_keys(&self, node: &Member) {
        let output = self.for_each_key(node, "GET key&");
        let values = output.lines().filter(|line| !line.starts_with("->"));
        assert!(values.eq((1..=KEYS).map(|it| format!("value{it}"))), "{output}");
    }

    /// Sends a node the command that its log gives for one that it has refused.
    #[track_caller]
    fn follow_advice(&self, node: &Member, refused: &Member) {
        let start = format!("Refused node {}", refused.id);
        wait_until("the refusal is logged", || node.process.output().contains(&start));
        let log = node.process.output();
        let line = log.lines().find(|line| line.contains(&start)).unwrap();
        assert_eq!(self.cli(node, &line[line.find("CLUSTER MEET").unwrap()..]), "OK");
    }

    #[track_caller]
    fn wait_until_linked(&self, nodes: &[&Member]) {
        for node in nodes {
            wait_until("it has links to and from all the others", || {
                self.cli(node, "CLUSTER NODES").matches(" connected").count() == nodes.len()
                    && self.cli(node, "CLUSTER LINKS").matches("from").count() == nodes.len() - 1
            });
        }
    }

    #[track_caller]
    fn settle(&self, seed: &Member) {
        let check = format!("evenkeel check {seed} {}", self.options);
        wait_until("the check passes", || self.shell(&check).wait().success());
    }
}

fn every_admin_command_works(deployment: &Deployment) {
    let [a, b, c, replica] = &[(); 4].map(|()| deployment.start(&ServerBinary::evenkeel()));
    deployment.admin(&format!("create {a} {b} --yes"));
    deployment.for_each_key(a, "SET key& value&");
    deployment.admin(&format!("add-node {a} {c} --yes"));
    deployment.admin(&format!("add-node {a} {replica} --replica-of {b} --yes"));
    assert_contains(
        &deployment.admin(&format!("move {a} --slots 0-999 --to {c} --yes --json")),
        "whole",
    );

    deployment.cli(c, &format!("CLUSTER SETSLOT 3300 IMPORTING {}", a.id));
    assert_eq!(deployment.cli(a, "SET b hot"), "OK");
    deployment.cli(a, &format!("CLUSTER SETSLOT 3300 MIGRATING {}", c.id));
    let advice = deployment.refused(&format!("evenkeel check {a} {}", deployment.options), 4);
    let remedy = advice.split_once("finish it: ").unwrap().1.lines().next().unwrap();
    assert!(!advice.contains(PASSWORD));
    assert_contains(&deployment.shell(&format!("{remedy} --yes --json")).succeed(), "classic");
    deployment.settle(a);
    for copy in deployment.cli(a, "SKEW COPIES b").lines() {
        wait_until("the copy is served", || deployment.cli(a, &format!("GET '{copy}'")) == "hot");
    }

    deployment.cli(a, "HSET big a 1 b 2 c 3");
    deployment.admin(&format!("split {a} big --parts 3 --yes"));
    deployment.admin(&format!("rebalance {a} --by slots --yes"));
    deployment.admin(&format!("skew {a}"));
    deployment.settle(a);
    deployment.admin(&format!("failover {a} --from {b} --yes"));
    deployment.settle(a);
    deployment.admin(&format!("remove-node {a} {c} --yes"));
    assert_contains(&deployment.admin(&format!("status {a}")), &replica.to_string());
    deployment.check_keys(a);

    // A primary that stops calls its replica to hand over.
    deployment.settle(a);
    deployment.shell(&format!("kill -TERM {}", replica.process.id())).succeed();
    wait_until("the replica has taken over", || deployment.cli(b, "ROLE").starts_with("master"));
}

fn every_cluster_action_works(deployment: &Deployment, other: &ServerBinary) {
    let ours = &ServerBinary::evenkeel();
    let [a, b, c, d, follower, replica] =
        &[ours, other, ours, ours, other, ours].map(|it| deployment.start(it));
    deployment.cluster_tool(&format!("create {a} {b} {c}")).succeed();
    deployment.settle(a);
    deployment.for_each_key(a, "SET key& value&");
    for (new, primary) in [(follower, a), (replica, b)] {
        let role = format!("--cluster-slave --cluster-master-id {}", primary.id);
        deployment.cluster_tool(&format!("add-node {new} {primary} {role}")).succeed();
        wait_until("it has the keys", || {
            deployment.cli(new, "DBSIZE") == deployment.cli(primary, "DBSIZE")
        });
    }
    deployment.cluster_tool(&format!("add-node {d} {a}")).succeed();
    deployment.settle(a);
    for (from, to) in [(b, d), (d, b)] {
        let ends = format!("--cluster-from {} --cluster-to {}", from.id, to.id);
        deployment.cluster_tool(&format!("reshard {a} {ends} --cluster-slots 200")).succeed();
        deployment.settle(a);
    }
    let weights = format!("--cluster-weight {}=1.02 --cluster-threshold 0.1", a.id);
    assert_contains(
        &deployment.cluster_tool(&format!("rebalance {a} {weights}")).succeed(),
        "Moving",
    );
    deployment.settle(a);
    deployment.cli(a, &format!("CLUSTER SETSLOT 3300 MIGRATING {}", c.id));
    deployment.cluster_tool(&format!("fix {a}")).succeed();
    deployment.settle(a);
    deployment.cluster_tool(&format!("del-node {a} {}", d.id)).succeed();
    deployment.cluster_tool(&format!("set-timeout {a} 6000")).succeed();
    deployment.cluster_tool(&format!("check {a}")).succeed();
    assert_contains(
        &deployment.cluster_tool(&format!("info {a}")).succeed(),
        &format!("{KEYS} keys"),
    );
    assert_contains(
        &deployment.cluster_tool(&format!("call {a} PING")).succeed(),
        &format!("{c}: PONG"),
    );
    deployment.cluster_tool(&format!("backup {a} .")).succeed();
    deployment.check_keys(b);
}

#[test]
#[ignore = "needs redis-cli"]
fn admin_commands_with_a_password() {
    every_admin_command_works(&Deployment::with_password());
}

#[test]
#[ignore = "needs redis-cli and openssl"]
fn admin_commands_with_tls() {
    every_admin_command_works(&Deployment::with_tls());
}

#[test]
#[ignore = "needs redis-cli"]
fn cluster_actions_with_a_password() {
    every_cluster_action_works(&Deployment::with_password(), &ServerBinary::evenkeel());
}

#[test]
#[ignore = "needs redis-cli, Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn one_meet_adds_another_server_and_readmits_a_node_that_became_one() {
    // Redis 7.0 opens no later server's nodes.conf.
    for (peer, successor) in [("redis7", "redis8"), ("redis8", "valkey9"), ("valkey9", "redis8")] {
        let deployment = Deployment::with_password();
        let [a, b, c] = [(); 3].map(|()| deployment.start(&ServerBinary::evenkeel()));
        deployment.cluster_tool(&format!("create {a} {b} {c}")).succeed();
        let other = deployment.start(&ServerBinary::peer(peer));
        deployment.cli(&other, &format!("CLUSTER MEET 127.0.0.1 {}", a.ports.first));
        deployment.follow_advice(&a, &other);
        deployment.wait_until_linked(&[&a, &b, &c, &other]);

        let Member { mut process, ports, .. } = c;
        process.kill();
        let c = deployment.start_on(&ServerBinary::peer(successor), ports);
        deployment.follow_advice(&b, &c);
        deployment.wait_until_linked(&[&a, &b, &c, &other]);
        for node in [&other, &c] {
            let log = node.process.output().to_lowercase();
            assert!(
                !["packet", "extension", "bad message"].iter().any(|it| log.contains(it)),
                "{log}"
            );
        }
    }
}

#[test]
#[ignore = "needs redis-cli, openssl and Redis 7.0"]
fn cluster_actions_with_tls_beside_redis_7() {
    every_cluster_action_works(&Deployment::with_tls(), &ServerBinary::peer("redis7"));
}

#[test]
#[ignore = "needs redis-cli and openssl"]
fn certificates_from_openssl_are_judged_by_issuer_and_date() {
    let deployment = Deployment::with_tls();
    let node = &deployment.start(&ServerBinary::evenkeel());
    let is_served = |certificate: &str, key: &str| {
        let options = format!("--tls --insecure --cert {certificate}.crt --key {key}.key");
        let ping = format!("redis-cli {options} -p {} PING", node.ports.first);
        deployment.shell(&format!("{ping} | grep PONG")).wait().success()
    };
    for version in ["TLSv1.2", "TLSv1.3"] {
        let change = "tls-ca-cert-file '' tls-ca-cert-dir ../authorities tls-protocols";
        assert_eq!(deployment.cli(node, &format!("CONFIG SET {change} {version}")), "OK");
        assert!(is_served("node", "node") && is_served("ca", "ca"));
        assert!(!is_served("forged", "node") && !is_served("other-ca", "other-ca"));
        assert!(!is_served("expired", "node"));
    }
    let distrustful = deployment.options.replace("ca.crt", "other-ca.crt");
    let refusal = deployment.refused(&format!("evenkeel status {node} {distrustful}"), 3);
    assert_contains(&refusal, "certificate signature failure");
    assert_contains(&deployment.refused(&format!("evenkeel status {node}"), 3), "give --tls");
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn addresses_for_clients_are_exchanged_with_valkey() {
    let nodes = [(ServerBinary::evenkeel(), 1), (ServerBinary::peer("valkey9"), 2)].map(|(server, number)| {
        let args = format!(
            "--cluster-announce-client-ipv4 127.0.9.{number} --cluster-announce-client-port {number}00 \
             --cluster-announce-client-tls-port {number}01"
        );
        server.start(&args.split(' ').collect::<Vec<_>>())
    });
    nodes[0].meet(&nodes[1]);
    for (node, other) in nodes.iter().zip([2, 1]) {
        wait_until("it has heard", || {
            node.run("CLUSTER NODES").text().contains(&format!("127.0.9.{other}:{other}00@"))
                && node.run("CLUSTER SAVECONFIG").to_string() == "+OK"
        });
        let file = std::fs::read_to_string(node.dir().join("nodes.conf")).unwrap();
        assert_contains(&file, &format!("client-tls-port={other}01"));
    }
}
