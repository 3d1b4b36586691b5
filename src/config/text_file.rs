//! Reads and writes the lines of config and ACL files.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::util::atomic_file::{self, AtomicFile};

/// The size limit, far above any real file, keeps a slip such as `/dev/zero` from taking all memory.
const MAX_FILE_BYTES: u64 = 256 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const REPLACEMENT_CHARACTER: &[u8] = "\u{fffd}".as_bytes();
/// DOS tools put this at the end of a file.
const CTRL_Z: &[u8] = b"\x1a";

/// Reads a file as [`lines_of`] does. An error names the cause but not the path.
pub fn read_lines(path: &Path) -> io::Result<Vec<Vec<u8>>> {
    lines_of(File::open(path)?)
}

/// Reads all lines, without their line ends and byte-order marks.
///
/// UTF-16 that starts with a byte-order mark becomes UTF-8. All other bytes stay as they are: a
/// comment may be in Latin-1, and ACL SAVE writes key patterns that need not be text at all.
pub fn lines_of(source: impl Read) -> io::Result<Vec<Vec<u8>>> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_BYTES).read_to_end(&mut bytes)? as u64 == MAX_FILE_BYTES {
        return Err(invalid("it is larger than 256 MB"));
    }
    let mut text = Vec::new();
    DecodeReaderBytesBuilder::new().utf8_passthru(true).build(&bytes[..]).read_to_end(&mut text)?;

    if is_damaged_utf16(&bytes, &text) {
        return Err(invalid(
            "it starts as UTF-16, but is cut off or mixes encodings: save it as UTF-8",
        ));
    }
    if text.starts_with(b"{\\rtf") {
        return Err(invalid("it is saved as rich text (RTF): save it as plain text"));
    }
    let lines = split_lines(text.strip_suffix(CTRL_Z).unwrap_or(&text));
    if let Some(index) = lines.iter().position(|line| line.contains(&0)) {
        return Err(invalid(format!(
            "line {} has a NUL byte, so the file is not text, mixes encodings, or is UTF-32, or \
             UTF-16 without a byte-order mark: save it as UTF-8",
            index + 1
        )));
    }
    Ok(lines)
}

/// Returns whether `bytes`, which were decoded to `text`, are UTF-16 that is cut off or has ASCII
/// appended, as by a shell's `>>`. Either could silently change a password, or hide the line that sets it.
fn is_damaged_utf16(bytes: &[u8], text: &[u8]) -> bool {
    if !bytes.starts_with(b"\xff\xfe") && !bytes.starts_with(b"\xfe\xff") {
        return false;
    }
    // Two ASCII bytes decode without error, as one Asian character. CRLF becomes U+0A0D.
    let is_ascii = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    let ends_in_ascii = bytes.last_chunk::<6>().is_some_and(|last| last.iter().all(is_ascii));
    ends_in_ascii || contains(text, "\u{0a0d}".as_bytes()) || contains(text, REPLACEMENT_CHARACTER)
}

/// Replaces a file atomically, and keeps its owner where permitted.
///
/// The file may hold passwords, so the new one is private to its owner, unless the old one was
/// shared with its group and with nobody else.
pub fn write_lines(path: &Path, lines: &[Vec<u8>]) -> io::Result<()> {
    let mut text = lines.join(&b'\n');
    text.push(b'\n');
    let mut new = AtomicFile::create(path)?;
    new.write_all(&text)?;
    if let Ok(old) = fs::metadata(path) {
        // Only root may give a file to another user.
        _ = fchown(new.file(), Some(old.uid()), None);
        let keeps_group = fchown(new.file(), None, Some(old.gid())).is_ok();
        let is_shared_with_group = keeps_group && old.mode() & 0o007 == 0;
        let mask = if is_shared_with_group { 0o770 } else { 0o700 };
        new.file().set_permissions(fs::Permissions::from_mode(old.mode() & mask))?;
    }
    new.sync()?;
    new.commit()?;
    atomic_file::sync_folder(atomic_file::folder_of(path))
}

/// A character that looks like a space or a quote, or is invisible. Such characters come with text
/// that is pasted from a web page, a word processor or a terminal.
#[derive(Debug, thiserror::Error)]
#[error("it has {}: retype it, or put the value in straight quotes", self.what())]
pub struct Lookalike {
    description: &'static str,
    character: char,
}

impl Lookalike {
    /// Describes the character for an error message.
    pub fn what(&self) -> String {
        format!("{} (U+{:04X})", self.description, self.character as u32)
    }
}

