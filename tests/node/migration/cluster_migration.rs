//! CLUSTER MIGRATION, which is Redis's spelling of whole-slot moves.

use crate::support::{Cluster, Node, Reply, assert_contains, moves, wait_until};

fn task(node: &Node, id: &str) -> Reply {
    node.run(&format!("CLUSTER MIGRATION STATUS ID {id}"))[0].clone()
}

#[track_caller]
fn wait_for_state(node: &Node, id: &str, state: &str) {
    wait_until(state, || task(node, id).get("state").text() == state);
}

#[test]
fn an_import_is_sent_to_the_target_and_shows_on_both_sides() {
    let cluster = Cluster::start(2);
    let (source, target) = (&cluster[0], &cluster[1]);
    moves::fill(source, 100);
    let id = target.run("CLUSTER MIGRATION IMPORT 1 5 3300 3300").text();
    for (node, operation) in [(source, "migrate"), (target, "import")] {
        wait_for_state(node, &id, "completed");
        let task = task(node, &id);
        let fields = ["slots", "source", "dest", "operation"].map(|name| task.get(name).text());
        assert_eq!(fields, ["1-5 3300-3300", &source.id(), &target.id(), operation]);
        assert!(task.get("end_time").integer() >= task.get("start_time").integer());
    }
    target.check("DBSIZE", ":100");
    target.check("CLUSTER MIGRATION CANCEL ALL", ":0");
    target.check(
        "CLUSTER MIGRATION IMPORT 1 1",
        "-ERR this node is already the owner of the slot range",
    );
    target.check("CLUSTER MIGRATION IMPORT 0 1", "-ERR slots belong to different source nodes");
}

#[test]
fn either_side_can_cancel_and_the_keys_stay_on_the_source() {
    let cluster = Cluster::start(2);
    let (source, target) = (&cluster[0], &cluster[1]);
    moves::fill(source, 100);
    source.check("DEBUG HOLD-MOVES announcing", "+OK");
    for (canceller, other) in [(source, target), (target, source)] {
        let id = target.run("CLUSTER MIGRATION IMPORT 3300 3300").text();
        assert_eq!(task(target, &id).get("end_time").integer(), -1);
        target.check(
            "CLUSTER MIGRATION IMPORT 3299 3300",
            "-ERR overlapping import exists for slot range: 3299-3300",
        );
        canceller.check("CLUSTER MIGRATION CANCEL ID other", ":0");
        canceller.check(&format!("CLUSTER MIGRATION CANCEL ID {id}"), ":1");
        wait_for_state(canceller, &id, "canceled");
        if std::ptr::eq(other, source) {
            source.check("DEBUG HOLD-MOVES", "+OK");
        }
        wait_for_state(other, &id, "failed");
        wait_until("the target is empty", || target.run("DBSIZE").integer() == 0);
        assert_eq!(source.run("GET {b}1").text().len(), 100);
    }
}

#[test]
fn the_sources_refusal_reaches_the_caller() {
    let cluster = Cluster::start(2);
    cluster[0].check(&format!("CLUSTER SETSLOT 1 MIGRATING {}", cluster[1].id()), "+OK");
    let refusal = cluster[1].run("CLUSTER MIGRATION IMPORT 1 1").to_string();
    assert_contains(&refusal, "Slots are being manually migrated");
    cluster[1].check("CLUSTER MIGRATION STATUS ALL", "[]");
}
