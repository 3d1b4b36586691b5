//! The files that an `include` line names.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::util::glob;

/// As in a shell: in order of name, and a wildcard skips hidden files. It may match nothing, while
/// a plain path is given back whether or not it exists.
pub fn files(base: &Path, pattern: &Path) -> std::io::Result<Vec<PathBuf>> {
    let is_wild = |part: &OsStr| part.as_encoded_bytes().iter().any(|byte| b"*?[".contains(byte));
    let mut paths = vec![base.to_owned()];
    for part in pattern {
        if !is_wild(part) {
            paths.iter_mut().for_each(|path| path.push(part));
            continue;
        }
        let part = part.as_encoded_bytes();
        // A folder that exists but cannot be read may hold the password.
        for folder in std::mem::take(&mut paths).iter().filter(|it| may_be_folder(it)) {
            for entry in folder.read_dir()? {
                let name = entry?.file_name();
                let bytes = name.as_encoded_bytes();
                if glob::matches(part, bytes) && bytes.starts_with(b".") == part.starts_with(b".") {
                    paths.push(folder.join(name));
                }
            }
        }
    }
    if is_wild(pattern.as_os_str()) {
        paths.retain(|path| !is_absent(path) && !path.is_dir());
    }
    paths.sort();
    Ok(paths)
}

fn may_be_folder(path: &Path) -> bool {
    !is_absent(path) && !path.is_file()
}

fn is_absent(path: &Path) -> bool {
    use std::io::ErrorKind::{NotADirectory, NotFound};
    path.metadata().is_err_and(|error| matches!(error.kind(), NotFound | NotADirectory))
}
