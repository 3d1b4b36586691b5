//! A node's settings. The start-up parser, CONFIG GET, CONFIG SET, `--help` and the shells'
//! completions all read one table.
//!
//! Every value in a [`Settings`] has been checked. This module never applies one.

#[macro_use]
mod declare;
mod addresses;
mod client_memory;
mod encoding;
mod eviction;
#[cfg(test)]
mod file_tests;
mod include;
mod load;
mod memory_limit;
mod monitoring;
mod output_limits;
mod rebalance;
mod renames;
mod rewrite;
mod save_rules;
mod script_memory;
mod secret;
mod seeds;
mod shared;
mod shutdown;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
pub mod text_file;
mod tls;
mod unused;

use std::num::NonZero;
use std::path::{Path, PathBuf};

pub use table::Settings;
pub(crate) use table::TABLE;

#[cfg(any(test, feature = "workbench"))]
pub use self::script_memory::ScriptMemory;
pub use self::shared::SharedSettings;
use crate::util::glob::Glob;
pub use addresses::{BindAddress, is_host_name};
use declare::Mutability;
pub(crate) use declare::Setting;
pub use encoding::{
    EncodingLimits, ListLimits, ListpackLimits, RdbOptions, SetLimits, StreamLimits,
};
pub use eviction::{Policy, Victim};
pub use memory_limit::MemoryLimit;
pub use monitoring::LogFormat;
pub use output_limits::OutputLimit;
pub use rebalance::{Automation, Goal};
pub use renames::Rename;
pub use secret::{Secret, UserLine};
pub use seeds::Seed;
pub use shutdown::ShutdownOptions;
pub use table::{EndpointType, Family, Fsync, LogLevel, Permission, Supervisor};
pub use tls::ClientCertificates;
use unused::Unused;

/// How far the bus port is above the client port, unless `cluster-port` is set.
pub const BUS_PORT_OFFSET: u16 = 10_000;

impl Settings {
    /// Returns whether `name` is a setting, even one that has no effect.
    pub fn knows(name: &[u8]) -> bool {
        find(name).is_some() || unused::find(name).is_some()
    }

