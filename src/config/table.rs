//! Every setting, declared once.
//!
//! An entry is its help text, its names (the first is the main one), its field, when it may change,
//! its default as a user would write it, and the [`Syntax`] that parses and shows it.
//!
//! The help text is also a row of `docs/settings.md`, and a test compares the two. Users read a row
//! by itself, so it must not refer to the one above.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::addresses::{Addresses, AnnouncedHost, BindAddress};
use super::client_memory::{ClientMemory, SizeOrPercent};
use super::eviction::Policy;
use super::memory_limit::{MemoryLimit, SizePercentOrAuto};
use super::monitoring::{LogFormat, Percentiles, SlotStats};
use super::output_limits::{LimitsByClass, OutputLimits};
use super::rebalance::{Automation, Goal};
use super::save_rules::{SaveRule, SaveRules};
use super::script_memory::{ScriptMemory, SizeOrAuto};
use super::secret::{Credential, Secret};
use super::seeds::{Seed, Seeds};
use super::shutdown::{OnSignal, ShutdownOptions};
use super::syntax::*;
use super::tls::ClientCertificates;
use crate::slot::Database;

settings! {
    /// The port for clients without TLS. 0 means none.
    "port" => port: u16, AtStart, "6379", PORT;
    /// The IP addresses or host names to listen on. `*` is every IPv4 address and `::*` every IPv6
    /// address. An address with `-` in front is skipped if the machine lacks it.
    "bind" => bind: Vec<BindAddress>, AtStart, "* -::*", Addresses;
    /// The path of a Unix socket on which clients are served too, relative to `dir`. Empty means
    /// none.
    "unixsocket" => unixsocket: Option<PathBuf>, AtStart, "", Optional("", FilePath);
    /// The permissions of the Unix socket, in octal. With 0, only the node's user can connect.
    "unixsocketperm" => unixsocketperm: u32, AtStart, "0", FileMode;
    /// The name or number of the group that owns the Unix socket. Empty means the node's own.
    "unixsocketgroup" => unixsocketgroup: Option<String>, AtStart, "", Optional("", Verbatim);
    /// While the default user needs no password, accept clients only from loopback, and likewise
    /// unknown nodes on the bus.
    "protected-mode" => protected_mode: bool, Live, "yes", YesNo;
    /// The default user's password. Empty means no password.
    "requirepass" => requirepass: Option<Secret>, Live, "", Optional("", Credential);
    /// The file that declares the ACL users, relative to `dir`. It takes the place of `user` lines.
    "aclfile" => aclfile: Option<PathBuf>, AtStart, "", Optional("", FilePath);
    /// The channels that a new user starts with: `allchannels` or `resetchannels`.
    "acl-pubsub-default" => acl_pubsub_default: bool, Live, "resetchannels",
        OneOf(&[("allchannels", true), ("resetchannels", false)]);
    /// The most entries in ACL LOG.
    "acllog-max-len" => acllog_max_len: usize, Live, "128", COUNT;
    /// The folder for the node's files. It must exist.
    "dir" => dir: PathBuf, Protected, ".", FilePath;
    /// The file to append the log to, relative to `dir`. Empty means standard output.
    "logfile" => logfile: Option<PathBuf>, AtStart, "", Optional("", FilePath);
    /// How much to log: `debug`, `verbose`, `notice`, `warning` or `nothing`.
    "loglevel" => loglevel: LogLevel, Live, "notice", OneOf(LogLevel::NAMES);
    /// The format of the log's lines: `legacy` (also called `text`), `logfmt` or `json`.
    "log-format" => log_format: LogFormat, Live, "legacy", OneOf(LogFormat::NAMES);
    /// Leave keys, values and the arguments of commands out of the log.
    "hide-user-data-from-log" => hide_user_data_from_log: bool, Live, "yes", YesNo;
    /// The HTTP port for `/metrics`, `/healthz` and `/readyz`, which has no login. 0 means none.
    "metrics-port" => metrics_port: Option<u16>, AtStart, "0", Optional("0", PORT);
    /// The addresses on which `metrics-port` listens, written as for `bind`.
    "metrics-bind" => metrics_bind: Vec<BindAddress>, AtStart, "127.0.0.1 -::1", Addresses;
    /// Keep a histogram of each command's latency.
    "latency-tracking" => latency_tracking: bool, Live, "yes", YesNo;
    /// The percentiles in INFO latencystats, 100 at most.
    "latency-tracking-info-percentiles" => latency_percentiles: Vec<f64>, Live, "50 99 99.9",
        Percentiles;
    /// Milliseconds that an event must take for LATENCY to record it. 0 means that none is
    /// recorded.
    "latency-monitor-threshold" => latency_monitor_threshold: Duration, Live, "0", Milliseconds;
    /// Go into the background once clients are accepted, unless systemd supervises the node.
    "daemonize" => daemonize: bool, AtStart, "no", YesNo;
    /// Tell systemd when the node is ready: `no`, `systemd`, or `auto` if `NOTIFY_SOCKET` is set.
    "supervised" => supervised: Supervisor, AtStart, "no", OneOf(Supervisor::NAMES);
    /// The file that holds the process id while the node runs, relative to `dir`. Empty means none.
    "pidfile" => pidfile: Option<PathBuf>, AtStart, "", Optional("", FilePath);
    /// The number of threads that serve clients. 0 means one per core.
    "workers" => workers: usize, AtStart, "0", Integer(0..=1024);
    /// Who may run DEBUG: `no`, `yes`, or `local` for clients on loopback.
    "enable-debug-command" => enable_debug_command: Permission, AtStart, "no",
        OneOf(Permission::NAMES);
    /// Who may change `dir` and `dbfilename` by CONFIG SET: `no`, `yes` or `local`.
    "enable-protected-configs" => enable_protected_configs: Permission, AtStart, "no",
        OneOf(Permission::NAMES);

    /// The most client connections at once. The number is lowered at start to fit the limit on open
    /// files.
    "maxclients" => maxclients: usize, Live, "10000", Integer(1..=u32::MAX as i64);
    /// Seconds after which an idle client is disconnected. 0 means never.
    "timeout" => timeout: Duration, Live, "0", Seconds(0);
    /// Seconds of silence after which TCP sends keepalive probes to a client. A change applies to
    /// new connections. 0 means never.
    "tcp-keepalive" => tcp_keepalive: Duration, Live, "300", Seconds(0);
    /// How many connections may wait to be accepted. The kernel caps it at `somaxconn`.
    "tcp-backlog" => tcp_backlog: i32, AtStart, "4096", Integer(0..=i32::MAX as i64);
    /// The most memory for all clients' buffers, as a size or a percentage of `maxmemory`. Above
    /// this limit, the clients with the largest buffers are disconnected. 0 means no limit.
    "maxmemory-clients" => maxmemory_clients: ClientMemory, Live, "0", SizeOrPercent;
    /// The most memory for replies that clients have yet to read, as a size or a percentage of
    /// `maxmemory`. Above this limit, clients that have stopped reading are disconnected. 0 means no
    /// limit.
    "maxmemory-replies" => maxmemory_replies: ClientMemory, Live, "25%", SizeOrPercent;
    /// The longest argument or string value. At least 1mb. No string grows past 4gb.
    "proto-max-bulk-len" => proto_max_bulk_len: usize, Live, "512mb", Memory(MB..=i64::MAX);
    /// The most input that one client may have waiting, from 1mb to 3gb. A client that exceeds this
    /// limit is disconnected.
    "client-query-buffer-limit" => client_query_buffer_limit: usize, Live, "1gb",
        Memory(MB..=3 * GB);
    /// For each class of client: a hard limit, a soft limit and a number of seconds. A client is
    /// disconnected when its unsent output passes the hard limit, or stays above the soft limit for
    /// that long. 0 means no limit. Monitors count as `pubsub`.
    "client-output-buffer-limit" => output_limits: OutputLimits, Live,
        "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", LimitsByClass;
    /// Which keyspace notifications are published, in Redis's letters. Empty means none.
    "notify-keyspace-events" => notify_keyspace_events: String, Live, "", EventLetters;
    /// Microseconds that a command must take to enter the slow log. -1 means never.
    "slowlog-log-slower-than" | "commandlog-execution-slower-than" => slowlog_log_slower_than: i64, Live, "10000",
        Integer(-1..=i64::MAX);
    /// The most entries in the slow log.
    "slowlog-max-len" | "commandlog-slow-execution-max-len" => slowlog_max_len: usize, Live, "128", COUNT;
    /// The most arguments that an entry keeps, in the slow log and the other command logs.
    "slowlog-entry-max-argc" => slowlog_entry_max_argc: usize, Live, "32", Integer(2..=i32::MAX as i64);
    /// The most bytes that an entry keeps of each argument, in the slow log and the other command
    /// logs.
    "slowlog-entry-max-string-len" => slowlog_entry_max_string_len: usize, Live, "128",
        Memory(1..=i64::MAX);
    /// Bytes from which a request enters COMMANDLOG's `large-request`. -1 means never.
    "commandlog-request-larger-than" => commandlog_request_larger_than: i64, Live, "1048576", Integer(-1..=i64::MAX);
    /// The most entries in `large-request`.
    "commandlog-large-request-max-len" => commandlog_large_request_max_len: usize, Live, "128", COUNT;
    /// Bytes from which a reply enters COMMANDLOG's `large-reply`. -1 means never.
    "commandlog-reply-larger-than" => commandlog_reply_larger_than: i64, Live, "1048576", Integer(-1..=i64::MAX);
    /// The most entries in `large-reply`.
    "commandlog-large-reply-max-len" => commandlog_large_reply_max_len: usize, Live, "128", COUNT;
    /// Milliseconds after which the commands that wait for a script get BUSY. 0 means never.
    "busy-reply-threshold" | "lua-time-limit" => busy_reply_threshold: Duration, Live, "5000", Milliseconds;
    /// The most memory that running scripts may take together, with their replies. `auto` is a
    /// quarter of `maxmemory`, from 64 MB to 2 GB. 0 means no limit.
    "script-max-memory" => script_max_memory: ScriptMemory, Live, "auto", SizeOrAuto;

    /// The port for clients with TLS. 0 means none.
    "tls-port" => tls_port: u16, AtStart, "0", PORT;
    /// Use TLS on the bus, and on every other connection to another node except for replication.
    "tls-cluster" => tls_cluster: bool, AtStart, "no", YesNo;
    /// Use TLS when this node, as a replica, connects to its primary.
    "tls-replication" => tls_replication: bool, Live, "no", YesNo;
    /// The node's certificate, followed by any intermediate ones, in PEM form.
    "tls-cert-file" => tls_cert_file: Option<PathBuf>, Live, "", Optional("", FilePath);
    /// The private key for `tls-cert-file`.
    "tls-key-file" => tls_key_file: Option<PathBuf>, Live, "", Optional("", FilePath);
    /// The passphrase, if `tls-key-file` is encrypted.
    "tls-key-file-pass" => tls_key_file_pass: Option<Secret>, Live, "", Optional("", Credential);
    /// The certificate that this node presents when it connects to another node. Empty means
    /// `tls-cert-file`.
    "tls-client-cert-file" => tls_client_cert_file: Option<PathBuf>, Live, "", Optional("", FilePath);
    /// The private key for `tls-client-cert-file`.
    "tls-client-key-file" => tls_client_key_file: Option<PathBuf>, Live, "", Optional("", FilePath);
    /// The passphrase, if `tls-client-key-file` is encrypted.
    "tls-client-key-file-pass" => tls_client_key_file_pass: Option<Secret>, Live, "",
        Optional("", Credential);
    /// The parameters for the DHE suites of TLS 1.2. Empty means OpenSSL's own.
    "tls-dh-params-file" => tls_dh_params_file: Option<PathBuf>, Live, "", Optional("", FilePath);
    /// The CA certificates against which the certificates of clients and other nodes are verified.
    "tls-ca-cert-file" => tls_ca_cert_file: Option<PathBuf>, Live, "", Optional("", FilePath);
    /// A folder of CA certificates, prepared with `openssl rehash`. They are used like those in
    /// `tls-ca-cert-file`.
    "tls-ca-cert-dir" => tls_ca_cert_dir: Option<PathBuf>, Live, "", Optional("", FilePath);
    /// Whether clients must present a certificate: `yes`, `no`, or `optional` to verify one only if
    /// it is presented.
    "tls-auth-clients" => tls_auth_clients: ClientCertificates, Live, "yes",
        OneOf(ClientCertificates::NAMES);
    /// The TLS versions to allow: `TLSv1.2`, `TLSv1.3` or both. Empty means both.
    "tls-protocols" => tls_protocols: String, Live, "", Verbatim;
    /// The cipher suites for TLS 1.2, in OpenSSL's notation. Empty means OpenSSL's default.
    "tls-ciphers" => tls_ciphers: String, Live, "", Verbatim;
    /// The cipher suites for TLS 1.3, separated by colons. Empty means OpenSSL's default.
    "tls-ciphersuites" => tls_ciphersuites: String, Live, "", Verbatim;
    /// Choose the cipher suite by this node's order of preference, and not by the client's.
    "tls-prefer-server-ciphers" => tls_prefer_server_ciphers: bool, Live, "no", YesNo;
    /// Let clients resume TLS sessions.
    "tls-session-caching" => tls_session_caching: bool, Live, "yes", YesNo;
    /// How many TLS sessions are cached for clients that do not use session tickets. 0, or more
    /// than 100000, means 100000.
    "tls-session-cache-size" => tls_session_cache_size: usize, Live, "20480",
        Integer(0..=i32::MAX as i64);
    /// Seconds for which a TLS session can be resumed.
    "tls-session-cache-timeout" => tls_session_cache_timeout: Duration, Live, "300", Seconds(0);

    /// Only `yes`: a node always runs in cluster mode.
    "cluster-enabled" => cluster_enabled: (), AtStart, "yes",
        Only { syntax: YesNo, value: true, reason: "cluster mode is the only mode" };
    /// The file in which the node keeps its identity and its view of the cluster, relative to `dir`.
    "cluster-config-file" => cluster_config_file: PathBuf, AtStart, "nodes.conf", FilePath;
    /// The port for the cluster bus. 0 means `port` + 10000, or `tls-port` + 10000 with
    /// `tls-cluster yes`.
    "cluster-port" => cluster_port: u16, AtStart, "0", PORT;
    /// Milliseconds that a node may stay silent before it is suspected to have failed.
    "cluster-node-timeout" => cluster_node_timeout: Duration, Live, "15000", Milliseconds;
    /// Refuse commands on all keys while any slot has no working owner.
    "cluster-require-full-coverage" => cluster_require_full_coverage: bool, Live, "yes", YesNo;
    /// Serve reads of this node's slots while the cluster is down.
    "cluster-allow-reads-when-down" => cluster_allow_reads_when_down: bool, Live, "no", YesNo;
    /// Serve the shard channels of this node's slots while the cluster is down.
    "cluster-allow-pubsubshard-when-down" => cluster_allow_pubsubshard_when_down: bool, Live, "yes",
        YesNo;
    /// A replica is not promoted automatically if its link to the primary was down for more than
    /// this many node timeouts, plus 10 s, before the failure. 0 means no limit.
    "cluster-replica-validity-factor" | "cluster-slave-validity-factor" =>
        cluster_replica_validity_factor: u32, Live, "10", Integer(0..=i32::MAX as i64);
    /// Never promote this replica automatically.
    "cluster-replica-no-failover" | "cluster-slave-no-failover" =>
        cluster_replica_no_failover: bool, Live, "no", YesNo;
    /// Let this node change shards by itself. A spare replica moves to a primary that has no
    /// replica, and a node whose shard loses its last slot becomes a replica of that slot's new
    /// owner.
    "cluster-allow-replica-migration" => cluster_allow_replica_migration: bool, Live, "yes", YesNo;
    /// How many working replicas a primary must keep for one of its replicas to move to a primary
    /// that has none.
    "cluster-migration-barrier" => cluster_migration_barrier: usize, Live, "1",
        Integer(0..=i32::MAX as i64);
    /// The number of databases that SELECT can choose from. Those without keys cost nothing.
    "cluster-databases" => cluster_databases: usize, AtStart, "16",
        Integer(1..=Database::MAX_COUNT as i64);
    /// The most bytes per second that each whole-slot move sends. 0 means no limit.
    "slot-migration-max-bandwidth" => slot_migration_max_bandwidth: usize, Live, "0", SIZE;
    /// The IP address, or the host name of up to 45 characters, that clients and other nodes are
    /// told to use. Empty means the address that other nodes see.
    "cluster-announce-ip" => cluster_announce_ip: Option<String>, Live, "",
        Optional("", AnnouncedHost);
    /// The client port that clients and other nodes are told to use. 0 means `port`.
    "cluster-announce-port" => cluster_announce_port: Option<u16>, Live, "0", Optional("0", PORT);
    /// The TLS port that clients and other nodes are told to use. 0 means `tls-port`.
    "cluster-announce-tls-port" => cluster_announce_tls_port: Option<u16>, Live, "0",
        Optional("0", PORT);
    /// The address that clients are told to use if they connect over IPv4. Other nodes do not use
    /// it.
    "cluster-announce-client-ipv4" => cluster_announce_client_ipv4: Option<IpAddr>, Live, "",
        Optional("", IpFamily::V4);
    /// The address that clients are told to use if they connect over IPv6. Other nodes do not use
    /// it.
    "cluster-announce-client-ipv6" => cluster_announce_client_ipv6: Option<IpAddr>, Live, "",
        Optional("", IpFamily::V6);
    /// The port that clients without TLS are told to use. 0 means the client port that other nodes
    /// are told.
    "cluster-announce-client-port" => cluster_announce_client_port: Option<u16>, Live, "0",
        Optional("0", PORT);
    /// The port that clients with TLS are told to use. 0 means the TLS port that other nodes are
    /// told.
    "cluster-announce-client-tls-port" => cluster_announce_client_tls_port: Option<u16>, Live, "0",
        Optional("0", PORT);
    /// The bus port that other nodes are told to use. 0 means the port on which the bus listens.
    "cluster-announce-bus-port" => cluster_announce_bus_port: Option<u16>, Live, "0",
        Optional("0", PORT);
    /// The hostname that clients are told.
    "cluster-announce-hostname" => cluster_announce_hostname: Option<String>, Live, "",
        Optional("", Hostname);
    /// Where to look for members whose addresses have changed: `host:port` or `host:port@bus-port`,
    /// separated by spaces. A seed never adds a node to the cluster.
    "cluster-seeds" => cluster_seeds: Vec<Seed>, Live, "", Seeds;
    /// A name for this node in other nodes' logs.
    "cluster-announce-human-nodename" => cluster_announce_human_nodename: Option<String>, Live, "",
        Optional("", NodeName);
    /// How redirections and CLUSTER SLOTS name a node: `ip`, `hostname`, or `unknown-endpoint` for
    /// the host that the client is already using.
    "cluster-preferred-endpoint-type" => cluster_preferred_endpoint_type: EndpointType, Live, "ip",
        OneOf(EndpointType::NAMES);

    /// The user name with which this node logs in to other nodes. Empty means `default`.
    "masteruser" | "primaryuser" => masteruser: Option<Secret>, Live, "", Optional("", Credential);
    /// The password with which this node logs in to other nodes, for replication, slot moves,
    /// copies of hot keys and automatic rebalancing. Nodes also authenticate each other with it on
    /// the bus, where `requirepass` is used if `masterauth` is empty.
    "masterauth" | "primaryauth" => masterauth: Option<Secret>, Live, "", Optional("", Credential);
    /// The size of the replication backlog, which keeps the latest writes so that a replica can
    /// reconnect without a full sync.
    "repl-backlog-size" => repl_backlog_size: usize, Live, "1mb", Memory(1..=i64::MAX);
    /// Send a replica its snapshot as the snapshot is encoded. With `no`, the snapshot goes through
    /// a temporary file.
    "repl-diskless-sync" => repl_diskless_sync: bool, Live, "yes", YesNo;
    /// Seconds to wait before a diskless full sync starts. Each replica gets its own snapshot, so
    /// waiting saves nothing.
    "repl-diskless-sync-delay" => repl_diskless_sync_delay: Duration, Live, "0", Seconds(0);
    /// Remove the snapshot of a full sync once it is loaded, on a node with neither `save` rules nor
    /// `appendonly`.
    "rdb-del-sync-files" => rdb_del_sync_files: bool, Live, "no", YesNo;
    /// Seconds of silence after which either side ends a replication link.
    "repl-timeout" => repl_timeout: Duration, Live, "60", Seconds(1);
    /// Seconds between a primary's pings to its replicas.
    "repl-ping-replica-period" | "repl-ping-slave-period" => repl_ping_replica_period: Duration, Live, "10", Seconds(1);
    /// Let a replica answer while it has no link to its primary.
    "replica-serve-stale-data" | "slave-serve-stale-data" => replica_serve_stale_data: bool, Live, "yes", YesNo;
    /// Only `yes`: a replica takes no writes from clients.
    "replica-read-only" | "slave-read-only" => replica_read_only: (), Live, "yes",
        Only { syntax: YesNo, value: true, reason: "a replica takes no writes from clients" };
    /// Refuse writes while fewer than this many replicas have responded within
    /// `min-replicas-max-lag`.
    "min-replicas-to-write" | "min-slaves-to-write" => min_replicas_to_write: usize, Live, "0",
        Integer(0..=i32::MAX as i64);
    /// Seconds of silence after which a replica no longer counts towards `min-replicas-to-write`. 0
    /// turns `min-replicas-to-write` off.
    "min-replicas-max-lag" | "min-slaves-max-lag" => min_replicas_max_lag: Duration, Live, "10", Seconds(0);
    /// Seconds that a stopping primary waits for its replicas to catch up.
    "shutdown-timeout" => shutdown_timeout: Duration, Live, "10", Seconds(0);
    /// The SHUTDOWN options that apply on SIGTERM: `default`, or any of `save`, `nosave`, `now`,
    /// `force`, `safe` and `failover`. Unless they include `now`, `failover` is implied.
    "shutdown-on-sigterm" => shutdown_on_sigterm: ShutdownOptions, Live, "default", OnSignal;
    /// The SHUTDOWN options that apply on SIGINT.
    "shutdown-on-sigint" => shutdown_on_sigint: ShutdownOptions, Live, "default", OnSignal;

    /// The most keys that the node tracks for client-side caching. Above this limit, some keys are
    /// invalidated. 0 means no limit.
    "tracking-table-max-keys" => tracking_table_max_keys: usize, Live, "1000000", Integer(0..=i64::MAX);

    /// Keep track of hot keys, big keys and each slot's traffic.
    "skew-tracking" => skew_tracking: bool, Live, "yes", YesNo;
    /// Let CLUSTER SLOT-STATS give memory and traffic as well as keys. Any of `cpu`, `net` and
    /// `mem` means `yes`.
    "cluster-slot-stats-enabled" => cluster_slot_stats_enabled: bool, Live, "yes", SlotStats;
    /// The size from which `evenkeel skew` reports a key as big.
    "skew-big-key-bytes" => skew_big_key_bytes: usize, Live, "5m", Memory(4096..=i64::MAX);
    /// The number of elements from which `evenkeel skew` reports a key as big.
    "skew-big-key-elements" => skew_big_key_elements: usize, Live, "10000", Integer(128..=i64::MAX);
    /// The load from which `evenkeel skew` reports a key as hot, in percent of the mean load per
    /// node.
    "skew-hot-key-percent" => skew_hot_key_percent: u32, Live, "10", PERCENT;
    /// The bytes or load from which `evenkeel skew` reports a hash tag as heavy, in percent of the
    /// mean per node.
    "skew-heavy-tag-percent" => skew_heavy_tag_percent: u32, Live, "10", PERCENT;
    /// How far above its share of memory or load a node must be, in percent, for `evenkeel skew`
    /// and automatic rebalancing to treat it as out of balance.
    "skew-imbalance-percent" => skew_imbalance_percent: u32, Live, "15", PERCENT;
    /// The most memory that this node's copies of hot keys may take. A larger key cannot be copied.
    "skew-copies-max-bytes" => skew_copies_max_bytes: usize, Live, "64mb", SIZE;
    /// Automatic rebalancing: `on`, `off` or `paused`. With `on`, this node may be the coordinator.
    /// `paused` on any primary pauses automatic rebalancing for the whole cluster.
    "rebalance-auto" => rebalance_auto: Automation, Live, "off", OneOf(Automation::NAMES);
    /// What automatic rebalancing evens out: `memory`, `load`, `both` or `slots`.
    "rebalance-by" => rebalance_by: Goal, Live, "both", OneOf(Goal::NAMES);
    /// Seconds for which a node must be out of balance before automatic rebalancing moves slots.
    "rebalance-after" => rebalance_after: Duration, Live, "300", Seconds(1);
    /// The most bytes that automatic rebalancing moves in any hour. Other whole-slot moves count
    /// towards this limit too. 0 means no limit.
    "rebalance-max-bytes-per-hour" => rebalance_max_bytes_per_hour: usize, Live, "10gb", SIZE;
    /// This node's share in a rebalance, in percent of the usual share. With 0, a rebalance moves
    /// all its slots away.
    "rebalance-weight" => rebalance_weight: u32, Live, "100", Integer(0..=1_000_000);

    /// The most fields that a hash keeps in one packed allocation.
    "hash-max-listpack-entries" | "hash-max-ziplist-entries" => hash_max_listpack_entries: usize, Live, "512", COUNT;
    /// The longest field or value that a hash keeps in one packed allocation.
    "hash-max-listpack-value" | "hash-max-ziplist-value" => hash_max_listpack_value: usize, Live, "64", SIZE;
    /// The size of a list's chunks. A positive number counts elements, and -1 to -5 mean 4 KB to 64
    /// KB.
    "list-max-listpack-size" | "list-max-ziplist-size" => list_max_listpack_size: i32, Live, "-2",
        Integer(i32::MIN as i64..=i32::MAX as i64);
    /// The most members that a set of integers keeps in one sorted array.
    "set-max-intset-entries" => set_max_intset_entries: usize, Live, "512", COUNT;
    /// The most members that a set keeps in one packed allocation, unless they are all integers.
    "set-max-listpack-entries" => set_max_listpack_entries: usize, Live, "128", COUNT;
    /// The longest member that a set keeps in one packed allocation.
    "set-max-listpack-value" => set_max_listpack_value: usize, Live, "64", COUNT;
    /// The most entries in one node of a stream. Trimming with `~` removes whole nodes. 0 means no
    /// limit.
    "stream-node-max-entries" => stream_node_max_entries: usize, Live, "100", COUNT;
    /// The size at which one node of a stream is full. 0, or more than 120 KB, means 120 KB.
    "stream-node-max-bytes" => stream_node_max_bytes: usize, Live, "4096", SIZE;
    /// For how many seconds a stream remembers an idempotent XADD, unless XCFGSET says otherwise.
    "stream-idmp-duration" => stream_idmp_duration: u64, Live, "100", Integer(1..=86_400);
    /// How many idempotent XADDs of each producer a stream remembers, unless XCFGSET says otherwise.
    "stream-idmp-maxsize" => stream_idmp_maxsize: usize, Live, "100", Integer(1..=10_000);
    /// The most members that a sorted set keeps in one packed allocation.
    "zset-max-listpack-entries" | "zset-max-ziplist-entries" => zset_max_listpack_entries: usize, Live, "128", COUNT;
    /// The longest member that a sorted set keeps in one packed allocation.
    "zset-max-listpack-value" | "zset-max-ziplist-value" => zset_max_listpack_value: usize, Live, "64", SIZE;
    /// The size past which a sparse HyperLogLog turns dense.
    "hll-sparse-max-bytes" => hll_sparse_max_bytes: usize, Live, "3000", SIZE;

    /// Pairs of seconds and changes. A snapshot is written once both numbers of any pair have been
    /// reached since the last snapshot, and on shutdown. Empty means never.
    "save" => save: Vec<SaveRule>, Live, "3600 1 300 100 60 10000", SaveRules;
    /// The snapshot's file in `dir`.
    "dbfilename" => dbfilename: String, Protected, "dump.rdb", FileName;
    /// Refuse writes while there are `save` rules and the last background save failed.
    "stop-writes-on-bgsave-error" => stop_writes_on_bgsave_error: bool, Live, "yes", YesNo;
    /// End snapshots with a checksum, and check it when loading.
    "rdbchecksum" => rdbchecksum: bool, AtStart, "yes", YesNo;
    /// Compress the strings in snapshots.
    "rdbcompression" => rdbcompression: bool, Live, "yes", YesNo;
    /// Whose format snapshots and DUMP use for deadlines on hash fields: `redis` or `valkey`. Data
    /// without them is written in a format that both read.
    "rdb-format" => rdb_format: Family, Live, "redis", OneOf(Family::NAMES);
    /// Add every write to the append-only file (AOF) before replying, and load the AOF at start.
    /// The default is `no` for a node that starts with `save ""`.
    "appendonly" => appendonly: bool, Live, "yes", YesNo;
    /// When the AOF is flushed to disk: `always` (before each reply), `everysec`, or `no` (when the
    /// system chooses).
    "appendfsync" => appendfsync: Fsync, Live, "everysec", OneOf(Fsync::NAMES);
    /// The folder in `dir` that holds the AOF's parts.
    "appenddirname" => appenddirname: String, AtStart, "appendonlydir", FileName;
    /// The prefix of the names of the AOF's parts.
    "appendfilename" => appendfilename: String, AtStart, "appendonly.aof", FileName;
    /// Start even if the last command or transaction in the AOF is cut off.
    "aof-load-truncated" => aof_load_truncated: bool, Live, "yes", YesNo;
    /// Rewrite the AOF as a snapshot. With `no`, the AOF is rewritten as commands.
    "aof-use-rdb-preamble" => aof_use_rdb_preamble: bool, Live, "yes", YesNo;
    /// Write timestamps into the AOF, for `redis-check-aof --truncate-to-timestamp`.
    "aof-timestamp-enabled" => aof_timestamp_enabled: bool, Live, "no", YesNo;
    /// Act as under `appendfsync no` during a background save or an AOF rewrite.
    "no-appendfsync-on-rewrite" => no_appendfsync_on_rewrite: bool, Live, "no", YesNo;
    /// Rewrite the AOF when it has grown by this percentage since the last rewrite. 0 means never.
    "auto-aof-rewrite-percentage" => auto_aof_rewrite_percentage: u64, Live, "100",
        Integer(0..=i32::MAX as i64);
    /// The size up to which the AOF is not rewritten automatically.
    "auto-aof-rewrite-min-size" => auto_aof_rewrite_min_size: usize, Live, "64mb", SIZE;

    /// The memory above which keys are evicted or writes are refused: a size, or a percentage of
    /// the node's cgroup limit or else of the machine's memory. `auto` is two thirds of that
    /// memory, and evicts nothing. 0 means no limit.
    "maxmemory" => memory_limit: MemoryLimit, Live, "auto", SizePercentOrAuto;
    /// Which keys are evicted: `noeviction`, `volatile-ttl`, or `allkeys-` or `volatile-` and then
    /// `lru`, `lfu`, `lrm` (least recently modified) or `random`.
    "maxmemory-policy" => maxmemory_policy: Policy, Live, "noeviction", OneOf(Policy::NAMES);
    /// How many keys are sampled for each key that is evicted, up to 64.
    "maxmemory-samples" => maxmemory_samples: usize, Live, "5", Integer(1..=64);
    /// How long a request spends evicting keys before it runs anyway: 0.5 ms at 10, and without a
    /// limit at 100.
    "maxmemory-eviction-tenacity" => maxmemory_eviction_tenacity: u8, Live, "10", Integer(0..=100);
    /// How slowly a key's LFU counter rises. The higher the factor, the more accesses each step
    /// takes.
    "lfu-log-factor" => lfu_log_factor: u32, Live, "10", Integer(0..=i32::MAX as i64);
    /// Minutes after which a key's LFU counter falls by one. 0 means never.
    "lfu-decay-time" => lfu_decay_time: u32, Live, "1", Integer(0..=i32::MAX as i64);
    /// On a replica, leave eviction to the primary. With `no`, the replica evicts too, and so lacks
    /// keys that its primary has.
    "replica-ignore-maxmemory" | "slave-ignore-maxmemory" => replica_ignore_maxmemory: bool, Live, "yes", YesNo;
    /// Neither remove expired keys nor evict, and allow `CLIENT IMPORT-SOURCE`. It is for tools that
    /// copy another server's writes. `evenkeel import` needs no setting.
    "import-mode" => import_mode: bool, Live, "no", YesNo;
    /// Once the data reaches 256 MB, collapse the heap's full parts into huge pages, where Linux allows
    /// it.
    "huge-pages" => huge_pages: bool, Live, "yes", YesNo;
    /// Defragment memory: move keys out of sparse pages, so that those pages can be returned to the
    /// system.
    "activedefrag" => activedefrag: bool, Live, "yes", YesNo;
    /// The least fragmentation, in bytes, at which defragmentation starts. Fragmentation is
    /// resident memory beyond `used_memory`.
    "active-defrag-ignore-bytes" => active_defrag_ignore_bytes: usize, Live, "100mb", Memory(1..=i64::MAX);
    /// The least fragmentation, in percent of `used_memory`, at which defragmentation starts.
    "active-defrag-threshold-lower" => active_defrag_threshold_lower: u32, Live, "10", Integer(0..=1000);
    /// The fragmentation, in percent of `used_memory`, at which defragmentation works hardest.
    "active-defrag-threshold-upper" => active_defrag_threshold_upper: u32, Live, "100", Integer(0..=1000);
    /// The percentage of a core that defragmentation takes at `active-defrag-threshold-lower`.
    "active-defrag-cycle-min" => active_defrag_cycle_min: u32, Live, "1", Integer(1..=99);
    /// The percentage of a core that defragmentation takes at `active-defrag-threshold-upper`.
    "active-defrag-cycle-max" => active_defrag_cycle_max: u32, Live, "25", Integer(1..=99);
    /// About how many elements of a large value defragmentation visits each time that it locks the
    /// value's slot.
    "active-defrag-max-scan-fields" => active_defrag_max_scan_fields: usize, Live, "1000", Integer(1..=i64::MAX);
}

