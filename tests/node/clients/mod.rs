//! Connections: their state and limits, blocking, pausing and client-side caching.

pub mod blocking;
mod connections;
mod filters;
mod limits;
mod pause;
mod replies;
mod tracking;
