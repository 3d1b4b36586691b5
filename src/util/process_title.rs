//! Hides passwords in the command line, which every user of the machine can read, as with `ps`.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

/// The options of a node or a tool whose value is a password.
const SECRET_OPTIONS: [&str; 7] = [
    "--requirepass",
    "--masterauth",
    "--primaryauth",
    "--tls-key-file-pass",
    "--tls-client-key-file-pass",
    "--pass",
    "-a",
];

/// The index of `arg_start`, the address of the arguments, among the fields of `/proc/self/stat`
/// that follow the program's name.
const ARG_START_FIELD: usize = 45;

/// Overwrites the passwords among this process's arguments, which must have been parsed already. It
/// does nothing except on Linux.
pub fn hide_passwords() -> io::Result<()> {
    if !cfg!(target_os = "linux") {
        return Ok(());
    }
    let line = fs::read("/proc/self/cmdline")?;
    let hidden = without_passwords(&line);
    if hidden == line {
        return Ok(());
    }
    let stat = fs::read_to_string("/proc/self/stat")?;
    let (_, fields) = stat.rsplit_once(')').ok_or(io::ErrorKind::InvalidData)?;
    let address = fields.split_whitespace().nth(ARG_START_FIELD).and_then(|it| it.parse().ok());
    let memory = File::options().write(true).open("/proc/self/mem")?;
    memory.write_all_at(&hidden, address.ok_or(io::ErrorKind::InvalidData)?)
}

/// Returns the arguments, each ended by a NUL, with a star for each byte of a password.
fn without_passwords(line: &[u8]) -> Vec<u8> {
    let mut hidden = line.to_vec();
    let mut follows_option = false;
    for argument in hidden.split_mut(|&byte| byte == 0).skip(1) {
        let start = if follows_option { Some(0) } else { password_start(argument) };
        follows_option = start == Some(argument.len()) && !follows_option;
        if let Some(start) = start {
            argument[start..].fill(b'*');
        }
    }
    hidden
}

/// Returns the offset at which a password begins in an argument. That is the argument's length if
/// the password is the next argument.
fn password_start(argument: &[u8]) -> Option<usize> {
    for option in SECRET_OPTIONS {
        let Some((name, rest)) = argument.split_at_checked(option.len()) else { continue };
        if !name.eq_ignore_ascii_case(option.as_bytes()) {
            continue;
        }
        match rest.first() {
            Some(b'=' | b' ') => return Some(option.len() + 1),
            Some(_) if option.starts_with("--") => {}
            _ => return Some(option.len()),
        }
    }
    // The rule `>password` of an ACL user may stand alone or among its other rules.
    let rule = argument.iter().position(|&byte| byte == b'>')?;
    (rule + 1 < argument.len()).then_some(rule + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_of_giving_a_password_is_hidden() {
        let cases = [
            ("--requirepass|abc|--port|1", "--requirepass|***|--port|1"),
            ("--MasterAuth|-a|x", "--MasterAuth|**|x"),
            ("--masterauth abc|--requirepass||x", "--masterauth ***|--requirepass||x"),
            ("--user|app|on|>abc|~*", "--user|app|on|>***|~*"),
            ("check|--pass=abc|-a|de|-afg|--passes|1", "check|--pass=***|-a|**|-a**|--passes|1"),
        ];
        let line = |text: &str| format!("evenkeel|{text}|").replace('|', "\0").into_bytes();
        for (given, shown) in cases {
            assert_eq!(without_passwords(&line(given)), line(shown), "{given}");
        }
    }
}
