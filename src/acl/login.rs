//! A connection's authentication state.

use std::sync::Arc;

use super::user::User;
use super::users::{UserHandle, Users};

/// The user that a connection is logged in as.
pub struct Login {
    pub handle: UserHandle,
    /// The user as of the start of the current batch of requests.
    pub user: Arc<User>,
    /// Whether the connection is authenticated. If not, `user` is the default user.
    is_authenticated: bool,
    /// Whether it is authenticated and may do everything. Its requests then check only this flag.
    pub skips_acl_checks: bool,
    /// Whether it has been authenticated at any time, even if RESET has undone that.
    was_ever_authenticated: bool,
}

impl Login {
    /// Returns the login of a new connection.
    pub fn new(users: &Users) -> Login {
        Login::for_user(users.default_handle(), User::is_open)
    }

    /// Returns the login for writes that were accepted elsewhere.
    pub fn of_superuser(users: &Users) -> Login {
        Login::for_user(users.superuser(), |_| true)
    }

    /// Returns the login of the user called `name`, if `password` is right and the user is enabled.
    pub fn with_password(users: &Users, name: &[u8], password: &[u8]) -> Option<Login> {
        let handle = users.handle(name);
        // The password is hashed in any case, so that the time taken does not tell which users exist.
        let user = match &handle {
            Some(handle) => handle.borrow().clone(),
            None => User::deleted(name).into(),
        };
        if !user.accepts(password) {
            return None;
        }
        Some(Login::for_user(handle?, |_| true))
    }

    /// Returns the login that follows this one after RESET.
    pub fn after_reset(&self, users: &Users) -> Login {
        Login { was_ever_authenticated: self.was_ever_authenticated, ..Login::new(users) }
    }

    fn for_user(mut handle: UserHandle, authenticates: fn(&User) -> bool) -> Login {
        let user = handle.borrow_and_update().clone();
        let is_authenticated = authenticates(&user);
        let skips_acl_checks = is_authenticated && user.may_do_everything();
        Login {
            handle,
            user,
            is_authenticated,
            skips_acl_checks,
            was_ever_authenticated: is_authenticated,
        }
    }

    /// Returns whether the user has changed since `refresh`. Its deletion counts as a change.
    #[inline]
    pub fn is_outdated(&self) -> bool {
        self.handle.has_changed().unwrap_or(true)
    }

    /// Picks up the user's current permissions.
    pub fn refresh(&mut self) {
        self.user = self.handle.borrow_and_update().clone();
        self.skips_acl_checks = self.is_authenticated && self.user.may_do_everything();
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
