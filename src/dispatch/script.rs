//! One run of a script: the locks that it takes, the commands that it may call, and its clock.
//!
//! A script that may leave its slot takes the token first and keeps each slot that it enters. Any
//! other holds just its slot. Neither enters a slot while MIGRATE has keys of it in flight, since
//! MIGRATE needs the slot back to finish, and the script could name any of its keys.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::context::NodeCtx;
use super::execute::run_nested;
use super::route::{self, Claim};
use super::{Dispatcher, admission, copies, node_state, order};
use crate::acl::DenialContext;
use crate::clients::Session;
use crate::node::Node;
use crate::observe;
use crate::resp::{Args, CommandSpec, Error, Flags, Reply, Result, ScriptKind, WaitReason};
use crate::scripting::{Call, CommandNeeds, Fate, Host, LongRun, Needs, ScriptFlags, read_script};
use crate::slot::Slot;
use crate::store::{Holder, Locks, NodeState, Route, SlotGuard, lease};
use crate::util::time::Ticks;
use crate::util::worker::{RETRY_PAUSE, release_worker};

/// How long a script may keep its worker's other connections waiting.
const LONG: Duration = Duration::from_millis(2);

/// How long a script waits for the token once it holds a slot, which the token's holder may want.
const MULTI_SLOT_LOCK_TIMEOUT: Duration = Duration::from_millis(100);

const NON_LOCAL: &str = "Script attempted to access a non local key in a cluster node";

#[derive(Clone, Copy)]
pub struct Script<'a> {
    pub kind: ScriptKind,
    pub name: &'a [u8],
    pub needs: &'a Needs,
    /// The whole request.
    pub args: Args<'a>,
    pub key_count: usize,
}

impl<'a> Script<'a> {
    /// Takes what the script starts with, and checks its keys. May fail with `Busy`.
    pub fn lock(self, ctx: &mut NodeCtx) -> Result {
        if ctx.nested {
            return Ok(());
        }
        let commands = self.command_needs(ctx.node);
        if commands.order || ctx.node.store.announces_writes() {
            order::catch_up(ctx.node, ctx.session)?;
        }
        if self.key_count == 0 || commands.whole_node || self.needs.may_leave_slot() {
            ctx.locks.try_lock_multi_slot()?;
        }
        let flags = self.flags(ctx.command);
        let Some(slot) = self.slot() else {
            return admission::check_memory(ctx.session, flags)
                .and(node_state::check(&ctx.node.store, flags));
        };
        let claim = Claim::new(ctx.session, flags).compound();
        route::check(ctx.locks.try_hold_settled(slot)?, self.keys(), claim)
    }

    /// A script that took the token only when it came to such a command could fail there, half done.
    fn command_needs(self, node: &Node) -> CommandNeeds {
        *self.needs.of_commands.get_or_init(|| {
            let mut needs = CommandNeeds::default();
            let named = self.needs.calls.named.iter().filter_map(|it| node.commands.top_level(it));
            for command in named {
                let forms = match &command.subcommands[..] {
                    [] => std::slice::from_ref(command),
                    subcommands => subcommands,
                };
                for form in forms {
                    needs.order |= form.flags.contains(Flags::ORDERED);
                    needs.whole_node |= form.may_span_slots();
                }
            }
            needs
        })
    }

    /// What it is treated as before it runs.
    fn flags(self, command: &CommandSpec) -> Flags {
        let mut flags = command.flags & Flags::READONLY;
        let Some(declared) = self.needs.flags else {
            return if flags.is_empty() { Flags::MAY_WRITE } else { flags };
        };
        flags.set(Flags::DENYOOM, self.needs_memory());
        flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
        flags | if self.declares_writes() { Flags::WRITE } else { Flags::READONLY }
    }

