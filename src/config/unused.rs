//! The settings of Redis and Valkey that have no effect here.
//!
//! Most are ignored: their values are checked, kept for CONFIG GET and warned about. Ignoring the
//! others would weaken security or durability, so they accept only a value that leaves the feature
//! off.

use super::syntax::{Integer, Memory, Syntax, YesNo};

/// One setting that has no effect.
pub struct Unused {
    /// The main name, then any aliases.
    pub names: &'static [&'static str],
    pub default: &'static str,
    value_type: ValueType,
    pub group: &'static Group,
}

/// Settings that are ignored, or refused, for the same reason.
pub struct Group {
    /// The reason, as the log, error messages and `docs/settings.md` give it.
    pub reason: &'static str,
    /// Whether any value but the default is an error.
    pub is_refused: bool,
    rows: Rows,
}

#[derive(Clone, Copy)]
enum ValueType {
    Flag,
    Number,
    Size,
    Choice(&'static [&'static str]),
    Text,
}

use ValueType::{Choice, Flag, Number, Size, Text};

/// The names, the default and the type of each setting.
type Rows = &'static [(&'static [&'static str], &'static str, ValueType)];

const fn ignored(reason: &'static str, rows: Rows) -> Group {
    Group { reason, is_refused: false, rows }
}

const fn refused(reason: &'static str, rows: Rows) -> Group {
    Group { reason, is_refused: true, rows }
}

const FOR_TESTS: &str = "only Redis's own tests use such settings";

