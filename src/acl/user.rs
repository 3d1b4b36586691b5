//! A user: its passwords and its selectors.

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::access::{Access, KeyPermissions, first_denied};
use super::databases::AllowedDatabases;
use super::replication_user;
use super::rule::{RuleContext, RuleError};
use super::selector::Selector;
use crate::resp::{Args, CommandSpec, Denial, DenialReason};
use crate::slot::Database;
use crate::util::glob::Glob;
use crate::util::quoting;

/// An ACL user, as ACL SETUSER describes it.
#[derive(Clone)]
pub struct User {
    pub name: Vec<u8>,
    is_on: bool,
    is_nopass: bool,
    /// The flag `skip-sanitize-payload`. It has no effect, since every payload is checked in full.
    skips_sanitizing: bool,
    /// The SHA-256 of each password, in hexadecimal.
    pub hashes: Vec<Vec<u8>>,
    /// The user's selectors. The first is the root selector, which rules outside parentheses
    /// change. A deleted user has none.
    pub selectors: Vec<Selector>,
}

impl User {
    /// Returns a user that is off and may do nothing.
    pub fn new(name: &[u8], context: RuleContext) -> User {
        User { selectors: vec![Selector::new(context)], ..User::deleted(name) }
    }

    /// Returns a user that needs no password and may do everything.
    pub fn unrestricted(name: &[u8], context: RuleContext) -> User {
        let mut user = User::new(name, context);
        for rule in ["on", "nopass", "~*", "&*", "+@all"] {
            user.apply(rule.as_bytes(), context).expect("these rules are valid");
        }
        user
    }

    /// Returns the value that replaces a deleted user, for the connections that are still logged in
    /// as it.
    pub fn deleted(name: &[u8]) -> User {
        User {
            name: name.into(),
            is_on: false,
            is_nopass: false,
            skips_sanitizing: false,
            hashes: Vec::new(),
            selectors: Vec::new(),
        }
    }

