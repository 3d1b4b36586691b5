//! A writer and readers of copies go on while real nodes move the slot, fail over, stand still and
//! are cut off. No read may miss a write that was acknowledged before it began, unless a failover
//! lost that write altogether.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::moves::{self, SLOT};
use crate::support::{Client, Cluster, NODE_TIMEOUT, PartitionProxy, Reply, wait_for, wait_until};

/// Short, so that new requests keep arriving at a node that stands still.
const CLIENT_PATIENCE: Duration = Duration::from_millis(400);
const LONGEST_RUN: Duration = Duration::from_secs(600);

#[derive(Default)]
struct History {
    /// The numbers that RPUSH has acknowledged, in rising order.
    writes: Mutex<Vec<usize>>,
    /// How many writes came before each read, and the last element that it saw.
    reads: Mutex<Vec<(usize, usize)>>,
    /// The node that took the last write.
    writer: AtomicUsize,
    is_over: AtomicBool,
}

/// Ends the clients, also when the test fails.
struct Ending<'h>(&'h History);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

#[test]
fn no_copy_is_stale_through_moves_failovers_pauses_and_partitions() {
    let mut board = PartitionProxy::default();
    let args = [NODE_TIMEOUT, ["--appendonly", "yes"]].concat();
    let mut cluster = Cluster::form((0..3).map(|_| board.start_node(&args)).collect());
    (0..3).for_each(|primary| cluster.add_replica(board.start_node(&args), primary));
    let names: Vec<_> = cluster[0].run("SKEW COPIES b").items().iter().map(Reply::text).collect();
    let addresses: Vec<_> = cluster.nodes.iter().map(|node| node.address()).collect();
    let history = History::default();

    thread::scope(|scope| {
        let (_ending, history, names) = (Ending(&history), &history, &names);
        scope.spawn(|| history.write(&addresses));
        for &address in &addresses {
            scope.spawn(move || history.read(address, names));
        }
        history.wait_for_traffic(0);

        moves::begin(&cluster[0], &cluster[1]);
        assert_eq!(moves::wait_for_end(&cluster[0]), "success");
        history.wait_for_traffic(1);

        cluster.settle();
        let (source, target) = (&cluster[1], &cluster[2]);
        target.check(&format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", source.id()), "+OK");
        source.check(&format!("CLUSTER SETSLOT {SLOT} MIGRATING {}", target.id()), "+OK");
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

        rejoin(&cluster, 5, 2);
        cluster[5].check("CLUSTER FAILOVER", "+OK");
        history.wait_for_traffic(5);

        rejoin(&cluster, 2, 5);
        cluster.nodes[5].process.signal(Signal::STOP);
        history.wait_for_traffic(2);
        cluster.nodes[5].process.signal(Signal::CONT);

        rejoin(&cluster, 5, 2);
        board.isolate(&cluster[2]);
        history.wait_for_traffic(5);
        board.heal();

        // A borrower that cannot hear its recall.
        rejoin(&cluster, 2, 5);
        board.isolate(&cluster[3]);
        history.wait_for_traffic(5);
        board.heal();

        cluster.nodes[5].kill();
        history.wait_for_traffic(2);
    });

    let kept = wait_for("the list is read", || match cluster[2].run("LRANGE b 0 -1") {
        Reply::Array(all) => Some(all.iter().map(|it| it.text().parse().unwrap()).collect()),
        _ => None,
    });
    history.check(&kept);
}

fn rejoin(cluster: &Cluster, replica: usize, primary: usize) {
    cluster.wait_until_all_see(replica, Some(primary));
    cluster.settle();
    wait_until("it has synced", || cluster[replica].info("master_link_status") == "up");
    wait_until("nobody is in doubt", || {
        cluster.nodes.iter().all(|node| !node.run("CLUSTER NODES").text().contains("fail"))
    });
}

/// A connection that is made anew after any failure.
struct Line(SocketAddr, Option<Client>);

impl Line {
    fn run(&mut self, command: &str) -> Option<Reply> {
        let mut client = self.1.take().or_else(|| {
            let mut client = Client::connect(self.0).ok()?;
            client.socket().set_read_timeout(Some(CLIENT_PATIENCE)).ok()?;
            client.try_send("CLIENT REPLY SKIP").ok()?;
            client.try_send("READONLY").ok()?;
            Some(client)
        })?;
        let reply = client.try_run(command).ok()?;
        self.1 = Some(client);
        Some(reply)
    }
}

impl History {
    fn rounds(&self) -> impl Iterator<Item = usize> {
        let started = Instant::now();
        (1..).take_while(move |_| !self.is_over.load(SeqCst) && started.elapsed() < LONGEST_RUN)
    }

    fn write(&self, addresses: &[SocketAddr]) {
        let mut lines: Vec<_> = addresses.iter().map(|&address| Line(address, None)).collect();
        let (mut node, mut is_asking) = (0, false);
        for number in self.rounds() {
            if std::mem::take(&mut is_asking) {
                lines[node].run("ASKING");
            }
            match lines[node].run(&format!("RPUSH b {number}")) {
                Some(Reply::Integer(_)) => {
                    self.writes.lock().unwrap().push(number);
                    self.writer.store(node, SeqCst);
                }
                Some(Reply::Error(text)) if text.starts_with("ASK") => {
                    let is_named = |it: &SocketAddr| text.contains(&format!(" {}:", it.ip()));
                    (node, is_asking) = (addresses.iter().position(is_named).unwrap(), true);
                    continue;
                }
                _ => node = (node + 1) % lines.len(),
            }
            // Sometimes long enough for leases to be granted, and sometimes not.
            thread::sleep(Duration::from_millis(fastrand::u64(..30)));
        }
    }

    fn read(&self, address: SocketAddr, names: &[String]) {
        let mut line = Line(address, None);
        for (_, name) in self.rounds().zip(names.iter().cycle()) {
            let earlier_writes = self.writes.lock().unwrap().len();
            let seen = match line.run(&format!("LINDEX {name} -1")) {
                Some(last @ Reply::Bulk(_)) => Some(last.text().parse().unwrap()),
                Some(Reply::Nil) => Some(0),
                _ => None,
            };
            self.reads.lock().unwrap().extend(seen.map(|seen| (earlier_writes, seen)));
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Until that node has taken writes, and copies have shown them.
    #[track_caller]
    fn wait_for_traffic(&self, node: usize) {
        wait_until("the node takes writes", || self.writer.load(SeqCst) == node);
        let first = self.writes.lock().unwrap().len();
        wait_until("copies show them", || {
            self.reads.lock().unwrap().last().is_some_and(|&(writes, _)| writes > first + 20)
        });
    }

    fn check(&self, kept: &BTreeSet<usize>) {
        let (writes, reads) = (self.writes.lock().unwrap(), self.reads.lock().unwrap());
        for &(earlier_writes, seen) in reads.iter() {
            let newest = writes[..earlier_writes].iter().rfind(|number| kept.contains(number));
            assert!(
                newest.is_none_or(|&it| seen >= it),
                "a copy gave {seen} after write {newest:?}"
            );
        }
        let lost = writes.iter().filter(|number| !kept.contains(number)).count();
        println!("{} reads, {} writes, {lost} lost in failovers", reads.len(), writes.len());
    }
}
