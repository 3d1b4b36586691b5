//! Reads settings at start as redis-server does: `[redis.conf] [-] [--name value ...]`.
//!
//! An error gives a line's number and never its text, which may hold a password.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::renames::Rename;
use super::save_rules::SaveRule;
use super::secret::UserLine;
use super::{BUS_PORT_OFFSET, Settings, find, include, lossy, text_file, unused};
use crate::util::quoting;

/// Why the settings could not be loaded, with the file and line if there is one.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("{}, line {line}: {problem}{hint}", path.display())]
    InFile { path: PathBuf, line: usize, problem: Problem, hint: &'static str },
    #[error(transparent)]
    Other(#[from] Problem),
}

/// What is wrong with a line, an option or a file.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{} includes itself", .0.display())]
    IncludeCycle(PathBuf),
    #[error("unknown setting '{0}'")]
    Unknown(String),
    #[error("unknown setting: expected a name, a space and a value")]
    Malformed,
    #[error("setting '{0}': {1}")]
    Refused(&'static str, String),
    #[error("unexpected argument '{0}': settings are given as --name value")]
    UnexpectedArgument(String),
    #[error(transparent)]
    Quotes(#[from] quoting::UnbalancedQuotes),
    #[error(transparent)]
    Lookalike(#[from] text_file::Lookalike),
}

/// Where the settings were read.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Origin {
    /// The absolute path of the config file.
    pub file: Option<PathBuf>,
    /// The folder that the node was started in.
    pub folder: PathBuf,
    /// The folder that the node's own files are in. It is empty where that is the working directory,
    /// as in the binary, so that messages name the files as the settings do.
    pub data_folder: PathBuf,
}

impl Settings {
    /// Loads the settings that the command line gives.
    ///
    /// Later values replace earlier ones. The file comes first, then standard input, then the
    /// options.
    pub fn load(arguments: &[OsString]) -> Result<Settings, LoadError> {
        let (file, options) = match arguments {
            [file, options @ ..] if file != "-" && !file.as_bytes().starts_with(b"--") => {
                (Some(Path::new(file)), options)
            }
            options => (None, options),
        };
        let (reads_input, options) = match options {
            [dash, options @ ..] | [options @ .., dash] if dash == "-" => (true, options),
            options => (false, options),
        };
        // The current folder may be gone, which does no harm if `dir` is absolute.
        let folder = std::env::current_dir().unwrap_or_default();
        let mut reader = Reader::new(Origin {
            file: file.map(|it| folder.join(it)),
            folder,
            ..Origin::default()
        });
        if let Some(file) = file {
            reader.read_file(file)?;
        }
        if reads_input {
            let name = Path::new("standard input");
            let lines = text_file::lines_of(io::stdin()).map_err(unreadable(name))?;
            reader.read_lines(name, &lines)?;
        }
        reader.read_options(options)?;
        let mut settings = reader.finish();
        settings.resolve_maxmemory().map_err(|why| Problem::Refused("maxmemory", why))?;
        settings.check_ports()?;
        settings.resolve_bind().map_err(|(name, why)| Problem::Refused(name, why))?;
        // The node changes to this folder, after which a relative path would name another.
        settings.dir = settings.origin.folder.join(&settings.dir).components().collect();
        Ok(settings)
    }

    fn check_ports(&self) -> Result<(), Problem> {
        let highest = u16::MAX - BUS_PORT_OFFSET;
        self.check_tls_ports().map_err(|(name, why)| Problem::Refused(name, why.into()))?;
        if self.cluster_port == 0 && self.client_port(self.tls_cluster) > highest {
            let reason = format!("must be at most {highest}, unless 'cluster-port' is set");
            let name = if self.tls_cluster { "tls-port" } else { "port" };
            return Err(Problem::Refused(name, reason));
        }
        if self.bus_port() == self.tls_port {
            return Err(Problem::Refused("cluster-port", "must differ from 'tls-port'".into()));
        }
        if self.bus_port() == self.port {
            return Err(Problem::Refused("cluster-port", "must differ from 'port'".into()));
        }
        Ok(())
    }
}

/// Applies the lines of config files, and then the options, to the default settings.
pub(super) struct Reader {
    settings: Settings,
    /// The `save` rules so far. As in Redis, `save` lines add up, and an empty one clears them.
    save_rules: Vec<SaveRule>,
    /// The files that are being read, outermost first, to detect a file that includes itself.
    open_files: Vec<PathBuf>,
}

impl Reader {
    pub fn new(origin: Origin) -> Reader {
        let settings = Settings { origin, ..Settings::default() };
        Reader { settings, save_rules: Vec::new(), open_files: Vec::new() }
    }

    /// Returns the settings that were read. Unless `appendonly` was given, `save ""` turns it off
    /// too.
    pub fn finish(mut self) -> Settings {
        if !self.settings.is_appendonly_set {
            self.settings.appendonly = !self.settings.save.is_empty();
        }
        self.settings
    }

    fn read_file(&mut self, path: &Path) -> Result<(), LoadError> {
        let lines = text_file::read_lines(path).map_err(unreadable(path))?;
        self.read_lines(path, &lines)
    }

    pub fn read_lines(&mut self, path: &Path, lines: &[Vec<u8>]) -> Result<(), LoadError> {
        let identity = path.canonicalize().unwrap_or_else(|_| path.into());
        if self.open_files.contains(&identity) {
            return Err(Problem::IncludeCycle(path.into()).into());
        }
        self.open_files.push(identity);
        for (text, line) in lines.iter().zip(1..) {
            match self.read_line(text, || format!("{}, line {line}", path.display())) {
                Ok(()) => {}
                Err(LoadError::Other(problem)) => {
                    let hint = hint(text);
                    return Err(LoadError::InFile { path: path.into(), line, problem, hint });
                }
                Err(in_included_file) => return Err(in_included_file),
            }
        }
        self.open_files.pop();
        Ok(())
    }

    /// Applies one line. `location` describes it, for later errors about a `user` line.
    fn read_line(
        &mut self,
        text: &[u8],
        location: impl FnOnce() -> String,
    ) -> Result<(), LoadError> {
        if text.trim_ascii_start().starts_with(b"#") {
            return Ok(());
        }
        text_file::check_characters(text).map_err(Problem::from)?;
        match &quoting::split(text).map_err(Problem::from)?[..] {
            // A lone word is not repeated, since it may be the password from a wrapped line.
            [word] if !Settings::knows(word) => Err(Problem::Malformed.into()),
            words => self.apply(words, location),
        }
    }

    fn read_options(&mut self, options: &[OsString]) -> Result<(), LoadError> {
        let mut options = options.iter().map(|option| option.as_bytes()).peekable();
        self.save_rules.clear();
        while let Some(option) = options.next() {
            let name = option.strip_prefix(b"--").filter(|name| !name.trim_ascii().is_empty());
            let name = name.ok_or_else(|| Problem::UnexpectedArgument(lossy(option)))?;
            // Redis also takes a name and its value as one argument.
            let mut words = quoting::split(name).map_err(Problem::from)?;
            // The first value is taken even if it starts with dashes. Only `--save` may have none.
            if matches!(&words[..], [name] if !name.eq_ignore_ascii_case(b"save")) {
                words.extend(options.next().map(Vec::from));
            }
            while let Some(value) = options.next_if(|next| !next.starts_with(b"--")) {
                words.push(value.into());
            }
            self.apply(&words, || "--user".into())?;
        }
        Ok(())
    }

    /// Applies the words of a line or an option: a `user` line, an `include`, a `rename-command` or
    /// a setting.
    fn apply(
        &mut self,
        words: &[Vec<u8>],
        location: impl FnOnce() -> String,
    ) -> Result<(), LoadError> {
        if let Some(user) = UserLine::parse(words, location) {
            self.settings.user_lines.push(user);
            return Ok(());
        }
        match words {
            [] => Ok(()),
            [name, patterns @ ..] if name.eq_ignore_ascii_case(b"include") => {
                self.include(patterns)
            }
            [name, values @ ..] if name.eq_ignore_ascii_case(Rename::DIRECTIVE.as_bytes()) => {
                let refuse = |why| Problem::Refused(Rename::DIRECTIVE, why);
                self.settings.renames.push(Rename::parse(values).map_err(refuse)?);
                Ok(())
            }
            [name, values @ ..] => Ok(self.set(name, values)?),
        }
    }

    /// Reads the files of an `include` line. As in Redis, a relative path starts from the `dir`
    /// that has been given so far.
    fn include(&mut self, patterns: &[Vec<u8>]) -> Result<(), LoadError> {
        let [pattern] = patterns else { return Err(not_one_value("include", patterns).into()) };
        let pattern = Path::new(OsStr::from_bytes(pattern));
        let base: PathBuf = self.settings.origin.folder.join(&self.settings.dir).iter().collect();
        let files = include::files(&base, pattern).map_err(unreadable(pattern))?;
        for file in files {
            self.read_file(&file)?;
        }
        Ok(())
    }

    fn set(&mut self, name: &[u8], values: &[Vec<u8>]) -> Result<(), Problem> {
        let settings = &mut self.settings;
        let value = values.join(&b' ');
        let Some(setting) = find(name) else {
            let unused = unused::find(name).ok_or_else(|| unknown(name))?;
            let refuse = |reason| Problem::Refused(unused.names[0], reason);
            return settings.set_unused(&unused, &value).map_err(refuse);
        };
        if values.len() != 1 && !(setting.is_list)() {
            return Err(not_one_value(setting.names[0], values));
        }
        settings.set(setting, &value).map_err(|why| Problem::Refused(setting.names[0], why))?;
        if setting.names == ["save"] {
            if !settings.save.is_empty() {
                settings.save.splice(..0, self.save_rules.drain(..));
            }
            self.save_rules.clone_from(&settings.save);
        }
        Ok(())
    }
}

fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> Problem {
    move |cause| Problem::Unreadable { path: path.into(), cause }
}

fn not_one_value(name: &'static str, values: &[Vec<u8>]) -> Problem {
    Problem::Refused(name, format!("takes one value, but {} were given", values.len()))
}

/// Returns the error for an unknown setting. It repeats only what looks like a name, and so never
/// `requirepass=secret`.
fn unknown(name: &[u8]) -> Problem {
    let is_name = name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(byte));
    if is_name { Problem::Unknown(lossy(name)) } else { Problem::Malformed }
}

/// Returns a hint at the likely cause of an error in `line`, or an empty string.
fn hint(line: &[u8]) -> &'static str {
    let words = quoting::split(line).unwrap_or_default();
    match &words[..] {
        [_, rest @ ..] if rest.iter().any(|word| word.starts_with(b"#")) => {
            " (a comment needs a line of its own)"
        }
        [_, sign, ..] if sign == b"=" => " (no '=' goes between a name and its value)",
        _ => "",
    }
}
