//! Config files.

mod files;
