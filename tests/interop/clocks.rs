//! A node whose system clock is set while it runs.

use std::fs;

use crate::support::{Cluster, NODE_TIMEOUT, ServerBinary, wait_until};

#[test]
#[ignore = "needs Debian's libfaketime"]
fn a_replica_whose_clock_was_set_back_still_replaces_its_primary() {
    let folder = tempfile::tempdir().unwrap();
    let offset = folder.path().join("offset");
    fs::write(&offset, "+1d").unwrap();
    let environment = [
        ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1"),
        ("FAKETIME_TIMESTAMP_FILE", offset.to_str().unwrap()),
        ("FAKETIME_CACHE_DURATION", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ];
    let mut cluster = Cluster::start_with(3, &NODE_TIMEOUT);
    cluster.add_replica(ServerBinary::evenkeel().start_with_env(&environment, &NODE_TIMEOUT), 0);
    cluster.check_replication(3, 0, 1);
    let seconds = |node: usize| cluster[node].run("TIME").items()[0].text().parse::<i64>().unwrap();
    assert!(seconds(3) - seconds(0) > 80_000, "libfaketime is missing");

    fs::write(&offset, "+0d").unwrap();
    wait_until("the clock is set back", || seconds(3) - seconds(0) < 60);
    cluster.nodes[0].kill();
    cluster.wait_for_promotion(3, 1);
}
