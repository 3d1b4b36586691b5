//! Moves data to other nodes: single keys for MIGRATE (`courier`, and `cleanup` after it has failed),
//! and whole slots.
//!
//! The cluster's state machine decides each step of a whole-slot move. `mover` follows it, and gives
//! each move a thread on the source (`export`); the target's is in `import`. Between them runs a
//! stream of ordinary write commands, which get no replies, and of orders:
//!
//! ```text
//! EVENKEEL SCRIPT source          EVENKEEL LIBRARY source
//! EVENKEEL CLEAR slot             EVENKEEL TIMES key bytes     when consumers were seen and active
//! EVENKEEL SYNC        -> +OK     all before it is applied
//! EVENKEEL READY       -> +OK     and it is on the target's disk and replicas
//! EVENKEEL OFFER       -> +TAKEN or +DROPPED
//! ```

mod cleanup;
mod courier;
mod export;
mod import;
mod mover;

pub use courier::TcpCourier;
pub use import::serve_import;
pub use mover::keep_moving;

/// The first word of an order.
const ORDER: &str = "EVENKEEL";
