//! The commands of replication. PSYNC only leaves a request, which the connection carries out.

mod report;
mod securing;
mod state;
mod wait;

pub use self::report::info;
pub use self::securing::{check_replicas, hindrance, secure, secure_keys};
pub use self::state::{LinkState, Replica, Replication, Stage};
use super::context::NodeCtx;
use super::error::{Error, Result, shown};
use super::parse::Parse;
use super::spec::{Categories, Command, Flags, Group};
use crate::cluster::{Host, NodeId};
use crate::resp::Args;
use crate::store::{NodeState, ReplId, ReplOffset, ReplPosition};

/// What a replica announces with `REPLCONF capa` to be sent what only Evenkeel understands.
pub const NOTES_CAPABILITY: &str = "evenkeel-notes-1";

/// Followed by the replica's id. Unlike an option, a capability may be unknown to the primary.
pub const NODE_CAPABILITY: &str = "evenkeel-node-";

/// What a connection has said with REPLCONF, and then asked for.
#[derive(Clone, Default)]
pub struct SyncRequest {
    pub host: Option<Host>,
    pub port: u16,
    pub node: Option<NodeId>,
    pub takes_end_mark: bool,
    pub takes_new_history: bool,
    pub takes_notes: bool,
    pub wants_only_snapshot: bool,
    pub ask: Option<Ask>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ask {
    /// The old form, whose sender never acknowledges anything.
    Sync,
    /// With where it would like to go on from.
    Psync(Option<ReplPosition>),
}

pub fn commands() -> Vec<Command> {
    let (admin, anytime) = (Flags::ADMIN | Flags::NOSCRIPT, Flags::LOADING | Flags::STALE);
    let syncing = admin | Flags::NO_ASYNC_LOADING | Flags::NO_MULTI;
    let replicaof = |name| {
        Command::on_node(name, 3, |_, _| Err(Error::new("REPLICAOF not allowed in cluster mode.")))
            .flags(admin | Flags::STALE | Flags::NO_ASYNC_LOADING)
            .doc("host port", "Is refused, since a cluster has CLUSTER REPLICATE.")
    };
    let waiting = |name, arity, handler| {
        Command::on_node(name, arity, handler)
            .categories(Categories::CONNECTION)
            .tips("request_policy:all_shards response_policy:agg_min")
            .in_group(Group::Generic)
    };
    vec![
        Command::on_node("psync", -3, psync)
            .flags(syncing)
            .doc("replicationid offset", "Turns the connection into a replica's."),
        Command::on_node("sync", 1, |ctx, _| request(ctx, Ask::Sync))
            .flags(syncing)
            .doc("", "Is PSYNC without partial resynchronisation."),
        Command::on_node("replconf", -1, replconf)
            .flags(admin | anytime | Flags::ALLOW_BUSY)
            .doc("[<option value>...]", "Describes a replica before it sends PSYNC."),
        replicaof("replicaof"),
        replicaof("slaveof"),
        Command::on_node("failover", -1, |_, _| {
            Err(Error::new(
                "FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
            ))
        })
        .flags(admin | Flags::STALE)
        .doc("", "Is refused, since a cluster has CLUSTER FAILOVER."),
        Command::on_node("role", 1, report::role)
            .flags(anytime | Flags::NOSCRIPT | Flags::FAST)
            .categories(Categories::ADMIN | Categories::DANGEROUS)
            .doc("", "Returns the node's role in replication."),
        waiting("wait", 3, wait::wait)
            .doc("numreplicas timeout", "Waits until replicas have the connection's writes."),
        waiting("waitaof", 4, wait::waitaof).flags(Flags::NOSCRIPT).doc(
            "numlocal numreplicas timeout",
            "Waits until the connection's writes are on disk, here or on replicas.",
        ),
    ]
}

fn replconf(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len().is_multiple_of(2) {
        return Err(Error::Syntax);
    }
    let request = ctx.session.sync.get_or_insert_default();
    for at in (2..args.len()).step_by(2) {
        match &args[at - 1].to_ascii_lowercase()[..] {
            b"listening-port" => request.port = args.integer_within(at, 0..=65_535)? as u16,
            b"ip-address" => {
                let invalid = Error::new("REPLCONF ip-address must be an address or a hostname");
                request.host = Some(Host::parse(&args[at]).ok_or(invalid)?);
            }
            b"capa" => {
                request.takes_end_mark |= args.is(at, "eof");
                request.takes_new_history |= args.is(at, "psync2");
                request.node = request
                    .node
                    .or(args[at].strip_prefix(NODE_CAPABILITY.as_bytes()).and_then(NodeId::parse));
                request.takes_notes |= args.is(at, NOTES_CAPABILITY);
            }
            // Every version gets the same snapshot and stream.
            b"version" => {}
            b"rdb-only" => request.wants_only_snapshot = args.integer_within(at, 0..=1)? == 1,
            // These mean something only on a replication link, and never get a reply.
            b"ack" | b"getack" => return Ok(()),
            _ => {
                let option = shown(&args[at - 1]);
                return Err(Error::new(format!("Unrecognized REPLCONF option: {option}")));
            }
        }
    }
    ctx.reply.ok();
    Ok(())
}

fn psync(ctx: &mut NodeCtx, args: Args) -> Result {
    // The offset is that of the next byte, counted from 1.
    let position = u64::try_from(args.integer(2)?).ok().and_then(|next| next.checked_sub(1));
    let from = ReplId::parse(&args[1]).zip(position.map(ReplOffset));
    request(ctx, Ask::Psync(from.map(|(history, position)| ReplPosition { history, position })))
}

fn request(ctx: &mut NodeCtx, ask: Ask) -> Result {
    let server = ctx.server;
    if server.store.state().contains(NodeState::REPLICA) {
        if server.replication.link.lock().state != LinkState::Up {
            return Err(Error::coded(
                "NOMASTERLINK",
                "Can't SYNC while not connected with my master",
            ));
        }
    } else if !server.cluster.duty().borrow().may_feed {
        let text = "Can't SYNC until it is known that no replica has newer data";
        return Err(Error::coded("NOMASTERLINK", text));
    } else if server.store.state().contains(NodeState::FOLLOWING) {
        return Err(Error::Busy);
    }
    ctx.session.sync.get_or_insert_default().ask = Some(ask);
    ctx.session.closing = true;
    Ok(())
}
