//! The files that an `include` line names.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::util::glob::Glob;

/// Expands `pattern`, relative to `base`, as a shell does.
///
/// The matches are sorted by name, and a wildcard skips hidden files. A pattern may match nothing,
/// but a path without wildcards is returned whether or not it exists.
pub fn files(base: &Path, pattern: &Path) -> std::io::Result<Vec<PathBuf>> {
    let has_wildcard =
        |part: &OsStr| part.as_encoded_bytes().iter().any(|byte| b"*?[".contains(byte));
    let mut paths = vec![base.to_owned()];
    for part in pattern {
        if !has_wildcard(part) {
            for path in &mut paths {
                path.push(part);
            }
            continue;
        }
        let part = part.as_encoded_bytes();
        let glob = Glob::new(part);
        // An unreadable folder is an error, since a file in it may set the password.
        for folder in std::mem::take(&mut paths).iter().filter(|it| may_be_folder(it)) {
            for entry in folder.read_dir()? {
                let name = entry?.file_name();
                let bytes = name.as_encoded_bytes();
                if glob.matches(bytes) && bytes.starts_with(b".") == part.starts_with(b".") {
                    paths.push(folder.join(name));
                }
            }
        }
    }
    if has_wildcard(pattern.as_os_str()) {
        paths.retain(|path| !is_absent(path) && !path.is_dir());
    }
    paths.sort();
    Ok(paths)
}

/// Returns true for a folder, and for a path that cannot be examined.
fn may_be_folder(path: &Path) -> bool {
    !is_absent(path) && !path.is_file()
}

fn is_absent(path: &Path) -> bool {
    use std::io::ErrorKind::{NotADirectory, NotFound};
    path.metadata().is_err_and(|error| matches!(error.kind(), NotFound | NotADirectory))
}
