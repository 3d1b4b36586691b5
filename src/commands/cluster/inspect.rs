//! The CLUSTER subcommands that describe this node's view of the cluster. Redis's subcommands get
//! no extra fields here, since clients reject fields that they do not know.

use super::VARIES;
use crate::cluster::{AdminError, ClientConnection, Cluster, ClusterNode, Direction};
use crate::commands::fields::{integer_field, text_field};
use crate::config::EndpointType;
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Flags, Reply, Result};

pub fn commands() -> Vec<Command> {
    let varying = |name, arity, handler| Command::on_node(name, arity, handler).tips(VARIES);
    vec![
        varying("cluster|info", 2, info).doc("", "Reports the cluster's state and counters."),
        Command::on_node("cluster|myid", 2, myid).doc("", "Returns this node's id."),
        varying("cluster|myshardid", 2, myshardid).doc("", "Returns the id of this node's shard."),
        varying("cluster|nodes", 2, nodes).doc("", "Describes each known node on a line."),
        varying("cluster|slots", 2, slots)
            .flags(Flags::LOADING)
            .doc("", "Lists each range of slots with the nodes that serve it."),
        varying("cluster|shards", 2, shards)
            .flags(Flags::LOADING)
            .doc("", "Lists each shard with its slots and nodes."),
        varying("cluster|addresses", 2, addresses)
            .flags(Flags::ADMIN | Flags::LOADING)
            .doc("", "Lists the addresses of each node for clients and for other nodes."),
        varying("cluster|links", 2, links).doc("", "Lists this node's bus connections."),
        varying("cluster|replicas", 3, replicas)
            .flags(Flags::ADMIN)
            .doc("node-id", "Describes the replicas of a primary."),
        varying("cluster|slaves", 3, replicas)
            .flags(Flags::ADMIN)
            .doc("node-id", "Is the old name of CLUSTER REPLICAS."),
        varying("cluster|count-failure-reports", 3, count_failure_reports)
            .flags(Flags::ADMIN)
            .doc("node-id", "Counts the other primaries that cannot reach a node."),
    ]
}

/// Returns how the client is connected, which decides the addresses that it is given.
fn connection(ctx: &NodeCtx) -> ClientConnection {
    let reached_at = Some(ctx.session.client.local_address.ip().into());
    ClientConnection { transport: ctx.session.transport, reached_at }
}

/// CLUSTER INFO
fn info(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.verbatim(ctx.node.cluster.view().info());
    Ok(())
}

/// CLUSTER MYID
fn myid(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.bulk(ctx.node.cluster.view().me().id.as_bytes());
    Ok(())
}

/// CLUSTER MYSHARDID
fn myshardid(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.bulk(ctx.node.cluster.view().me().shard.as_bytes());
    Ok(())
}

/// CLUSTER NODES
fn nodes(ctx: &mut NodeCtx, _: Args) -> Result {
    let connection = connection(ctx);
    ctx.reply.verbatim(ctx.node.cluster.view().describe_nodes(&connection));
    Ok(())
}

/// CLUSTER REPLICAS node-id
fn replicas(ctx: &mut NodeCtx, args: Args) -> Result {
    let connection = connection(ctx);
    let cluster = ctx.node.cluster.view();
    let primary = cluster.find(args.bytes(2))?;
    if primary.is_replica() {
        return Err(AdminError::NotPrimary.into());
    }
    let lines = cluster.replicas_of(primary.id).map(|node| cluster.describe(node, &connection));
    ctx.reply.bulks(lines.collect::<Vec<_>>());
    Ok(())
}

/// CLUSTER COUNT-FAILURE-REPORTS node-id
fn count_failure_reports(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.reply.integer(ctx.node.cluster.view().find(args.bytes(2))?.failure_reports.len());
    Ok(())
}

/// CLUSTER SLOTS
fn slots(ctx: &mut NodeCtx, _: Args) -> Result {
    let connection = connection(ctx);
    let cluster = ctx.node.cluster.view();
    let ranges = cluster.slot_ranges();
    ctx.reply.array(ranges.len());
    for (range, owner) in ranges {
        let replicas =
            cluster.replicas_of(owner.id).filter(|node| health(&cluster, node) == "online");
        let servers: Vec<&ClusterNode> = [owner].into_iter().chain(replicas).collect();
        ctx.reply.array(2 + servers.len());
        ctx.reply.integer(range.start().index());
        ctx.reply.integer(range.end().index());
        for node in servers {
            write_slot_server(ctx.reply, &cluster, node, &connection);
        }
    }
    Ok(())
}

