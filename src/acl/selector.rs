//! One set of commands, keys and channels. A request must fit one selector as a whole.

use super::demand::{Demand, Rights};
use super::grants::Grants;
use super::rule::{BadRule, Terms, is_one_word};
use crate::util::glob;

#[derive(Clone)]
pub struct Selector {
    pub commands: Grants,
    /// `None` is all of them, here and for channels.
    keys: Option<Vec<(Vec<u8>, Rights)>>,
    channels: Option<Vec<Vec<u8>>>,
}

impl Selector {
    pub fn new(terms: Terms) -> Selector {
        let channels = (!terms.grants_channels).then(Vec::new);
        Selector { commands: Grants::new(terms.commands, false), keys: Some(Vec::new()), channels }
    }

    pub fn apply(&mut self, rule: &[u8], terms: Terms) -> Result<(), BadRule> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" => self.commands = Grants::new(terms.commands, true),
            b"nocommands" => self.commands = Grants::new(terms.commands, false),
            [b'~' | b'%', ..] => self.add_keys(rule)?,
            [b'&', ..] => self.add_channels(&rule[1..])?,
            [b'+' | b'-', ..] => self.commands.apply(rule, terms.commands)?,
            _ => return Err(BadRule::Syntax),
        }
        Ok(())
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), BadRule> {
        let keys = self.keys.as_mut().ok_or(BadRule::AfterAll("keys", "patterns"))?;
        let tilde = rule.iter().position(|&byte| byte == b'~').filter(|_| is_one_word(rule));
        let (letters, pattern) = rule.split_at(tilde.ok_or(BadRule::Syntax)? + 1);
        let rights = match &letters.to_ascii_uppercase()[..] {
            b"~" | b"%RW~" | b"%WR~" => Rights::all(),
            b"%R~" => Rights::READ,
            b"%W~" => Rights::WRITE,
            _ => return Err(BadRule::Syntax),
        };
        match keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, known)) => *known |= rights,
            None => keys.push((pattern.into(), rights)),
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), BadRule> {
        let channels = self.channels.as_mut().ok_or(BadRule::AfterAll("channels", "channels"))?;
        if !is_one_word(pattern) {
            return Err(BadRule::Syntax);
        }
        if !channels.iter().any(|known| known == pattern) {
            channels.push(pattern.into());
        }
        Ok(())
    }

    pub fn meets(&self, demand: Demand) -> bool {
        let any_channel = |test: &dyn Fn(&[u8]) -> bool| {
            self.channels.as_ref().is_none_or(|all| all.iter().any(|pattern| test(pattern)))
        };
        match demand {
            Demand::Key(key, rights) => self.any_keys(rights, |it| glob::matches(it, key)),
            Demand::EveryKey(rights) => self.any_keys(rights, |it| it == b"*"),
            Demand::Channel(channel) => any_channel(&|it| glob::matches(it, channel)),
            Demand::ChannelPattern(pattern) => any_channel(&|it| it == pattern),
        }
    }

    /// Whether a pattern that gives `rights` passes `test`, or all keys are allowed.
    pub fn any_keys(&self, rights: Rights, test: impl Fn(&[u8]) -> bool) -> bool {
        let passes = |(pattern, given): &(Vec<u8>, Rights)| given.contains(rights) && test(pattern);
        self.keys.as_ref().is_none_or(|all| all.iter().any(passes))
    }

    pub fn allows_everything(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && self.commands.allow_all()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let spell = |(pattern, rights): &(Vec<u8>, Rights)| {
            let letters = match *rights {
                Rights::READ => "%R~",
                Rights::WRITE => "%W~",
                _ => "~",
            };
            [letters.as_bytes(), pattern].concat()
        };
        match &self.keys {
            // No pattern may follow `~*`, which `%R~*` and `%W~*` add up to.
            Some(keys) if !self.meets(Demand::EveryKey(Rights::all())) => {
                keys.iter().map(spell).collect()
            }
            _ => vec![b"~*".into()],
        }
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        match &self.channels {
            Some(channels) => channels.iter().map(|it| [b"&", &it[..]].concat()).collect(),
            None => vec![b"&*".into()],
        }
    }

    /// Those that make it anew, whatever `acl-pubsub-default` is.
    pub fn rules(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.iter().map(|_| b"resetchannels".into()).collect();
        [self.key_rules(), reset, self.channel_rules(), self.commands.rules()].concat()
    }
}
