//! Runs a script. Its host checks and runs the commands that the script calls, and keeps
//! its clock for `busy-reply-threshold` and SCRIPT KILL.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::context::NodeCtx;
use super::execute::run_nested;
use super::route::{self, RouteContext};
use super::script::Script;
use super::{Dispatcher, admission, copies, node_state};
use crate::acl::DenialContext;
use crate::clients::Session;
use crate::node::Node;
use crate::observe::Call;
use crate::resp::{Args, CommandSpec, Error, Flags, Reply, Result};
use crate::scripting::{Fate, Host, Invocation, LongRun, Reservation, ScriptFlags};
use crate::slot::{Database, Slot};
use crate::store::{LockBusy, LockHolder, Locks, NodeState, Route, SlotGuard, Version, lease};
use crate::util::time::Ticks;
use crate::util::worker::release_worker;

/// How long a script may keep its worker's other connections waiting. After that they move to
/// another thread, and SCRIPT KILL can find the script.
const LONG_SCRIPT: Duration = Duration::from_millis(2);

/// How long a script that holds a slot waits for the multi-slot lock. The wait must end, since the
/// holder of that lock may want the slot.
const MULTI_SLOT_LOCK_TIMEOUT: Duration = Duration::from_millis(100);

const NON_LOCAL: &str = "Script attempted to access a non local key in a cluster node";
const BEING_MIGRATED: &str = "Script attempted to access a key that is being migrated";

