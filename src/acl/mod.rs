//! Access control: who a connection is, and what that user may do.
//!
//! A [`User`] never changes. A change publishes a new one, which a connection picks up before its
//! next window of requests, so checking a request takes no lock.

mod demand;
mod file;
mod grants;
mod log;
mod login;
pub mod rule;
mod selector;
mod user;
mod users;

pub use self::grants::category_named;
pub use self::log::DenialContext;
pub use self::login::Login;
pub use self::selector::Selector;
pub use self::user::{User, hexadecimal};
pub use self::users::{Account, DEFAULT, Users};
