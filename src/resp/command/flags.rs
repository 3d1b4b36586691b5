//! The flags of a command.

use bitflags::bitflags;

bitflags! {
    /// The properties of a command that decide how it is checked and run.
    ///
    /// Those up to `ALLOW_BUSY` are Redis's, and COMMAND shows them by name and in this order. The
    /// rest are Evenkeel's own, and are not shown.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Flags: u64 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const MOVABLEKEYS = 1 << 17;
        const ALLOW_BUSY = 1 << 18;

        // Locks and routing.
        /// The handler takes its own locks. Any other handler is given its keys' slot, locked.
        const LOCKS_ITSELF = 1 << 19;
        /// A `LOCKS_ITSELF` handler locks no slot but that of its keys.
        const ONE_SLOT = 1 << 20;
        /// It is not a write, but may change data or publish, and so waits while writes are paused.
        /// Redis calls this `CMD_MAY_REPLICATE`.
        const MAY_WRITE = 1 << 21;
        /// It depends on what other connections have sent, so the other workers catch up first.
        const ORDERED = 1 << 22;
        /// It runs on a slot that is being moved, whether or not its keys are still here.
        const MOVES_KEYS = 1 << 23;
        /// It looks up one member of a collection, which is worth prefetching.
        const PREFETCH_MEMBER = 1 << 24;
        /// This marks a request, not a command: it comes from a script that has been admitted.
        const IN_SCRIPT = 1 << 25;
        /// It runs under its slot's lock however large the request is, because it stores a huge
        /// value without copying it, or needs more of the slot than its keys.
        const IN_PLACE = 1 << 43;

        // Permissions.
        /// It needs `enable-debug-command`.
        const PROTECTED = 1 << 26;
        /// It is for nodes and admin commands, so `@read` and `@write` do not grant it.
        const INTERNAL = 1 << 27;

        // The connection's state.
        /// It answers with pushes, which CLIENT REPLY does not silence.
        const PUSHES = 1 << 28;
        /// A RESP2 subscriber may send it, as it may any command with `PUSHES`.
        const ALLOW_SUBSCRIBED = 1 << 29;
        /// It is ASKING, so the connection's `asking` mode is not cleared after it.
        const SETS_ASKING = 1 << 30;
        /// It sets the mode of CLIENT REPLY, so the end of an earlier SKIP does not reset that.
        const SETS_REPLY_MODE = 1 << 31;
        /// The choice of CLIENT CACHING is not cleared after it.
        const KEEPS_CACHING = 1 << 32;

        // Transactions and scripts.
        /// Inside MULTI it runs at once, and is not queued.
        const UNQUEUED = 1 << 33;
        /// It is MULTI.
        const BEGINS_TRANSACTION = 1 << 34;
        /// It is EXEC, so rejecting it discards the transaction.
        const RUNS_TRANSACTION = 1 << 35;
        /// It runs a script, whose keys start at the third argument.
        const RUNS_SCRIPT = 1 << 36;
        /// The first argument of a `RUNS_SCRIPT` command is the script's source.
        const TAKES_SOURCE = 1 << 37;
        /// It blocks only with the option BLOCK, which a script may not give.
        const BLOCK_OPTION = 1 << 38;

        // Replication streams and append-only files.
        /// It is never propagated, so replaying it is an error.
        const NO_REPLAY = 1 << 39;
        /// When replayed, it only shows that the sender is alive.
        const KEEPALIVE = 1 << 40;
        /// It chooses the database of the commands that follow.
        const SELECTS_DB = 1 << 41;
        /// It decodes a large argument before it locks its slot.
        const DECODES_FIRST = 1 << 42;
    }
}
