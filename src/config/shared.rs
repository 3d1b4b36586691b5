//! The settings of a running node, which CONFIG SET replaces as a whole.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::Settings;

/// The handle by which every part of a node reads its current settings.
pub struct SharedSettings {
    current: watch::Sender<Arc<Settings>>,
    /// Held from reading the settings until their changed copy is in place.
    change_lock: Mutex<()>,
    /// Held while they are written to the config file.
    rewrite_lock: Mutex<()>,
}

impl SharedSettings {
    pub fn new(settings: Settings) -> Arc<SharedSettings> {
        Arc::new(SharedSettings {
            current: watch::Sender::new(Arc::new(settings)),
            change_lock: Mutex::default(),
            rewrite_lock: Mutex::default(),
        })
    }

    /// Returns the settings as they are now.
    pub fn get(&self) -> Arc<Settings> {
        self.current.borrow().clone()
    }

    /// Lends the settings for a moment, during which they cannot change.
    pub fn borrow(&self) -> watch::Ref<'_, Arc<Settings>> {
        self.current.borrow()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Settings>> {
        self.current.subscribe()
    }

    /// Replaces the settings by what `change` makes of them, unless it fails. Others go on reading the
    /// old ones meanwhile.
    pub fn change<E>(
        &self,
        change: impl FnOnce(&Settings) -> Result<Settings, E>,
    ) -> Result<(), E> {
        let _lock = self.change_lock.lock();
        self.replace(change(&self.get())?);
        Ok(())
    }

    pub fn replace(&self, settings: Settings) {
        self.current.send_replace(Arc::new(settings));
    }

    /// Lets `write` save the settings. Of two calls that race, the one with the later settings
    /// writes last.
    pub fn write_in_order<R>(&self, write: impl FnOnce(&Settings) -> R) -> R {
        let _lock = self.rewrite_lock.lock();
        write(&self.get())
    }
}