#[rustfmt::skip]
pub static GROUPS: &[Group] = &[
    refused("a node runs no modules", &[(&["loadmodule"], "", Text)]),
    refused("a node becomes a replica by CLUSTER REPLICATE", &[(&["replicaof", "slaveof"], "", Text)]),
    refused("the system chooses the source address of outgoing connections, and sockets are not marked", &[
        (&["bind-source-addr"], "", Text),
        (&["socket-mark-id"], "0", Number),
    ]),
    refused("a client logs in with AUTH, not by its certificate's name", &[
        (&["tls-auth-clients-user"], "off", Text),
    ]),
    refused("certificates are reloaded only by CONFIG SET", &[(&["tls-auto-reload-interval"], "0", Number)]),
    refused("a node has no RDMA", &[(&["rdma-port"], "0", Number)]),

    ignored("cluster-databases sets the number of databases", &[(&["databases"], "16", Number)]),
    ignored("a node has neither Multipath TCP nor RDMA", &[
        (&["mptcp"], "no", Flag),
        (&["repl-mptcp"], "no", Flag),
        (&["rdma-bind"], "", Text),
        (&["rdma-rx-size"], "1048576", Size),
        (&["rdma-completion-vector"], "-1", Number),
    ]),
    ignored("the setting 'workers' gives the number of threads", &[
        (&["io-threads"], "1", Number),
        (&["io-threads-do-reads"], "no", Flag),
        (&["events-per-io-thread"], "2", Number),
        (&["prefetch-batch-max-size"], "16", Number),
        (&["lookahead"], "16", Number),
        (&["io-threads-always-active"], "no", Flag),
        (&["min-io-threads-avoid-copy-reply"], "7", Number),
        (&["min-string-size-avoid-copy-reply"], "16384", Size),
        (&["min-string-size-avoid-copy-reply-threaded"], "65536", Size),
    ]),
    ignored("the service manager sets the process's CPUs and OOM score", &[
        (&["server_cpulist", "server-cpulist"], "", Text),
        (&["bio_cpulist", "bio-cpulist"], "", Text),
        (&["aof_rewrite_cpulist", "aof-rewrite-cpulist"], "", Text),
        (&["bgsave_cpulist", "bgsave-cpulist"], "", Text),
        (&["oom-score-adj"], "no", Choice(&["no", "yes", "relative", "absolute"])),
        (&["oom-score-adj-values"], "0 200 800", Text),
    ]),
    ignored("background work sets its own pace", &[
        (&["hz"], "10", Number),
        (&["dynamic-hz"], "yes", Flag),
        (&["active-expire-effort"], "1", Number),
        (&["activerehashing"], "yes", Flag),
        (&["active-defrag-cycle-us"], "500", Number),
        (&["max-new-connections-per-cycle"], "10", Number),
        (&["max-new-tls-connections-per-cycle"], "1", Number),
    ]),
    ignored("large values are always freed in the background", &[
        (&["lazyfree-lazy-eviction"], "no", Flag),
        (&["lazyfree-lazy-expire"], "no", Flag),
        (&["lazyfree-lazy-server-del"], "no", Flag),
        (&["lazyfree-lazy-user-del"], "no", Flag),
        (&["lazyfree-lazy-user-flush"], "no", Flag),
        (&["replica-lazy-flush", "slave-lazy-flush"], "no", Flag),
    ]),
    ignored("the allocator is mimalloc", &[
        (&["jemalloc-bg-thread"], "yes", Flag),
    ]),
    ignored("a node never forks, so huge pages do not slow down its saves; see the setting 'huge-pages'", &[
        (&["disable-thp"], "yes", Flag),
    ]),
    ignored("a node shows no logo and keeps its process title", &[
        (&["always-show-logo"], "no", Flag),
        (&["set-proc-title"], "yes", Flag),
        (&["proc-title-template"], "{title} {listen-addr} {server-mode}", Text),
    ]),
    ignored("a node runs none of Redis's checks at start or after a crash", &[
        (&["crash-log-enabled"], "yes", Flag),
        (&["crash-memcheck-enabled"], "yes", Flag),
        (&["ignore-warnings"], "", Text),
    ]),
    ignored("the log has one format for times", &[(&["log-timestamp-format"], "legacy", Text)]),
    ignored("a node logs to standard output or to logfile, never to syslog", &[
        (&["syslog-enabled"], "no", Flag),
        (&["syslog-ident"], "redis", Text),
        (&["syslog-facility"], "local0", Text),
    ]),
    ignored("files are always flushed as they are written", &[
        (&["aof-rewrite-incremental-fsync"], "yes", Flag),
        (&["rdb-save-incremental-fsync"], "yes", Flag),
    ]),
    ignored("each replica gets its own full sync, and receives it into a file", &[
        (&["repl-diskless-load"], "disabled",
            Choice(&["disabled", "on-empty-db", "swapdb", "flush-before-load", "flushdb"])),
        (&["repl-diskless-sync-max-replicas"], "0", Number),
        (&["dual-channel-replication-enabled"], "no", Flag),
        (&["repl-rdb-channel"], "yes", Flag),
        (&["replica-full-sync-buffer-limit"], "0", Size),
    ]),
    ignored("writes are sent to replicas without delay, and the backlog never expires", &[
        (&["repl-disable-tcp-nodelay"], "no", Flag),
        (&["repl-backlog-ttl"], "3600", Number),
    ]),
    ignored("a replica never skips a write that it cannot apply or store", &[
        (&["propagation-error-behavior"], "ignore", Choice(&["ignore", "panic", "panic-on-replicas"])),
        (&["replica-ignore-disk-write-errors"], "no", Flag),
    ]),
    ignored("such settings are for Sentinel, which a cluster does not use", &[
        (&["replica-priority", "slave-priority"], "100", Number),
        (&["replica-announced"], "yes", Flag),
        (&["replica-announce-ip", "slave-announce-ip"], "", Text),
        (&["replica-announce-port", "slave-announce-port"], "0", Number),
    ]),
    ignored("the cluster bus and slot moves have fixed limits", &[
        (&["cluster-link-sendbuf-limit"], "0", Size),
        (&["cluster-blacklist-ttl"], "60", Number),
        (&["cluster-manual-failover-timeout"], "5000", Number),
        (&["cluster-config-save-behavior"], "sync", Text),
        (&["cluster-message-gossip-perc"], "10", Number),
        (&["cluster-slot-migration-handoff-max-lag-bytes"], "1048576", Size),
        (&["cluster-slot-migration-write-pause-timeout"], "10000", Number),
        (&["cluster-slot-migration-sync-buffer-drain-timeout"], "60000", Number),
        (&["cluster-slot-migration-max-archived-tasks"], "32", Number),
        (&["cluster-slot-migration-log-max-len"], "1000", Number),
        (&["slot-migration-max-failover-repl-bytes"], "0", Text),
    ]),
    ignored("a node does not start from an append-only file whose end is damaged, and not just cut off", &[
        (&["aof-load-corrupt-tail-max-size"], "0", Size),
    ]),
    ignored("scripts never have newproxy, and the effect of setfenv ends with the run", &[
        (&["lua-enable-insecure-api", "lua-enable-deprecated-api"], "no", Flag),
    ]),
    ignored("a node holds no arrays", &[
        (&["array-slice-size"], "4096", Number),
        (&["array-sparse-kmax"], "10", Number),
        (&["array-sparse-kmin"], "5", Number),
    ]),
    ignored("lists are not compressed", &[(&["list-compress-depth"], "0", Number)]),
    ignored("every payload and file is checked in full", &[
        (&["sanitize-dump-payload"], "no", Choice(&["no", "yes", "clients"])),
        (&["rdb-version-check"], "strict", Choice(&["strict", "relaxed"])),
    ]),
    ignored("strings are compared by their bytes, whatever the locale", &[(&["locale-collate"], "", Text)]),
    ignored("Redis 7.2 ignores such obsolete settings too", &[
        (&["list-max-ziplist-entries"], "512", Number),
        (&["list-max-ziplist-value"], "64", Number),
        (&["lua-replicate-commands"], "yes", Flag),
    ]),
    ignored("a node always reports version 7.4", &[(&["hello-version"], "7.4.0", Text)]),
    ignored("a node has no such feature", &[
        (&["enable-module-command"], "no", Choice(&["no", "yes", "local"])),
        (&["availability-zone"], "", Text),
        (&["extended-redis-compatibility"], "no", Flag),
        (&["hash-seed"], "", Text),
        (&["key-memory-histograms"], "no", Flag),
        (&["cluster-compatibility-sample-ratio"], "0", Number),
        (&["vset-force-single-threaded-execution"], "no", Flag),
    ]),
    ignored(FOR_TESTS, &[
        (&["rdb-key-save-delay"], "0", Number),
        (&["key-load-delay"], "0", Number),
        (&["loading-process-events-interval-bytes"], "2097152", Size),
        (&["watchdog-period"], "0", Number),
        (&["use-exit-on-panic"], "no", Flag),
        (&["aof-disable-auto-gc"], "no", Flag),
        (&["cluster-ping-interval"], "0", Number),
        (&["lazyexpire-nested-arbitrary-keys"], "yes", Flag),
        (&["enable-debug-assert"], "no", Flag),
        (&["debug-context"], "", Text),
    ]),
];

