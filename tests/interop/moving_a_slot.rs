//! Moves a slot by hand: as `docs/moving-slots.md` does, and to a target that stalls.

use std::process::Command;

use rustix::process::Signal;

use crate::support::{Cluster, Node, ServerBinary, assert_contains, moves, run, wait_until};
use crate::tools::wait_until_check_passes;

const PAGE: &str = include_str!("../../docs/moving-slots.md");

#[test]
#[ignore = "needs redis-cli"]
fn the_page_moves_slot_300_and_prints_what_it_says() {
    let cluster = Cluster::start(3);
    let [source, target, other] = [0, 1, 2].map(|index| cluster[index].port());
    let ports = format!("SOURCE={source} TARGET={target} OTHER={other}");
    let (_, steps) = PAGE.split_once("## By hand").unwrap();
    let blocks = steps.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let mut script = String::new();
    for line in blocks.flat_map(str::lines) {
        // A comment after a command is what the command prints.
        script += &match line.split_once("  # ") {
            Some((command, printed)) => format!("test \"$({command})\" = '{printed}'\n"),
            None if line.starts_with("SOURCE=") => format!("{ports}\n"),
            None => format!("{line}\n"),
        };
    }
    assert!(script.contains(&ports), "the page no longer names its ports on one line");

    run(Command::new("bash").args(["-eux", "-c", &script]));
    wait_until_check_passes(&cluster);
    cluster[0].check("CLUSTER COUNTKEYSINSLOT 300", ":0");
    cluster[1].check("CLUSTER COUNTKEYSINSLOT 300", ":250");
}

#[test]
#[ignore = "needs Redis and Valkey"]
fn a_key_that_a_stalled_peer_stored_late_stays_deleted() {
    for peer in ["redis7", "redis8", "valkey9"] {
        let mut cluster = Cluster::form(vec![Node::start(), ServerBinary::peer(peer).start(&[])]);
        let migrate = format!("MIGRATE 127.0.0.1 {} '' 0", cluster[1].port());
        cluster[0].check("MSET {b}first 1 {b}late 2", "+OK");
        moves::open(&cluster[0], &cluster[1]);
        cluster[0].check(&format!("{migrate} 60000 KEYS {{b}}first"), "+OK");
        cluster.nodes[1].process.signal(Signal::STOP);
        let timed_out = cluster[0].run(&format!("{migrate} 50 KEYS {{b}}late"));
        assert_contains(&timed_out.to_string(), "IOERR");
        cluster.nodes[1].process.signal(Signal::CONT);
        wait_until("it is deleted", || cluster[0].run("DEL {b}late").to_string() == ":1");
        cluster[1].check("KEYS *", r#"["{b}first"]"#);
    }
}

#[test]
#[ignore = "needs Valkey"]
fn a_replica_of_valkey_redirects_for_a_moved_key() {
    let start = || ServerBinary::peer("valkey9").start(&["--repl-diskless-sync-delay", "0"]);
    let mut cluster = Cluster::form(vec![start(), start()]);
    cluster.add_replica(Node::start(), 0);
    moves::open(&cluster[0], &cluster[1]);
    let ask = format!("-ASK {} {}", moves::SLOT, cluster[1]);
    wait_until("it redirects", || cluster[2].readonly_client().run("GET b").to_string() == ask);
}
