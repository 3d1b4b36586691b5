//! Access control: who a connection is, and what that user may do.
//!
//! A [`User`] never changes. A change publishes a new one, which a connection picks up before its
//! next window of requests, so checking a request takes no lock.

mod commands;
mod demand;
mod file;
mod grants;
mod log;
mod login;
mod rule;
mod selector;
mod user;
mod users;

pub use commands::command;
pub use demand::Denial;
pub use log::{Context, Log};
pub use login::{Login, auth, log_in};
pub use user::User;
pub use users::{Account, Users};