    /// Returns the path of one of the node's own files. CONFIG SET dir does not change it.
    pub fn data_path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.origin.data_folder.join(name)
    }

    pub fn bus_port(&self) -> u16 {
        match self.cluster_port {
            // Loading refuses a port that would overflow.
            0 => self.client_port(self.tls_cluster).saturating_add(BUS_PORT_OFFSET),
            port => port,
        }
    }

    /// Returns `maxmemory-clients` in bytes, or `None` if there is no limit.
    #[inline]
    pub fn client_memory_limit(&self) -> Option<usize> {
        self.maxmemory_clients.limit_bytes(self.maxmemory)
    }

    /// Returns `maxmemory-replies` in bytes, or `None` if there is no limit.
    #[inline]
    pub fn reply_memory_limit(&self) -> Option<usize> {
        /// The least that a percentage comes to, so that a small node still takes long pipelines.
        const MIN_BYTES: usize = 32 << 20;
        let limit = self.maxmemory_replies.limit_bytes(self.maxmemory)?;
        let is_percentage =
            matches!(self.maxmemory_replies, client_memory::ClientMemory::Percent(_));
        Some(if is_percentage { limit.max(MIN_BYTES) } else { limit })
    }

    /// Returns the scratch memory that slow commands may take together.
    pub fn scratch_budget(&self) -> usize {
        if self.maxmemory == 0 { usize::MAX } else { self.maxmemory / 8 }
    }

    pub fn worker_count(&self) -> usize {
        match self.workers {
            0 => std::thread::available_parallelism().map_or(1, NonZero::get),
            count => count,
        }
    }

    /// Returns the names and values that CONFIG GET gives for `patterns`.
    pub fn matching(&self, patterns: &[&[u8]]) -> Vec<(String, String)> {
        let globs: Vec<_> = patterns.iter().map(|it| Glob::new(&it.to_ascii_lowercase())).collect();
        let mut found = Vec::new();
        for setting in TABLE {
            for name in setting.names {
                if let Some(name) = match_name(patterns, &globs, name) {
                    found.push((name, self.show_effective(setting)));
                }
            }
        }
        for unused in unused::all() {
            for name in unused.names {
                let is_named = patterns.iter().any(|it| it.eq_ignore_ascii_case(name.as_bytes()));
                if unused.is_hidden() && !is_named {
                    continue;
                }
                if let Some(name) = match_name(patterns, &globs, name) {
                    found.push((name, self.show_unused(&unused)));
                }
            }
        }
        found
    }

    /// Returns a setting's value for CONFIG GET. Clients expect `maxmemory` in bytes, however it
    /// was written.
    fn show_effective(&self, setting: &Setting) -> String {
        if setting.names == ["maxmemory"] {
            return self.maxmemory.to_string();
        }
        (setting.show)(self)
    }

    /// Returns a warning for each setting that has no effect, unless `before` had it too.
    pub fn warnings(&self, before: &Settings) -> Vec<String> {
        let is_new = |name| self.unused.contains_key(name) && !before.unused.contains_key(name);
        let unused = unused::all().filter(|it| is_new(it.names[0]));
        let mut warnings: Vec<_> = unused.filter_map(|it| it.warning()).collect();
        if before.unused_policy_warning().is_none() {
            warnings.extend(self.unused_policy_warning());
        }
        warnings
    }

    /// Returns the settings after CONFIG SET. As in Redis, every name is checked before any value.
    ///
    /// `is_local` says whether the client is on loopback.
    pub fn with_changes(
        &self,
        pairs: &[(&[u8], &[u8])],
        is_local: bool,
    ) -> Result<Settings, SetError> {
        let mut main_names = Vec::new();
        for (name, _) in pairs {
            let main_name = self.check_settable(name, is_local)?;
            if main_names.contains(&main_name) {
                return Err(SetError::Refused(lossy(name), "duplicate parameter".into()));
            }
            main_names.push(main_name);
        }
        let mut changed = self.clone();
        for (main_name, (name, value)) in main_names.into_iter().zip(pairs) {
            let refuse = |reason| SetError::Refused(main_name.into(), reason);
            let outcome = match find(name) {
                Some(setting) => changed.set(setting, value),
                None => changed.set_unused(&unused::find(name).expect("checked above"), value),
            };
            outcome.map_err(refuse)?;
            if main_name == "maxmemory" {
                changed.resolve_maxmemory().map_err(refuse)?;
            }
        }
        changed
            .check_tls_ports()
            .map_err(|(name, why)| SetError::Refused(name.into(), why.into()))?;
        Ok(changed)
    }

    /// Checks that CONFIG SET may change the setting `name`, and returns its main name.
    fn check_settable(&self, name: &[u8], is_local: bool) -> Result<&'static str, SetError> {
        let Some(setting) = find(name) else {
            let unused = unused::find(name).ok_or_else(|| SetError::Unknown(lossy(name)))?;
            return Ok(unused.names[0]);
        };
        let refuse = |reason: &str| Err(SetError::Refused(lossy(name), reason.into()));
        match setting.mutability {
            Mutability::AtStart => refuse("can't set immutable config"),
            Mutability::Protected if !self.enable_protected_configs.allows(is_local) => {
                refuse("can't set protected config")
            }
            Mutability::Protected | Mutability::Live => Ok(setting.names[0]),
        }
    }

    fn set_unused(&mut self, unused: &Unused, value: &[u8]) -> Result<(), String> {
        self.unused.insert(unused.names[0], unused.check(&lossy(value))?);
        Ok(())
    }

    fn show_unused(&self, unused: &Unused) -> String {
        self.unused.get(unused.names[0]).map_or(unused.default, String::as_str).into()
    }

    fn set(&mut self, setting: &Setting, value: &[u8]) -> Result<(), String> {
        if setting.names == ["appendonly"] {
            self.is_appendonly_set = true;
        }
        if setting.names == ["hide-user-data-from-log"] {
            self.is_hide_user_data_set = true;
        }
        let text = str::from_utf8(value).map_err(|_| "argument must be UTF-8 text")?;
        (setting.set)(self, text)
    }
}

/// Why CONFIG SET was refused, in Redis's words.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    #[error("CONFIG SET failed (possibly related to argument '{0}') - {1}")]
    Refused(String, String),
}

/// Returns the list of settings for `--help`.
pub fn help() -> String {
    let describe = |Setting { names, help, default, .. }: &Setting| {
        let default = if default.is_empty() { "\"\"" } else { default };
        format!("  --{} [default: {default}]\n     {help}\n", names.join(", --"))
    };
    TABLE.iter().map(describe).collect()
}

/// Parses a number of bytes, with an optional unit as in a setting.
pub fn parse_size(text: &str) -> Result<usize, String> {
    syntax::Syntax::parse(&syntax::Memory(0..=i64::MAX), text)
}

/// Finds a setting by its main name or an alias, in any letter case.
fn find(name: &[u8]) -> Option<&'static Setting> {
    let is_named = |known: &&str| name.eq_ignore_ascii_case(known.as_bytes());
    TABLE.iter().find(|setting| setting.names.iter().any(is_named))
}

/// Returns `name` if a pattern matches it. As in Redis, a name that is asked for in full keeps the
/// letter case in which it was asked for. `globs` are the patterns in lower case.
fn match_name(patterns: &[&[u8]], globs: &[Glob], name: &str) -> Option<String> {
    for (pattern, glob) in patterns.iter().zip(globs) {
        if pattern.eq_ignore_ascii_case(name.as_bytes()) {
            return Some(lossy(pattern));
        }
        if glob.matches(name.as_bytes()) {
            return Some(name.into());
        }
    }
    None
}

fn lossy(text: &[u8]) -> String {
    String::from_utf8_lossy(text).into_owned()
}
