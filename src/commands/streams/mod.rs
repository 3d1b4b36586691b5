//! The stream commands.

mod claims;
mod deletion;
mod entries;
mod groups;
mod idempotency;
mod ids;
mod info;
mod nack;
mod propagate;
mod read;
mod read_claiming;
mod replies;
mod trim;

use crate::dispatch::{Command, SlotHandler};
use crate::resp::{BeginSearch, FindKeys, Flags, Group, KeySpec};

/// Work that goes through more entries than this takes the slow path.
const SLOW_ENTRIES: usize = 1024;
/// An estimate of the memory that delivering or claiming one entry takes.
const PENDING_ENTRY_BYTES: usize = 64;

/// The arguments that name a consumer: the stream's key, the group and the consumer itself.
#[derive(Clone, Copy)]
struct ConsumerNames<'a> {
    key: &'a [u8],
    group: &'a [u8],
    consumer: &'a [u8],
}

pub fn commands() -> Vec<Command> {
    let read = Flags::READONLY;
    let write = Flags::WRITE;
    let fast = Flags::FAST;
    let grow = write | Flags::DENYOOM;
    let varying = "nondeterministic_output";
    let keyed = |name: &'static str, arity, handler: SlotHandler, flags, key_flags| {
        let position = if name.contains('|') { 2 } else { 1 };
        Command::on_slot(name, arity, handler).flags(flags).key(position, key_flags)
    };
    let reading = |name, arity, handler: SlotHandler, flags, from| {
        let begin = BeginSearch::After("STREAMS", from);
        let find = FindKeys::Range { last: -1, step: 1, limit: 2 };
        Command::on_slot(name, arity, handler)
            .flags(flags | Flags::BLOCKING | Flags::BLOCK_OPTION)
            .movable_keys(KeySpec { flags: "RO access", begin, find }, read::key_positions)
    };
    let xgroup = [
        keyed("xgroup|create", -5, groups::create, grow, "RW insert").doc(
            "key group id [MKSTREAM] [ENTRIESREAD count]",
            "Creates a group that reads on from an ID, or from the end if that is $.",
        ),
        keyed("xgroup|setid", -5, groups::set_id, write, "RW update")
            .doc("key group id [ENTRIESREAD count]", "Sets the ID that a group reads on from."),
        keyed("xgroup|destroy", 4, groups::destroy, write, "RW delete")
            .doc("key group", "Deletes a group."),
        keyed("xgroup|createconsumer", 5, groups::create_consumer, grow, "RW insert")
            .doc("key group consumer", "Adds a consumer to a group."),
        keyed("xgroup|delconsumer", 5, groups::delete_consumer, write, "RW delete")
            .doc("key group consumer", "Deletes a consumer with its pending entries."),
    ];
    let xinfo = [
        keyed("xinfo|stream", -3, info::stream, read, "RO access")
            .doc("key [FULL [COUNT count]]", "Describes a stream."),
        keyed("xinfo|groups", 3, info::groups, read, "RO access")
            .doc("key", "Describes a stream's groups."),
        keyed("xinfo|consumers", 4, info::consumers, read, "RO access")
            .tips(varying)
            .doc("key group", "Describes a group's consumers."),
    ];
    Group::Stream.of([
        // XADD is `ORDERED`: if it overtook a blocking XREAD from `$` that was sent first, that
        // reader would miss the entry for good.
        keyed("xadd", -5, entries::xadd, grow | fast | Flags::ORDERED, "RW update").tips(varying).doc(
            "key [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [IDMPAUTO producer | IDMP producer iid] \
             [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] id <field value>...",
            "Appends an entry, with the next ID if that is *, and may trim the stream.",
        ),
        keyed("xtrim", -4, entries::xtrim, write, "RW delete").tips(varying).doc(
            "key <MAXLEN | MINID> [= | ~] threshold [LIMIT count] [KEEPREF | DELREF | ACKED]",
            "Deletes the oldest entries.",
        ),
        keyed("xdel", -3, deletion::xdel, write | fast, "RW delete")
            .doc("key id...", "Deletes entries."),
        keyed("xdelex", -5, deletion::xdelex, write | fast, "RW delete").doc(
            "key [KEEPREF | DELREF | ACKED] IDS numids id...",
            "Deletes entries, with a choice of what becomes of those that groups still need.",
        ),
        keyed("xackdel", -6, deletion::xackdel, write | fast, "RW update delete").doc(
            "key group [KEEPREF | DELREF | ACKED] IDS numids id...",
            "Acknowledges pending entries and deletes them.",
        ),
        keyed("xnack", -7, nack::xnack, write | fast, "RW update").doc(
            "key group <SILENT | FAIL | FATAL> IDS numids id... [RETRYCOUNT count] [FORCE]",
            "Releases pending entries, so that any consumer can claim them at once.",
        ),
        keyed("xcfgset", -2, idempotency::xcfgset, write | fast, "RW update").doc(
            "key [IDMP-DURATION seconds] [IDMP-MAXSIZE count]",
            "Sets for how long a stream remembers idempotent XADDs, and how many.",
        ),
        keyed("xidmprecord", 5, idempotency::xidmprecord, grow | fast, "RW update")
            .doc("key producer iid id", "Records that an idempotent XADD has added an entry."),
        keyed("xsetid", -3, entries::xsetid, grow | fast, "RW update").doc(
            "key id [ENTRIESADDED count] [MAXDELETEDID id]",
            "Sets what a stream remembers of its past.",
        ),
        keyed("xlen", 2, entries::xlen, read | fast, "RO").doc("key", "Counts the entries."),
        keyed("xrange", -4, entries::xrange, read, "RO access")
            .doc("key start end [COUNT count]", "Returns the entries between two IDs."),
        keyed("xrevrange", -4, entries::xrevrange, read, "RO access")
            .doc("key end start [COUNT count]", "Returns the entries between two IDs, newest first."),
        reading("xread", -4, read::xread, read, 1).doc(
            "[COUNT count] [BLOCK milliseconds] STREAMS key... id...",
            "Returns the entries after an ID in each stream, and may wait for some.",
        ),
        reading("xreadgroup", -7, read::xreadgroup, write, 4).doc(
            "GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK] \
             STREAMS key... id...",
            "Gives a consumer new entries if the ID is >, and else its pending ones again.",
        ),
        keyed("xack", -4, groups::xack, write | fast, "RW update")
            .doc("key group id...", "Acknowledges pending entries."),
        keyed("xpending", -3, info::xpending, read, "RO access").tips(varying).doc(
            "key group [[IDLE milliseconds] start end count [consumer]]",
            "Sums up or lists a group's pending entries.",
        ),
        keyed("xclaim", -6, claims::xclaim, write | fast, "RW update").tips(varying).doc(
            "key group consumer min-idle-time id... [IDLE milliseconds] [TIME unix-milliseconds] \
             [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]",
            "Hands pending entries to a consumer.",
        ),
        keyed("xautoclaim", -6, claims::xautoclaim, write | fast, "RW delete").tips(varying).doc(
            "key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Finds idle pending entries and hands them to a consumer.",
        ),
        Command::container("xgroup", xgroup).doc("", "Manages consumer groups."),
        Command::container("xinfo", xinfo).doc("", "Describes streams, groups and consumers."),
    ])
}
