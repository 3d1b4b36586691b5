//! Runs the examples of `docs/relieving-skew.md`, and the commands that `evenkeel skew` prints.

use std::process::Command;

use crate::support::admin::{self, shell};
use crate::support::skew::Traffic;
use crate::support::{Cluster, run, wait_for};

const PAGE: &str = include_str!("../../docs/relieving-skew.md");

#[test]
#[ignore = "needs redis-py"]
fn the_examples_of_the_guide_run() {
    let cluster = Cluster::start(3);
    let folder = tempfile::tempdir().unwrap();
    cluster.owner_of("profiles").check("HSET profiles ada 'Ada Lovelace' alan 'Alan Turing'", ":2");
    let page = PAGE.replace("7000", &cluster[0].port().to_string());
    let mut blocks = page.split("```").skip(1).step_by(2).map(|it| it.split_once('\n').unwrap());
    let (_, start) = blocks.next().unwrap();
    for (language, code) in blocks {
        match language {
            "sh" => run(shell(code).current_dir(&folder)),
            "python" => run(Command::new("python3")
                .arg("-c")
                .arg([start, code].concat())
                .current_dir(&folder)),
            _ => panic!("an example in {language:?} would not be run"),
        };
    }
    cluster.owner_of("front-page").check("GET front-page", r#""news""#);
}

#[test]
#[ignore = "needs redis-cli"]
fn the_printed_command_names_copies_of_a_hot_key() {
    let cluster = Cluster::start(3);
    for (key, quoted) in [("{b} $x", "'{b} $x'"), ("{b}'\0", r#""{b}'\x00""#)] {
        cluster[0].client().call(&["SET", key, "hot"]);
        let _traffic = Traffic::start(&cluster.nodes, move |_| format!("GET {quoted}"));
        let command = wait_for("the key is found hot", || {
            let report = admin::json(&format!("skew {}", cluster[1]), 0);
            let finding = report["findings"].as_array()?.iter().find(|it| it["key"] == key)?;
            (finding["cause"] == "hot_reads")
                .then(|| finding["command"].as_str().unwrap().to_owned())
        });
        let names = run(&mut shell(&command));
        assert_eq!(names.lines().count(), 3, "{names}");
        for name in names.lines() {
            let mut client = cluster.owner_of(name).client();
            wait_for("the copy is read", || {
                (client.call(&["GET", name]).to_string() == r#""hot""#).then_some(())
            });
        }
    }
}
