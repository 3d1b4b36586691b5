//! The commands of replication. PSYNC only records a request, and `replication/` then takes the
//! connection over.

mod wait;

use crate::clients::SyncCommand;
use crate::cluster::{Host, NodeId};
use crate::dispatch::{Command, NodeCtx};
use crate::rdb::{Family, Format};
use crate::replication::{EVAL_NOTES_CAPABILITY, LinkState, NODE_CAPABILITY, NOTES_CAPABILITY};
use crate::resp::{Args, Categories, Error, Flags, Group, Parse, Result, WaitReason, shown};
use crate::slot::Database;
use crate::store::{NodeState, ReplId, ReplOffset, ReplPosition};

pub fn commands() -> Vec<Command> {
    let admin = Flags::ADMIN | Flags::NOSCRIPT;
    let anytime = Flags::LOADING | Flags::STALE;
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
        Command::on_node("sync", 1, |ctx, _| request_sync(ctx, SyncCommand::Sync))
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
        Command::on_node("role", 1, role)
            .flags(anytime | Flags::NOSCRIPT | Flags::FAST | Flags::ONE_SLOT)
            .categories(Categories::ADMIN | Categories::DANGEROUS)
            .doc("", "Returns the node's role in replication."),
        waiting("wait", 3, wait::wait)
            .doc("numreplicas timeout", "Waits until replicas have the connection's writes."),
        waiting("waitaof", 4, wait::waitaof).doc(
            "numlocal numreplicas timeout",
            "Waits until the connection's writes are on disk, here or on replicas.",
        ),
    ]
}

/// REPLCONF [<option value>...]
fn replconf(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len().is_multiple_of(2) {
        return Err(Error::Syntax);
    }
    let request = ctx.session.kind.mark_as_replica();
    for at in (2..args.len()).step_by(2) {
        match &args[at - 1].to_ascii_lowercase()[..] {
            b"listening-port" => request.port = args.integer_within(at, 0..=65_535)? as u16,
            b"ip-address" => {
                let invalid = Error::new("REPLCONF ip-address must be an address or a hostname");
                request.host = Some(Host::parse(&args[at]).ok_or(invalid)?);
            }
            b"capa" => {
                request.capa_eof |= args.is(at, "eof");
                request.capa_psync2 |= args.is(at, "psync2");
                if request.node.is_none() {
                    let id = args[at].strip_prefix(NODE_CAPABILITY.as_bytes());
                    request.node = id.and_then(NodeId::parse);
                }
                request.capa_notes |= args.is(at, NOTES_CAPABILITY);
                request.capa_eval_notes |= args.is(at, EVAL_NOTES_CAPABILITY);
            }
            b"version" => {
                request.format_of_version =
                    Format::newest_of_release(Family::Valkey, &shown(&args[at]));
            }
            b"rdb-only" => request.rdb_only = args.integer_within(at, 0..=1)? == 1,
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

/// PSYNC replicationid offset
fn psync(ctx: &mut NodeCtx, args: Args) -> Result {
    // The offset is that of the next byte, counted from 1.
    let offset = u64::try_from(args.integer(2)?).ok().and_then(|next| next.checked_sub(1));
    let from = match (ReplId::parse(&args[1]), offset) {
        (Some(replid), Some(offset)) => {
            Some(ReplPosition { replid, offset: ReplOffset(offset), database: Database::ZERO })
        }
        _ => None,
    };
    request_sync(ctx, SyncCommand::Psync(from))
}

/// Records a SYNC or PSYNC and ends the connection's commands, if this node can feed a replica now.
fn request_sync(ctx: &mut NodeCtx, command: SyncCommand) -> Result {
    let node = ctx.node;
    if node.store.state().contains(NodeState::REPLICA) {
        if node.replication.link.lock().state != LinkState::Up {
            return Err(Error::coded(
                "NOMASTERLINK",
                "Can't SYNC while not connected with my master",
            ));
        }
    } else if !node.cluster.desired_role().borrow().may_feed_replicas {
        let text = "Can't SYNC until it is known that no replica has newer data";
        return Err(Error::coded("NOMASTERLINK", text));
    } else if node.store.state().contains(NodeState::FOLLOWING) {
        return Err(Error::Wait(WaitReason::RoleChange));
    }
    ctx.session.kind.mark_as_replica().command = Some(command);
    ctx.session.output.ends_requests = true;
    Ok(())
}

/// ROLE
fn role(ctx: &mut NodeCtx, _: Args) -> Result {
    let node = ctx.node;
    let reply = &mut *ctx.reply;
    let offset = node.store.feed.repl_offset().0;
    let Some(primary) = node.cluster.desired_role().borrow().primary.clone() else {
        let replicas = node.replication.replicas.borrow();
        let online = replicas.values().filter(|replica| replica.is_online());
        reply.array(3);
        reply.bulk("master");
        reply.integer(offset);
        reply.array(online.clone().count());
        for replica in online {
            reply.bulks([
                replica.host.clone(),
                replica.port.to_string(),
                replica.applied.to_string(),
            ]);
        }
        return Ok(());
    };
    let state = node.replication.link.lock().state;
    reply.array(5);
    reply.bulk("slave");
    reply.bulk(primary.host.as_ref().map_or("?", Host::as_str));
    reply.integer(primary.port);
    reply.bulk(match state {
        LinkState::Down => "connect",
        LinkState::Handshake => "handshake",
        LinkState::Syncing { .. } => "sync",
        LinkState::Up => "connected",
    });
    reply.integer(if state == LinkState::Up { offset.into() } else { -1i128 });
    Ok(())
}
