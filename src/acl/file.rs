//! Loads and saves users as `user` lines, in an ACL file or in the config file.

use std::collections::BTreeMap;
use std::path::{self, Path};
use std::{fs, io};

use super::rule::{self, RuleContext, RuleError};
use super::user::User;
use super::users::{DEFAULT_USER, Users};
use crate::config::{Settings, UserLine, text_file};
use crate::resp::shown;

/// The most errors that are reported for one file.
const MAX_REPORTED_ERRORS: usize = 20;

/// The reason why users cannot be loaded. Its text gives line numbers, and quotes nothing that may
/// be a password.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(String);

type ByName = BTreeMap<Vec<u8>, User>;

impl Users {
    /// Loads the users at start, from `aclfile` or from the `user` lines of the config file.
    pub fn load(&self, settings: &Settings) -> Result<(), LoadError> {
        let lines =
            settings.user_lines.iter().map(|line| (line.origin.clone(), line.words.clone()));
        match &settings.aclfile {
            None => self.adopt_users(parse(lines, self.rule_context(settings))?, settings),
            Some(path) if settings.user_lines.is_empty() => self.load_acl_file(path, settings)?,
            Some(_) => {
                let text = "users are given both by 'user' lines and by 'aclfile': use only one";
                return Err(LoadError(text.into()));
            }
        }
        Ok(())
    }

    /// Replaces the users with those of an ACL file. It changes nothing unless the whole file is
    /// valid.
    pub fn load_acl_file(&self, path: &Path, settings: &Settings) -> Result<(), LoadError> {
        let _guard = self.file_lock.lock();
        let lines = text_file::read_lines(&settings.data_path(path)).map_err(|cause| {
            LoadError(format!("Error loading ACLs, opening file '{}': {cause}.", path.display()))
        })?;
        let users = parse(words_by_line(path, &lines), self.rule_context(settings))?;
        if !users.contains_key(DEFAULT_USER) && settings.requirepass.is_none() {
            tracing::warn!(
                "aclfile has no line for user 'default', who may do everything without a password"
            );
        }
        self.adopt_users(users, settings);
        Ok(())
    }

    pub fn save_acl_file(&self, path: &Path, settings: &Settings) -> io::Result<()> {
        let _guard = self.file_lock.lock();
        let lines = self.user_lines(settings)?;
        // If the path is a symbolic link, the file that it points to is replaced.
        let path = settings.data_path(path);
        let path = fs::canonicalize(&path).or_else(|_| path::absolute(&path))?;
        text_file::write_lines(&path, &lines)
    }

    /// Returns a line for each user, with a space between words and no quoting. Fails if a line
    /// would not load as the same user, which would break the next start.
    fn user_lines(&self, settings: &Settings) -> io::Result<Vec<Vec<u8>>> {
        let line_for = |user: &User| {
            let line = user.to_acl_line();
            match parse_user(&split(&line), self.rule_context(settings)) {
                Ok(again) if again.to_acl_line() == line => Ok(line),
                _ => Err(io::Error::other(format!(
                    "user '{}' cannot be written as a line: its name is empty, it has an invisible \
                     character, or a pattern in one of its selectors has a quote or ends in ')'",
                    shown(&user.name)
                ))),
            }
        };
        self.all().iter().map(|user| line_for(user)).collect()
    }

    /// Returns the `user` lines for CONFIG REWRITE, without those of `included` files, which it
    /// cannot change. The default user gets no line if `requirepass` describes it fully, since the
    /// line would override a later edit of that setting.
    pub fn user_lines_besides(
        &self,
        included: &[UserLine],
        settings: &Settings,
    ) -> io::Result<Vec<Vec<u8>>> {
        if settings.aclfile.is_some() {
            return Ok(Vec::new());
        }
        let included = included.iter().map(|line| (line.origin.clone(), line.words.clone()));
        let included = parse(included, self.rule_context(settings)).map_err(io::Error::other)?;
        let mut lines = self.user_lines(settings)?;
        for user in included.values() {
            let Some(index) = lines.iter().position(|line| *line == user.to_acl_line()) else {
                let name = shown(&user.name);
                return Err(io::Error::other(format!(
                    "user '{name}' differs from its line in an included file"
                )));
            };
            lines.remove(index);
        }
        let implied = self.implied_default_user(settings).to_acl_line();
        lines.retain(|line| *line != implied);
        Ok(lines)
    }

