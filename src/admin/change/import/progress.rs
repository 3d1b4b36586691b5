//! How the steps of an import tell the user how far they are, and learn that they are to stop.

use crate::admin::Result;
use crate::admin::access::Access;
use crate::admin::change::{ChangeControl, ChangeEvent, ProgressUnit};

/// The steps' link to the user.
pub struct Progress<'a> {
    pub control: &'a ChangeControl,
    /// Whether the user has ended the following. The request to stop has then been dealt with, and
    /// does not interrupt what remains to be done.
    pub is_finishing: bool,
}

impl Progress<'_> {
    pub fn access(&self) -> &Access {
        &self.control.access
    }

    /// Shows how far the step is, and fails if the user has asked to stop.
    pub fn advance(&self, done: u64, total: u64, unit: ProgressUnit) -> Result {
        self.control.emit(ChangeEvent::Progress { done, total, unit });
        self.check_stop()
    }

    pub fn check_stop(&self) -> Result {
        if self.is_finishing { Ok(()) } else { self.control.check_stop() }
    }

    pub fn note(&self, text: String) {
        self.control.emit(ChangeEvent::Note(text));
    }
}