pub fn all() -> impl Iterator<Item = Unused> {
    GROUPS.iter().flat_map(Group::settings)
}

pub fn find(name: &[u8]) -> Option<Unused> {
    all().find(|it| it.names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes())))
}

impl Group {
    pub fn settings(&'static self) -> impl Iterator<Item = Unused> {
        self.rows.iter().map(move |&(names, default, value_type)| Unused {
            names,
            default,
            value_type,
            group: self,
        })
    }
}

impl Unused {
    /// Checks `text`, and returns the value as CONFIG GET gives it. An error never repeats the
    /// text, which may be a secret.
    pub fn check(&self, text: &str) -> Result<String, String> {
        let value = match self.value_type {
            Flag => YesNo.show(&YesNo.parse(text)?),
            Number => Syntax::<i64>::parse(&Integer(-1..=i64::MAX), text)?.to_string(),
            Size => Memory(0..=i64::MAX).parse(text)?.to_string(),
            Choice(names) => {
                let found = names.iter().find(|name| name.eq_ignore_ascii_case(text));
                let refusal =
                    format!("argument(s) must be one of the following: {}", names.join(", "));
                found.ok_or(refusal)?.to_string()
            }
            Text => text.to_owned(),
        };
        if !self.group.is_refused {
            return Ok(value);
        }
        let is_off = value.eq_ignore_ascii_case(self.default)
            || (self.names[0] == "replicaof" && value.eq_ignore_ascii_case("no one"));
        if !is_off {
            return Err(format!("not supported, and not safe to ignore: {}", self.group.reason));
        }
        Ok(self.default.into())
    }

    /// Returns whether CONFIG GET finds the setting only by its full name, as in Redis.
    pub fn is_hidden(&self) -> bool {
        self.group.reason == FOR_TESTS || self.names == ["loadmodule"]
    }

    /// Returns the warning for the log, if the setting is one of those that are ignored.
    pub fn warning(&self) -> Option<String> {
        if self.group.is_refused {
            return None;
        }
        Some(format!("The setting '{}' has no effect: {}", self.names[0], self.group.reason))
    }
}
