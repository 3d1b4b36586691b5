//! Reads settings at start as redis-server does: `[redis.conf] [--name value ...]`.

use std::ffi::OsString;
use std::path::{self, Path, PathBuf};
use std::{fs, io};

use super::save_rules::SaveRule;
use super::secret::UserLine;
use super::{BUS_PORT_OFFSET, Settings, find, lossy};
use crate::words;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{}, line {line}: {problem}", path.display())]
    InFile { path: PathBuf, line: usize, problem: Problem },
    #[error(transparent)]
    Other(#[from] Problem),
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("unknown setting '{0}'")]
    Unknown(String),
    #[error("setting '{0}': {1}")]
    Refused(&'static str, String),
    #[error("unexpected argument '{0}': settings are given as --name value")]
    Stray(String),
    #[error(transparent)]
    Quotes(#[from] words::UnbalancedQuotes),
}

impl Settings {
    /// Later values replace earlier ones, so the command line overrides the file.
    pub fn load(arguments: &[OsString]) -> Result<Settings, LoadError> {
        let mut settings = Settings::default();
        let options = match arguments {
            [file, options @ ..] if !file.as_encoded_bytes().starts_with(b"--") => {
                settings.read_file(file.as_ref())?;
                options
            }
            options => options,
        };
        settings.read_options(options)?;
        settings.check_ports()?;
        // The node changes to this folder, after which a relative path would name another.
        settings.dir = path::absolute(&settings.dir)
            .map_err(|cause| Problem::Refused("dir", cause.to_string()))?;
        Ok(settings)
    }

    fn read_file(&mut self, path: &Path) -> Result<(), LoadError> {
        let unreadable = |cause| LoadError::Unreadable { path: path.into(), cause };
        let text = fs::read(path).map_err(unreadable)?;
        self.config_file = Some(path::absolute(path).map_err(unreadable)?);
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
        let mut rules = Vec::new();
        for (text, line) in text.split(|&byte| byte == b'\n').zip(1..) {
            let in_file = |problem| LoadError::InFile { path: path.into(), line, problem };
            if !text.trim_ascii_start().starts_with(b"#") {
                let words = words::split(text).map_err(|quotes| in_file(quotes.into()))?;
                match UserLine::of(&words, || format!("{}, line {line}", path.display())) {
                    Some(user) => self.user_lines.push(user),
                    None => self.apply(&words, &mut rules).map_err(in_file)?,
                }
            }
        }
        Ok(())
    }

    fn read_options(&mut self, options: &[OsString]) -> Result<(), Problem> {
        let mut options = options.iter().map(|option| option.as_encoded_bytes()).peekable();
        let mut rules = Vec::new();
        while let Some(option) = options.next() {
            let name = option.strip_prefix(b"--").filter(|name| !name.trim_ascii().is_empty());
            // Redis also takes a name and its value as one argument.
            let mut words = words::split(name.ok_or_else(|| Problem::Stray(lossy(option)))?)?;
            while let Some(value) = options.next_if(|next| !next.starts_with(b"--")) {
                words.push(value.into());
            }
            match UserLine::of(&words, || "--user".into()) {
                Some(user) => self.user_lines.push(user),
                None => self.apply(&words, &mut rules)?,
            }
        }
        Ok(())
    }

    /// As in Redis, `save` lines add up, until an empty one. `rules` are those so far.
    fn apply(&mut self, words: &[Vec<u8>], rules: &mut Vec<SaveRule>) -> Result<(), Problem> {
        let [name, values @ ..] = words else { return Ok(()) };
        let setting = find(name).ok_or_else(|| Problem::Unknown(lossy(name)))?;
        let refuse = |reason| Problem::Refused(setting.names[0], reason);
        if values.len() != 1 && !(setting.is_list)() {
            return Err(refuse(format!("takes one value, but {} were given", values.len())));
        }
        self.set(setting, &values.join(&b' ')).map_err(refuse)?;
        if setting.names == ["save"] {
            if !self.save.is_empty() {
                self.save.splice(..0, rules.drain(..));
            }
            rules.clone_from(&self.save);
        }
        Ok(())
    }

    fn check_ports(&self) -> Result<(), Problem> {
        let highest = u16::MAX - BUS_PORT_OFFSET;
        if self.cluster_port == 0 && self.port > highest {
            let reason = format!("must be at most {highest}, unless 'cluster-port' is set");
            return Err(Problem::Refused("port", reason));
        }
        if self.cluster_port == self.port {
            return Err(Problem::Refused("cluster-port", "must differ from 'port'".into()));
        }
        Ok(())
    }
}