    /// Has `engine` run it, under the locks that `lock` took.
    pub fn run(self, ctx: &mut NodeCtx, engine: impl FnOnce(Call<'_>)) -> Result {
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
            ctx.node
                .monitors
                .show(observe::Call { command: ctx.command, args: self.args }, ctx.session);
        }
        let may_need_multi_slot_lock =
            self.needs.calls.has_unnamed && !ctx.locks.has_multi_slot_lock();
        let outcome =
            ctx.run_atomically(may_need_multi_slot_lock, |ctx| self.run_checked(ctx, engine));
        // Before the interpreter is put away, which others need not wait for.
        ctx.leave_slots();
        outcome
    }

    fn run_checked(self, ctx: &mut NodeCtx, engine: impl FnOnce(Call<'_>)) {
        let flags = self.needs.flags.unwrap_or_default();
        let is_read_only_form = ctx.command.flags.contains(Flags::READONLY);
        ctx.session.request.in_script = true;
        let memory_limit = Some(ctx.session.settings.script_max_memory).filter(|&bytes| bytes > 0);
        let mut run = Run {
            script: self,
            dispatcher: ctx.dispatcher,
            node: ctx.node,
            session: ctx.session,
            locks: ctx.locks,
            slot: self.slot(),
            own_keys: None,
            is_read_only: is_read_only_form || flags.contains(ScriptFlags::NO_WRITES),
            began_on_replica: ctx.node.store.state().contains(NodeState::FOLLOWING),
            has_written: false,
            has_failed: false,
            started: Instant::now(),
            long: None,
        };
        let (args, key_count) = (self.args.from(3), self.key_count);
        engine(Call { args, key_count, memory_limit, host: &mut run, reply: ctx.reply });
        if let Some(long) = &run.long {
            run.locks.mark(Holder::Brief);
            run.node.scripts.running.remove(long);
        }
        if run.has_failed {
            ctx.session.stats.calls.fail(ctx.command);
        }
        ctx.session.request.in_script = false;
    }

    fn declares_writes(self) -> bool {
        self.needs.flags.is_some_and(|flags| !flags.contains(ScriptFlags::NO_WRITES))
    }

    /// Whether it is refused outright on a node that is out of memory.
    fn needs_memory(self) -> bool {
        self.declares_writes()
            && self.needs.flags.is_some_and(|it| !it.contains(ScriptFlags::ALLOW_OOM))
    }

    fn keys(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.args.from(3).iter().take(self.key_count)
    }

    fn slot(self) -> Option<Slot> {
        self.keys().next().map(Slot::of_key)
    }
}

struct Run<'a, 's> {
    script: Script<'a>,
    dispatcher: &'s Dispatcher,
    node: &'s Node,
    session: &'a mut Session,
    locks: &'a mut Locks<'s>,
    /// That of its keys or, without any, the first that it entered.
    slot: Option<Slot>,
    /// The keys that it declared and has not sent away, once it has entered an open slot.
    own_keys: Option<HashSet<&'a [u8]>>,
    is_read_only: bool,
    /// A promotion does not wait for it, so its writes could miss the feed.
    began_on_replica: bool,
    has_written: bool,
    has_failed: bool,
    started: Instant,
    long: Option<Arc<LongRun>>,
}

impl Host for Run<'_, '_> {
    fn call(&mut self, args: Args<'_>, reply: &mut Reply) {
        let command = self.node.commands.find(args);
        match self.admit(command, args) {
            Ok(command) => {
                self.session.request.ticks = Ticks::now();
                let ctx = NodeCtx::new(self.dispatcher, self.session, self.locks, reply, command);
                run_nested(&mut ctx.nested(), args);
            }
            // The script is stopped before it can act on this, and its client hears why.
            Err(_) if self.session.request.has_attempt_failed() => {
                reply.error(b"ERR the script is undone")
            }
            Err(error) => {
                let mut text = error.to_string();
                // A client would send the script again, and its writes would be applied twice.
                if let Some(why) = text.strip_prefix("TRYAGAIN ").filter(|_| self.has_written) {
                    text = format!("ERR {why}");
                }
                command.inspect(|command| self.session.stats.calls.reject(command));
                self.session.count_error(&self.node.stats, text.as_bytes());
                reply.error(text.as_bytes());
            }
        }
    }

