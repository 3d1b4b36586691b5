//! What an operator does and sees, through the `evenkeel` tools and plain commands. Anything here
//! may fail halfway, since faults happen meanwhile.

use std::io;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::host::address;
use crate::network::{HostId, host_at, ip};
use crate::plan::{Operation, Role, Round, SHARDS};
use crate::support::{Client, Reply, admin};

const SAVE_TIME: Duration = Duration::from_millis(1200);

/// The node that has each [`Role`] in one round.
#[derive(Debug)]
pub struct Roles {
    /// The source, the target and the other shard. The primary comes first in each.
    shards: Vec<Vec<HostId>>,
    slot: u64,
}

/// What `evenkeel status` says.
pub struct Status(pub Value);

pub fn send(node: HostId, command: &str) -> io::Result<Reply> {
    match Client::connect(address(node))?.try_run(command)? {
        Reply::Error(text) => Err(io::Error::other(format!("{command}: {text}"))),
        reply => Ok(reply),
    }
}

/// Runs a tool to its end, and returns its JSON.
pub fn tool(args: &str) -> Value {
    let mut process = admin::spawn(&format!("{args} --json")).with_long_timeout();
    process.wait();
    let output = process.output();
    let json = output.lines().find_map(|line| serde_json::from_str(line).ok());
    json.unwrap_or_else(|| panic!("{args}: {output}"))
}

impl Status {
    pub fn fetch() -> Status {
        Status(tool(&format!("status {}", address(0))))
    }

    pub fn is_settled(&self) -> bool {
        self.0["outcome"] == "healthy" && list(&self.0["moving"]).is_empty()
    }

    /// Returns the tool's advice, if nothing is wrong but that a move by keys was cut off.
    pub fn remedy(&self) -> Option<String> {
        let problems = list(&self.0["problems"]);
        if problems.iter().any(|problem| problem["kind"] != "open_slots") {
            return None;
        }
        let remedy = problems.first()?["remedy"].as_str()?;
        Some(format!("{} --yes", remedy.split_once(": evenkeel ")?.1))
    }

    /// Returns each shard's nodes, with the primary first.
    pub fn shards(&self) -> Vec<Vec<HostId>> {
        let nodes = list(&self.0["nodes"]);
        let shard = |primary: &Value| {
            let replicas = nodes.iter().filter(|node| node["primary_id"] == primary["id"]);
            [primary].into_iter().chain(replicas).map(host_of).collect()
        };
        let mut shards: Vec<Vec<_>> =
            nodes.iter().filter(|node| node["role"] == "primary").map(shard).collect();
        // This order outlasts failovers.
        shards.sort_by_key(|shard| shard.iter().copied().min());
        shards
    }

    fn owner_of(&self, slot: u64) -> Option<HostId> {
        let holds = |range: &Value| (range[0].as_u64()..=range[1].as_u64()).contains(&Some(slot));
        let owns =
            |node: &&Value| node["role"] == "primary" && list(&node["slots"]).iter().any(holds);
        list(&self.0["nodes"]).iter().find(owns).map(host_of)
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn host_of(node: &Value) -> HostId {
    host_at(*node["address"].as_str().unwrap().parse::<std::net::SocketAddrV4>().unwrap().ip())
}

impl Roles {
    /// Assigns the roles for a round. The cluster must be healthy.
    pub fn choose(round: &Round) -> Roles {
        let slot = send(0, &format!("CLUSTER KEYSLOT {}", round.tag)).unwrap().integer() as u64;
        let status = Status::fetch();
        let mut shards = status.shards();
        let owner = status.owner_of(slot);
        assert_eq!(shards.len(), SHARDS, "{}", status.0);
        shards.sort_by_key(|shard| Some(shard[0]) != owner);
        shards.swap(1, 1 + round.target);
        Roles { shards, slot }
    }

    pub fn host(&self, role: Role) -> HostId {
        match role {
            Role::Source => self.shards[0][0],
            Role::SourceReplica => self.shards[0][1],
            Role::Target => self.shards[1][0],
            Role::TargetReplica => self.shards[1][1],
            Role::Bystander => self.shards[2][0],
            Role::Host(host) => host,
        }
    }

    pub fn shard_of(&self, host: HostId) -> &[HostId] {
        self.shards.iter().find(|shard| shard.contains(&host)).unwrap()
    }

    /// Runs an operation, and returns how it ended.
    pub fn run_operation(&self, operation: Operation) -> String {
        let source = self.host(Role::Source);
        let target = self.host(Role::Target);
        let [seed, from, to] = [self.host(Role::Bystander), source, target].map(address);
        let run = |args: String| {
            let report = tool(&format!("{args} --yes"));
            format!("{} {}", report["outcome"].as_str().unwrap(), report["error"])
        };
        let moving = format!("move {seed} --slots {} --to {to}", self.slot);
        let outcome = match operation {
            Operation::Nothing => Ok("done".into()),
            Operation::MoveWhole => Ok(run(moving)),
            Operation::MoveByKeys => self.move_some_keys(source, target).map(|()| run(moving)),
            Operation::Rebalance => {
                Ok(run(format!("rebalance {seed} --by memory --seconds 1 --weight {to}=2")))
            }
            Operation::Save => self.keep_saving(),
            Operation::Failover => Ok(run(format!("failover {seed} --from {from}"))),
        };
        outcome.unwrap_or_else(|error| format!("failed {error}"))
    }

    /// Opens the slot and moves some of its keys, slowly, so that clients and faults meet it while
    /// it is open.
    fn move_some_keys(&self, source: HostId, target: HostId) -> io::Result<()> {
        let slot = self.slot;
        let id = |node| send(node, "CLUSTER MYID").map(|id| id.text());
        send(target, &format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)?))?;
        send(source, &format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(target)?))?;
        for _ in 0..12 {
            let keys = send(source, &format!("CLUSTER GETKEYSINSLOT {slot} 12"))?;
            let keys: Vec<_> = keys.items().iter().map(Reply::text).collect();
            let ip = ip(target);
            let keys = keys.join(" ");
            send(source, &format!("MIGRATE {ip} 6379 '' 0 60000 REPLACE KEYS {keys}"))?;
            sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    /// Starts one snapshot or rewrite after another, since each takes only milliseconds.
    fn keep_saving(&self) -> io::Result<String> {
        let started = Instant::now();
        let mut begun = 0;
        while started.elapsed() < SAVE_TIME {
            for &node in self.shards[..2].iter().flatten() {
                let command = ["BGSAVE", "BGREWRITEAOF"][fastrand::usize(..2)];
                if send(node, command).is_ok() {
                    begun += 1;
                }
            }
            sleep(Duration::from_millis(10));
        }
        Ok(format!("done {begun} times"))
    }
}
