//! An ACL selector: one set of allowed commands, databases, keys and channels.

use super::access::{Access, KeyPermissions};
use super::allowed_commands::AllowedCommands;
use super::databases::AllowedDatabases;
use super::rule::{RuleContext, RuleError, is_one_word};
use crate::util::glob::Glob;

/// A set of permissions. A request is allowed only if a single selector allows all of it.
#[derive(Clone)]
pub struct Selector {
    pub commands: AllowedCommands,
    pub databases: AllowedDatabases,
    /// The key patterns with their permissions, or `None` for all keys.
    keys: Option<Vec<(Glob, KeyPermissions)>>,
    /// The channel patterns, or `None` for all channels.
    channels: Option<Vec<Glob>>,
}

impl Selector {
    /// Returns a selector that allows no command and no key.
    pub fn new(context: RuleContext) -> Selector {
        let channels = if context.allows_all_channels { None } else { Some(Vec::new()) };
        Selector {
            commands: AllowedCommands::new(context.commands, false),
            databases: AllowedDatabases::All,
            keys: Some(Vec::new()),
            channels,
        }
    }

    pub fn apply(&mut self, rule: &[u8], context: RuleContext) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" => self.commands = AllowedCommands::new(context.commands, true),
            b"nocommands" => self.commands = AllowedCommands::new(context.commands, false),
            b"alldbs" => self.databases = AllowedDatabases::All,
            b"resetdbs" => self.databases = AllowedDatabases::Only(Default::default()),
            [b'd', b'b', b'=', list @ ..] => self.databases = AllowedDatabases::parse(list)?,
            [b'~' | b'%', ..] => self.add_keys(rule)?,
            [b'&', ..] => self.add_channels(&rule[1..])?,
            [b'+' | b'-', ..] => self.commands.apply(rule, context.commands)?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    /// Applies a rule such as `~pattern` or `%R~pattern`.
    fn add_keys(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let keys = self.keys.as_mut().ok_or(RuleError::AfterAll("keys", "patterns"))?;
        if !is_one_word(rule) {
            return Err(RuleError::Syntax);
        }
        let tilde = rule.iter().position(|&byte| byte == b'~').ok_or(RuleError::Syntax)?;
        let (letters, pattern) = rule.split_at(tilde + 1);
        let permissions = match &letters.to_ascii_uppercase()[..] {
            b"~" | b"%RW~" | b"%WR~" => KeyPermissions::all(),
            b"%R~" => KeyPermissions::READ,
            b"%W~" => KeyPermissions::WRITE,
            _ => return Err(RuleError::Syntax),
        };
        match keys.iter_mut().find(|(known, _)| known.source() == pattern) {
            Some((_, known)) => *known |= permissions,
            None => keys.push((Glob::new(pattern), permissions)),
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        let channels = self.channels.as_mut().ok_or(RuleError::AfterAll("channels", "channels"))?;
        if !is_one_word(pattern) {
            return Err(RuleError::Syntax);
        }
        if !channels.iter().any(|known| known.source() == pattern) {
            channels.push(Glob::new(pattern));
        }
        Ok(())
    }

    pub fn allows(&self, access: Access) -> bool {
        let any_channel = |test: &dyn Fn(&Glob) -> bool| {
            self.channels.as_ref().is_none_or(|all| all.iter().any(test))
        };
        match access {
            Access::Key(key, permissions) => {
                self.has_key_pattern(permissions, |pattern| pattern.matches(key))
            }
            Access::EveryKey(permissions) => {
                self.has_key_pattern(permissions, |pattern| pattern.source() == b"*")
            }
            Access::Channel(channel) => any_channel(&|pattern| pattern.matches(channel)),
            Access::ChannelPattern(wanted) => any_channel(&|pattern| pattern.source() == wanted),
        }
    }

    /// Returns whether all keys are allowed, or a key pattern that gives `permissions` passes
    /// `test`.
    pub fn has_key_pattern(
        &self,
        permissions: KeyPermissions,
        test: impl Fn(&Glob) -> bool,
    ) -> bool {
        let passes = |(pattern, given): &(Glob, KeyPermissions)| {
            given.contains(permissions) && test(pattern)
        };
        self.keys.as_ref().is_none_or(|all| all.iter().any(passes))
    }

    pub fn allows_everything(&self) -> bool {
        self.keys.is_none()
            && self.channels.is_none()
            && self.databases == AllowedDatabases::All
            && self.commands.allows_all()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let to_rule = |(pattern, permissions): &(Glob, KeyPermissions)| {
            let letters = match *permissions {
                KeyPermissions::READ => "%R~",
                KeyPermissions::WRITE => "%W~",
                _ => "~",
            };
            [letters.as_bytes(), pattern.source()].concat()
        };
        match &self.keys {
            // No pattern may follow `~*`, which `%R~*` and `%W~*` add up to.
            Some(keys) if !self.allows(Access::EveryKey(KeyPermissions::all())) => {
                keys.iter().map(to_rule).collect()
            }
            _ => vec![b"~*".into()],
        }
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        match &self.channels {
            Some(channels) => {
                channels.iter().map(|pattern| [b"&", pattern.source()].concat()).collect()
            }
            None => vec![b"&*".into()],
        }
    }

    /// Returns the rules that recreate the selector, whatever `acl-pubsub-default` is.
    pub fn rules(&self) -> Vec<Vec<u8>> {
        let reset =
            if self.channels.is_some() { vec![b"resetchannels".into()] } else { Vec::new() };
        let databases = Vec::from_iter(self.databases.rule());
        [self.key_rules(), reset, self.channel_rules(), databases, self.commands.rules()].concat()
    }
}
