//! `docs/architecture.md` and `CONTRIBUTING.md` agree with the code.

use std::fs;
use std::path::{Path, PathBuf};

const PAGE: &str = include_str!("../../docs/architecture.md");
const CONTRIBUTING: &str = include_str!("../../CONTRIBUTING.md");

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// The modules in the code map's first column, from the top down.
fn mapped_modules() -> Vec<&'static str> {
    let section = PAGE.split("\n## ").find(|it| it.starts_with("Code map")).unwrap();
    let cells = section.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next());
    cells.flat_map(quoted).map(|name| name.trim_end_matches('/')).collect()
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

fn rust_files(path: PathBuf) -> Vec<PathBuf> {
    if path.is_dir() {
        entries(&path).flat_map(rust_files).collect()
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        vec![path]
    } else {
        Vec::new()
    }
}

/// The words that follow `crate::`, alone or in braces.
fn imports(source: &str) -> impl Iterator<Item = &str> {
    let is_break = |it: char| !it.is_alphanumeric() && it != '_';
    source.split("crate::").skip(1).flat_map(move |rest| {
        let group = rest.strip_prefix('{').and_then(|it| it.split('}').next());
        group.or(rest.split(is_break).next()).unwrap().split(is_break)
    })
}

#[test]
fn every_module_is_in_the_map_and_imports_only_what_follows_it() {
    let mapped = mapped_modules();
    for module in entries(&root().join("src")).filter(|it| !it.ends_with("lib.rs")) {
        let name = module.file_stem().unwrap().to_str().unwrap();
        let place = mapped.iter().position(|it| *it == name);
        let above = &mapped[..place.unwrap_or_else(|| panic!("the code map lacks {name}"))];
        for file in rust_files(module) {
            let source = fs::read_to_string(&file).unwrap();
            let upward = imports(&source).find(|it| above.contains(it));
            assert_eq!(upward, None, "{} imports a module that is above it", file.display());
        }
    }
}

#[test]
fn every_module_and_path_that_is_named_exists() {
    let paths = quoted(PAGE)
        .chain(quoted(CONTRIBUTING))
        .filter(|it| it.ends_with(".rs") || it.ends_with('/'));
    for name in paths.chain(mapped_modules()) {
        let inside = root().join("src").join(name);
        let places = [root().join(name), inside.with_extension("rs"), inside];
        assert!(places.iter().any(|it| it.exists()), "there is no {name}");
    }
}
