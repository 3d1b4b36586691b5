//! How the values of settings are parsed and shown. A value that Redis refuses too gets Redis's
//! error text.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use crate::util::number::parse_integer;

/// Converts between a setting's text and its value of type `T`.
pub trait Syntax<T> {
    fn parse(&self, text: &str) -> Result<T, String>;

    /// Applies `text` to `value`. A syntax overrides this if a text may give only a part of the
    /// value.
    fn update(&self, value: &mut T, text: &str) -> Result<(), String> {
        *value = self.parse(text)?;
        Ok(())
    }

    /// Returns the text that CONFIG GET gives, which parses back to the same value.
    fn show(&self, value: &T) -> String;

    /// Returns whether a file or command line may give several words, which are joined by spaces.
    fn is_list(&self) -> bool {
        false
    }

    /// Returns the words for a shell to offer, if the value is one of a few.
    fn choices(&self) -> Vec<&'static str> {
        Vec::new()
    }
}

pub struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, text: &str) -> Result<bool, String> {
        let answer = OneOf(&[("yes", true), ("no", false)]).parse(text);
        answer.map_err(|_| "argument must be 'yes' or 'no'".into())
    }

    fn show(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.into()
    }

    fn choices(&self) -> Vec<&'static str> {
        vec!["yes", "no"]
    }
}

/// Each name with the value that it stands for. A value is shown by its first name.
pub type Names<T> = &'static [(&'static str, T)];

/// One of a fixed set of names, in any letter case.
pub struct OneOf<T: 'static>(pub Names<T>);

impl<T: Copy + PartialEq> Syntax<T> for OneOf<T> {
    fn parse(&self, text: &str) -> Result<T, String> {
        let found = self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|(_, value)| *value).ok_or_else(|| {
            format!("argument(s) must be one of the following: {}", self.choices().join(", "))
        })
    }

    fn show(&self, value: &T) -> String {
        self.0.iter().find(|(_, named)| named == value).expect("every value has a name").0.into()
    }

    fn choices(&self) -> Vec<&'static str> {
        self.0.iter().map(|(name, _)| *name).collect()
    }
}

pub struct Integer(pub RangeInclusive<i64>);

impl<T: TryFrom<i64> + ToString> Syntax<T> for Integer {
    fn parse(&self, text: &str) -> Result<T, String> {
        let number = parse_integer(text.as_bytes());
        within(&self.0, number.ok_or("argument couldn't be parsed into an integer")?)
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }
}

fn within<T: TryFrom<i64>>(range: &RangeInclusive<i64>, number: i64) -> Result<T, String> {
    match T::try_from(number) {
        Ok(value) if range.contains(&number) => Ok(value),
        _ => {
            Err(format!("argument must be between {} and {} inclusive", range.start(), range.end()))
        }
    }
}

/// A number of bytes, with an optional unit: `1k` is 1000 and `1kb` is 1024.
pub struct Memory(pub RangeInclusive<i64>);

impl Syntax<usize> for Memory {
    fn parse(&self, text: &str) -> Result<usize, String> {
        const INVALID: &str = "argument must be a memory value";
        const UNITS: Names<i64> = &[
            ("", 1),
            ("b", 1),
            ("k", 1_000),
            ("kb", 1 << 10),
            ("m", 1_000_000),
            ("mb", 1 << 20),
            ("g", 1_000_000_000),
            ("gb", 1 << 30),
        ];
        let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
        let count: i64 = digits.parse().map_err(|_| INVALID)?;
        let unit_bytes = OneOf(UNITS).parse(unit).map_err(|_| INVALID)?;
        within(&self.0, count.checked_mul(unit_bytes).ok_or(INVALID)?)
    }

    fn show(&self, value: &usize) -> String {
        value.to_string()
    }
}

pub struct Milliseconds;

impl Syntax<Duration> for Milliseconds {
    fn parse(&self, text: &str) -> Result<Duration, String> {
        Integer(0..=i64::MAX).parse(text).map(Duration::from_millis)
    }

    fn show(&self, value: &Duration) -> String {
        value.as_millis().to_string()
    }
}

/// A number of seconds. The field is the minimum.
pub struct Seconds(pub i64);

impl Syntax<Duration> for Seconds {
    fn parse(&self, text: &str) -> Result<Duration, String> {
        Integer(self.0..=i32::MAX.into()).parse(text).map(Duration::from_secs)
    }

    fn show(&self, value: &Duration) -> String {
        value.as_secs().to_string()
    }
}

/// The letters of `notify-keyspace-events`, kept in Redis's order and with `A` spelled out.
pub struct EventLetters;

impl EventLetters {
    /// The classes that `A` stands for.
    const A: &str = "g$lshzxetda";
    const ALL: &str = "g$lshzxetdanocKEmSTIV";
}

