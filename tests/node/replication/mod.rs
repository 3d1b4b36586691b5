//! Primaries and their replicas.

mod databases;
mod propagation;
mod psync;
mod restarts;
