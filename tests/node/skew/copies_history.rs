//! Checks the history of one writer, and of readers of the key's copies, through slot moves,
//! failovers, a paused primary and partitions.
//!
//! Two rules of `docs/guarantees.md` must hold. An acknowledged write is lost only by a primary
//! that fails, and only if its replica may not have had it. No read of a copy misses a write that
//! was acknowledged before the read began and that was kept.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::moves::{self, SLOT};
use crate::support::{
    Client, Cluster, NODE_TIMEOUT, PartitionProxy, Reply, StopFlag, assert_contains, wait_for,
    wait_until,
};

/// How long a client waits for a reply. It is short, so that new requests keep arriving at a
/// paused node.
const REPLY_TIMEOUT: Duration = Duration::from_millis(400);
const MAX_RUN_TIME: Duration = Duration::from_secs(600);
/// How late a busy machine may make a node notice that it is cut off.
const SLACK: Duration = Duration::from_secs(1);

#[test]
fn no_copy_is_stale_through_moves_failovers_pauses_and_partitions() {
    let mut proxy = PartitionProxy::default();
    let args = [NODE_TIMEOUT, ["--appendonly", "yes"]].concat();
    let node_timeout = Duration::from_millis(NODE_TIMEOUT[1].parse().unwrap());
    let mut cluster = Cluster::form((0..3).map(|_| proxy.start_node(&args)).collect());
    for primary in 0..3 {
        cluster.add_replica(proxy.start_node(&args), primary);
    }
    let names: Vec<_> = cluster[0].run("SKEW COPIES b").items().iter().map(Reply::text).collect();
    let addresses: Vec<_> = cluster.nodes.iter().map(|node| node.address()).collect();
    let history = &History::default();
    let mut windows = Vec::new();

    thread::scope(|scope| {
        let _stop = history.stop.set_on_drop();
        let names = &names;
        scope.spawn(|| history.run_writer(&addresses));
        for &address in &addresses {
            scope.spawn(move || history.run_reader(address, names));
        }
        history.wait_for_traffic(0);

        // Neither kind of move may lose a write, and nor may CLUSTER FAILOVER.
        moves::begin(&cluster[0], &cluster[1]);
        assert_eq!(moves::wait_for_end(&cluster[0]), "success");
        history.wait_for_traffic(1);

        cluster.settle();
        let source = &cluster[1];
        let target = &cluster[2];
        moves::open(source, target);
        history.wait_for_traffic(1);
        source.check(
            &format!("MIGRATE {} {} b 0 60000", target.address().ip(), target.port()),
            "+OK",
        );
        history.wait_for_traffic(2);
        for node in [target, source] {
            node.check(&format!("CLUSTER SETSLOT {SLOT} NODE {}", target.id()), "+OK");
        }
        history.wait_for_traffic(2);

        wait_for_rejoin(&cluster, 5, 2);
        cluster[5].check("CLUSTER FAILOVER", "+OK");
        history.wait_for_traffic(5);

        // A paused primary may also lose what it takes until it hears of its successor.
        wait_for_rejoin(&cluster, 2, 5);
        let replicated = history.wait_for_replication(&cluster, 2, 5);
        cluster.nodes[5].process.signal(Signal::STOP);
        history.wait_for_traffic(2);
        cluster.nodes[5].process.signal(Signal::CONT);
        wait_for_rejoin(&cluster, 5, 2);
        windows.push(LossWindow { node: 5, replicated, sent_by: Instant::now() });

        // A primary that is cut off may also lose what it takes until it notices.
        let replicated = history.wait_for_replication(&cluster, 5, 2);
        proxy.isolate(&cluster[2]);
        let sent_by = Instant::now() + node_timeout.mul_f64(1.5) + SLACK;
        windows.push(LossWindow { node: 2, replicated, sent_by });
        history.wait_for_traffic(5);
        proxy.heal();

        // A node with a copy cannot hear that its lease is recalled. That may lose nothing.
        wait_for_rejoin(&cluster, 2, 5);
        proxy.isolate(&cluster[3]);
        history.wait_for_traffic(5);
        proxy.heal();

        let replicated = history.wait_for_replication(&cluster, 2, 5);
        cluster.nodes[5].kill();
        windows.push(LossWindow { node: 5, replicated, sent_by: Instant::now() });
        history.wait_for_traffic(2);
    });

    let writes = history.writes.lock().unwrap();
    let reads = history.reads.lock().unwrap();
    let kept = read_list(&cluster);
    check_losses(&writes, &kept, &windows).unwrap();
    check_reads(&reads, &writes, &kept);
    let lost = writes.iter().filter(|write| !kept.contains(&write.number)).count();
    println!("{} reads, {} writes, {lost} lost in failovers", reads.len(), writes.len());

    // A planted loss is found: that of the last write known to be safe from the kill.
    let planted = writes[windows[2].replicated - 1].number;
    cluster[2].check(&format!("LREM b 0 {planted}"), ":1");
    let error = check_losses(&writes, &read_list(&cluster), &windows).unwrap_err();
    assert_contains(&error, &format!("write {planted},"));
}

