//! The node's users. There is always one called `default`.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::log::DenialLog;
use super::rule::Terms;
use super::user::User;
use crate::config::Secret;
use crate::resp::CommandTable;

pub const DEFAULT: &[u8] = b"default";

/// Follows one user through its changes, up to its deletion.
pub type Account = watch::Receiver<Arc<User>>;

type Source = watch::Sender<Arc<User>>;

/// A node's users, and the log of what they were denied.
pub struct Users {
    pub(super) commands: &'static CommandTable,
    pub denials: DenialLog,
    by_name: RwLock<BTreeMap<Vec<u8>, Source>>,
    /// Whose writes those are that come from the primary or the disk.
    superuser: Source,
    /// As it was last given to the default user.
    requirepass: Mutex<Option<Secret>>,
    /// Held while the ACL file is read or written.
    pub(super) file_turn: Mutex<()>,
}

impl Users {
    pub fn new(commands: &'static CommandTable) -> Users {
        let terms = Terms { commands, grants_channels: false };
        let source = |name| Source::new(Arc::new(User::almighty(name, terms)));
        Users {
            commands,
            denials: DenialLog::default(),
            by_name: RwLock::new([(DEFAULT.into(), source(DEFAULT))].into()),
            superuser: source(b"(superuser)"),
            requirepass: Mutex::default(),
            file_turn: Mutex::default(),
        }
    }

    pub fn account(&self, name: &[u8]) -> Option<Account> {
        self.by_name.read().get(name).map(Source::subscribe)
    }

    pub fn default_account(&self) -> Account {
        self.account(DEFAULT).expect("it cannot be deleted")
    }

    pub(super) fn superuser(&self) -> Account {
        self.superuser.subscribe()
    }

    pub fn get(&self, name: &[u8]) -> Option<Arc<User>> {
        self.by_name.read().get(name).map(|source| source.borrow().clone())
    }

    /// In the order of their names.
    pub fn all(&self) -> Vec<Arc<User>> {
        self.by_name.read().values().map(|source| source.borrow().clone()).collect()
    }

    /// As in Redis, only a change of the setting replaces the default user's passwords.
    pub fn follow_requirepass(&self, password: &Option<Secret>) {
        let mut applied = self.requirepass.lock();
        if *applied != *password {
            applied.clone_from(password);
            let password = password.as_ref().map(|it| it.0.as_bytes());
            self.by_name.write()[DEFAULT].send_modify(|it| Arc::make_mut(it).require(password));
        }
    }

    /// Stores what `make` makes of the user, if there is one, unless it fails.
    pub fn change<E>(
        &self,
        name: &[u8],
        make: impl FnOnce(Option<User>) -> Result<User, E>,
    ) -> Result<(), E> {
        let mut by_name = self.by_name.write();
        let user = Arc::new(make(by_name.get(name).map(|it| User::clone(&it.borrow())))?);
        match by_name.get(name) {
            Some(source) => drop(source.send_replace(user)),
            None => drop(by_name.insert(name.into(), Source::new(user))),
        }
        Ok(())
    }

    /// Returns whether there was such a user. It is not the default one.
    pub fn delete(&self, name: &[u8]) -> bool {
        let source = self.by_name.write().remove(name);
        source.map(|source| source.send_replace(Arc::new(User::deleted(name)))).is_some()
    }

    /// As in Redis, all but the default user are deleted, even those that `others` has too.
    pub fn replace(&self, default: User, others: impl IntoIterator<Item = User>) {
        let mut by_name = self.by_name.write();
        by_name.retain(|name, source| {
            let user = if name == DEFAULT { default.clone() } else { User::deleted(name) };
            source.send_replace(Arc::new(user));
            name == DEFAULT
        });
        by_name.extend(others.into_iter().map(|it| (it.name.clone(), Source::new(Arc::new(it)))));
    }
}
