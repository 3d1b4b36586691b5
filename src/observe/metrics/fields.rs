//! The metrics that are fields of INFO or CLUSTER INFO, and so always agree with those.

use std::collections::HashMap;

use super::page::MetricsPage;

/// Each field's name, with the name and the help text of its metric. The metric is absent while the
/// field is.
#[rustfmt::skip]
const FIELDS: &[(&str, &str, &str)] = &[
    ("uptime_in_seconds", "uptime_seconds", "Time since the node started."),
    ("used_cpu_user", "cpu_user_seconds_total", "Processor time in user mode."),
    ("used_cpu_sys", "cpu_system_seconds_total", "Processor time in the kernel."),

    ("connected_clients", "clients", "Connections, without replicas."),
    ("maxclients", "clients_limit", "The most connections that are accepted."),
    ("blocked_clients", "blocked_clients", "Clients that wait for keys, replicas or a pause."),
    ("tracking_clients", "tracking_clients", "Clients with CLIENT TRACKING on."),
    ("total_connections_received", "connections_total", "Connections accepted."),
    ("rejected_connections", "rejected_connections_total", "Connections refused."),
    ("evicted_clients", "evicted_clients_total", "Clients closed for maxmemory-clients."),
    ("client_output_buffer_limit_disconnections", "output_limit_disconnections_total", "Clients closed for their unread output."),
    ("acl_access_denied_auth", "failed_logins_total", "Logins refused."),
    ("total_net_input_bytes", "input_bytes_total", "Bytes received."),
    ("total_net_output_bytes", "output_bytes_total", "Bytes sent."),
    ("pubsub_channels", "pubsub_channels", "Channels with subscribers."),
    ("pubsubshard_channels", "pubsub_shard_channels", "Shard channels with subscribers."),

    ("used_memory", "memory_used_bytes", "Memory in use."),
    ("used_memory_dataset", "memory_dataset_bytes", "Memory in keys and values."),
    ("used_memory_rss", "memory_resident_bytes", "The process's resident memory."),
    ("maxmemory", "memory_limit_bytes", "The setting maxmemory. 0 means no limit."),
    ("mem_clients_normal", "memory_clients_bytes", "Memory in clients' buffers."),
    ("used_memory_vm_total", "memory_scripts_bytes", "Memory in Lua."),
    ("keyspace_hits", "keyspace_hits_total", "Reads that found their key."),
    ("keyspace_misses", "keyspace_misses_total", "Reads that did not."),
    ("expired_keys", "expired_keys_total", "Keys removed at their deadline."),
    ("expired_subkeys", "expired_subkeys_total", "Hash fields removed at their deadline."),
    ("evicted_keys", "evicted_keys_total", "Keys removed for maxmemory."),

    ("loading", "loading", "Whether data is being loaded."),
    ("rdb_changes_since_last_save", "unsaved_changes", "Writes since the last snapshot."),
    ("rdb_bgsave_in_progress", "save_in_progress", "Whether a background save is running."),
    ("rdb_last_bgsave_status", "save_ok", "Whether the last background save succeeded."),
    ("rdb_last_save_time", "last_save_timestamp_seconds", "When the last snapshot was saved, or the node started."),
    ("rdb_saves", "saves_total", "Saves."),
    ("current_cow_size", "snapshot_retained_bytes", "Memory that only a running snapshot keeps."),
    ("aof_enabled", "aof_enabled", "Whether the append-only file is on."),
    ("aof_last_write_status", "aof_write_ok", "Whether that file can be written."),
    ("aof_rewrite_in_progress", "aof_rewrite_in_progress", "Whether it is being rewritten."),
    ("aof_last_bgrewrite_status", "aof_rewrite_ok", "Whether its last rewrite succeeded."),
    ("aof_current_size", "aof_size_bytes", "Its size."),
    ("aof_buffer_length", "aof_unwritten_bytes", "What waits to be written to it."),
    ("aof_delayed_fsync", "aof_slow_fsyncs_total", "Its fsyncs that took over 2 s."),

    ("master_repl_offset", "replication_offset_bytes", "The node's place in its shard's stream."),
    ("master_link_status", "primary_link_up", "Whether this replica follows its primary."),
    ("master_sync_in_progress", "full_sync_in_progress", "Whether this replica is receiving a snapshot."),
    ("sync_full", "full_syncs_total", "Full syncs given to replicas."),
    ("sync_partial_ok", "partial_syncs_total", "Partial syncs given to replicas."),
    ("total_net_repl_input_bytes", "replication_input_bytes_total", "Bytes received from primaries."),
    ("total_net_repl_output_bytes", "replication_output_bytes_total", "Bytes sent to replicas."),

    ("cluster_state", "cluster_ok", "Whether the cluster is up, as this node sees it."),
    ("cluster_slots_assigned", "cluster_assigned_slots", "Slots with an owner."),
    ("cluster_slots_pfail", "cluster_suspected_slots", "Slots whose owner does not answer this node."),
    ("cluster_slots_fail", "cluster_failed_slots", "Slots whose owner has failed."),
    ("cluster_known_nodes", "cluster_nodes", "Nodes that this one knows, with itself."),
    ("cluster_size", "cluster_shards", "Primaries with slots."),
    ("cluster_current_epoch", "cluster_epoch", "The current epoch."),
    ("cluster_stats_messages_sent", "bus_sent_messages_total", "Messages sent on the bus."),
    ("cluster_stats_messages_received", "bus_received_messages_total", "Messages received on the bus."),
    ("bus_dropped_outgoing_messages", "bus_dropped_outgoing_messages_total", "Published messages not sent on."),
    ("bus_dropped_incoming_messages", "bus_dropped_incoming_messages_total", "Published messages not delivered here."),

    ("rebalance_coordinator", "rebalance_coordinator", "Whether this node coordinates automatic rebalancing."),
    ("copies", "copies", "Copies of other nodes' hot keys."),
    ("copies_bytes", "copies_bytes", "Memory in those copies."),
    ("copy_recalls", "copy_recalls_total", "Copies of this node's keys that were called back."),
];

/// Writes the metrics whose fields are in `text`, which is that of INFO and CLUSTER INFO.
pub fn write_fields(page: &mut MetricsPage, text: &str) {
    let values: HashMap<_, _> = text.lines().filter_map(|line| line.split_once(':')).collect();
    for (field, name, help) in FIELDS {
        match values.get(field) {
            Some(&("ok" | "up")) => page.single(name, help, 1),
            Some(&("err" | "down" | "fail")) => page.single(name, help, 0),
            Some(number) => page.single(name, help, number),
            None => {}
        }
    }
}
