use std::path::Path;

pub fn remove(path: &Path) {
    _ = std::fs::remove_file(path);
}
