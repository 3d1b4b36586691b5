//! All of a node's data, in a form that is the same on every server.

use std::collections::BTreeMap;

use crate::support::{Client, Node, Reply, wait_for};

/// A text for each fact about a node's data, by the name of that fact.
#[derive(Clone, PartialEq)]
pub struct Contents(BTreeMap<String, String>);

impl Contents {
    /// Returns what a primary and then each of its replicas hold at one instant. Nothing but expiry
    /// may be writing meanwhile.
    pub fn of_shard(primary: &Node, replicas: &[&Node]) -> Vec<Contents> {
        wait_for("no key expires for a moment", || {
            let mut writer = primary.client();
            writer.check("SET mark 1", "+OK");
            let before = Contents::of(primary);
            // WAIT is only for the connection's own writes.
            writer.check("SET mark 1", "+OK");
            writer
                .check(&format!("WAIT {} 30000", replicas.len()), &format!(":{}", replicas.len()));
            let mut all: Vec<_> = replicas.iter().map(|replica| Contents::of(replica)).collect();
            all.insert(0, Contents::of(primary));
            (all[0] == before).then_some(all)
        })
    }

    pub fn of(node: &Node) -> Contents {
        let mut client = node.readonly_client();
        let mut parts = BTreeMap::new();
        let keyspace = client.run("INFO keyspace").text();
        for line in keyspace.lines().filter_map(|line| line.strip_prefix("db")) {
            let (database, _) = line.split_once(':').unwrap();
            assert_eq!(client.call(&["SELECT", database]).to_string(), "+OK");
            for (name, text) in Contents::of_selected_database(&mut client) {
                parts.insert(format!("{name} in database {database}"), text);
            }
        }
        let libraries = client.run("FUNCTION LIST WITHCODE");
        let code = |library: &Reply| fields(library, &["library_code"]);
        parts.insert("functions".into(), sorted(libraries.items(), code));
        Contents(parts)
    }

    fn of_selected_database(client: &mut Client) -> BTreeMap<String, String> {
        let mut parts = BTreeMap::new();
        for key in client.run("KEYS *").items().iter().map(Reply::text) {
            let deadline = client.call(&["PEXPIRETIME", &key]);
            let kind = client.call(&["TYPE", &key]).text();
            // A peer lists a hash whose fields have all expired, until it has removed them.
            if kind == "hash" && client.call(&["HKEYS", &key]).items().is_empty() {
                continue;
            }
            parts.insert(format!("deadline of {key:?}"), deadline.to_string());
            if kind != "stream" {
                parts.insert(format!("{kind} {key:?}"), value(client, &kind, &key));
            } else if let info @ Reply::Array(_) =
                client.call(&["XINFO", "STREAM", &key, "FULL", "COUNT", "0"])
            {
                let names =
                    ["last-generated-id", "max-deleted-entry-id", "entries-added", "entries"];
                parts.insert(format!("stream {key:?}"), fields(&info, &names));
                parts.insert(
                    format!("groups of {key:?}"),
                    sorted(info.get("groups").items(), group),
                );
            }
        }
        // It counts the expired keys too, which a replica only hides.
        parts.insert("number of keys".into(), client.run("DBSIZE").to_string());
        parts
    }

    pub fn without_groups(&self) -> Contents {
        let mut parts = self.0.clone();
        parts.retain(|name, _| !name.starts_with("groups"));
        Contents(parts)
    }

    #[track_caller]
    pub fn assert_equals(&self, original: &Contents, context: &str) {
        for name in original.0.keys().chain(self.0.keys()) {
            assert_eq!(self.0.get(name), original.0.get(name), "{name}, after {context}");
        }
    }
}

fn value(client: &mut Client, kind: &str, key: &str) -> String {
    match kind {
        "list" => client.call(&["LRANGE", key, "0", "-1"]).to_string(),
        "set" => sorted(client.call(&["SMEMBERS", key]).items(), Reply::to_string),
        "hash" => hash(client, key),
        // Servers differ in how they print a score, and in when a zero keeps its sign.
        "zset" => {
            let members = client.call(&["ZRANGE", key, "0", "-1", "WITHSCORES"]);
            sorted(members.items().chunks(2), |member| {
                format!("{} {:?}", member[0], member[1].text().parse::<f64>().unwrap() + 0.0)
            })
        }
        _ => client.call(&["GET", key]).to_string(),
    }
}

/// Describes a hash's fields, with their values and deadlines.
fn hash(client: &mut Client, key: &str) -> String {
    let all = client.call(&["HGETALL", key]);
    let count = (all.items().len() / 2).to_string();
    let mut request = Vec::from(["HPEXPIRETIME", key, "FIELDS", &count].map(str::as_bytes));
    request.extend(all.items().iter().step_by(2).map(Reply::bytes));
    let deadlines = match client.call(&request) {
        Reply::Array(deadlines) => deadlines,
        // Redis 7.0 has none.
        _ => Vec::new(),
    };
    sorted(all.items().chunks(2).enumerate(), |(index, field)| {
        let deadline = deadlines.get(index).map_or(-1, Reply::integer);
        format!("{} {} {deadline}", field[0], field[1])
    })
}

/// Describes a consumer group, except for when each consumer was last seen, which no server
/// replicates.
fn group(group: &Reply) -> String {
    let consumers = sorted(group.get("consumers").items(), |it| fields(it, &["name", "pending"]));
    fields(group, &["name", "last-delivered-id", "entries-read", "pending"]) + &consumers
}

fn fields(map: &Reply, names: &[&str]) -> String {
    names.iter().map(|name| format!("{name}: {}; ", map.get(name))).collect()
}

fn sorted<T>(items: impl IntoIterator<Item = T>, show: impl Fn(T) -> String) -> String {
    let mut shown: Vec<_> = items.into_iter().map(show).collect();
    shown.sort();
    shown.join(", ")
}
