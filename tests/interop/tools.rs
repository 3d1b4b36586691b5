//! Runs redis-cli and the scripts in this folder.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Cluster, Node, Process, ServerBinary, wait_until};

pub fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn python(script: &str) -> Command {
    let mut command = Command::new("python3");
    command.arg("-u").arg(project_file("tests/interop").join(script));
    command
}

/// Starts `redis-cli --cluster ARGS`. It is told "yes", since `fix` ignores `--cluster-yes`.
#[track_caller]
pub fn cluster_tool(args: &str) -> Process {
    let script = format!("exec redis-cli --cluster {args} <<<yes");
    Process::spawn(Command::new("bash").args(["-c", &script]))
}

#[track_caller]
pub fn create(server: &ServerBinary) -> Cluster {
    let cluster = Cluster { nodes: (0..3).map(|_| server.start(&[])).collect() };
    let addresses: Vec<_> = cluster.nodes.iter().map(|node| node.address().to_string()).collect();
    cluster_tool(&format!("create {}", addresses.join(" "))).succeed();
    cluster.settle();
    cluster
}

/// Adds an Evenkeel node.
#[track_caller]
pub fn add_node(cluster: &mut Cluster) {
    let node = Node::start();
    cluster_tool(&format!("add-node {} {}", node.address(), cluster[0].address())).succeed();
    cluster.nodes.push(node);
    cluster.settle();
}

/// Moves the lowest `slots` slots of one node to another.
#[track_caller]
pub fn reshard(cluster: &Cluster, from: usize, to: usize, slots: usize) {
    let seed = cluster[0].address();
    let from = cluster[from].id();
    let to = cluster[to].id();
    let flags = format!("--cluster-from {from} --cluster-to {to} --cluster-slots {slots}");
    cluster_tool(&format!("reshard {seed} {flags}")).succeed();
    wait_until_check_passes(cluster);
}

#[track_caller]
pub fn wait_until_check_passes(cluster: &Cluster) {
    cluster.settle();
    let check = format!("check {}", cluster[0].address());
    wait_until("the check passes", || cluster_tool(&check).wait().success());
}

#[track_caller]
pub fn key_count(node: &Node) -> i64 {
    node.run("DBSIZE").integer()
}
