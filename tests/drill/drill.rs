//! A cluster under clients, through rounds of operations and faults.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use crate::checker::{Checker, Guarantee, Window};
use crate::clients::{ClusterClient, Key, Workload, numbers};
use crate::host::{self, Host, address};
use crate::inspection::{Contents, inspect};
use crate::network::Network;
use crate::operator::{Status, send, tool};
use crate::plan::{Persistence, Setup, TAGS};
use crate::support::{Reply, TIMEOUT, wait_until};
use crate::verdict::{Verdict, Violation};

/// The node timeout in phases with faults. In the others it is long, so that a busy machine fails
/// no node.
pub const NODE_TIMEOUT: Duration = Duration::from_millis(1500);
const LONG_NODE_TIMEOUT: Duration = Duration::from_secs(15);

/// A cluster in a private network, and what has been found in it so far.
pub struct Drill {
    pub setup: Setup,
    pub hosts: Vec<Host>,
    pub network: Network,
    pub origin: Instant,
    /// How long the cluster may take to heal.
    pub heal_timeout: Duration,
    /// The findings of the phase under way.
    pub verdict: Verdict,
    pub windows: Vec<Window>,
    node_timeout: Duration,
    /// The keys that earlier phases left, which must stay as they are.
    baseline: Contents,
    phases: usize,
    records: PathBuf,
    journal: File,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Planned,
    Faulty,
}

impl Drill {
    /// Starts the cluster, and takes the calling thread into its network.
    pub fn start(name: &str, setup: Setup) -> Drill {
        let records = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("drill").join(name);
        _ = fs::remove_dir_all(&records);
        fs::create_dir_all(&records).unwrap();
        let network = Network::new(setup.nodes());
        host::keep_mounts_private();
        let mut drill = Drill {
            setup,
            hosts: (0..setup.nodes()).map(|id| Host::new(id, &records)).collect(),
            network,
            origin: Instant::now(),
            heal_timeout: TIMEOUT,
            verdict: Verdict::default(),
            windows: Vec::new(),
            node_timeout: LONG_NODE_TIMEOUT,
            baseline: Contents::new(),
            phases: 0,
            journal: File::create(records.join("journal")).unwrap(),
            records,
        };
        drill.note(format!("{setup:?}"));
        drill.form_cluster();
        drill
    }

    fn form_cluster(&mut self) {
        let nodes = 0..self.setup.nodes();
        for node in nodes.clone() {
            self.ensure_running(node);
        }
        wait_until("the nodes listen", || nodes.clone().all(|node| send(node, "PING").is_ok()));
        let addresses: Vec<_> = nodes.map(|node| address(node).to_string()).collect();
        let addresses = addresses.join(" ");
        let replicas = self.setup.replicas;
        let created = tool(&format!("create {addresses} --replicas {replicas} --yes"));
        assert_eq!(created["outcome"], "done", "{created}");

        // Gives moves, syncs and snapshots something to carry.
        let mut client = ClusterClient::new(self.setup.nodes());
        for tag in TAGS.map(String::from).into_iter().chain((0..40).map(|it| it.to_string())) {
            let scale = if TAGS.contains(&&*tag) { 10 } else { 1 };
            let pairs = (0..20 * scale).map(|it| format!(" {{{tag}}}{it} {it:0>100}"));
            client.run(&format!("MSET{}", pairs.collect::<String>()));
            let fields = (0..100 * scale).map(|it| format!(" {it} {it:0>60}"));
            client.run(&format!("HSET {{{tag}}}hash{}", fields.collect::<String>()));
        }
        self.baseline = self.heal_and_inspect().unwrap_or_else(|| panic!("{}", self.verdict));
    }