const PORT: Integer = Integer(0..=65_535);
const PERCENT: Integer = Integer(1..=1_000_000);
const COUNT: Integer = Integer(0..=i64::MAX);
const SIZE: Memory = Memory(0..=i64::MAX);
const MB: i64 = 1 << 20;
const GB: i64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
    Nothing,
}

impl LogLevel {
    const NAMES: Names<Self> = &[
        ("debug", Self::Debug),
        ("verbose", Self::Verbose),
        ("notice", Self::Notice),
        ("warning", Self::Warning),
        ("nothing", Self::Nothing),
    ];
}

/// When the append-only file is flushed to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fsync {
    Always,
    EverySecond,
    Never,
}

impl Fsync {
    const NAMES: Names<Self> =
        &[("everysec", Self::EverySecond), ("always", Self::Always), ("no", Self::Never)];
}

/// The servers whose RDB formats have parted since version 11.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Redis,
    Valkey,
}

impl Family {
    const NAMES: Names<Self> = &[("redis", Self::Redis), ("valkey", Self::Valkey)];
}

/// Which clients may use a risky command or setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    No,
    Yes,
    Local,
}

impl Permission {
    const NAMES: Names<Self> = &[("no", Self::No), ("yes", Self::Yes), ("local", Self::Local)];

    pub fn allows(self, is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && is_local)
    }
}

/// The service manager that is told when the node is ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supervisor {
    No,
    Systemd,
    Auto,
}

impl Supervisor {
    const NAMES: Names<Self> =
        &[("no", Self::No), ("systemd", Self::Systemd), ("auto", Self::Auto)];
}

/// How redirections and CLUSTER SLOTS name a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndpointType {
    Ip,
    Hostname,
    UnknownEndpoint,
}

impl EndpointType {
    const NAMES: Names<Self> = &[
        ("ip", Self::Ip),
        ("hostname", Self::Hostname),
        ("unknown-endpoint", Self::UnknownEndpoint),
    ];
}
