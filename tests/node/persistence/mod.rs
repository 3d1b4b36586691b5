//! Snapshots and the append-only file.

mod aof;
mod crashes;
mod databases;
mod earlier_versions;
mod rdb;
mod rdb_or_aof;
mod standalone;