#[test]
fn only_the_last_unreplicated_writes_of_a_failed_primary_may_be_lost() {
    let start = Instant::now();
    let at = |number: usize| start + Duration::from_secs(number as u64);
    let nodes = [0, 0, 0, 1, 0];
    let write = |(node, number)| Write { number, node, sent: at(number) };
    let writes: Vec<_> = nodes.into_iter().zip(1..).map(write).collect();
    let windows = [LossWindow { node: 0, replicated: 1, sent_by: at(4) }];
    let may_lose = |lost: &[usize]| {
        let kept = (1..=5).filter(|number| !lost.contains(number)).collect();
        check_losses(&writes, &kept, &windows).is_ok()
    };
    assert!(may_lose(&[]) && may_lose(&[3]) && may_lose(&[2, 3]));
    assert!(!may_lose(&[1, 2, 3]), "the replica had write 1");
    assert!(!may_lose(&[2]), "the replica got write 3, so it had write 2");
    assert!(!may_lose(&[4]), "node 1 did not fail");
    assert!(!may_lose(&[5]), "node 0 had noticed its failure by then");
}

/// What the clients have been told so far.
#[derive(Default)]
struct History {
    writes: Mutex<Vec<Write>>,
    reads: Mutex<Vec<Read>>,
    stop: StopFlag,
}

/// An acknowledged RPUSH.
struct Write {
    /// The element that was pushed. Later writes have higher numbers.
    number: usize,
    /// The node that acknowledged it.
    node: usize,
    sent: Instant,
}

/// A read of the last element of a copy.
struct Read {
    /// The number of writes that had been acknowledged when it began.
    earlier_writes: usize,
    /// The element, or 0 if the list was missing.
    seen: usize,
}

/// The writes that one failure of a primary may lose.
struct LossWindow {
    node: usize,
    /// The number of writes that its replica is known to have had. None of these may be lost.
    replicated: usize,
    /// No write that was sent after this time may be lost.
    sent_by: Instant,
}

impl History {
    /// Counts from 1 until the clients are told to stop.
    fn rounds(&self) -> impl Iterator<Item = usize> {
        let started = Instant::now();
        (1..).take_while(move |_| !self.stop.is_set() && started.elapsed() < MAX_RUN_TIME)
    }

    /// Pushes rising numbers. It follows ASK, and tries the next node after any other failure.
    fn run_writer(&self, addresses: &[SocketAddr]) {
        let mut connections: Vec<_> = addresses.iter().copied().map(Connection::new).collect();
        let mut node = 0;
        let mut is_asking = false;
        for number in self.rounds() {
            if is_asking {
                connections[node].run("ASKING");
                is_asking = false;
            }
            let sent = Instant::now();
            match connections[node].run(&format!("RPUSH b {number}")) {
                Some(Reply::Integer(_)) => {
                    self.writes.lock().unwrap().push(Write { number, node, sent });
                }
                Some(Reply::Error(text)) if text.starts_with("ASK") => {
                    let is_named = |it: &SocketAddr| text.contains(&format!(" {}:", it.ip()));
                    node = addresses.iter().position(is_named).unwrap();
                    is_asking = true;
                    continue;
                }
                _ => node = (node + 1) % connections.len(),
            }
            // Sometimes long enough for leases to be granted, and sometimes not.
            thread::sleep(Duration::from_millis(fastrand::u64(..30)));
        }
    }

