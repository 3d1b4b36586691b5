//! Tests against other people's software. `.ci/run` installs it and runs them with `--ignored`.

#[path = "../support/mod.rs"]
mod support;

mod acl;
mod auth_and_tls;
mod browser;
mod clients;
mod clocks;
mod compose;
mod config_files;
mod dashboard_page;
mod databases;
mod every_write;
mod failover;
mod field_deadlines;
mod files;
mod formats;
mod functions;
mod huge_pages;
mod importing;
mod keys;
mod levelling;
mod managing;
mod monitoring;
mod moving_a_slot;
mod payloads;
mod peer_moves;
mod peers;
mod pubsub;
mod redis_cli;
mod relieving_skew;
mod replies;
mod splitting;
mod stream_extras;
mod switching;
mod tools;
mod under_load;
mod whole_slots;
