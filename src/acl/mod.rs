//! Access control lists (ACL): which user a connection is logged in as, and what that user may do.
//!
//! A [`User`] is immutable once shared. A change publishes a new one, which a connection picks up
//! before its next batch of requests, so checking a request takes no lock.

mod access;
mod allowed_commands;
mod databases;
mod file;
mod log;
mod login;
mod replication_user;
pub mod rule;
mod selector;
mod user;
mod users;

pub use self::allowed_commands::category_named;
pub use self::log::DenialContext;
pub use self::login::Login;
pub use self::selector::Selector;
pub use self::user::{User, to_hex};
pub use self::users::{DEFAULT_USER, UserHandle, Users};