impl Syntax<String> for EventLetters {
    fn parse(&self, text: &str) -> Result<String, String> {
        let given = text.replace('A', Self::A);
        if !given.chars().all(|letter| Self::ALL.contains(letter)) {
            return Err("Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.".into());
        }
        Ok(Self::ALL.chars().filter(|&letter| given.contains(letter)).collect())
    }

    fn show(&self, value: &String) -> String {
        value.replace(Self::A, "A")
    }
}

/// Any text, which is kept as it is.
pub struct Verbatim;

impl Syntax<String> for Verbatim {
    fn parse(&self, text: &str) -> Result<String, String> {
        Ok(text.into())
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

pub struct FilePath;

impl Syntax<PathBuf> for FilePath {
    fn parse(&self, text: &str) -> Result<PathBuf, String> {
        if text.is_empty() { Err("the path can't be empty".into()) } else { Ok(text.into()) }
    }

    fn show(&self, value: &PathBuf) -> String {
        value.display().to_string()
    }
}

pub struct FileName;

impl Syntax<String> for FileName {
    fn parse(&self, text: &str) -> Result<String, String> {
        let is_name = PathBuf::from(text).file_name() == Some(text.as_ref());
        if is_name { Ok(text.into()) } else { Err("must be a name, and can't be a path".into()) }
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

/// The permissions of a file, in octal.
pub struct FileMode;

impl Syntax<u32> for FileMode {
    fn parse(&self, text: &str) -> Result<u32, String> {
        match u32::from_str_radix(text, 8) {
            Ok(mode @ 0..=0o777) => Ok(mode),
            Ok(_) => Err("argument must be between 0 and 777 inclusive".into()),
            Err(_) => Err("argument couldn't be parsed as an octal number".into()),
        }
    }

    fn show(&self, mode: &u32) -> String {
        format!("{mode:o}")
    }
}

/// An IP address of one family.
pub enum IpFamily {
    V4,
    V6,
}

impl Syntax<IpAddr> for IpFamily {
    fn parse(&self, text: &str) -> Result<IpAddr, String> {
        match self {
            IpFamily::V4 => text.parse().map(IpAddr::V4).map_err(|_| "Invalid IPv4 address".into()),
            IpFamily::V6 => text.parse().map(IpAddr::V6).map_err(|_| "Invalid IPv6 address".into()),
        }
    }

    fn show(&self, value: &IpAddr) -> String {
        value.to_string()
    }
}

pub struct Ip;

impl Syntax<IpAddr> for Ip {
    fn parse(&self, text: &str) -> Result<IpAddr, String> {
        text.parse().map_err(|_| format!("'{}' is not an IP address", text.escape_debug()))
    }

    fn show(&self, value: &IpAddr) -> String {
        value.to_string()
    }
}

pub struct Hostname;

impl Syntax<String> for Hostname {
    fn parse(&self, text: &str) -> Result<String, String> {
        if text.len() >= 256 {
            Err("Hostnames must be less than 256 characters".into())
        } else if !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte)) {
            Err("Hostnames may only contain alphanumeric characters, hyphens or dots".into())
        } else {
            Ok(text.into())
        }
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

/// The syntax of `cluster-announce-human-nodename`. It is stricter than Redis, which accepts
/// separators and then writes a `nodes.conf` that it cannot read.
pub struct NodeName;

impl Syntax<String> for NodeName {
    fn parse(&self, text: &str) -> Result<String, String> {
        let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-._/".contains(&byte);
        if text.len() >= 256 {
            Err("Node names must be less than 256 characters".into())
        } else if !text.bytes().all(is_safe) {
            Err("Announced human node name contained invalid character".into())
        } else {
            Ok(text.into())
        }
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

/// An optional value. The first field is the text that means "none", and the second is the syntax
/// of any other text.
pub struct Optional<S>(pub &'static str, pub S);

impl<T, S: Syntax<T>> Syntax<Option<T>> for Optional<S> {
    fn parse(&self, text: &str) -> Result<Option<T>, String> {
        if text == self.0 {
            return Ok(None);
        }
        self.1.parse(text).map(Some)
    }

    fn show(&self, value: &Option<T>) -> String {
        value.as_ref().map_or(self.0.into(), |value| self.1.show(value))
    }
}

/// The syntax of a Redis setting of which only one value is supported.
pub struct Only<S, T> {
    pub syntax: S,
    pub value: T,
    /// Why other values are refused.
    pub reason: &'static str,
}

impl<T: PartialEq, S: Syntax<T>> Syntax<()> for Only<S, T> {
    fn parse(&self, text: &str) -> Result<(), String> {
        if self.syntax.parse(text)? == self.value {
            Ok(())
        } else {
            Err(format!("only '{}' is supported: {}", self.show(&()), self.reason))
        }
    }

    fn show(&self, (): &()) -> String {
        self.syntax.show(&self.value)
    }

    fn is_list(&self) -> bool {
        self.syntax.is_list()
    }
}
