//! Runs the commands by which `docs/moving-slots.md` moves a slot by hand.

use std::process::Command;

use crate::support::{Cluster, run};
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
