//! What is known of a script or a library before it runs: its `#!` line, and the commands that it
//! names.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bitflags::bitflags;

use crate::util::quoting;

bitflags! {
    /// The flags of a script's `#!` line, or of a registered function.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    /// Returns the names of the flags as users write them, such as `no-writes`.
    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_lowercase().replace('_', "-"))
    }

    pub fn named(name: &[u8]) -> Option<ScriptFlags> {
        ScriptFlags::all().iter().find(|flag| flag.names().any(|known| known.as_bytes() == name))
    }
}

/// What is known of a script or function before it runs, which decides the locks that it takes.
#[derive(Default)]
pub struct Needs {
    /// The flags, or `None` for a script without a `#!` line.
    pub flags: Option<ScriptFlags>,
    pub calls: Arc<Calls>,
    /// What the commands in `calls` need. The first run looks that up in the command table.
    pub of_commands: OnceLock<CommandNeeds>,
    /// Whether an earlier run called a command on the whole node, such as SCAN.
    pub used_whole_node: AtomicBool,
}

/// What a script's code shows of the commands that it passes to `redis.call` and `redis.pcall`.
#[derive(Default)]
pub struct Calls {
    /// The command names that the code has in quotes, in lower case.
    pub named: BTreeSet<Vec<u8>>,
    /// Whether the code also has calls whose command is known only at run time.
    pub has_unnamed: bool,
}

/// What at least one of a script's commands needs.
#[derive(Clone, Copy, Default)]
pub struct CommandNeeds {
    /// A command depends on the order of other connections' requests, as PUBLISH does.
    pub order: bool,
    /// A command concerns the whole node, as SCAN does.
    pub whole_node: bool,
}

impl Needs {
    pub fn new(flags: Option<ScriptFlags>, calls: Arc<Calls>) -> Needs {
        Needs { flags, calls, ..Needs::default() }
    }

    pub fn allows_cross_slot_keys(&self) -> bool {
        self.flags.is_none_or(|flags| flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS))
    }

    /// Returns whether the script may touch more than the slot of its declared keys.
    pub fn may_leave_slot(&self) -> bool {
        self.allows_cross_slot_keys() || self.used_whole_node.load(Relaxed)
    }
}

/// Finds the commands that `code` names. It looks at each `call(`, and so also finds the usual
/// aliases, such as `rcall`.
pub fn find_calls(code: &[u8]) -> Arc<Calls> {
    let mut calls = Calls::default();
    for start in memchr::memmem::find_iter(code, b"call") {
        let before = &code[..start];
        let rest = &code[start + b"call".len()..];
        let arguments = rest.trim_ascii_start().strip_prefix(b"(").unwrap_or_default();
        if let [b'"' | b'\'', name @ ..] = arguments.trim_ascii_start() {
            let letters = name.iter().take_while(|byte| byte.is_ascii_alphabetic());
            calls.named.insert(letters.map(u8::to_ascii_lowercase).collect());
        } else if before.ends_with(b"redis.") || before.ends_with(b"redis.p") {
            calls.has_unnamed = true;
        }
    }
    Arc::new(calls)
}

/// Splits a script into its flags, if it has a `#!` line, and its code.
pub fn read_script(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8]), String> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, code) = first_line(source).ok_or("Invalid script shebang")?;
    let words = split(line).ok_or("Invalid engine in script shebang")?;
    if words[0] != "#!lua" {
        return Err(format!("Unexpected engine in script shebang: {}", words[0]));
    }
    let mut flags = ScriptFlags::empty();
    for word in &words[1..] {
        let names = word.strip_prefix("flags=");
        let names = names.ok_or_else(|| format!("Unknown lua shebang option: {word}"))?;
        if names.is_empty() {
            continue;
        }
        for name in names.split(',') {
            flags |= ScriptFlags::named(name.as_bytes())
                .ok_or_else(|| format!("Unexpected flag in script shebang: {name}"))?;
        }
    }
    Ok((Some(flags), code))
}

/// Splits a library into the name on its `#!` line, and its code.
pub fn read_library(source: &[u8]) -> Result<(String, &[u8]), String> {
    if !source.starts_with(b"#!") {
        return Err("Missing library metadata".into());
    }
    let (line, code) = first_line(source).ok_or("Invalid library metadata")?;
    let words = split(line).ok_or("Invalid library metadata")?;
    let mut name = None;
    for word in &words[1..] {
        let value = word.split_once('=').filter(|(key, _)| key.eq_ignore_ascii_case("name"));
        let (_, value) = value.ok_or_else(|| format!("Invalid metadata value given: {word}"))?;
        if name.replace(value).is_some() {
            return Err("Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = valid_name(name.ok_or("Library name was not given")?.as_bytes())?;
    match &words[0][2..] {
        engine if engine.eq_ignore_ascii_case("lua") => Ok((name, code)),
        engine => Err(format!("Engine '{engine}' not found")),
    }
}

/// Checks the name of a library or a function. Redis has one error text for both.
pub fn valid_name(name: &[u8]) -> Result<String, &'static str> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(
            "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long",
        );
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}

/// Splits off the first line. The line break stays with the code, so that the code's lines keep
/// their numbers.
fn first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b'\n', source).map(|end| source.split_at(end))
}

/// Splits a `#!` line into words. Returns `None` if it has none, or has unbalanced quotes.
fn split(line: &[u8]) -> Option<Vec<String>> {
    let words = quoting::split(line).ok().filter(|words| !words.is_empty())?;
    Some(words.iter().map(|word| String::from_utf8_lossy(word).into_owned()).collect())
}
