//! A user: its passwords and its selectors.

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::demand::{Demand, Rights, first_unmet};
use super::rule::{BadRule, Terms};
use super::selector::Selector;
use crate::resp::{Args, CommandSpec, Denial, DenialReason};
use crate::util::{glob, quoting};

#[derive(Clone)]
pub struct User {
    pub name: Vec<u8>,
    is_on: bool,
    takes_any_password: bool,
    /// Only kept and shown, since every payload is checked in full.
    skips_sanitizing: bool,
    /// Of each password, the SHA-256 in hexadecimal.
    pub hashes: Vec<Vec<u8>>,
    /// The first is the one that rules outside parentheses change. A deleted user has none.
    pub selectors: Vec<Selector>,
}

impl User {
    /// One that is off and may do nothing.
    pub fn new(name: &[u8], terms: Terms) -> User {
        User { selectors: vec![Selector::new(terms)], ..User::deleted(name) }
    }

    /// One that needs no password and may do everything.
    pub fn almighty(name: &[u8], terms: Terms) -> User {
        let mut user = User::new(name, terms);
        for rule in ["on", "nopass", "~*", "&*", "+@all"] {
            user.apply(rule.as_bytes(), terms).expect("these rules are valid");
        }
        user
    }

    pub fn deleted(name: &[u8]) -> User {
        let (is_on, takes_any_password, skips_sanitizing, hashes, selectors) = Default::default();
        User { name: name.into(), is_on, takes_any_password, skips_sanitizing, hashes, selectors }
    }

    pub fn apply(&mut self, rule: &[u8], terms: Terms) -> Result<(), BadRule> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.is_on = true,
            b"off" => self.is_on = false,
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"nopass" => self.require(None),
            b"resetpass" => (self.takes_any_password, self.hashes) = (false, Vec::new()),
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = User::new(&self.name, terms),
            [b'>' | b'#', ..] => {
                let hash = hash_in(rule)?;
                if !self.hashes.contains(&hash) {
                    self.hashes.push(hash);
                }
                self.takes_any_password = false;
            }
            [b'<' | b'!', ..] => {
                let hash = hash_in(rule)?;
                let place = self.hashes.iter().position(|known| *known == hash);
                self.hashes.remove(place.ok_or(BadRule::NoSuchPassword)?);
            }
            [b'(', .., b')'] => {
                let rules =
                    quoting::split(&rule[1..rule.len() - 1]).map_err(|_| BadRule::Syntax)?;
                let mut selector = Selector::new(terms);
                rules.iter().try_for_each(|rule| selector.apply(rule, terms))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule, terms)?,
        }
        Ok(())
    }

    /// Leaves it with this one password, or with the need for none.
    pub fn require(&mut self, password: Option<&[u8]>) {
        self.hashes = password.map(hash_of).into_iter().collect();
        self.takes_any_password = password.is_none();
    }

    /// The time that this takes says nothing of how much of the password is right.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let hash = hash_of(password);
        let is_known = self.hashes.iter().fold(Choice::from(0), |any, it| any | it.ct_eq(&hash));
        self.is_on && (self.takes_any_password || is_known.into())
    }

    pub fn takes_any_password(&self) -> bool {
        self.takes_any_password
    }

    /// Whether a connection is this user without logging in, if this is the default user.
    pub fn is_open(&self) -> bool {
        self.is_on && self.takes_any_password
    }

    pub fn is_deleted(&self) -> bool {
        self.selectors.is_empty()
    }

    pub fn may_do_everything(&self) -> bool {
        self.selectors.iter().any(Selector::allows_everything)
    }

    /// The request has the right arity. A denial is that of the selector that came closest.
    pub fn check(&self, command: &CommandSpec, args: Args<'_>) -> Result<(), Box<Denial>> {
        let mut closest = (DenialReason::Command, 0, command.name.as_bytes());
        for selector in self.selectors.iter().filter(|it| it.commands.allow(command, args)) {
            closest = closest.max(match first_unmet(command, args, |it| selector.meets(it)) {
                None => return Ok(()),
                Some((at, Demand::Key(key, _))) => (DenialReason::Key, at, key),
                Some((at, Demand::EveryKey(_))) => (DenialReason::Key, at, &b"*"[..]),
                Some((at, Demand::Channel(name) | Demand::ChannelPattern(name))) => {
                    (DenialReason::Channel, at, name)
                }
            });
        }
        Err(Denial::new(closest.0, &self.name, closest.2))
    }

    pub fn may_read(&self, key: &[u8]) -> bool {
        self.meets(Demand::to_read(key))
    }

    pub fn may_read_every_key(&self) -> bool {
        self.meets(Demand::EveryKey(Rights::READ))
    }

    /// A tag is a part of other keys' names, so a pattern for reading must match `{tag}` or hold it.
    pub fn may_see_tag(&self, tag: &[u8]) -> bool {
        let braced = [b"{", tag, b"}"].concat();
        let covers = |pattern: &[u8]| {
            glob::matches(pattern, &braced) || memchr::memmem::find(pattern, &braced).is_some()
        };
        self.selectors.iter().any(|selector| selector.any_keys(Rights::READ, covers))
    }

    /// Returns whether the user may subscribe to a channel, or to a pattern.
    pub fn may_listen(&self, name: &[u8], is_pattern: bool) -> bool {
        self.meets(if is_pattern { Demand::ChannelPattern(name) } else { Demand::Channel(name) })
    }

    fn meets(&self, demand: Demand) -> bool {
        self.selectors.iter().any(|selector| selector.meets(demand))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let flags = [
            Some(if self.is_on { "on" } else { "off" }),
            self.takes_any_password.then_some("nopass"),
            Some(if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" }),
        ];
        flags.into_iter().flatten().collect()
    }

    /// Its line in an ACL file.
    pub fn line(&self) -> Vec<u8> {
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

/// That of the password in `>password` or `<password`, or the one in `#hash` or `!hash`.
fn hash_in(rule: &[u8]) -> Result<Vec<u8>, BadRule> {
    let is_digit = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    match rule {
        [b'>' | b'<', password @ ..] => Ok(hash_of(password)),
        [_, hash @ ..] if hash.len() == 64 && hash.iter().all(is_digit) => Ok(hash.into()),
        _ => Err(BadRule::Hash),
    }
}

fn hash_of(password: &[u8]) -> Vec<u8> {
    hexadecimal(&Sha256::digest(password))
}

pub fn hexadecimal(bytes: &[u8]) -> Vec<u8> {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| b"0123456789abcdef"[usize::from(digit)]).collect()
}
