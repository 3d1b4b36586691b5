//! Applies writes that were accepted elsewhere: by the primary, or before a restart.
//!
//! They skip the checks of ownership and the holds, and no key expires for them. A command that
//! cannot be applied is an error, and is never skipped, except by a replica that has evicted keys.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::acl::Login;
use super::client::Client;
use super::context::NodeCtx;
use super::dispatch::run_held;
use super::error::shown;
use super::pace::is_long;
use super::server::Server;
use super::session::Session;
use super::spec::{Command, Flags, Group};
use super::spellings;
use super::window::{self, Plans};
use crate::config::Settings;
use crate::resp::{Args, Limits, OwnedArgs, QueryBuffer, Reply};
use crate::slot::{Slot, SlotSet};
use crate::store::{Locks, NodeState};
use crate::util::time::Ticks;
use crate::util::worker::RETRY_PAUSE;

/// Blocks while it waits for locks, so it is not for workers.
pub struct Replayer {
    server: &'static Server,
    session: Session,
    reply: Reply,
    transaction: Option<Vec<(&'static Command, OwnedArgs)>>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot apply '{}': {reason}", .name.escape_debug())]
pub struct Refusal {
    name: String,
    reason: String,
    /// The data is then in a state that no position in the stream names.
    pub is_partly_applied: bool,
}

impl Replayer {
    /// Whatever was accepted once is accepted again.
    pub const LIMITS: Limits = Limits { argument_bytes: 3 << 30, buffered_bytes: usize::MAX };

    /// `client` is who monitors and the slow log show as the sender.
    pub fn new(server: &'static Server, client: Arc<Client>) -> Replayer {
        let mut session = Session::new(server, client);
        session.sampling = None;
        session.login = Login::of_superuser(server, &session.client);
        Replayer { server, session, reply: Reply::default(), transaction: None }
    }

    /// Whether a MULTI still lacks its EXEC. Nothing of it has been applied.
    pub fn is_in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    /// Hands each request that waits in `query_buffer` to `take`, which will want to `apply` it.
    pub fn drain<E>(
        &mut self,
        query_buffer: &mut QueryBuffer,
        mut take: impl FnMut(&mut Replayer, Args<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.session.refresh();
        let mut plans = Plans::new();
        while query_buffer.waiting() > 0 {
            window::plan(self.server, query_buffer, &mut plans);
            let count = plans.len();
            self.session.ticks = Ticks::now();
            (0..count).try_for_each(|number| take(self, query_buffer.request(number)))?;
            query_buffer.finish(count);
        }
        self.session.publish(self.server, self.reply.protocol);
        Ok(())
    }

    pub fn apply(&mut self, args: Args<'_>) -> Result<(), Refusal> {
        let translated = spellings::translate(args);
        let translated = translated.map_err(|error| Refusal::new(args, &error.to_string()))?;
        let args = translated.as_ref().map_or(args, OwnedArgs::args);
        let command = self.server.commands.find(args);
        let command = command.ok_or_else(|| Refusal::new(args, "unknown command"))?;
        self.session.last_command = Some(command);
        match (command.name, &mut self.transaction) {
            _ if !command.accepts(args.len()) => {
                Err(Refusal::new(args, "wrong number of arguments"))
            }
            ("ping", _) => Ok(()),
            ("select", _) if &args[1] == b"0" => Ok(()),
            ("select", _) => Err(Refusal::new(args, "a cluster has only database 0")),
            ("multi", None) => {
                self.transaction = Some(Vec::new());
                Ok(())
            }
            ("exec", Some(_)) => {
                let queued = self.transaction.take().unwrap_or_default();
                self.run(queued.iter().map(|(command, args)| (*command, args.args())))
            }
            _ if !is_replayable(command) => Err(Refusal::new(args, "it is not expected here")),
            _ if spans_slots(command, args) => {
                Err(Refusal::new(args, "its keys are in different slots"))
            }
            (_, Some(queued)) => {
                queued.push((command, args.to_owned()));
                Ok(())
            }
            (_, None) => self.run(std::iter::once((command, args))),
        }
    }

    /// For a single write that may touch only `slots`.
    pub fn apply_within(&mut self, args: Args<'_>, slots: &SlotSet) -> Result<(), Refusal> {
        let command = self
            .server
            .commands
            .find(args)
            .filter(|it| it.accepts(args.len()) && it.group != Group::Scripting);
        let key = command.and_then(|command| command.key_positions(args).next());
        match key.is_some_and(|position| slots.contains(Slot::of_key(&args[position]))) {
            true => self.apply(args),
            false => Err(Refusal::new(args, "it is no write to a slot that is being moved")),
        }
    }

    fn run<'a>(
        &mut self,
        requests: impl Iterator<Item = (&'static Command, Args<'a>)> + Clone,
    ) -> Result<(), Refusal> {
        let (server, session, reply) = (self.server, &mut self.session, &mut self.reply);
        let locks = &mut Locks::replaying(&server.store, session.now);
        // A huge RESTORE on its own takes its slot only once it has decoded its value.
        let is_huge = |(it, args): (&Command, Args)| it.name == "restore" && is_long(args);
        let locks_late = requests.clone().map(is_huge).eq([true]);
        while !locks_late && !hold(locks, requests.clone()) {
            std::thread::sleep(RETRY_PAUSE);
        }
        for (number, (command, args)) in requests.enumerate() {
            lift_limits(session);
            let mark = reply.mark();
            let ctx = &mut NodeCtx { server, session, locks, reply, command, nested: true };
            let outcome = run_held(ctx, args).or_else(|error| {
                server
                    .store
                    .evictor
                    .has_diverged
                    .load(Relaxed)
                    .then_some(())
                    .filter(|()| server.store.state().contains(NodeState::REPLICA))
                    .ok_or(error)
            });
            outcome.map_err(|error| Refusal {
                is_partly_applied: number > 0,
                ..Refusal::new(args, &error.text_for(command.name, args))
            })?;
            reply.rewind(mark);
        }
        Ok(())
    }
}

impl Drop for Replayer {
    fn drop(&mut self) {
        self.session.close(self.server);
    }
}

impl Refusal {
    fn new(args: Args<'_>, reason: &str) -> Refusal {
        let (name, reason) = (shown(&args[0]).to_uppercase(), reason.escape_debug().to_string());
        Refusal { name, reason, is_partly_applied: false }
    }
}

/// Any command may have brought new settings into the session.
fn lift_limits(session: &mut Session) {
    let proto_max_bulk_len = Replayer::LIMITS.argument_bytes;
    if session.settings.proto_max_bulk_len != proto_max_bulk_len {
        session.settings = Arc::new(Settings { proto_max_bulk_len, ..(*session.settings).clone() });
    }
}

fn is_replayable(command: &Command) -> bool {
    command.flags.intersects(Flags::WRITE | Flags::MAY_WRITE)
        && command.name != "migrate"
        && !command.name.starts_with("slotmove")
}

/// As the file of a server that was no cluster's node may.
fn spans_slots(command: &Command, args: Args<'_>) -> bool {
    let mut keys = command.key_positions(args).map(|position| args.bytes(position));
    keys.next().is_some_and(|first| keys.any(|key| Slot::of_key(key) != Slot::of_key(first)))
}

/// Takes the one slot that the requests need, or else the token. Returns whether it could.
fn hold<'a>(
    locks: &mut Locks<'_>,
    requests: impl Iterator<Item = (&'static Command, Args<'a>)>,
) -> bool {
    let mut slots = requests.map(|(command, args)| {
        command.key_positions(args).next().map(|position| Slot::of_key(&args[position]))
    });
    match slots.next().flatten().filter(|first| slots.all(|slot| slot == Some(*first))) {
        Some(slot) => locks.try_hold(slot).is_ok(),
        None => locks.try_take_token().is_ok(),
    }
}
