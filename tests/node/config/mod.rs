//! Config files, and the settings that have no other home.

mod files;
mod host_names;
mod rename_command;
mod unix_socket;