    /// Applies one rule of ACL SETUSER.
    pub fn apply(&mut self, rule: &[u8], context: RuleContext) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.is_on = true,
            b"off" => self.is_on = false,
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"nopass" => self.set_password(None),
            b"resetpass" => {
                self.is_nopass = false;
                self.hashes = Vec::new();
            }
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = User::new(&self.name, context),
            [b'>' | b'#', ..] => {
                let hash = hash_in(rule)?;
                if !self.hashes.contains(&hash) {
                    self.hashes.push(hash);
                }
                self.is_nopass = false;
            }
            [b'<' | b'!', ..] => {
                let hash = hash_in(rule)?;
                let index = self.hashes.iter().position(|known| *known == hash);
                self.hashes.remove(index.ok_or(RuleError::NoSuchPassword)?);
            }
            [b'(', .., b')'] => {
                let rules =
                    quoting::split(&rule[1..rule.len() - 1]).map_err(|_| RuleError::Syntax)?;
                let mut selector = Selector::new(context);
                for rule in &rules {
                    selector.apply(rule, context)?;
                }
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule, context)?,
        }
        Ok(())
    }

    /// Replaces all passwords with this one. `None` means `nopass`.
    pub fn set_password(&mut self, password: Option<&[u8]>) {
        self.hashes = password.map(hash_of).into_iter().collect();
        self.is_nopass = password.is_none();
    }

    /// Returns whether the user is on and `password` is right. The comparison takes constant time.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let hash = hash_of(password);
        let is_known =
            self.hashes.iter().fold(Choice::from(0), |any, known| any | known.ct_eq(&hash));
        self.is_on && (self.is_nopass || is_known.into())
    }

    pub fn is_nopass(&self) -> bool {
        self.is_nopass
    }

    /// Returns whether the user is on and has `nopass`. If the default user is, connections need
    /// not log in.
    pub fn is_open(&self) -> bool {
        self.is_on && self.is_nopass
    }

    pub fn is_deleted(&self) -> bool {
        self.selectors.is_empty()
    }

    pub fn may_do_everything(&self) -> bool {
        self.selectors.iter().any(Selector::allows_everything)
    }

    /// Checks that some selector allows a request in the database `selected`. Its arity must be right.
    /// The denial is that of the selector under which the request got furthest.
    pub fn check(
        &self,
        command: &CommandSpec,
        args: Args<'_>,
        selected: Database,
    ) -> Result<(), Box<Denial>> {
        let mut furthest = (DenialReason::Command, 0, command.name.as_bytes());
        for selector in &self.selectors {
            if !selector.commands.allows(command, args) {
                continue;
            }
            if let Some(object) = selector.databases.denied_object(command, args, selected) {
                furthest = furthest.max((DenialReason::Database, 0, object));
                continue;
            }
            let Some((position, access)) =
                first_denied(command, args, |access| selector.allows(access))
            else {
                return Ok(());
            };
            let (reason, object) = match access {
                Access::Key(key, _) => (DenialReason::Key, key),
                Access::EveryKey(_) => (DenialReason::Key, &b"*"[..]),
                Access::Channel(name) | Access::ChannelPattern(name) => {
                    (DenialReason::Channel, name)
                }
            };
            furthest = furthest.max((reason, position, object));
        }
        let is_from_node = |selector: &Selector| {
            replication_user::may_send(selector, command, args)
                && selector.databases.denied_object(command, args, selected).is_none()
        };
        if self.selectors.iter().any(is_from_node) {
            return Ok(());
        }
        let (reason, _, object) = furthest;
        Err(Denial::new(reason, &self.name, object))
    }

    /// Returns whether the user may read the key of this name in every database.
    pub fn may_read(&self, key: &[u8]) -> bool {
        self.selectors_for_all_databases().any(|selector| selector.allows(Access::to_read(key)))
    }

    pub fn may_read_every_key(&self) -> bool {
        let access = Access::EveryKey(KeyPermissions::READ);
        self.selectors_for_all_databases().any(|selector| selector.allows(access))
    }

    pub fn may_read_in(&self, database: Database, key: &[u8]) -> bool {
        self.selectors_for(database).any(|selector| selector.allows(Access::to_read(key)))
    }

    /// Returns whether a subscriber may get a keyspace notification about a key of `database`.
    pub fn may_be_notified(&self, database: Database, channel: &[u8]) -> bool {
        // A lone selector's channels were checked when the user subscribed.
        if let [selector] = &self.selectors[..] {
            return selector.databases.contains(database);
        }
        self.selectors_for(database).any(|selector| selector.allows(Access::Channel(channel)))
    }

    /// Returns whether the user may be shown a hash tag. A tag is part of the names of keys, so a
    /// pattern that allows reading must match `{tag}` or contain it.
    pub fn may_see_tag(&self, tag: &[u8]) -> bool {
        let braced = [b"{", tag, b"}"].concat();
        let covers = |pattern: &Glob| {
            pattern.matches(&braced) || memchr::memmem::find(pattern.source(), &braced).is_some()
        };
        self.selectors_for_all_databases()
            .any(|it| it.has_key_pattern(KeyPermissions::READ, covers))
    }

    /// Returns whether the user may subscribe to a channel, or to a pattern.
    pub fn may_subscribe(&self, name: &[u8], is_pattern: bool) -> bool {
        let access = if is_pattern { Access::ChannelPattern(name) } else { Access::Channel(name) };
        self.selectors.iter().any(|selector| selector.allows(access))
    }

    fn selectors_for(&self, database: Database) -> impl Iterator<Item = &Selector> {
        self.selectors.iter().filter(move |selector| selector.databases.contains(database))
    }

    fn selectors_for_all_databases(&self) -> impl Iterator<Item = &Selector> {
        self.selectors.iter().filter(|selector| selector.databases == AllowedDatabases::All)
    }

    /// Returns the flags that ACL GETUSER shows.
    pub fn flags(&self) -> Vec<&'static str> {
        let flags = [
            Some(if self.is_on { "on" } else { "off" }),
            self.is_nopass.then_some("nopass"),
            Some(if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" }),
        ];
        flags.into_iter().flatten().collect()
    }

    /// Returns the user's line in an ACL file and in ACL LIST.
    pub fn to_acl_line(&self) -> Vec<u8> {
        let mut words = vec![b"user".into(), self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.hashes.iter().map(|hash| [b"#", &hash[..]].concat()));
        for (number, selector) in self.selectors.iter().enumerate() {
            let rules = selector.rules().join(&b' ');
            words.push(if number == 0 { rules } else { [b"(", &rules[..], b")"].concat() });
        }
        words.join(&b' ')
    }
}

/// Returns the hash of the password in `>password` or `<password`, or the hash given in `#hash` or
/// `!hash`.
fn hash_in(rule: &[u8]) -> Result<Vec<u8>, RuleError> {
    let is_digit = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    match rule {
        [b'>' | b'<', password @ ..] => Ok(hash_of(password)),
        [_, hash @ ..] if hash.len() == 64 && hash.iter().all(is_digit) => Ok(hash.into()),
        _ => Err(RuleError::Hash),
    }
}

fn hash_of(password: &[u8]) -> Vec<u8> {
    to_hex(&Sha256::digest(password))
}

pub fn to_hex(bytes: &[u8]) -> Vec<u8> {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| b"0123456789abcdef"[usize::from(digit)]).collect()
}