impl Script<'_> {
    /// Has `engine` run the script, under the locks that `lock` took.
    pub fn run(self, ctx: &mut NodeCtx, engine: impl FnOnce(Invocation<'_>)) -> Result {
        let flags = self.needs.flags.unwrap_or_default();
        let is_read_only_form = ctx.command.flags.contains(Flags::READONLY);
        if flags.contains(ScriptFlags::NO_CLUSTER) {
            return Err(Error::new("Can not run script on cluster, 'no-cluster' flag is set."));
        }
        if is_read_only_form && self.declares_writes() {
            return Err(Error::new("Can not execute a script with write flag using *_ro command."));
        }
        if ctx.session.request.is_out_of_memory && self.needs_memory() {
            let text = "allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'";
            return Err(Error::coded("OOM", text));
        }
        // Monitors see it before the commands that it calls.
        if ctx.node.monitors.any() {
            ctx.node.monitors.show(Call { command: ctx.command, args: self.args }, ctx.session);
        }
        let may_need_multi_slot_lock =
            self.needs.calls.has_unnamed && !ctx.locks.has_multi_slot_lock();
        let outcome =
            ctx.run_atomically(may_need_multi_slot_lock, |ctx| self.run_checked(ctx, engine));
        // Other clients need not wait while the caller cleans up the interpreter.
        ctx.release_locks();
        outcome
    }

    /// Runs the script once it has passed every check.
    fn run_checked(self, ctx: &mut NodeCtx, engine: impl FnOnce(Invocation<'_>)) {
        ctx.session.request.in_script = true;
        let memory_limit = ctx.session.settings.script_memory_limit();
        let flags = self.needs.flags.unwrap_or_default();
        let is_read_only =
            ctx.command.flags.contains(Flags::READONLY) || flags.contains(ScriptFlags::NO_WRITES);
        let mut host = ScriptHost::new(self, is_read_only, ctx.dispatcher, ctx.session, ctx.locks);
        engine(Invocation {
            args: self.args.from(3),
            key_count: self.key_count,
            memory_limit,
            host: &mut host,
            reply: ctx.reply,
        });
        host.finish();
        if host.has_failed {
            ctx.session.stats.calls.fail(ctx.command);
        }
        ctx.session.request.in_script = false;
    }
}

/// The state of one run of a script.
struct ScriptHost<'a, 's> {
    script: Script<'a>,
    dispatcher: &'s Dispatcher,
    node: &'s Node,
    session: &'a mut Session,
    locks: &'a mut Locks<'s>,
    /// The slot of the script's keys or, if it declares none, the first slot that it used.
    slot: Option<Slot>,
    /// The caller's database, in which the declared keys were checked. A SELECT in the script lasts
    /// only until its end.
    database: Database,
    /// The keys that the script declared and has not migrated away. They are collected when it
    /// first uses an open slot.
    declared_keys: Option<HashSet<&'a [u8]>>,
    is_read_only: bool,
    /// Whether the node was a replica when the script began. A promotion does not wait for the
    /// script, so its writes could miss the feed.
    began_on_replica: bool,
    has_written: bool,
    /// Whether the script has ended in an error, which counts as a failed call.
    has_failed: bool,
    started: Instant,
    /// The script's entry in the node's list of long scripts, once it has run for `LONG_SCRIPT`.
    long_run: Option<Arc<LongRun>>,
    /// The script's part of `script-max-memory`, unless there is no limit.
    memory: Option<Reservation<'s>>,
}

impl Host for ScriptHost<'_, '_> {
    fn call(&mut self, args: Args<'_>, reply: &mut Reply) {
        let command = self.node.client_commands.find(args);
        let renamed = self.node.client_commands.with_own_name(args);
        let args = renamed.as_ref().map_or(args, |request| request.args());
        match self.admit(command, args) {
            Ok(command) => {
                self.session.request.ticks = Ticks::now();
                let ctx = NodeCtx::new(self.dispatcher, self.session, self.locks, reply, command);
                run_nested(&mut ctx.nested(), args, None);
            }
            // The script is stopped before it can act on this, and its client hears why.
            Err(_) if self.session.request.has_attempt_failed() => {
                reply.error(b"ERR the script is undone")
            }
            Err(error) => {
                let mut text = error.to_string();
                // After TRYAGAIN a client would send the script again, and its writes would be
                // applied twice.
                if self.has_written
                    && let Some(why) = text.strip_prefix("TRYAGAIN ")
                {
                    text = format!("ERR {why}");
                }
                if let Some(command) = command {
                    self.session.stats.calls.reject(command);
                }
                self.session.count_error(&self.node.stats, text.as_bytes());
                reply.error(text.as_bytes());
            }
        }
    }

    fn is_permitted(&self, args: Args<'_>) -> Option<bool> {
        let command = self.node.client_commands.find(args)?;
        let Session { login, modes, .. } = &*self.session;
        Some(command.accepts(args.len()) && login.user.check(command, args, modes.database).is_ok())
    }

    fn should_continue(&mut self) -> bool {
        if self.session.request.has_attempt_failed() {
            return false;
        }
        let elapsed = self.started.elapsed();
        if elapsed < LONG_SCRIPT {
            return true;
        }
        let long_run = self.long_run.take().unwrap_or_else(|| self.register_as_long());
        let long_run = self.long_run.insert(long_run);
        let threshold = self.session.settings.busy_reply_threshold;
        if !threshold.is_zero() && elapsed >= threshold && !long_run.is_overdue.load(Relaxed) {
            let name = String::from_utf8_lossy(&long_run.name);
            let kind = long_run.kind;
            tracing::warn!(
                "Script {name} is still running after {elapsed:.0?}; {kind} KILL may stop it"
            );
            self.locks.set_holder(LockHolder::Overdue(kind));
            long_run.is_overdue.store(true, Relaxed);
        }
        *long_run.fate.lock() != Fate::Killed
    }

    fn reserve_memory(&mut self, bytes: usize) -> bool {
        self.memory.as_mut().is_none_or(|memory| memory.try_cover(bytes))
    }

    fn on_set_repl(&self) {
        self.node.scripts.warn_of_set_repl();
    }

    fn on_error(&mut self, text: &[u8], is_from_command: bool) {
        if self.session.request.has_attempt_failed() {
            return;
        }
        self.has_failed = true;
        if !is_from_command {
            self.session.count_error(&self.node.stats, text);
        }
    }
}

impl<'a, 's> ScriptHost<'a, 's> {
    fn new(
        script: Script<'a>,
        is_read_only: bool,
        dispatcher: &'s Dispatcher,
        session: &'a mut Session,
        locks: &'a mut Locks<'s>,
    ) -> Self {
        let node = &*dispatcher.node;
        let memory_limit = session.settings.script_memory_limit();
        ScriptHost {
            database: session.modes.database,
            script,
            dispatcher,
            node,
            session,
            locks,
            slot: script.slot(),
            declared_keys: None,
            is_read_only,
            began_on_replica: node.store.state().contains(NodeState::FOLLOWING),
            has_written: false,
            has_failed: false,
            started: Instant::now(),
            long_run: None,
            memory: memory_limit.map(|limit| node.scripts.memory_budget.reservation(limit)),
        }
    }

    /// Selects the caller's database again, and takes the script off the list of long scripts.
    fn finish(&mut self) {
        self.session.modes.database = self.database;
        self.locks.database = self.database;
        if let Some(long_run) = &self.long_run {
            self.locks.set_holder(LockHolder::Brief);
            self.node.scripts.running.remove(long_run);
        }
    }

    /// Lists the script as long, and moves its worker's other connections to another thread.
    #[cold]
    fn register_as_long(&mut self) -> Arc<LongRun> {
        let long_run = Arc::new(LongRun {
            kind: self.script.kind,
            name: self.script.name.to_vec(),
            request: self.script.args.to_owned(),
            is_keyless: self.script.key_count == 0,
            started: self.started,
            is_overdue: false.into(),
            fate: if self.has_written { Fate::Wrote } else { Fate::Open }.into(),
        });
        self.node.scripts.running.add(long_run.clone());
        self.locks.set_holder(LockHolder::LongScript);
        release_worker();
        long_run
    }

    /// Checks a command that the script calls, and takes the locks that it needs.
    fn admit(
        &mut self,
        command: Option<&'static CommandSpec>,
        args: Args,
    ) -> Result<&'static CommandSpec> {
        let command = command.ok_or(Error::new("Unknown Redis command called from script"))?;
        let CommandSpec { name, flags, .. } = *command;
        if !command.accepts(args.len()) {
            return Err(Error::new("Wrong number of args calling Redis command from script"));
        }
        if flags.contains(Flags::NOSCRIPT) {
            return Err(Error::new("This Redis command is not allowed from script"));
        }
        let allowed =
            admission::authorize(self.node, self.session, command, args, DenialContext::Script);
        allowed.map_err(|denial| Error::new(format!("ACL failure in script: {denial}")))?;
        let writes = flags.contains(Flags::WRITE);
        if self.is_read_only && flags.intersects(Flags::WRITE | Flags::MAY_WRITE) {
            return Err(Error::new("Write commands are not allowed from read-only scripts."));
        }
        if writes && (self.began_on_replica || self.node.cluster.is_replica()) {
            return Err(Error::coded("READONLY", "You can't write against a read only replica."));
        }
        if flags.contains(Flags::BLOCK_OPTION) && has_block_option(args) {
            let name = String::from_utf8_lossy(&args[0]);
            return Err(Error::new(format!(
                "{name} command is not allowed with BLOCK option from scripts"
            )));
        }
        // A script never waits for a pause, and once it has written no state of the node stops it.
        if !self.has_written
            && let Err(error @ Error::Unavailable(..)) = node_state::check(&self.node.store, flags)
        {
            return Err(error);
        }
        if !self.has_written && self.script.needs.flags.is_none() {
            admission::check_memory(self.session, flags)?;
        }
        if command.may_span_slots() && !self.locks.has_multi_slot_lock() {
            self.lock_multi_slot_late(name)?;
        }
        self.lock_key_slot(command, args)?;
        if writes && !self.has_written {
            // A script that has written cannot be killed, and one that has been killed cannot
            // write.
            if let Some(long_run) = &self.long_run
                && !long_run.seal(Fate::Wrote)
            {
                return Err(killed());
            }
            self.has_written = true;
        }
        Ok(command)
    }

    /// Takes the multi-slot lock for a command that the script's source does not name. If the lock
    /// does not come in time, the script is undone and runs again. Later runs take the lock at
    /// their start.
    fn lock_multi_slot_late(&mut self, command: &str) -> Result {
        self.script.needs.used_whole_node.store(true, Relaxed);
        let deadline = Instant::now() + MULTI_SLOT_LOCK_TIMEOUT;
        loop {
            let tried_at = self.node.store.waits.version();
            let Err(busy) = self.locks.try_lock_multi_slot_late() else { return Ok(()) };
            if Instant::now() > deadline {
                if let Some(attempt) = &mut self.session.request.attempt {
                    attempt.failure = Some(Error::Wait(busy.reason));
                }
                let text =
                    format!("'{command}' needs all slots, and another script or command has them");
                return Err(Error::coded("TRYAGAIN", text));
            }
            self.wait_unless_killed(&busy, tried_at)?;
        }
    }

    /// Locks the slot of a command's keys, and checks that the script may use them.
    fn lock_key_slot(&mut self, command: &CommandSpec, args: Args) -> Result {
        let keys = command.keys(args);
        let Some(slot) = keys.clone().next().map(Slot::of_key) else {
            return Ok(());
        };
        if self.slot.is_some_and(|own| own != slot) && !self.script.needs.allows_cross_slot_keys() {
            return Err(Error::new(match self.node.store.route(slot) {
                Route::Owned
                | Route::Withheld
                | Route::Migrating { .. }
                | Route::Replicated { .. } => {
                    "Script attempted to access keys that do not hash to the same slot"
                }
                _ => NON_LOCAL,
            }));
        }
        let routing =
            RouteContext::new(self.session, (command.flags - Flags::DENYOOM) | Flags::IN_SCRIPT);
        let routing = routing.for_script_command(self.has_written);
        let names_copy = keys.clone().any(|key| lease::original_of(key).is_some());
        if self.has_written && command.flags.contains(Flags::READONLY) {
            copies::refuse_own_writes(keys.clone(), self.locks.has_multi_slot_lock())?;
        }
        self.locks.database = self.session.modes.database;
        let routed = loop {
            let tried_at = self.node.store.waits.version();
            match self.locks.try_hold_settled(slot) {
                Ok(db) => break route::check(db, keys.clone(), routing),
                Err(busy) => self.wait_unless_killed(&busy, tried_at)?,
            }
        };
        if matches!(routed, Err(Error::Moved(..)))
            && matches!(self.node.store.route(slot), Route::Importing { .. })
        {
            return Err(self.fail_attempt());
        }
        routed.map_err(|error| routing_error(error, names_copy))?;
        if self.node.store.open_slots.any() && !command.flags.contains(Flags::PUBSUB) {
            self.check_open_slot(slot, command, args)?;
        }
        self.slot.get_or_insert(slot);
        Ok(())
    }

    /// Fails, and has the script undone, if one of the keys may be on the other node of a
    /// key-by-key move.
    #[cold]
    fn check_open_slot(&mut self, slot: Slot, command: &CommandSpec, args: Args) -> Result {
        let route = self.node.store.route(slot);
        if !route.is_open() {
            return Ok(());
        }
        let declared_keys = self.declared_keys.get_or_insert_with(|| self.script.keys().collect());
        let flags = command.flags;
        let is_in_own_database = self.session.modes.database == self.database;
        let mut are_all_here = !command.may_leave_database(args);
        for key in command.keys(args) {
            let is_declared = is_in_own_database && declared_keys.contains(key);
            if flags.contains(Flags::MOVES_KEYS) {
                declared_keys.retain(|own| *own != key);
            } else {
                are_all_here &= self.locks.with(slot, |db| {
                    (is_declared || may_use_undeclared(db, &route, key))
                        && route::check_doubt(db, key, flags).is_ok()
                });
            }
        }
        if are_all_here {
            return Ok(());
        }
        Err(self.fail_attempt())
    }

    /// Has the script undone because it needs a key that is being moved. Returns the error that the
    /// script sees if it cannot be undone.
    fn fail_attempt(&mut self) -> Error {
        if let Some(attempt) = &mut self.session.request.attempt {
            attempt.failure = Some(Error::coded("TRYAGAIN", BEING_MIGRATED));
        }
        Error::new(NON_LOCAL)
    }

    /// Waits in a queue before another try at a lock, but only until the script's clock must be
    /// read again. It fails if the script has been killed.
    fn wait_unless_killed(&mut self, busy: &LockBusy, tried_at: Version) -> Result {
        if !self.should_continue() {
            return Err(killed());
        }
        self.locks.block_on(busy, tried_at, LONG_SCRIPT);
        Ok(())
    }
}

