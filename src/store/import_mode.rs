//! Import mode, in which a tool copies another server's writes into this node.
//!
//! The other server may yet extend a deadline that has passed here, and it sends a delete for each
//! key that does expire. So the node removes no expired key by itself and evicts none. The tool's
//! connections, the *import sources*, see expired keys as live, and other clients do not.
//!
//! The mode lasts while `import-mode` is set or an import source is connected. A tool can therefore
//! turn the setting off as soon as it is a source, and the mode ends with the tool, however that ends.
//!
//! The node also tells whether other clients have written since an import source emptied it. A tool
//! learns from that whether the keys are all its own, and so whether it may delete them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::slots::Store;
use super::state::NodeState;

/// The reasons for which a node is in import mode.
#[derive(Default)]
pub(super) struct ImportMode {
    is_configured: bool,
    sources: usize,
}

/// What is known of the writes since the last FLUSHALL. Neither a restart nor a replica keeps it.
#[derive(Default)]
pub struct OtherWrites {
    was_emptied_by_import: AtomicBool,
    has_any: AtomicBool,
}

impl OtherWrites {
    /// Forgets the earlier writes, at a FLUSHALL.
    pub fn reset(&self, is_by_import_source: bool) {
        self.was_emptied_by_import.store(is_by_import_source, Relaxed);
        self.has_any.store(false, Relaxed);
    }

    #[inline]
    pub fn has_any(&self) -> bool {
        self.has_any.load(Relaxed)
    }

    /// Records that a client which is no import source has written a key.
    pub fn record(&self) {
        self.has_any.store(true, Relaxed);
    }

    /// Returns the value for INFO.
    pub(super) fn describe(&self) -> &'static str {
        if self.has_any() {
            "yes"
        } else if self.was_emptied_by_import.load(Relaxed) {
            "no"
        } else {
            "unknown"
        }
    }
}

/// A connection's standing as an import source, which keeps the node in import mode until it is
/// dropped.
pub struct ImportSource(Arc<Store>);

impl ImportSource {
    /// Returns `None` unless the setting `import-mode` is on.
    pub fn new(store: &Arc<Store>) -> Option<ImportSource> {
        store.change_import_mode(|mode| {
            if !mode.is_configured {
                return None;
            }
            mode.sources += 1;
            Some(ImportSource(store.clone()))
        })
    }
}

impl Drop for ImportSource {
    fn drop(&mut self) {
        self.0.change_import_mode(|mode| mode.sources -= 1);
    }
}

impl Store {
    /// Applies the setting `import-mode`.
    pub(super) fn configure_import_mode(&self, is_on: bool) {
        self.change_import_mode(|mode| mode.is_configured = is_on);
    }

    fn change_import_mode<R>(&self, change: impl FnOnce(&mut ImportMode) -> R) -> R {
        let mut mode = self.import_mode.lock();
        let result = change(&mut mode);
        self.set_state(NodeState::IMPORT_MODE, mode.is_configured || mode.sources > 0);
        result
    }
}
