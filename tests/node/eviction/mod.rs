//! `maxmemory` and its policies.

mod maxmemory;