    /// Asks one node for each of the copies in turn.
    fn run_reader(&self, address: SocketAddr, names: &[String]) {
        let mut connection = Connection::new(address);
        for (_, name) in self.rounds().zip(names.iter().cycle()) {
            let earlier_writes = self.write_count();
            let seen = match connection.run(&format!("LINDEX {name} -1")) {
                Some(last @ Reply::Bulk(_)) => Some(last.text().parse().unwrap()),
                Some(Reply::Nil) => Some(0),
                _ => None,
            };
            if let Some(seen) = seen {
                self.reads.lock().unwrap().push(Read { earlier_writes, seen });
            }
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn write_count(&self) -> usize {
        self.writes.lock().unwrap().len()
    }

    /// Waits until `node` has taken writes, and copies have shown them.
    #[track_caller]
    fn wait_for_traffic(&self, node: usize) {
        wait_until("the node takes writes", || {
            self.writes.lock().unwrap().last().is_some_and(|write| write.node == node)
        });
        let first = self.write_count();
        wait_until("copies show them", || {
            self.reads.lock().unwrap().last().is_some_and(|read| read.earlier_writes > first + 20)
        });
    }

    /// Waits until `replica` has all the writes acknowledged so far, and returns their number.
    #[track_caller]
    fn wait_for_replication(&self, cluster: &Cluster, replica: usize, primary: usize) -> usize {
        let count = self.write_count();
        cluster[replica].catch_up_with(&cluster[primary]);
        count
    }
}

/// Checks that each lost write is in a window, and that a window loses only a run at its end.
fn check_losses(
    writes: &[Write],
    kept: &BTreeSet<usize>,
    windows: &[LossWindow],
) -> Result<(), String> {
    let is_lost = |write: &&Write| !kept.contains(&write.number);
    let mut excused = BTreeSet::new();
    for window in windows {
        let at_risk = writes[window.replicated..]
            .iter()
            .filter(|write| write.node == window.node && write.sent <= window.sent_by);
        excused.extend(at_risk.rev().take_while(is_lost).map(|write| write.number));
    }
    match writes.iter().filter(is_lost).find(|write| !excused.contains(&write.number)) {
        Some(Write { number, node, .. }) => {
            Err(format!("write {number}, which node {node} acknowledged, was lost"))
        }
        None => Ok(()),
    }
}

/// Checks that each read saw the newest write that came before it and was kept.
fn check_reads(reads: &[Read], writes: &[Write], kept: &BTreeSet<usize>) {
    for &Read { earlier_writes, seen } in reads {
        let mut earlier = writes[..earlier_writes].iter().map(|write| write.number);
        let newest = earlier.rfind(|number| kept.contains(number));
        assert!(newest.is_none_or(|it| seen >= it), "a copy gave {seen} after write {newest:?}");
    }
}

/// Returns the numbers in the list, which ends up on node 2.
fn read_list(cluster: &Cluster) -> BTreeSet<usize> {
    wait_for("the list is read", || match cluster[2].run("LRANGE b 0 -1") {
        Reply::Array(all) => Some(all.iter().map(|it| it.text().parse().unwrap()).collect()),
        _ => None,
    })
}

/// Waits until `replica` follows `primary`, and no node suspects another.
fn wait_for_rejoin(cluster: &Cluster, replica: usize, primary: usize) {
    cluster.wait_until_all_see(replica, Some(primary));
    cluster.settle();
    wait_until("it has synced", || cluster[replica].info("master_link_status") == "up");
    wait_until("no node is suspected", || {
        cluster.nodes.iter().all(|node| !node.run("CLUSTER NODES").text().contains("fail"))
    });
}

/// A READONLY connection that reconnects after any failure.
struct Connection {
    address: SocketAddr,
    client: Option<Client>,
}

impl Connection {
    fn new(address: SocketAddr) -> Connection {
        Connection { address, client: None }
    }

    /// Returns `None` if no reply comes in time.
    fn run(&mut self, command: &str) -> Option<Reply> {
        let mut client = self.client.take().or_else(|| self.connect())?;
        let reply = client.try_run(command).ok()?;
        self.client = Some(client);
        Some(reply)
    }

    fn connect(&self) -> Option<Client> {
        let mut client = Client::connect(self.address).ok()?;
        client.socket().set_read_timeout(Some(REPLY_TIMEOUT)).ok()?;
        client.try_send("CLIENT REPLY SKIP").ok()?;
        client.try_send("READONLY").ok()?;
        Some(client)
    }
}