    pub fn ensure_running(&mut self, node: usize) {
        let Setup { persistence, has_small_backlog, .. } = self.setup;
        let settings = format!(
            "--protected-mode no --enable-debug-command yes --workers 2 --cluster-node-timeout {} \
             --cluster-allow-replica-migration no --slot-migration-max-bandwidth 250kb \
             --repl-backlog-size {} --appendonly {} --appendfsync {}",
            self.node_timeout.as_millis(),
            if has_small_backlog { "16kb" } else { "1mb" },
            if persistence == Persistence::Snapshots { "no" } else { "yes" },
            if persistence == Persistence::Always { "always" } else { "everysec" },
        );
        let settings: Vec<_> = settings.split(' ').map(String::from).collect();
        if let Err(text) = self.hosts[node].ensure_running(&self.network, &settings) {
            self.verdict.add(Violation::Failed, text);
        }
    }

    /// Runs `events` under clients with keys of their own, and judges the outcome.
    pub fn run(&mut self, phase: Phase, events: impl FnOnce(&mut Drill, &Workload)) -> Verdict {
        self.node_timeout = if phase == Phase::Faulty { NODE_TIMEOUT } else { LONG_NODE_TIMEOUT };
        let timeout = format!("CONFIG SET cluster-node-timeout {}", self.node_timeout.as_millis());
        for node in 0..self.setup.nodes() {
            send(node, &timeout).unwrap();
        }
        let workload = &Workload::new(self.new_keys(), self.setup, self.origin);
        thread::scope(|scope| {
            let _stop = workload.stop.set_on_drop();
            for (keys, percent_writes) in workload.keys.chunks(2).zip([70, 15].repeat(TAGS.len())) {
                for confirms in [false, false, true] {
                    scope.spawn(move || workload.run_client(keys, percent_writes, confirms));
                }
            }
            wait_for_traffic(workload);
            events(self, workload);
            if self.verdict.is_clean() {
                wait_for_traffic(workload);
            }
        });
        let windows = std::mem::take(&mut self.windows);
        self.note(format!("{windows:?}"));
        match phase {
            Phase::Planned => self.check_phase(workload, &Guarantee::Linearizable),
            Phase::Faulty => self.check_phase(workload, &Guarantee::LossOnlyIn(windows)),
        }
        let verdict = std::mem::take(&mut self.verdict);
        self.note(verdict.to_string());
        verdict
    }

    fn new_keys(&mut self) -> Vec<Key> {
        self.phases += 1;
        let status = Status::fetch();
        let key = |(tag, kind)| {
            let name = format!("{{{tag}}}{kind}{}", self.phases);
            let ask = |shard: &Vec<_>| send(shard[0], &format!("SKEW COPIES {name}")).ok();
            let copies = status.shards().iter().find_map(ask).expect("the owner names copies");
            let copies = copies.items().iter().map(Reply::text).collect();
            Key { name, is_list: kind == "list", copies, history: Default::default() }
        };
        TAGS.iter().flat_map(|tag| [(tag, "list"), (tag, "counter")]).map(key).collect()
    }

    /// Heals the cluster, and checks its keys against the baseline and the clients' histories.
    fn check_phase(&mut self, workload: &Workload, guarantee: &Guarantee) {
        for (error, request) in workload.unexpected_errors.lock().iter() {
            self.verdict.add(Violation::Failed, format!("{request}: {error}"));
        }
        if self.verdict.has(Violation::Stuck) {
            return;
        }
        let Some(contents) = self.heal_and_inspect() else { return };
        let is_workload_key = |name: &String| workload.keys.iter().any(|key| key.name == *name);
        for name in self.baseline.keys().filter(|it| self.baseline.get(*it) != contents.get(*it)) {
            self.verdict.add(Violation::Lost, format!("{name} has changed or gone"));
        }
        for name in
            contents.keys().filter(|it| !self.baseline.contains_key(*it) && !is_workload_key(it))
        {
            self.verdict.add(Violation::Invented, format!("nobody wrote {name}"));
        }
        self.baseline = contents;

        let mut client = ClusterClient::new(self.setup.nodes());
        for Key { name, is_list, history, .. } in &workload.keys {
            let history = &*history.lock();
            let verdict = &mut self.verdict;
            verdict.acknowledged += history.writes.iter().filter(|it| it.count.is_some()).count();
            verdict.confirmed += history.writes.iter().filter(|it| it.is_confirmed).count();
            verdict.reads += history.reads.len();
            verdict.reads_of_copies += history.reads.iter().filter(|it| it.is_copy).count();
            let command =
                if *is_list { format!("LRANGE {name} 0 -1") } else { format!("GET {name}") };
            let end = numbers(&client.run(&command));
            let mut checker = Checker { key: name, history, guarantee, verdict };
            if *is_list {
                checker.check_list(&end);
            } else {
                checker.check_counter(end.iter().sum());
            }
            if !self.verdict.is_clean() {
                let text = format!("{end:?}\n{history:?}").replace("}, Write {", "}\nWrite {");
                fs::write(self.records.join(name), text.replace("}, Read {", "}\nRead {")).unwrap();
            }
        }
    }

