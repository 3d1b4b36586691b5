//! ROLE, and INFO's section on replication.

use std::time::Instant;

use super::state::{LinkState, Stage};
use crate::cluster::{Host, Primary};
use crate::command::admin::Report;
use crate::command::context::NodeCtx;
use crate::command::error::Result;
use crate::command::server::Server;
use crate::resp::Args;
use crate::store::{ReplId, Summary};

pub fn role(ctx: &mut NodeCtx, _: Args) -> Result {
    let (server, reply) = (ctx.server, &mut *ctx.reply);
    let position = server.store.feed.end().0;
    let Some(primary) = primary(server) else {
        let replicas = server.replication.replicas.borrow();
        let online = replicas.values().filter(|replica| replica.is_online());
        reply.array(3);
        reply.bulk("master");
        reply.integer(position);
        reply.array(online.clone().count());
        online.for_each(|it| {
            reply.bulks([it.host.clone(), it.port.to_string(), it.applied.to_string()])
        });
        return Ok(());
    };
    let state = server.replication.link.lock().state;
    reply.array(5);
    reply.bulk("slave");
    reply.bulk(host(&primary));
    reply.integer(primary.port);
    reply.bulk(match state {
        LinkState::Down => "connect",
        LinkState::Handshake => "handshake",
        LinkState::Syncing { .. } => "sync",
        LinkState::Up => "connected",
    });
    reply.integer(if state == LinkState::Up { position.into() } else { -1i128 });
    Ok(())
}

pub fn info(report: &mut Report) {
    let (server, settings) = (report.server, report.settings);
    let Summary { end, branch, backlog_start } = server.store.feed.summary();
    match primary(server) {
        Some(primary) => describe_link(report, &primary, end.position.0),
        None => report.field("role", "master"),
    }
    let good_replicas = server.replication.good_replicas(settings);
    let replicas = server.replication.replicas.borrow();
    report.field("connected_slaves", replicas.len());
    good_replicas.inspect(|good| report.field("min_slaves_good_slaves", good));
    for (number, replica) in replicas.values().enumerate() {
        let (state, lag) = match replica.stage {
            Stage::AwaitingSnapshot => ("wait_bgsave", 0),
            Stage::Receiving => ("send_bulk", 0),
            Stage::Online => ("online", replica.last_heard.elapsed().as_secs()),
        };
        let (host, port, offset) = (&replica.host, replica.port, replica.applied);
        let line = format!("ip={host},port={port},state={state},offset={offset},lag={lag}");
        report.field(&format!("slave{number}"), line);
    }
    report.field("master_failover_state", "no-failover");
    report.field("master_replid", end.history);
    report.field("master_replid2", branch.map_or(ReplId::NONE, |it| it.history));
    report.field("master_repl_offset", end.position);
    // Redis numbers the bytes from 1.
    report.field("second_repl_offset", branch.map_or(-1, |it| i128::from(it.position.0) + 1));
    report.field("repl_backlog_active", u8::from(backlog_start.is_some()));
    report.field("repl_backlog_size", settings.repl_backlog_size);
    report.field("repl_backlog_first_byte_offset", backlog_start.map_or(0, |it| it.0 + 1));
    report.field("repl_backlog_histlen", backlog_start.map_or(0, |it| end.position.0 - it.0));
}

fn describe_link(report: &mut Report, primary: &Primary, position: u64) {
    let link = report.server.replication.link.lock().clone();
    let seconds_since = |at: Option<Instant>| at.map_or(-1, |at| at.elapsed().as_secs() as i64);
    let is_up = link.state == LinkState::Up;
    report.field("role", "slave");
    report.field("master_host", host(primary));
    report.field("master_port", primary.port);
    report.field("master_link_status", if is_up { "up" } else { "down" });
    report.field("master_last_io_seconds_ago", seconds_since(link.last_heard.filter(|_| is_up)));
    report.field(
        "master_sync_in_progress",
        u8::from(matches!(link.state, LinkState::Syncing { .. })),
    );
    report.field("slave_read_repl_offset", position);
    report.field("slave_repl_offset", position);
    if let LinkState::Syncing { read_bytes, total_bytes } = link.state {
        report.field("master_sync_total_bytes", total_bytes.map_or(-1, i128::from));
        report.field("master_sync_read_bytes", read_bytes);
        report.field("master_sync_last_io_seconds_ago", seconds_since(link.last_heard));
    }
    if !is_up {
        report.field("master_link_down_since_seconds", seconds_since(link.down_since));
    }
    link.last_error.inspect(|error| report.field("master_link_error", error));
    report.field("slave_read_only", 1);
    report.field("replica_announced", 1);
}

fn primary(server: &Server) -> Option<Primary> {
    server.cluster.duty().borrow().primary.clone()
}

fn host(primary: &Primary) -> &str {
    primary.host.as_ref().map_or("?", Host::as_str)
}
