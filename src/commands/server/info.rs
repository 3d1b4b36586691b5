//! INFO. Each subsystem writes its own fields, and this puts them in sections.

use crate::config::Settings;
use crate::dispatch::{Command, NodeCtx};
use crate::node::Node;
use crate::observe;
use crate::resp::{Args, Categories, Flags, Info, Result};

pub fn command() -> Command {
    Command::on_node("info", -1, info)
        .flags(Flags::LOADING | Flags::STALE | Flags::ORDERED)
        .categories(Categories::DANGEROUS)
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .doc("[section...]", "Reports on the node.")
}

/// A function that writes the fields of one section.
type Section = fn(&Node, &mut Info, &Settings);

const SECTIONS: &[(&str, Section)] = &[
    ("Server", |node, info, settings| node.stats.write_server_info(info, settings)),
    ("Clients", clients),
    ("Memory", |node, info, settings| node.eviction.write_memory_info(info, settings)),
    ("Persistence", |node, info, _| node.persistence.write_info(info)),
    ("Stats", stats),
    ("Replication", |node, info, settings| node.replication.write_info(info, settings)),
    ("CPU", |_, info, _| observe::write_cpu_info(info)),
    ("Modules", |_, _, _| {}),
    ("Commandstats", |node, info, _| node.stats.commands.write_info(info)),
    ("Errorstats", |node, info, _| node.stats.commands.write_error_info(info)),
    ("Latencystats", |node, info, settings| node.stats.commands.write_latency_info(info, settings)),
    ("Bus", |node, info, _| node.cluster.write_info(info)),
    ("Rebalance", |node, info, settings| node.balancer.write_info(info, settings)),
    ("Copies", |node, info, _| node.store.write_copies_info(info)),
    ("Cluster", |_, info, _| info.field("cluster_enabled", 1)),
    ("Keyspace", |node, info, _| node.store.write_keyspace_info(info)),
];

/// INFO [section...]
fn info(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.session.update_client_info(&ctx.node.stats, ctx.reply.protocol);
    let is_named = |word: &str| (1..args.len()).any(|position| args.is(position, word));
    let wants_all = is_named("all") || is_named("everything");
    let wants_default = args.len() == 1 || is_named("default");
    let is_wanted = |name: &str| wants_all || is_named(name) || (wants_default && is_default(name));
    ctx.reply.verbatim(write_sections(ctx.node, &ctx.session.settings, is_wanted));
    Ok(())
}

/// Returns what INFO gives without arguments.
pub fn default_info(node: &Node) -> String {
    write_sections(node, &node.settings.get(), is_default)
}

/// Returns whether INFO gives this section without being asked for it.
fn is_default(section: &str) -> bool {
    !matches!(section, "Commandstats" | "Latencystats")
}

fn write_sections(node: &Node, settings: &Settings, is_wanted: impl Fn(&str) -> bool) -> String {
    let mut info = Info::default();
    for (name, write) in SECTIONS {
        if is_wanted(name) {
            info.section(name);
            write(node, &mut info, settings);
        }
    }
    info.into_text()
}

fn clients(node: &Node, info: &mut Info, settings: &Settings) {
    let replicas = node.replication.replicas.borrow().len();
    let bus_links = node.cluster.view().links().count();
    info.field("connected_clients", node.clients.count().saturating_sub(replicas));
    info.field("maxclients", settings.maxclients);
    info.field("cluster_connections", bus_links);
    info.field("tracking_clients", node.store.client_caches.count());
    node.clients.write_blocking_info(info);
    node.store.write_clients_info(info);
}

fn stats(node: &Node, info: &mut Info, _: &Settings) {
    node.stats.write_stats_info(info);
    node.store.write_stats_info(info);
    node.eviction.write_stats_info(info);
    node.scripts.write_stats_info(info);
    node.pubsub.write_stats_info(info);
    node.migration.write_stats_info(info);
    node.users.denials.write_stats_info(info);
}
