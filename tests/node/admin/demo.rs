//! `evenkeel demo`.

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::demo::{ask_dashboard, words_after};
use crate::support::{Client, Process, ServerBinary, assert_contains, wait_until};

/// A running `evenkeel demo`, whose folder is both its current and its temporary one.
struct Demo {
    process: Process,
    folder: TempDir,
    nodes: Vec<String>,
}

impl Demo {
    /// Starts the demo, and waits until its traffic runs.
    fn start(pause: &str) -> Demo {
        let folder = TempDir::new().unwrap();
        let mut command = ServerBinary::evenkeel().command();
        command.current_dir(&folder).env("TMPDIR", folder.path()).args(["demo", "--pause", pause]);
        let mut process = Process::spawn(&mut command).with_long_timeout();
        process.wait_for_output("A shop reads and writes");
        let nodes = words_after(&process.output(), "Nodes:");
        assert_eq!((nodes.len(), folder.path().read_dir().unwrap().count()), (3, 1));
        Demo { process, folder, nodes }
    }

    fn client(&self, index: usize) -> Client {
        Client::connect(&self.nodes[index]).unwrap()
    }

    /// Checks the exit code and that the demo has left nothing behind, and returns its output.
    #[track_caller]
    fn ends_with(mut self, code: i32) -> String {
        assert_eq!(self.process.wait().code(), Some(code));
        assert!(self.nodes.iter().all(|node| Client::connect(node).is_err()));
        assert_eq!(self.folder.path().read_dir().unwrap().count(), 0);
        self.process.output()
    }
}

fn number(word: &str) -> f64 {
    word.replace([',', 'x'], "").parse().unwrap()
}

#[test]
fn the_demo_finds_and_relieves_each_kind_of_skew_and_leaves_nothing() {
    let mut demo = Demo::start("0");
    for act in 1..=4 {
        demo.process.wait_for_output(&format!("== {act} of 4"));
    }
    // What it has reported so far is true of the nodes.
    let ask = |index| demo.client(index).run("DBSIZE").integer();
    let keys = [0, 1, 2].map(ask);
    assert!(keys.iter().all(|keys| (15_000..20_000).contains(keys)), "{keys:?}");

    let output = demo.ends_with(0);
    for (title, dimension, finding) in [
        ("Uneven slots", "memory", "Uneven slots on 127.0.0.1:"),
        ("A heavy hash tag", "memory", r#"Heavy hash tag: "acme" in slot"#),
        ("A big key", "memory", r#"Big key: "profiles" in slot"#),
        ("A hot key", "load", r#"Hot key, with reads: "price" in slot"#),
    ] {
        assert_contains(&output, finding);
        let row = words_after(&output, title);
        let [before, after, requests, errors] = [1, 2, 3, 4].map(|at| number(&row[at]));
        // The load counts time, so on a busy machine it is less exact.
        let least = if dimension == "load" { 1.15 } else { 1.5 };
        assert!(row[0] == dimension && before >= least && (1.0..=1.15).contains(&after), "{row:?}");
        assert!(requests >= 100.0 && errors == 0.0, "{row:?}");
    }
    assert_contains(&output, "all 97,000 values read back at the end: 0 in");
}

#[test]
fn the_demo_has_a_dashboard_and_a_signal_ends_it_and_leaves_nothing() {
    for signal in [Signal::INT, Signal::TERM] {
        let mut demo = Demo::start("600");
        wait_until("the dashboard shows the nodes", || {
            let answer = ask_dashboard(&demo.process.output(), "/api/cluster", "");
            demo.nodes.iter().all(|node| answer.contains(node))
        });
        demo.process.signal(signal);
        assert_contains(&demo.ends_with(130), "evenkeel: interrupted");
    }
}

#[test]
fn lost_values_fail_the_demo() {
    let demo = Demo::start("0");
    // FLUSHALL would fail the demo's first move instead, if that had begun.
    let mut client = demo.client(0);
    let keys = client.run("KEYS *");
    let deletions = keys.items().iter().flat_map(|key| Client::encode(&[b"DEL", key.bytes()]));
    client.send_raw(deletions.collect::<Vec<_>>());
    let output = demo.ends_with(1);
    assert_contains(&output, "evenkeel: client errors: ");
    assert_contains(&output, "gave a wrong value");
}
