//! Membership, the cluster bus and failover.

mod address_changes;
mod bus;
mod bus_auth;
mod clusterscan;
mod commands;
mod failover;
mod replicas;