    /// Returns the default user as it is when no line defines it.
    fn implied_default_user(&self, settings: &Settings) -> User {
        let mut user = User::unrestricted(DEFAULT_USER, self.rule_context(settings));
        user.set_password(settings.requirepass.as_ref().map(|secret| secret.0.as_bytes()));
        user
    }

    /// Replaces all users with `users`. If the default user is not among them, `requirepass` still
    /// protects it, whereas Redis would leave it without a password.
    fn adopt_users(&self, mut users: ByName, settings: &Settings) {
        let default =
            users.remove(DEFAULT_USER).unwrap_or_else(|| self.implied_default_user(settings));
        match &settings.requirepass {
            Some(_) if default.is_open() => {
                tracing::warn!(
                    "requirepass has no effect: the line for user 'default' has 'nopass'"
                )
            }
            Some(password) if !default.accepts(password.0.as_bytes()) => tracing::warn!(
                "requirepass has no effect: the line for user 'default' does not allow that password"
            ),
            _ => {}
        }
        self.replace(default, users.into_values());
    }

    pub fn rule_context(&self, settings: &Settings) -> RuleContext<'_> {
        RuleContext { commands: self.commands, allows_all_channels: settings.acl_pubsub_default }
    }
}

/// Returns the origin (`path:number`) and the words of each line that is neither empty nor a
/// comment.
fn words_by_line(path: &Path, lines: &[Vec<u8>]) -> impl Iterator<Item = (String, Vec<Vec<u8>>)> {
    let lines = lines.iter().zip(1..).map(|(line, number)| (number, split(line)));
    lines
        .filter(|(_, words)| words.first().is_some_and(|word| !word.starts_with(b"#")))
        .map(move |(number, words): (usize, _)| (format!("{}:{number}", path.display()), words))
}

/// Splits a line at white space. An ACL file has no quoting.
fn split(line: &[u8]) -> Vec<Vec<u8>> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(Vec::from).collect()
}

/// Parses users from lines. Each line comes with its origin, for error messages.
fn parse(
    lines: impl Iterator<Item = (String, Vec<Vec<u8>>)>,
    context: RuleContext,
) -> Result<ByName, LoadError> {
    let mut users = ByName::new();
    let mut errors = Vec::new();
    for (origin, words) in lines {
        let fault = match parse_user(&words, context) {
            Ok(user) => match users.insert(user.name.clone(), user) {
                Some(duplicate) => format!("Duplicate user '{}' found", shown(&duplicate.name)),
                None => continue,
            },
            Err(fault) => fault,
        };
        errors.push(format!("{origin}: {fault}."));
        if errors.len() == MAX_REPORTED_ERRORS {
            break;
        }
    }
    if errors.is_empty() { Ok(users) } else { Err(LoadError(errors.join(" "))) }
}

fn parse_user(words: &[Vec<u8>], context: RuleContext) -> Result<User, String> {
    // A character that only looks like a space would make the next rule part of a pattern or a
    // password, and nobody would notice.
    let mut bare = words
        .iter()
        .map(|word| word.strip_prefix(b">").or(word.strip_prefix(b"~")).unwrap_or(word));
    if let Some(found) = bare.find_map(text_file::find_lookalike) {
        return Err(format!("the line has {}", found.what()));
    }
    let (name, words) = match words {
        [keyword, name, rest @ ..] if keyword.eq_ignore_ascii_case(b"user") => (name, rest),
        _ => return Err("should start with user keyword followed by the username".into()),
    };
    if !rule::is_one_word(name) {
        return Err("the username contains invalid characters".into());
    }
    let rules = rule::group(words.iter().map(Vec::as_slice));
    let rules = rules.map_err(|_| "Unmatched parenthesis in selector definition")?;
    let mut user = User::new(name, context);
    for (rule, number) in rules.iter().zip(1..) {
        user.apply(rule, context).map_err(|fault| match &fault {
            RuleError::UnknownName(rule) => {
                format!("Error in applying operation '{}': {fault}", shown(rule))
            }
            _ => format!("{fault} (rule {number})"),
        })?;
    }
    Ok(user)
}
