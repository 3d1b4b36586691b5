//! The keys of the values in Lua's registry, which scripts cannot reach.

/// The read-only table that scripts know as `_G`.
pub const GLOBALS: i32 = 1;
/// The real table of globals, which `GLOBALS` is the proxy of.
pub const REAL_GLOBALS: i32 = 2;
/// A table that maps each read-only proxy to its real table.
pub const REAL_TABLES: i32 = 3;
/// The function that notes where a script failed.
pub const ERROR_HANDLER: i32 = 4;
/// The table of `cjson`'s settings.
pub const JSON_SETTINGS: i32 = 5;
/// The keys from this one on hold compiled scripts, or a library's functions.
pub const FIRST_FREE: i32 = 6;
