//! Who a connection is.

use std::sync::Arc;

use super::user::User;
use super::users::{Account, Users};

/// The user that a connection is logged in as.
pub struct Login {
    pub account: Account,
    /// As of the start of the window of requests.
    pub user: Arc<User>,
    /// If not, `user` is the default one.
    is_authenticated: bool,
    /// It is authenticated and may do everything, which is all that its requests look at.
    pub is_unchecked: bool,
    /// It has been authenticated at some time, if only before a RESET.
    is_known: bool,
}

impl Login {
    /// Returns the login of a new connection.
    pub fn new(users: &Users) -> Login {
        Login::to(users.default_account(), User::is_open)
    }

    /// Returns the login for writes that were accepted elsewhere.
    pub fn of_superuser(users: &Users) -> Login {
        Login::to(users.superuser(), |_| true)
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
        Some(Login::to(account?, |_| true))
    }

    /// Returns the login that follows this one after RESET.
    pub fn after_reset(&self, users: &Users) -> Login {
        Login { is_known: self.is_known, ..Login::new(users) }
    }

    fn to(mut account: Account, is_proven: fn(&User) -> bool) -> Login {
        let user = account.borrow_and_update().clone();
        let is_authenticated = is_proven(&user);
        let is_unchecked = is_authenticated && user.may_do_everything();
        Login { account, user, is_authenticated, is_unchecked, is_known: is_authenticated }
    }

    /// Returns whether the user has changed since `refresh`. Its deletion counts as a change.
    #[inline]
    pub fn is_outdated(&self) -> bool {
        self.account.has_changed().unwrap_or(true)
    }

    /// Takes up the user's current rights.
    pub fn refresh(&mut self) {
        self.user = self.account.borrow_and_update().clone();
        self.is_unchecked = self.is_authenticated && self.user.may_do_everything();
    }

    /// Returns whether the connection must authenticate before it may run commands.
    #[inline]
    pub fn is_required(&self) -> bool {
        !self.is_authenticated && !self.user.is_open()
    }

    /// Returns whether it has yet to show that it knows any password.
    #[inline]
    pub fn is_stranger(&self) -> bool {
        !self.is_known && self.is_required()
    }
}