/// Writes one node of CLUSTER SLOTS: its preferred endpoint, its port, its id, and a map of its
/// other names.
fn write_slot_server(
    reply: &mut Reply,
    cluster: &Cluster,
    node: &ClusterNode,
    connection: &ClientConnection,
) {
    let preferred = cluster.endpoint_type();
    reply.array(4);
    match preferred {
        EndpointType::UnknownEndpoint => reply.null(),
        _ => reply.bulk(cluster.endpoint(node, connection)),
    }
    reply.integer(cluster.port_of(node, connection.transport.is_secure));
    reply.bulk(node.id.as_bytes());
    let ip =
        if preferred == EndpointType::Ip { None } else { Some(cluster.ip_of(node, connection)) };
    let hostname = if preferred == EndpointType::Hostname { None } else { node.hostname.as_ref() };
    reply.map(usize::from(ip.is_some()) + usize::from(hostname.is_some()));
    if let Some(ip) = ip {
        text_field(reply, "ip", ip);
    }
    if let Some(hostname) = hostname {
        text_field(reply, "hostname", hostname.as_str());
    }
}

/// CLUSTER SHARDS
fn shards(ctx: &mut NodeCtx, _: Args) -> Result {
    let connection = connection(ctx);
    let cluster = ctx.node.cluster.view();
    let shards = cluster.shards();
    ctx.reply.array(shards.len());
    for shard in shards {
        ctx.reply.map(2);
        ctx.reply.bulk("slots");
        ctx.reply.array(2 * shard[0].slots.ranges().count());
        for range in shard[0].slots.ranges() {
            ctx.reply.integer(range.start().index());
            ctx.reply.integer(range.end().index());
        }
        ctx.reply.bulk("nodes");
        ctx.reply.array(shard.len());
        for node in shard {
            write_shard_member(ctx.reply, &cluster, node, &connection);
        }
    }
    Ok(())
}

/// Writes one node of CLUSTER SHARDS.
fn write_shard_member(
    reply: &mut Reply,
    cluster: &Cluster,
    node: &ClusterNode,
    connection: &ClientConnection,
) {
    let ports = [("port", cluster.port_of(node, false)), ("tls-port", cluster.port_of(node, true))];
    let ports = ports.into_iter().filter(|(_, port)| *port != 0);
    reply.map(6 + ports.clone().count() + usize::from(node.hostname.is_some()));
    text_field(reply, "id", node.id.as_bytes());
    ports.for_each(|(name, port)| integer_field(reply, name, port));
    text_field(reply, "ip", cluster.ip_of(node, connection));
    text_field(reply, "endpoint", cluster.endpoint(node, connection));
    if let Some(hostname) = &node.hostname {
        text_field(reply, "hostname", hostname.as_str());
    }
    text_field(reply, "role", if node.is_replica() { "replica" } else { "master" });
    // RESP's integers are signed, and so is this one at its source.
    integer_field(reply, "replication-offset", node.replication_offset.cast_signed());
    text_field(reply, "health", health(cluster, node));
}

/// Returns a node's `health` in CLUSTER SHARDS.
fn health(cluster: &Cluster, node: &ClusterNode) -> &'static str {
    if node.has_failed() || cluster.has_unknown_address(node) {
        "fail"
    } else if node.is_replica() && node.replication_offset == 0 {
        "loading"
    } else {
        "online"
    }
}

/// CLUSTER ADDRESSES
///
/// The fields `outer` and `inner` have the TLS ports if this connection uses TLS. `link` is the
/// address that CLUSTER MEET and MIGRATE need.
fn addresses(ctx: &mut NodeCtx, _: Args) -> Result {
    let connection = connection(ctx);
    let is_secure = connection.transport.is_secure;
    let cluster = ctx.node.cluster.view();
    let nodes = cluster.shards().concat();
    let reply = &mut *ctx.reply;
    reply.array(nodes.len());
    for node in nodes {
        let outer_ip = cluster.ip_of(node, &connection);
        let ip = cluster.internal_ip_of(node, &connection);
        reply.map(4);
        text_field(reply, "id", node.id.as_bytes());
        text_field(reply, "outer", format!("{outer_ip}:{}", cluster.port_of(node, is_secure)));
        text_field(reply, "inner", format!("{ip}:{}", cluster.internal_port_of(node, is_secure)));
        text_field(reply, "link", format!("{ip}:{}", node.address.port));
    }
    Ok(())
}

/// CLUSTER LINKS
fn links(ctx: &mut NodeCtx, _: Args) -> Result {
    let cluster = ctx.node.cluster.view();
    let reply = &mut *ctx.reply;
    reply.array(cluster.links().count());
    for (peer, link) in cluster.links() {
        let direction = match link.direction {
            Direction::Dialled => "to",
            Direction::Accepted { .. } => "from",
        };
        reply.map(6);
        text_field(reply, "direction", direction);
        text_field(reply, "node", peer.as_bytes());
        integer_field(reply, "create-time", link.created_at.0);
        text_field(reply, "events", if link.queued_bytes > 0 { "rw" } else { "r" });
        integer_field(reply, "send-buffer-allocated", link.queued_bytes);
        integer_field(reply, "send-buffer-used", link.queued_bytes);
    }
    Ok(())
}
