//! The `evenkeel` command's tools and the dashboard.

mod command_line;
mod create;
mod dashboard;
mod dashboard_actions;
mod dashboard_auth;
mod demo;
mod eviction;
mod import;
mod manage;
mod passwords;
mod port_forwarding;
mod remedies;
mod replica_placement;
mod split;
mod up;
