//! The manifest, which lists the AOF's parts. Each line is `file NAME seq NUMBER type b|h|i`, where
//! the type is base, history or increment.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::config::Settings;
use crate::persistence::error::{Error, failed};
use crate::persistence::files::{self, TempFile};
use crate::util::quoting;

/// A manifest in memory. Changes reach the disk only through [`Manifest::write_temp`].
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    folder: PathBuf,
    /// The value of `appendfilename`, with which the name of each part starts.
    stem: String,
    /// The path of the single-file AOF that Redis 6 and earlier write.
    legacy_path: PathBuf,
    base: Option<Part>,
    /// The parts that a rewrite has replaced, and that are waiting to be removed.
    history: Vec<Part>,
    increments: Vec<Part>,
}

/// One file of the AOF.
#[derive(Clone, Debug, PartialEq)]
struct Part {
    name: String,
    /// The sequence number. Bases and increments are numbered separately.
    number: u64,
}

impl Manifest {
    /// Returns a manifest that lists nothing, with the folder and the names that the settings give.
    pub fn empty(settings: &Settings) -> Manifest {
        Manifest {
            folder: settings.data_path(&settings.appenddirname),
            stem: settings.appendfilename.clone(),
            legacy_path: settings.data_path(&settings.appendfilename),
            base: None,
            history: Vec::new(),
            increments: Vec::new(),
        }
    }

    /// Reads the manifest, or returns an empty one if there is none.
    pub fn read(settings: &Settings) -> Result<Manifest, Error> {
        let manifest = Manifest::empty(settings);
        let path = manifest.path();
        if !files::exists(&path)? {
            return Ok(manifest);
        }
        manifest.parse(&fs::read(&path).map_err(failed("read", &path))?)
    }

