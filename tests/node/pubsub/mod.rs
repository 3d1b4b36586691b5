//! Pub/sub and keyspace notifications.

mod channels;