    fn is_permitted(&self, args: Args<'_>) -> Option<bool> {
        let command = self.node.commands.find(args)?;
        Some(command.accepts(args.len()) && self.session.login.user.check(command, args).is_ok())
    }

    fn should_continue(&mut self) -> bool {
        if self.session.request.has_attempt_failed() {
            return false;
        }
        let elapsed = self.started.elapsed();
        if elapsed < LONG {
            return true;
        }
        let long = self.long.take().unwrap_or_else(|| self.become_long());
        let long = self.long.insert(long);
        let threshold = self.session.settings.busy_reply_threshold;
        if !threshold.is_zero() && elapsed >= threshold && !long.is_overdue.load(Relaxed) {
            let (name, kind) = (String::from_utf8_lossy(&long.name), long.kind);
            tracing::warn!(
                "Script {name} is still running after {elapsed:.0?}; {kind} KILL may stop it"
            );
            self.locks.mark(Holder::Overdue(kind));
            long.is_overdue.store(true, Relaxed);
        }
        *long.fate.lock() != Fate::Killed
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

impl Run<'_, '_> {
    #[cold]
    fn become_long(&mut self) -> Arc<LongRun> {
        let long = Arc::new(LongRun {
            kind: self.script.kind,
            name: self.script.name.to_vec(),
            request: self.script.args.to_owned(),
            is_keyless: self.script.key_count == 0,
            started: self.started,
            is_overdue: false.into(),
            fate: if self.has_written { Fate::Wrote } else { Fate::Open }.into(),
        });
        self.node.scripts.running.add(long.clone());
        self.locks.mark(Holder::LongScript);
        release_worker();
        long
    }

    /// Checks a command, and holds what it needs.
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
        // A pause lets a script finish, and nothing stops one that is half done.
        if !self.has_written
            && let Err(error @ Error::Held(..)) = node_state::check(&self.node.store, flags)
        {
            return Err(error);
        }
        if !self.has_written && self.script.needs.flags.is_none() {
            admission::check_memory(self.session, flags)?;
        }
        if command.may_span_slots() && !self.locks.has_multi_slot_lock() {
            self.lock_multi_slot_late(name)?;
        }
        self.enter_slot(command, args)?;
        if writes && !self.has_written {
            self.has_written = self.long.as_ref().is_none_or(|long| long.seal(Fate::Wrote));
            self.has_written.then_some(()).ok_or_else(killed)?;
        }
        Ok(command)
    }

    /// This is for a command that the script's code does not name. If the token is not to be had, the
    /// script is undone and runs again. Later runs start with the token.
    fn lock_multi_slot_late(&mut self, command: &str) -> Result {
        self.script.needs.used_whole_node.store(true, Relaxed);
        let deadline = Instant::now() + MULTI_SLOT_LOCK_TIMEOUT;
        while self.locks.try_lock_multi_slot_late().is_err() {
            if Instant::now() > deadline {
                if let Some(attempt) = &mut self.session.request.attempt {
                    attempt.failure = Some(Error::Wait(WaitReason::Lock));
                }
                let text =
                    format!("'{command}' needs all slots, and another script or command has them");
                return Err(Error::coded("TRYAGAIN", text));
            }
            self.pause()?;
        }
        Ok(())
    }

    fn enter_slot(&mut self, command: &CommandSpec, args: Args) -> Result {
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
        let claim = Claim::new(self.session, (command.flags - Flags::DENYOOM) | Flags::IN_SCRIPT);
        let claim = claim.of_script(self.has_written);
        let original = keys.clone().find_map(lease::original_of);
        if self.has_written && command.flags.contains(Flags::READONLY) {
            copies::refuse_own_writes(keys.clone(), self.locks.has_multi_slot_lock())?;
        }
        let routed = loop {
            match self.locks.try_hold_settled(slot) {
                Ok(db) => break route::check(db, keys.clone(), claim),
                Err(_) => self.pause()?,
            }
        };
        if matches!(routed, Err(Error::Moved(..)))
            && matches!(self.node.store.route(slot), Route::Importing { .. })
        {
            return Err(self.abandon());
        }
        routed.map_err(|error| match error {
            Error::Wait(_) if original.is_some() => Error::coded("TRYAGAIN", "Script attempted to read a copy that is not among its keys"),
            Error::NoLease(_) | Error::Other(..) => error,
            // The slot was held before the script entered it, so waiting would never end.
            Error::Wait(_) => Error::coded("TRYAGAIN", "Script attempted to access a key that is being migrated"),
            Error::ClusterDown => Error::new("Script attempted to execute a command while the cluster is down"),
            Error::ClusterReadOnly => Error::new(
                "Script attempted to execute a write command while the cluster is down and readonly",
            ),
            _ => Error::new(NON_LOCAL),
        })?;
        if self.node.store.open_slots.any() && !command.flags.contains(Flags::PUBSUB) {
            self.check_open_slot(slot, command.flags, keys)?;
        }
        self.slot.get_or_insert(slot);
        Ok(())
    }

    /// Fails if one of the keys may be on the other side of a move, and has the script undone.
    #[cold]
    fn check_open_slot<'k>(
        &mut self,
        slot: Slot,
        flags: Flags,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Result {
        let route = self.node.store.route(slot);
        if !route.is_open() {
            return Ok(());
        }
        let own_keys = self.own_keys.get_or_insert_with(|| self.script.keys().collect());
        let mut are_all_here = true;
        for key in keys {
            let is_declared = own_keys.contains(key);
            if flags.contains(Flags::MOVES_KEYS) {
                own_keys.retain(|own| *own != key);
            } else {
                are_all_here &= self.locks.with(slot, |db| {
                    (is_declared || is_here(db, &route, key))
                        && route::check_doubt(db, key, flags).is_ok()
                });
            }
        }
        if are_all_here {
            return Ok(());
        }
        Err(self.abandon())
    }

    /// Has the script undone, for a key that is being moved. If it cannot be, it gets this error.
    fn abandon(&mut self) -> Error {
        if let Some(attempt) = &mut self.session.request.attempt {
            let text = "Script attempted to access a key that is being migrated";
            attempt.failure = Some(Error::coded("TRYAGAIN", text));
        }
        Error::new(NON_LOCAL)
    }

    /// Waits a little, and stays killable.
    fn pause(&mut self) -> Result {
        self.should_continue().then_some(()).ok_or_else(killed)?;
        std::thread::sleep(RETRY_PAUSE);
        Ok(())
    }
}

/// Whether a script in an open slot may use a key that it has not declared.
///
/// The target cannot tell: even a key that it has may still be the source's, whose MIGRATE may yet fail.
fn is_here(db: &SlotGuard<'_>, route: &Route, key: &[u8]) -> bool {
    if db.original_of(key).is_some() {
        return true;
    }
    !matches!(route, Route::Importing { .. })
        && (db.peek(key).is_some() || db.existed_before_changes(key))
}

fn killed() -> Error {
    Error::new("Script killed by user with SCRIPT KILL...")
}

/// Returns whether XREAD or XREADGROUP is asked to block. Other blocking commands just answer as if they had timed out.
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

/// Returns whether a command of scripting only reads, as far as the request itself shows.
pub fn only_reads(command: &CommandSpec, args: Args) -> bool {
    let declared = || read_script(&args[1]).ok()?.0;
    command.flags.contains(Flags::READONLY)
        || (command.flags.contains(Flags::TAKES_SOURCE)
            && declared().is_some_and(|it| it.contains(ScriptFlags::NO_WRITES)))
}