/// Returns the error that a script gets when `route::check` refuses one of its commands.
fn routing_error(error: Error, names_copy: bool) -> Error {
    match error {
        Error::Wait(_) if names_copy => {
            Error::coded("TRYAGAIN", "Script attempted to read a copy that is not among its keys")
        }
        Error::NoLease(_) | Error::Other(..) => error,
        // The script held the slot before this command, so waiting would never end.
        Error::Wait(_) => Error::coded("TRYAGAIN", BEING_MIGRATED),
        Error::ClusterDown => {
            Error::new("Script attempted to execute a command while the cluster is down")
        }
        Error::ClusterReadOnly => Error::new(
            "Script attempted to execute a write command while the cluster is down and readonly",
        ),
        _ => Error::new(NON_LOCAL),
    }
}

/// Returns whether a script in an open slot may use a key that it has not declared.
///
/// The target never may: even a key that it has may still be the source's, whose MIGRATE may yet
/// fail.
fn may_use_undeclared(db: &SlotGuard<'_>, route: &Route, key: &[u8]) -> bool {
    if db.original_of(key).is_some() {
        return true;
    }
    !matches!(route, Route::Importing { .. })
        && (db.peek(key).is_some() || db.existed_before_changes(key))
}

fn killed() -> Error {
    Error::new("Script killed by user with SCRIPT KILL...")
}

/// Returns whether XREAD or XREADGROUP is asked to block, which a script may not do. Other blocking
/// commands just answer as if they had timed out.
fn has_block_option(args: Args) -> bool {
    let mut position = 1;
    while position < args.len() && !args.is(position, "STREAMS") {
        if args.is(position, "BLOCK") {
            return true;
        }
        position += if args.is(position, "GROUP") { 3 } else { 1 };
    }
    false
}
