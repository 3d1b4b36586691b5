//! Passwords, users and their permissions.

mod aclfile;
mod auth;
mod cluster;
mod databases;
