//! Moving slots: key by key with MIGRATE, and whole with CLUSTER MIGRATESLOTS.

mod cluster_migration;
mod databases;
mod huge_values;
mod migrate;
mod migrateslots;
mod migrateslots_crashes;
mod migrateslots_under_writes;
mod open_slots;
mod payloads;
