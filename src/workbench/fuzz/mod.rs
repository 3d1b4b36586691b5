//! Fuzz targets: each gives any bytes to a part of the node, and panics if that misbehaves.
//!
//! `fuzz/run` feeds them from libFuzzer, and `cargo test` from a seed. None reaches the network,
//! and no input can name a file.

mod bus;
mod client;
mod commands;
mod contents;
mod dice;
mod files;
mod grammar;
mod keys;
mod lua;
mod machine;
mod node;
mod replays;
mod requests;
#[cfg(test)]
mod tests;
mod texts;
mod values;
mod vocabulary;

pub struct Target {
    pub name: &'static str,
    /// Runs one input, and returns whether it was accepted, as most seeds must be.
    pub run: fn(&[u8]) -> bool,
    /// Returns the inputs that the fuzzer starts from.
    pub seeds: fn() -> Seeds,
}

type Seeds = Vec<Vec<u8>>;

pub const TARGETS: &[Target] = &[
    Target { name: "requests", run: requests::parse, seeds: requests::seeds },
    Target { name: "key-commands", run: commands::on_keys, seeds: dice::seeds },
    Target { name: "all-commands", run: commands::of_any_kind, seeds: dice::seeds },
    Target { name: "dump", run: values::payload, seeds: values::payload_seeds },
    Target { name: "rdb", run: values::snapshot, seeds: values::snapshot_seeds },
    Target { name: "hyperloglog", run: values::hyperloglog, seeds: values::hyperloglog_seeds },
    Target { name: "aof", run: replays::append_only_file, seeds: replays::file_seeds },
    Target { name: "slot-stream", run: replays::slot_stream, seeds: replays::stream_seeds },
    Target { name: "bus", run: bus::bytes, seeds: bus::seeds },
    Target { name: "cluster", run: bus::events, seeds: dice::seeds },
    Target { name: "nodes-conf", run: machine::nodes_file, seeds: machine::seeds },
    Target { name: "config", run: files::config, seeds: files::config_seeds },
    Target { name: "acl", run: files::acl, seeds: files::acl_seeds },
    Target { name: "manifest", run: files::manifest, seeds: files::manifest_seeds },
    Target { name: "lua-decoders", run: lua::decode, seeds: lua::seeds },
    Target { name: "lua-calls", run: lua::calls, seeds: dice::seeds },
    Target { name: "texts", run: texts::parse, seeds: texts::seeds },
];