    fn parse(mut self, text: &[u8]) -> Result<Manifest, Error> {
        let mut offset = 0;
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            if !line.starts_with(b"#") {
                self.add_line(line).map_err(|why| Error::damaged(&self.path(), offset, why))?;
            }
            offset += line.len() as u64;
        }
        if self.paths().is_empty() {
            return Err(Error::damaged(&self.path(), offset, "it lists no files"));
        }
        Ok(self)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        const MALFORMED: &str = "a line must be 'file NAME seq NUMBER type b|h|i'";
        let words = line.strip_suffix(b"\n").and_then(|line| quoting::split(line).ok());
        let words = words.filter(|words| words.len() % 2 == 0).ok_or(MALFORMED)?;
        // Later versions of Redis add further pairs.
        let field = |name: &str| {
            let pair = words.chunks(2).find(|pair| pair[0].eq_ignore_ascii_case(name.as_bytes()));
            pair.and_then(|pair| str::from_utf8(&pair[1]).ok()).ok_or(MALFORMED)
        };
        let number = field("seq")?.parse::<i64>().ok().filter(|&seq| seq > 0).ok_or(MALFORMED)?;
        let part = Part { name: field("file")?.into(), number: number as u64 };
        if Path::new(&part.name).file_name() != Some(part.name.as_ref()) {
            return Err("a file's name can't be a path");
        }
        if self.parts().any(|(other, _)| other.name == part.name) {
            return Err("a file is listed twice");
        }
        match field("type")? {
            "b" if self.base.is_some() => return Err("there is a second base"),
            "i" if self.increments.last().is_some_and(|last| last.number >= part.number) => {
                return Err("the increments are out of order");
            }
            "b" => self.base = Some(part),
            "h" => self.history.push(part),
            "i" => self.increments.push(part),
            _ => return Err(MALFORMED),
        }
        Ok(())
    }

    /// Returns every part with the letter of its type, in the order in which they are listed.
    fn parts(&self) -> impl Iterator<Item = (&Part, char)> {
        let kinds = [(self.base.as_slice(), 'b'), (&self.history, 'h'), (&self.increments, 'i')];
        kinds.into_iter().flat_map(|(parts, kind)| parts.iter().map(move |part| (part, kind)))
    }

    fn text(&self) -> String {
        let line = |(Part { name, number }, kind): (&Part, char)| {
            let is_plain =
                name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\\\"'".contains(&byte));
            let quote = if is_plain { "" } else { "\"" };
            let name = name.as_bytes().escape_ascii();
            format!("file {quote}{name}{quote} seq {number} type {kind}\n")
        };
        self.parts().map(line).collect()
    }

    /// Returns the path of the manifest itself.
    pub fn path(&self) -> PathBuf {
        self.folder.join(format!("{}.manifest", self.stem))
    }

    /// Returns the files that hold the data, in the order in which they are loaded.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.base.iter().chain(&self.increments).map(|part| self.folder.join(&part.name)).collect()
    }

    /// Returns the base's number, which each rewrite raises, or 0 if there is no base.
    pub fn base_number(&self) -> u64 {
        self.base.as_ref().map_or(0, |part| part.number)
    }

    pub fn last_increment(&self) -> Option<PathBuf> {
        self.increments.last().map(|part| self.folder.join(&part.name))
    }

    /// Returns the total size of the files that hold the data.
    pub fn bytes(&self) -> u64 {
        self.paths().iter().flat_map(|path| files::size(path)).sum()
    }

    pub fn create_folder(&self) -> Result<(), Error> {
        files::create_folder(&self.folder)?;
        files::sync_name(&self.folder)
    }

    /// Writes the manifest to a temporary file, which the caller commits.
    pub fn write_temp(&self) -> Result<TempFile, Error> {
        TempFile::write(&self.path(), |file| file.write_all(self.text().as_bytes()))
    }

    /// Lists a new increment, and returns its path.
    pub fn add_increment(&mut self) -> PathBuf {
        let part = self.part_after(self.increments.last(), "incr.aof");
        let path = self.folder.join(&part.name);
        self.increments.push(part);
        path
    }

    /// Lists a new base, and returns its path. The old base and the increments become history,
    /// except perhaps for the last increment.
    pub fn replace_base(&mut self, is_rdb: bool, keeps_last_increment: bool) -> PathBuf {
        let suffix = if is_rdb { "base.rdb" } else { "base.aof" };
        let part = self.part_after(self.base.as_ref(), suffix);
        let path = self.folder.join(&part.name);
        let replaced = self.increments.len() - usize::from(keeps_last_increment);
        self.history.extend(self.base.replace(part));
        self.history.extend(self.increments.drain(..replaced));
        path
    }

    /// Returns the first part after `last` whose name is not listed yet.
    fn part_after(&self, last: Option<&Part>, suffix: &str) -> Part {
        let numbers = last.map_or(1, |part| part.number + 1)..;
        numbers
            .map(|number| Part { name: format!("{}.{number}.{suffix}", self.stem), number })
            .find(|new| self.parts().all(|(part, _)| part.name != new.name))
            .expect("numbers have no end")
    }

    /// Removes the files of type history, and their lines. If that is cut short, the next start or
    /// rewrite does it again.
    pub fn remove_history(&mut self) {
        if self.history.is_empty() {
            return;
        }
        for part in self.history.drain(..) {
            files::remove(&self.folder.join(part.name));
        }
        _ = self.write_temp().and_then(TempFile::commit);
    }

    /// Returns the single-file AOF of Redis 6 and earlier, if one has yet to be moved into the
    /// folder.
    pub fn legacy_file(&self) -> Result<Option<PathBuf>, Error> {
        let moved_path = self.folder.join(&self.stem);
        let is_upgrade_pending = match &self.paths()[..] {
            [] => true,
            // An upgrade may have stopped between writing the manifest and moving the file.
            [only] => *only == moved_path && !files::exists(&moved_path)?,
            _ => false,
        };
        if is_upgrade_pending && files::exists(&self.legacy_path)? {
            return Ok(Some(self.legacy_path.clone()));
        }
        Ok(None)
    }

    /// Lists a single-file AOF as the base, and moves it into the folder.
    pub fn upgrade_legacy_file(&mut self, legacy_file: &Path) -> Result<(), Error> {
        self.base = Some(Part { name: self.stem.clone(), number: 1 });
        self.create_folder()?;
        self.write_temp()?.commit()?;
        files::rename(legacy_file, &self.folder.join(&self.stem))
    }

    /// Fails if the folder has a base although there is no manifest, since starting afresh there
    /// would overwrite its data. A temporary manifest shows that a first rewrite was cut short
    /// instead.
    pub fn ensure_not_lost(&self) -> Result<(), Error> {
        let mut entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let has_base = entries.any(|entry| self.is_base_name(&entry.file_name().to_string_lossy()));
        if has_base && !files::exists(&TempFile::path_for(&self.path()))? {
            let why = "it is missing, though its folder has data; restore it or move the folder";
            return Err(failed("open", &self.path())(std::io::Error::other(why)));
        }
        Ok(())
    }

    /// Returns whether `name` is `STEM.NUMBER.base.*`, or the bare stem of an upgraded file.
    fn is_base_name(&self, name: &str) -> bool {
        let Some(rest) = name.strip_prefix(&self.stem) else { return false };
        let Some(numbered) = rest.strip_prefix('.') else { return rest.is_empty() };
        numbered.trim_start_matches(|letter: char| letter.is_ascii_digit()).starts_with(".base.")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Manifest, String> {
        Manifest::empty(&Settings::default())
            .parse(text.as_bytes())
            .map_err(|error| error.to_string())
    }

    #[test]
    fn a_rewrite_moves_the_old_parts_to_history_and_odd_names_survive() {
        let old = "# note\nfile \"a \\\"é\" seq 4 type b\ntype i seq 7 file b startoffset 9\n";
        let mut manifest = parse(old).unwrap();
        manifest.add_increment();
        manifest.replace_base(true, true);
        let expected = "file appendonly.aof.5.base.rdb seq 5 type b\n\
            file \"a \\\"\\xc3\\xa9\" seq 4 type h\nfile b seq 7 type h\n\
            file appendonly.aof.8.incr.aof seq 8 type i\n";
        assert_eq!(manifest.text(), expected);
        assert_eq!(parse(expected).unwrap(), manifest);
    }

    #[test]
    fn damage_is_named_with_its_offset() {
        for (text, error) in [
            ("", "offset 0: it lists no files"),
            ("file a seq 1 type b", "offset 0: a line must be"),
            ("file ../a seq 1 type h\n", "offset 0: a file's name can't be a path"),
            ("file a seq 1 type b\nfile a seq 1 type h\n", "offset 20: a file is listed twice"),
            ("file a seq 1 type b\nfile b seq 2 type b\n", "offset 20: there is a second base"),
            ("file a seq 2 type i\nfile b seq 1 type i\n", "offset 20: the increments are out"),
        ] {
            assert!(parse(text).unwrap_err().contains(error), "{error}");
        }
    }
}