/// Refuses a line that has a [`Lookalike`] before its first quote. Unnoticed, the character would
/// become part of a password or a path.
pub fn check_characters(line: &[u8]) -> Result<(), Lookalike> {
    let unquoted = line.split(|byte| b"\"'".contains(byte)).next().unwrap_or_default();
    match find_lookalike(unquoted) {
        Some(lookalike) => Err(lookalike),
        None => Ok(()),
    }
}

pub fn find_lookalike(text: &[u8]) -> Option<Lookalike> {
    let mut starts_word = true;
    for character in String::from_utf8_lossy(text).chars() {
        let description = match character {
            '‘' | '’' | '“' | '”' | '„' if starts_word => "a typographic quote",
            '\u{200b}' | '\u{2060}' | '\u{feff}' => "an invisible character",
            '\x1b' => "a terminal's colour code",
            _ if character.is_whitespace() && !character.is_ascii() => {
                "a no-break or other special space"
            }
            _ => {
                starts_word = character.is_whitespace();
                continue;
            }
        };
        return Some(Lookalike { description, character });
    }
    None
}

/// Splits at LF, CRLF or CR. It strips byte-order marks from every line, since concatenated files
/// have them further down too.
fn split_lines(text: &[u8]) -> Vec<Vec<u8>> {
    let mut lines = Vec::new();
    for mut part in text.strip_suffix(b"\n").unwrap_or(text).split(|&byte| byte == b'\n') {
        while let Some(shorter) = part.strip_suffix(b"\r") {
            part = shorter;
        }
        for mut line in part.split(|&byte| byte == b'\r') {
            while let Some(shorter) = line.strip_prefix(BYTE_ORDER_MARK) {
                line = shorter;
            }
            lines.push(line.to_vec());
        }
    }
    lines
}

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    memchr::memmem::find(haystack, needle).is_some()
}

fn invalid(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "# café\n\nport 7000\n";

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_lines() {
        let clean: Vec<_> = CLEAN.lines().map(str::as_bytes).collect();
        for end in ["\n", "\r\n", "\r\r\n", "\r"] {
            for (mark, tail) in [("", ""), ("\u{feff}", ""), ("\u{feff}\u{feff}", "\x1a")] {
                let text = format!("{mark}{}{tail}", CLEAN.replace('\n', end));
                let mut files = vec![text.clone().into_bytes()];
                if !mark.is_empty() {
                    files.push(utf16(&text, u16::to_le_bytes));
                    files.push(utf16(&text, u16::to_be_bytes));
                }
                for bytes in files {
                    assert_eq!(lines_of(&bytes[..]).unwrap(), clean, "{}", bytes.escape_ascii());
                }
            }
        }
    }

    #[test]
    fn bytes_that_are_not_utf8_stay_as_they_are() {
        let line = b"user a >caf\xe9 ~\xff\xfe ~\xef\xbf\xbd";
        for mark in [b"", BYTE_ORDER_MARK] {
            assert_eq!(lines_of(&[mark, line].concat()[..]).unwrap(), [line]);
        }
    }

    #[test]
    fn what_cannot_be_read_is_refused_with_the_cause() {
        let wide = utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes);
        let ends_in_comment = utf16("\u{feff}# the end", u16::to_le_bytes);
        let lone_surrogate = [0x00, 0xd8, b'\n', 0x00];
        for (bytes, cause) in [
            (b"\xff\xfe\0\0p\0\0\0".to_vec(), "UTF-32"),
            (b"{\\rtf1 port 1}".to_vec(), "RTF"),
            (wide[..wide.len() - 1].to_vec(), "cut off"),
            ([&wide[..], &lone_surrogate].concat(), "mixes encodings"),
            ([&wide[..], b"requirepass a\n"].concat(), "mixes encodings"),
            ([&ends_in_comment[..], b"\nrequirepass sesame\n"].concat(), "mixes encodings"),
            ([&ends_in_comment[..], b"\r\nport 1\r\n", &wide].concat(), "mixes encodings"),
            ([CLEAN.as_bytes(), &wide].concat(), "line 4 has a NUL byte"),
            (utf16(CLEAN, u16::to_le_bytes), "UTF-16 without a byte-order mark"),
            (utf16(CLEAN, u16::to_be_bytes), "UTF-16 without a byte-order mark"),
        ] {
            let error = lines_of(&bytes[..]).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
