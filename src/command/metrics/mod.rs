//! The node as Prometheus and probes see it.
//!
//! They come without a login, and Prometheus remembers every series. So a label's value is never a
//! user's text, an address or an id: it is a number or a word of this program, from a fixed set.

mod calls;
mod fields;
mod readiness;
mod sheet;
mod skew;

use std::sync::atomic::Ordering::Relaxed;

pub use self::readiness::readiness;
use self::sheet::Sheet;
use super::server::Server;
use crate::cluster::{Stage, Transfer};

/// In Prometheus's text format. Blocks for some milliseconds.
pub fn page(server: &Server) -> String {
    let mut sheet = Sheet::default();
    let version = [(env!("CARGO_PKG_VERSION"), 1)];
    sheet.labelled("build_info", "The version of Evenkeel.", "version", version);
    sheet.single("ready", "Whether /readyz passes.", u8::from(readiness(server).is_ok()));
    let totals = server.store.totals();
    sheet.single("keys", "Keys, as DBSIZE counts them.", totals.keys);
    sheet.single("expiring_keys", "Keys with a deadline.", totals.expiring);
    fields::write(&mut sheet, server);
    replication(&mut sheet, server);
    moves(&mut sheet, server);
    skew::write(&mut sheet, server);
    calls::write(&mut sheet, server);
    sheet.into_text()
}

fn replication(sheet: &mut Sheet, server: &Server) {
    let slots = server.cluster.view().shard_slots().len();
    sheet.single("shard_slots", "Slots of this node, or of its primary.", slots);
    sheet.single("replica", "Whether this is a replica.", u8::from(server.cluster.is_replica()));
    let (end, replicas) = (server.store.feed.end(), server.replication.replicas.borrow().clone());
    let online = replicas.values().filter(|replica| replica.is_online());
    let bytes = online.clone().map(|it| end.0.saturating_sub(it.applied.0)).max();
    let silence = online.clone().map(|it| it.last_heard.elapsed().as_secs()).max();
    sheet.single("replicas_online", "Replicas that follow the stream.", online.count());
    let help = "The most that such a replica has yet to confirm.";
    sheet.single("replica_lag_bytes", help, bytes.unwrap_or(0));
    let help = "The longest that such a replica has been silent.";
    sheet.single("replica_silence_seconds", help, silence.unwrap_or(0));
}

fn moves(sheet: &mut Sheet, server: &Server) {
    let open_slots = server.cluster.open_slots().borrow().count();
    sheet.single("open_slots", "Slots in a move key by key.", open_slots);
    let cluster = server.cluster.view();
    let mut by_direction = |name, help, amount: fn(&Transfer) -> u64| {
        let sum = |is_export| -> u64 {
            cluster.live_transfers().iter().filter(|it| it.is_export == is_export).map(amount).sum()
        };
        sheet.labelled(name, help, "direction", [("out", sum(true)), ("in", sum(false))]);
    };
    by_direction("moves", "Whole-slot moves under way.", |_| 1);
    by_direction("move_slots", "Slots in those moves.", |it| it.slots.len() as u64);
    by_direction("move_size_bytes", "Their size.", |it| it.meter.total_bytes.load(Relaxed));
    by_direction("move_done_bytes", "What they have carried.", |it| {
        it.meter.moved_bytes.load(Relaxed)
    });
    let all = cluster.all_transfers();
    let count = |test: fn(&Stage) -> bool| all.iter().filter(|it| test(&it.stage)).count();
    let outcomes = [
        ("success", count(|it| *it == Stage::Succeeded)),
        ("cancelled", count(|it| *it == Stage::Cancelled)),
        ("failed", count(|it| matches!(it, Stage::Failed(_)))),
    ];
    sheet.labelled("recent_moves", "How the latest 1,000 moves ended.", "outcome", outcomes);
}
