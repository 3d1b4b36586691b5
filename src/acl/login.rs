//! A connection's authentication state.

use std::sync::Arc;

use super::user::User;
use super::users::{Account, Users};

/// The user that a connection is logged in as.
pub struct Login {
    pub account: Account,
    /// The user as of the start of the current batch of requests.
    pub user: Arc<User>,
    /// Whether the connection is authenticated. If not, `user` is the default user.
    is_authenticated: bool,
    /// Whether it is authenticated and may do everything. Its requests then check only this flag.
    pub is_unchecked: bool,
    /// Whether it has been authenticated at any time, even if RESET has undone that.
    was_ever_authenticated: bool,
}

impl Login {
    /// Returns the login of a new connection.
    pub fn new(users: &Users) -> Login {
        Login::for_account(users.default_account(), User::is_open)
    }

    /// Returns the login for writes that were accepted elsewhere.
    pub fn of_superuser(users: &Users) -> Login {
        Login::for_account(users.superuser(), |_| true)
    }

    /// Returns the login of the user called `name`, if `password` is right and the user is enabled.
    pub fn with_password(users: &Users, name: &[u8], password: &[u8]) -> Option<Login> {
        let account = users.account(name);
        // The password is hashed in any case, so that the time taken does not tell which users exist.
        let user = match &account {
            Some(account) => account.borrow().clone(),
            None => User::deleted(name).into(),
        };
        if !user.accepts(password) {
            return None;
        }
        Some(Login::for_account(account?, |_| true))
    }

    /// Returns the login that follows this one after RESET.
    pub fn after_reset(&self, users: &Users) -> Login {
        Login { was_ever_authenticated: self.was_ever_authenticated, ..Login::new(users) }
    }

    fn for_account(mut account: Account, authenticates: fn(&User) -> bool) -> Login {
        let user = account.borrow_and_update().clone();
        let is_authenticated = authenticates(&user);
        let is_unchecked = is_authenticated && user.may_do_everything();
        Login {
            account,
            user,
            is_authenticated,
            is_unchecked,
            was_ever_authenticated: is_authenticated,
        }
    }

    /// Returns whether the user has changed since `refresh`. Its deletion counts as a change.
    #[inline]
    pub fn is_outdated(&self) -> bool {
        self.account.has_changed().unwrap_or(true)
    }

    /// Picks up the user's current permissions.
    pub fn refresh(&mut self) {
        self.user = self.account.borrow_and_update().clone();
        self.is_unchecked = self.is_authenticated && self.user.may_do_everything();
    }

    /// Returns whether the connection must authenticate before it may run commands.
    #[inline]
    pub fn is_required(&self) -> bool {
        !self.is_authenticated && !self.user.is_open()
    }

    /// Returns whether the connection must authenticate, and has never done so.
    #[inline]
    pub fn awaits_first_auth(&self) -> bool {
        !self.was_ever_authenticated && self.is_required()
    }
}