    /// Starts the nodes that are down, finishes moves by keys as the tool advises, and waits.
    pub fn heal(&mut self) -> Option<Status> {
        let started = Instant::now();
        loop {
            for node in 0..self.setup.nodes() {
                self.ensure_running(node);
            }
            if started.elapsed() > self.heal_timeout {
                self.verdict.add(Violation::Stuck, Status::fetch().0.to_string());
                return None;
            }
            if (0..self.setup.nodes()).all(sees_all_nodes_up) {
                let status = Status::fetch();
                if status.is_settled() && status.shards().iter().all(|it| keeps_up(it)) {
                    return Some(status);
                }
                if let Some(remedy) = status.remedy() {
                    self.note(format!("{remedy}: {}", tool(&remedy)));
                }
            }
            thread::sleep(Duration::from_millis(100));
        }
    }

    fn heal_and_inspect(&mut self) -> Option<Contents> {
        let shards = self.heal()?.shards();
        let started = Instant::now();
        loop {
            match inspect(&shards) {
                Ok(contents) => return Some(contents),
                Err((violation, text)) if started.elapsed() > self.heal_timeout => {
                    self.verdict.add(violation, text);
                    return None;
                }
                Err(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
    }

    /// Adds a line to the journal, with the time that the history uses and the one in the nodes'
    /// logs.
    pub fn note(&mut self, text: String) {
        let since_start = self.origin.elapsed();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
        let minute = now.as_secs() / 60 % 60;
        let second = now.as_secs_f64() % 60.0;
        writeln!(self.journal, "{since_start:.3?} :{minute:02}:{second:06.3} {text}").unwrap();
    }
}

fn sees_all_nodes_up(node: usize) -> bool {
    let Ok(nodes) = send(node, "CLUSTER NODES") else { return false };
    !nodes.text().contains("fail") && !nodes.text().contains("disconnected")
}

/// Returns whether the replicas soon have what the primary has now. After a partition a link may be
/// up, and yet wait for seconds until TCP tries again. A fault in that time would be a second one.
fn keeps_up(shard: &[usize]) -> bool {
    let offset =
        |node| send(node, "INFO replication").ok()?.field("master_repl_offset").parse::<u64>().ok();
    let Some(wanted) = offset(shard[0]) else { return false };
    let has_it = |&replica: &usize| {
        (0..20).any(|_| {
            thread::sleep(Duration::from_millis(5));
            offset(replica) >= Some(wanted)
        })
    };
    shard[1..].iter().all(has_it)
}

/// Waits until each key has taken another write.
fn wait_for_traffic(workload: &Workload) {
    let count = |key: &Key| key.history.lock().writes.iter().filter_map(|it| it.count).count();
    let before: Vec<_> = workload.keys.iter().map(count).collect();
    wait_until("each key takes a write", || {
        workload.keys.iter().zip(&before).all(|(key, &before)| count(key) > before)
    });
}
