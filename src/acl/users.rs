//! The node's users. There is always one called `default`.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::log::DenialLog;
use super::rule::RuleContext;
use super::user::User;
use crate::config::Secret;
use crate::resp::CommandTable;

pub const DEFAULT_USER: &[u8] = b"default";

/// A handle that always gives the current version of one user, up to its deletion.
pub type UserHandle = watch::Receiver<Arc<User>>;

/// Publishes each new version of a user to the connections that are logged in as it.
type UserSender = watch::Sender<Arc<User>>;

/// A node's users, and the log of what they were denied.
pub struct Users {
    pub(super) commands: &'static CommandTable,
    pub denials: DenialLog,
    by_name: RwLock<BTreeMap<Vec<u8>, UserSender>>,
    /// The user that applies writes from the primary or from the AOF.
    superuser: UserSender,
    /// The value of `requirepass` that was last applied to the default user.
    requirepass: Mutex<Option<Secret>>,
    /// A lock that is held while the ACL file is read or written.
    pub(super) file_lock: Mutex<()>,
}

impl Users {
    pub fn new(commands: &'static CommandTable) -> Users {
        let context = RuleContext { commands, allows_all_channels: false };
        let sender = |name| UserSender::new(Arc::new(User::unrestricted(name, context)));
        Users {
            commands,
            denials: DenialLog::default(),
            by_name: RwLock::new([(DEFAULT_USER.into(), sender(DEFAULT_USER))].into()),
            superuser: sender(b"(superuser)"),
            requirepass: Mutex::default(),
            file_lock: Mutex::default(),
        }
    }

    pub fn handle(&self, name: &[u8]) -> Option<UserHandle> {
        self.by_name.read().get(name).map(UserSender::subscribe)
    }

    pub fn default_handle(&self) -> UserHandle {
        self.handle(DEFAULT_USER).expect("it cannot be deleted")
    }

    pub(super) fn superuser(&self) -> UserHandle {
        self.superuser.subscribe()
    }

    pub fn get(&self, name: &[u8]) -> Option<Arc<User>> {
        self.by_name.read().get(name).map(|sender| sender.borrow().clone())
    }

    /// Returns all users, in the order of their names.
    pub fn all(&self) -> Vec<Arc<User>> {
        self.by_name.read().values().map(|sender| sender.borrow().clone()).collect()
    }

    /// Makes `requirepass` the default user's only password. As in Redis, that happens only when
    /// the setting has changed.
    pub fn apply_requirepass(&self, password: &Option<Secret>) {
        let mut applied = self.requirepass.lock();
        if *applied != *password {
            applied.clone_from(password);
            let password = password.as_ref().map(|secret| secret.0.as_bytes());
            self.by_name.write()[DEFAULT_USER]
                .send_modify(|user| Arc::make_mut(user).set_password(password));
        }
    }

    /// Creates or changes a user. `make` gets the current user, if there is one, and returns the
    /// new one. If it fails, nothing changes.
    pub fn change<E>(
        &self,
        name: &[u8],
        make: impl FnOnce(Option<User>) -> Result<User, E>,
    ) -> Result<(), E> {
        let mut by_name = self.by_name.write();
        let old = by_name.get(name).map(|sender| User::clone(&sender.borrow()));
        let user = Arc::new(make(old)?);
        if let Some(sender) = by_name.get(name) {
            sender.send_replace(user);
        } else {
            by_name.insert(name.into(), UserSender::new(user));
        }
        Ok(())
    }

    /// Deletes a user, which must not be the default one. Returns whether it existed.
    pub fn delete(&self, name: &[u8]) -> bool {
        let Some(sender) = self.by_name.write().remove(name) else { return false };
        sender.send_replace(Arc::new(User::deleted(name)));
        true
    }

    /// Replaces all users, for ACL LOAD. As in Redis, all but the default user are deleted first,
    /// even those that `others` has too.
    pub fn replace(&self, default: User, others: impl IntoIterator<Item = User>) {
        let mut by_name = self.by_name.write();
        by_name.retain(|name, sender| {
            let user = if name == DEFAULT_USER { default.clone() } else { User::deleted(name) };
            sender.send_replace(Arc::new(user));
            name == DEFAULT_USER
        });
        for user in others {
            by_name.insert(user.name.clone(), UserSender::new(Arc::new(user)));
        }
    }
}
