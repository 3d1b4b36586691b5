//! Slots move while a real client library writes to them.

use rustix::process::Signal;

use crate::support::{Process, ServerBinary, assert_contains};
use crate::tools::{add_node, cluster_tool, create, key_count, python, wait_until_check_passes};

#[test]
#[ignore = "needs redis-cli and redis-py"]
fn a_fourth_node_takes_its_share_with_no_error_and_no_lost_write() {
    let mut cluster = create(&ServerBinary::evenkeel());
    let seed = cluster[0].address();
    let mut load = Process::spawn(python("counters.py").args([&seed.to_string(), "100000"]));
    load.wait_for_output("incrementing");

    add_node(&mut cluster);
    cluster_tool(&format!("rebalance {seed} --cluster-use-empty-masters"))
        .with_long_timeout()
        .succeed();
    wait_until_check_passes(&cluster);

    load.signal(Signal::TERM);
    let report = load.succeed();
    assert_contains(&report, "100000 counters match");
    print!("{report}");
    let info = cluster_tool(&format!("info {seed}")).succeed();
    assert_eq!(info.matches("| 4096 slots |").count(), 4, "{info}");
    assert_eq!(cluster.nodes.iter().map(key_count).sum::<i64>(), 100_000);
}
