//! Primaries and their replicas.

mod propagation;
mod psync;
mod restarts;
