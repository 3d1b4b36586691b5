//! Reads a config or ACL file, however an editor saved it, and writes one.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

/// Far above any real file. It keeps a slip such as `/dev/zero` from taking all memory.
const MOST_BYTES: u64 = 256 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// Ctrl-Z, which DOS tools put at the end of a file.
const END_MARK: &[u8] = b"\x1a";

/// The file's lines, without their ends or byte-order marks. UTF-16 becomes UTF-8. Other bytes stay
/// as they are, so a comment in Latin-1 does no harm. An error names the cause but not the path.
pub fn read_lines(path: &Path) -> io::Result<Vec<Vec<u8>>> {
    lines_of(File::open(path)?)
}

pub fn lines_of(source: impl Read) -> io::Result<Vec<Vec<u8>>> {
    let mut bytes = Vec::new();
    if source.take(MOST_BYTES).read_to_end(&mut bytes)? as u64 == MOST_BYTES {
        return Err(invalid("it is larger than 256 MB"));
    }
    let text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(invalid("it is saved as UTF-32: save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ if bytes.starts_with(b"{\\rtf") => {
            return Err(invalid("it is saved as rich text (RTF): save it as plain text"));
        }
        _ => bytes,
    };
    let lines = split(text.strip_suffix(END_MARK).unwrap_or(&text));
    match lines.iter().position(|line| line.contains(&0)) {
        None => Ok(lines),
        Some(index) => Err(invalid(format!(
            "line {} has a NUL byte, so the file is not text or mixes encodings: save it as UTF-8",
            index + 1
        ))),
    }
}

/// A character from a web page, a word processor or a terminal that passes for a space or a quote,
/// or for nothing.
#[derive(Debug, thiserror::Error)]
#[error("it has {}: retype it, or put the value in straight quotes", self.what())]
pub struct Lookalike(&'static str, char);

impl Lookalike {
    pub fn what(&self) -> String {
        format!("{} (U+{:04X})", self.0, self.1 as u32)
    }
}

/// Unnoticed, such a character would become part of a password or a path.
pub fn check_characters(line: &[u8]) -> Result<(), Lookalike> {
    let unquoted = line.split(|byte| b"\"'".contains(byte)).next().unwrap_or_default();
    find_lookalike(unquoted).map_or(Ok(()), Err)
}

pub fn find_lookalike(text: &[u8]) -> Option<Lookalike> {
    let mut starts_word = true;
    String::from_utf8_lossy(text).chars().find_map(|letter| {
        let name = match letter {
            '‘' | '’' | '“' | '”' | '„' if starts_word => Some("a typographic quote"),
            '\u{200b}' | '\u{2060}' | '\u{feff}' => Some("an invisible character"),
            '\x1b' => Some("a terminal's colour code"),
            _ if letter.is_whitespace() && !letter.is_ascii() => {
                Some("a no-break or other special space")
            }
            _ => None,
        };
        starts_word = letter.is_whitespace();
        name.map(|name| Lookalike(name, letter))
    })
}

/// Replaces the file at an absolute path in one step. It may hold passwords, so the new one is private
/// to its owner, unless the old one was shared with its group and with nobody else.
pub fn write_lines(path: &Path, lines: &[Vec<u8>]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(&[&lines.join(&b'\n')[..], b"\n"].concat())?;
    if let Ok(old) = fs::metadata(path) {
        // Only root may give a file away.
        _ = fchown(&draft, Some(old.uid()), None);
        let keeps_group = fchown(&draft, None, Some(old.gid())).is_ok();
        let is_shared_with_group = keeps_group && old.mode() & 0o007 == 0;
        let mode = old.mode() & if is_shared_with_group { 0o770 } else { 0o700 };
        draft.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
    }
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    File::open(folder)?.sync_all()
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<Vec<u8>> {
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    // ASCII that a shell appended to UTF-16 decodes without error, but has no line end that shows.
    let hides_line_end = |text: &String| text.contains('\u{0a0d}') || ends_in_ascii(pairs);
    match text {
        Ok(text) if rest.is_empty() && !hides_line_end(&text) => Ok(text.into_bytes()),
        _ => {
            Err(invalid("it starts as UTF-16, but is cut off or mixes encodings: save it as UTF-8"))
        }
    }
}

fn ends_in_ascii(pairs: &[[u8; 2]]) -> bool {
    let is_ascii = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    pairs.last_chunk::<3>().is_some_and(|last| last.as_flattened().iter().all(is_ascii))
}

/// A line ends in LF, CRLF or CR. Files that were joined have byte-order marks further down too.
fn split(text: &[u8]) -> Vec<Vec<u8>> {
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
                let wide = [u16::to_le_bytes, u16::to_be_bytes].map(|unit| utf16(&text, unit));
                for bytes in wide.iter().map(Vec::as_slice).chain([text.as_bytes()]) {
                    assert_eq!(lines_of(bytes).unwrap(), clean, "{}", bytes.escape_ascii());
                }
            }
        }
    }

    #[test]
    fn what_cannot_be_read_is_refused_with_the_cause() {
        let wide = utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes);
        for (bytes, cause) in [
            (b"\xff\xfe\0\0p\0\0\0".to_vec(), "UTF-32"),
            (b"{\\rtf1 port 1}".to_vec(), "RTF"),
            (wide[..wide.len() - 1].to_vec(), "cut off"),
            ([&wide[..], b"requirepass a\n"].concat(), "mixes encodings"),
            ([CLEAN.as_bytes(), &wide].concat(), "line 4 has a NUL byte"),
        ] {
            let error = lines_of(&bytes[..]).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
