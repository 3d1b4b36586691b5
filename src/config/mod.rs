//! A node's settings. The start-up parser, CONFIG GET, CONFIG SET, `--help` and the shells'
//! completions all read one table.
//!
//! Every value in a [`Settings`] has been checked. This module never applies one.

#[macro_use]
mod declare;
mod client_memory;
mod eviction;
#[cfg(test)]
mod file_tests;
mod include;
mod load;
mod memory_limit;
mod observing;
mod output_limits;
mod rebalance;
mod rewrite;
mod save_rules;
mod secret;
mod seeds;
mod shutdown;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
pub mod text_file;
mod tls;
mod unused;

use std::num::NonZero;

pub use table::Settings;
pub(crate) use table::TABLE;

use crate::util::glob;
use declare::Change;
pub(crate) use declare::Setting;
pub use eviction::{Policy, Victim};
pub use memory_limit::MemoryLimit;
pub use observing::LogFormat;
pub use output_limits::OutputLimit;
pub use rebalance::{Automation, Goal};
pub use secret::{Secret, UserLine};
pub use seeds::Seed;
pub use shutdown::ShutdownOptions;
pub use syntax::BindAddress;
pub use table::{EndpointType, Fsync, LogLevel, Permission, Supervisor};
pub use tls::ClientCertificates;
use unused::Unused;

/// How far the bus port is above the client port, unless `cluster-port` is set.
pub const BUS_PORT_OFFSET: u16 = 10_000;

impl Settings {
    pub fn knows(name: &[u8]) -> bool {
        find(name).is_some() || unused::find(name).is_some()
    }

    pub fn bus_port(&self) -> u16 {
        match self.cluster_port {
            // Loading refuses a port that would overflow.
            0 => self.client_port(self.tls_cluster).saturating_add(BUS_PORT_OFFSET),
            port => port,
        }
    }

    #[inline]
    pub fn client_memory_limit(&self) -> Option<usize> {
        self.maxmemory_clients.limit_bytes(self.maxmemory)
    }

    pub fn worker_count(&self) -> usize {
        match self.workers {
            0 => std::thread::available_parallelism().map_or(1, NonZero::get),
            count => count,
        }
    }

    /// The names and values for CONFIG GET. As in Redis, a name asked for in full keeps its case.
    pub fn matching(&self, patterns: &[&[u8]]) -> Vec<(String, String)> {
        let spelling = |name: &str| {
            patterns.iter().find_map(|pattern| {
                if pattern.eq_ignore_ascii_case(name.as_bytes()) {
                    return Some(lossy(pattern));
                }
                glob::matches(&pattern.to_ascii_lowercase(), name.as_bytes()).then(|| name.into())
            })
        };
        let mut found = Vec::new();
        for setting in TABLE {
            let names = setting.names.iter().filter_map(|name| spelling(name));
            found.extend(names.map(|name| (name, self.show_in_force(setting))));
        }
        for unused in unused::all() {
            let is_named =
                |name: &str| patterns.iter().any(|it| it.eq_ignore_ascii_case(name.as_bytes()));
            let names = unused.names.iter().filter(|name| !unused.is_hidden() || is_named(name));
            let names = names.filter_map(|name| spelling(name));
            found.extend(names.map(|name| (name, self.show_unused(&unused))));
        }
        found
    }

    /// Clients expect `maxmemory` in bytes, however it was written.
    fn show_in_force(&self, setting: &Setting) -> String {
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
        if before.idle_policy_warning().is_none() {
            warnings.extend(self.idle_policy_warning());
        }
        warnings
    }

    /// The settings after CONFIG SET. As in Redis, every name is checked before any value.
    pub fn with_changes(
        &self,
        pairs: &[(&[u8], &[u8])],
        is_local: bool,
    ) -> Result<Settings, SetError> {
        let mut main_names = Vec::new();
        for (name, _) in pairs {
            let known = find(name).map(|it| (it.names[0], it.change));
            let known = known.or_else(|| Some((unused::find(name)?.names[0], Change::Live)));
            let (main_name, change) = known.ok_or_else(|| SetError::Unknown(lossy(name)))?;
            let refuse = |reason: &str| Err(SetError::Refused(lossy(name), reason.into()));
            match change {
                Change::AtStart => return refuse("can't set immutable config"),
                Change::Protected if !self.enable_protected_configs.allows(is_local) => {
                    return refuse("can't set protected config");
                }
                _ if main_names.contains(&main_name) => return refuse("duplicate parameter"),
                _ => main_names.push(main_name),
            }
        }
        let mut changed = self.clone();
        for (main_name, (name, value)) in main_names.into_iter().zip(pairs) {
            let outcome = match find(name) {
                Some(setting) if main_name == "maxmemory" => {
                    changed.set(setting, value).and_then(|()| changed.resolve_maxmemory())
                }
                Some(setting) => changed.set(setting, value),
                None => changed.set_unused(&unused::find(name).expect("found above"), value),
            };
            outcome.map_err(|reason| SetError::Refused(main_name.into(), reason))?;
        }
        let refuse = |(name, why): (&str, &str)| SetError::Refused(name.into(), why.into());
        changed.check_tls_ports().map_err(refuse)?;
        Ok(changed)
    }

    fn set_unused(&mut self, unused: &Unused, value: &[u8]) -> Result<(), String> {
        self.unused.insert(unused.names[0], unused.check(&lossy(value))?);
        Ok(())
    }

    fn show_unused(&self, unused: &Unused) -> String {
        self.unused.get(unused.names[0]).map_or(unused.default, String::as_str).into()
    }

    fn set(&mut self, setting: &Setting, value: &[u8]) -> Result<(), String> {
        self.is_appendonly_set |= setting.names == ["appendonly"];
        (setting.set)(self, str::from_utf8(value).map_err(|_| "argument must be UTF-8 text")?)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    #[error("CONFIG SET failed (possibly related to argument '{0}') - {1}")]
    Refused(String, String),
}

/// The list of settings for `--help`.
pub fn help() -> String {
    let describe = |Setting { names, help, default, .. }: &Setting| {
        let default = if default.is_empty() { "\"\"" } else { default };
        format!("  --{} [default: {default}]\n     {help}\n", names.join(", --"))
    };
    TABLE.iter().map(describe).collect()
}

/// Bytes, with a unit as in a setting.
pub fn parse_size(text: &str) -> Result<usize, String> {
    syntax::Syntax::parse(&syntax::Memory(0..=i64::MAX), text)
}

fn find(name: &[u8]) -> Option<&'static Setting> {
    let is_named = |known: &&str| name.eq_ignore_ascii_case(known.as_bytes());
    TABLE.iter().find(|setting| setting.names.iter().any(is_named))
}

fn lossy(text: &[u8]) -> String {
    String::from_utf8_lossy(text).into_owned()
}
