//! Moves of one slot.

use super::{Node, wait_for};

/// The slot of the tag `{b}`, which the first of two or three nodes owns.
pub const SLOT: u16 = 3300;

/// Writes the keys `{b}1` to `{b}count`.
pub fn fill(node: &Node, count: usize) {
    let script = "for i = 1, ARGV[1] do redis.call('set', '{b}' .. i, string.rep('x', 100)) end";
    node.client().call(&["EVAL", script, "1", "{b}", &count.to_string()]);
}

/// Opens the slot for a move by keys.
#[track_caller]
pub fn open(source: &Node, target: &Node) {
    target.check(&format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", source.id()), "+OK");
    source.check(&format!("CLUSTER SETSLOT {SLOT} MIGRATING {}", target.id()), "+OK");
}

/// Returns the command that moves the whole slot to `target`.
pub fn migrateslots(target: &Node) -> String {
    format!("CLUSTER MIGRATESLOTS SLOTSRANGE {SLOT} {SLOT} NODE {}", target.id())
}

/// Starts moving the whole slot.
#[track_caller]
pub fn begin(source: &Node, target: &Node) {
    source.check(&migrateslots(target), "+OK");
}

/// Returns the state of the node's newest move, and its message.
#[track_caller]
pub fn state(node: &Node) -> String {
    let newest = &node.run_once_loaded("CLUSTER GETSLOTMIGRATIONS")[0];
    format!("{} {}", newest.get("state").text(), newest.get("message").text()).trim().into()
}

/// Waits for the node's newest move to end, and returns its [`state`].
#[track_caller]
pub fn wait_for_end(node: &Node) -> String {
    let is_final =
        |state: &String| ["success", "failed", "cancelled"].iter().any(|it| state.starts_with(it));
    wait_for("the move ends", || Some(state(node)).filter(is_final))
}
