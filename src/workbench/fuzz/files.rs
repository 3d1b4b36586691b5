//! Fuzzes the config file, the ACL file and the append-only file's manifest. What was read from one
//! must be written in a way that reads back the same.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use tempfile::TempDir;

use super::Seeds;
use super::contents::SETTINGS;
use super::node::with_nodes;
use super::vocabulary::RULES;
use crate::config::{Settings, text_file};
use crate::persistence::Manifest;
use crate::util::quoting;

/// Loads the input as a config file, and each line as an option. `include` is barred, since it may
/// name any file.
pub fn config(input: &[u8]) -> bool {
    let lines = text_file::lines_of(input).unwrap_or_default();
    let mut words = lines.iter().flat_map(|line| quoting::split(line)).flatten();
    if words.any(|word| word.eq_ignore_ascii_case(b"include")) {
        return false;
    }
    let option = |line: &Vec<u8>| OsString::from_vec([b"--", &line[..]].concat());
    _ = Settings::load(&lines.iter().map(option).collect::<Vec<_>>());

    let (_folder, path) = scratch_file("redis.conf", input);
    let load = || Settings::load(&[path.clone().into()]);
    let Ok(settings) = load() else { return false };
    // CONFIG REWRITE is refused in any other folder.
    if std::env::current_dir().is_ok_and(|it| it == settings.dir) {
        fs::write(&path, "save 1 1\n").expect("a temporary file");
        settings.rewrite(|_| Ok(Vec::new())).expect("the settings can be written");
        let again = load().expect("the new file loads");
        assert_eq!(again.matching(&[b"*"]), settings.matching(&[b"*"]));
    }
    true
}

pub fn config_seeds() -> Seeds {
    let line = |(name, value): (String, String)| {
        if value.contains(' ') {
            format!("{name} {value}\n")
        } else {
            format!("{name} {}\n", quoting::quote(value.as_bytes()))
        }
    };
    let others = [
        "\u{feff}# A comment\r\nsave 1 2\r\nsave 3 4\r\nuser first on >a ~* (+get ~b)\r\n",
        "cluster-seeds a:1 [::1]:2@3\nmaxmemory-clients 5%\nshutdown-on-sigint now force\n",
        "tls-port 1\ntls-ciphers HIGH:!aNULL\nnotify-keyspace-events KEA\nrequirepass 'a b'\n",
    ];
    let utf16 = "\u{feff}port 1\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let lines = Settings::default().matching(&[b"*"]).into_iter().map(line);
    lines.chain(others.map(String::from)).map(Vec::from).chain([utf16]).collect()
}

pub fn acl(input: &[u8]) -> bool {
    let (_folder, path) = scratch_file("users.acl", input);
    with_nodes(|fuzzed, _| {
        let node = fuzzed.node();
        let settings = Settings { aclfile: Some(path.clone()), ..SETTINGS.clone() };
        node.settings.replace(settings);
        let is_loaded = node.users.load(&node.settings.get()).is_ok();
        // Saving refuses a user that no line can describe.
        if let Ok(lines) = node.users.user_lines_besides(&[], &SETTINGS) {
            fs::write(&path, lines.join(&b'\n')).expect("a temporary file");
            node.users.load(&node.settings.get()).expect("the new file loads");
            assert_eq!(node.users.user_lines_besides(&[], &SETTINGS).ok(), Some(lines));
        }
        fuzzed.reset();
        is_loaded
    })
}

pub fn acl_seeds() -> Seeds {
    let hashed = format!("user default #{} (%R~a &b +@read)\n# A comment\nuser b", "0".repeat(64));
    let each = RULES.split(' ').map(|rule| format!("user first on >first {rule}\n"));
    each.chain([hashed]).map(Vec::from).collect()
}

pub fn manifest(input: &[u8]) -> bool {
    // As in Redis, the last numbers have no successor.
    if memchr::memmem::find(input, b"92233720368547758").is_some() {
        return false;
    }
    let (folder, _) = scratch_file("appendonly.aof.manifest", input);
    let appenddirname = folder.path().display().to_string();
    let settings = Settings { appenddirname, ..SETTINGS.clone() };
    let Ok(mut manifest) = Manifest::read(&settings) else { return false };
    assert!(manifest.paths().iter().all(|path| path.parent() == Some(folder.path())));
    manifest.add_increment();
    manifest.replace_base(true, true);
    manifest.write_temp().and_then(|file| file.commit()).expect("a temporary file");
    assert_eq!(Manifest::read(&settings).expect("the new file loads"), manifest);
    true
}

pub fn manifest_seeds() -> Seeds {
    let plain = "file appendonly.aof.1.base.rdb seq 1 type b\nfile a seq 1 type h\n\
                 file appendonly.aof.2.incr.aof seq 2 type i startoffset 5\n";
    vec![
        plain.into(),
        "# A comment\nfile \"a b\\xc3\\xa9\" seq 9000000000000000000 type i\n".into(),
    ]
}

fn scratch_file(name: &str, bytes: &[u8]) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let path = folder.path().join(name);
    fs::write(&path, bytes).expect("a temporary file");
    (folder, path)
}
