//! Tests of config files: includes, the ways that editors save them, and CONFIG REWRITE.

use std::collections::HashSet;
use std::fs;

use tempfile::TempDir;

use super::*;

struct Folder(TempDir);

impl Folder {
    /// Makes a folder with `main.conf` and the `others`. An `@` in a file stands for the folder.
    fn with(main: &str, others: &[(&str, &str)]) -> Folder {
        let folder = Folder(TempDir::new().unwrap());
        for (name, text) in [("main.conf", main)].iter().chain(others) {
            let path = folder.0.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text.replace('@', folder.name())).unwrap();
        }
        folder
    }

    fn name(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    fn load(&self) -> Result<Settings, String> {
        let loaded = Settings::load(&[self.0.path().join("main.conf").into()]);
        loaded.map_err(|error| error.to_string().replace(self.name(), "@"))
    }

    /// Returns the file's text after CONFIG SET and CONFIG REWRITE.
    fn rewrite(&self, pairs: &[(&str, &str)]) -> String {
        let pairs: Vec<_> = pairs.iter().map(|(it, to)| (it.as_bytes(), to.as_bytes())).collect();
        let changed = self.load().unwrap().with_changes(&pairs, true).unwrap();
        changed.rewrite(|_| Ok(Vec::new())).unwrap();
        assert_eq!(all(&self.load().unwrap()), all(&changed));
        fs::read_to_string(self.0.path().join("main.conf")).unwrap().replace(self.name(), "@")
    }
}

fn all(settings: &Settings) -> Vec<(String, String)> {
    settings.matching(&[b"*"])
}

#[track_caller]
fn refusal(text: &str) -> String {
    let error = Folder::with(text, &[]).load().unwrap_err();
    error.strip_prefix("@/main.conf, ").unwrap_or(&error).into()
}

#[test]
fn no_name_is_declared_twice() {
    let mut seen = HashSet::new();
    let names = TABLE.iter().map(|it| it.names).chain(unused::all().map(|it| it.names));
    let twice: Vec<_> = names.flatten().filter(|name| !seen.insert(**name)).collect();
    assert!(twice.is_empty(), "{twice:?}");
    for setting in unused::all() {
        assert_eq!(setting.check(setting.default).as_deref(), Ok(setting.default));
    }
}

#[test]
fn the_settings_page_lists_the_unused_settings() {
    let page = include_str!("../../docs/settings.md");
    for is_refused in [true, false] {
        let row = |group: &'static unused::Group| {
            let names: Vec<_> = group.settings().map(|it| it.names[0]).collect();
            format!("| `{}` | {} |\n", names.join("`, `"), group.reason)
        };
        let groups = unused::GROUPS.iter().filter(|group| group.is_refused == is_refused);
        let rows: String = groups.map(row).collect();
        assert!(page.contains(&rows), "docs/settings.md should have:\n{rows}");
    }
}

#[test]
fn a_setting_without_meaning_gets_one_warning_and_is_remembered() {
    let settings = Folder::with("HZ 20\nhz 50\nreplicaof NO ONE\n", &[]).load().unwrap();
    let warning = "The setting 'hz' has no effect: background work sets its own pace";
    assert_eq!(settings.warnings(&Settings::default()), [warning]);
    assert_eq!(settings.matching(&[b"hz"]), [("hz".into(), "50".into())]);
    let changed = settings.with_changes(&[(b"hz", b"1"), (b"dynamic-hz", b"no")], true).unwrap();
    assert_eq!(changed.warnings(&settings).len(), 1);
    assert!(refusal("hz fast").ends_with("couldn't be parsed into an integer"));
}

#[test]
fn what_is_not_safe_to_ignore_stops_the_start_and_no_secret_is_shown() {
    for (text, start) in [
        ("rename-command CONFIG hunter2 hunter2", "setting 'rename-command': takes two values"),
        ("loadmodule /a.so password hunter2", "setting 'loadmodule': not supported"),
        ("SlaveOf 127.0.0.1 1", "setting 'replicaof': not supported"),
        ("cluster-enabled no", "setting 'cluster-enabled': only 'yes'"),
        ("requirpass hunter2", "unknown setting 'requirpass'"),
        ("requirepass=hunter2", "unknown setting: expected a name"),
        ("requirepass hunter2 hunter2", "setting 'requirepass': takes one value"),
        ("requirepass \"hunter2", "unbalanced quotes"),
        (">hunter2 ~* +all", "unknown setting: expected a name"),
        ("hunter2", "unknown setting: expected a name"),
    ] {
        let error = refusal(&format!("# first\n{text}\n"));
        assert!(error.starts_with(&format!("line 2: {start}")), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn a_habit_from_elsewhere_is_named() {
    for (text, cause) in [
        ("port 7000 # ours", "a comment needs a line of its own"),
        ("port = 7000", "no '=' goes between"),
        ("port: 7000", "expected a name, a space and a value"),
        ("port\u{a0}7000", "special space (U+00A0)"),
        ("requirepass abc\u{a0}", "special space (U+00A0)"),
        ("requirepass abc\u{200b}", "invisible character (U+200B)"),
        ("requirepass “abc”", "typographic quote (U+201C)"),
    ] {
        assert!(refusal(text).contains(cause), "{}", refusal(text));
    }
    assert!(Folder::with("requirepass \"“a\u{a0}b”\"\nlogfile l’été", &[]).load().is_ok());
}

#[test]
fn a_file_gives_the_same_settings_however_it_was_saved() {
    let clean = "# café\nport 7000\nlogfile \"été 1.log\"\nsave 60 5\nrepl-backlog-size 2mb\n";
    let folder = Folder::with(clean, &[]);
    let expected = folder.load().unwrap();
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        clean.replace('\n', "\r").into_bytes(),
        clean.replace('\n', " \t\n\n\t ").replace("port ", "PORT\t").into_bytes(),
        clean.trim_end().replace("mb", "MB").into_bytes(),
        [b"# caf\xe9\n", clean.as_bytes()].concat(),
    ] {
        fs::write(folder.0.path().join("main.conf"), &bytes).unwrap();
        assert_eq!(folder.load().unwrap(), expected, "{}", bytes.escape_ascii());
    }
}

#[test]
fn a_value_in_another_encoding_stops_the_start() {
    let folder = Folder::with("", &[]);
    let utf16: Vec<_> = "\u{feff}port 7000\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (bytes, cause) in [
        (b"requirepass caf\xe9\n".to_vec(), "must be UTF-8"),
        (b"logfile \"caf\xe9\"\n".to_vec(), "must be UTF-8"),
        ([&utf16[..], b"requirepass a\n"].concat(), "mixes encodings"),
        ([&utf16[..], b"requirepass ab\n"].concat(), "mixes encodings"),
    ] {
        fs::write(folder.0.path().join("main.conf"), bytes).unwrap();
        let error = folder.load().unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn included_files_are_read_in_place_and_in_order_of_name() {
    let others = [
        ("d/2.conf", "port 2\nsave 2 2"),
        ("d/1.conf", "port 1\nsave 1 1\nworkers 1"),
        ("d/.3.conf", "nope"),
        ("d/4.conf~", "nope"),
        ("e/last", "timeout 5"),
    ];
    let main =
        "dir @\nINCLUDE @/d/*.conf\ninclude none/*\ninclude */last\ninclude e/last\nworkers 7";
    let settings = Folder::with(main, &others).load().unwrap();
    assert_eq!((settings.port, settings.workers, settings.timeout.as_secs()), (2, 7, 5));
    assert_eq!(settings.matching(&[b"save"])[0].1, "1 1 2 2");
}

#[test]
fn a_fault_in_an_include_names_its_file_and_line() {
    assert!(refusal("\ninclude @/no").starts_with("line 2: cannot read @/no: "));
    assert_eq!(refusal("include @/*.conf"), "line 1: @/main.conf includes itself");
    let error = |text| Folder::with("include @/a", &[("a", text)]).load().unwrap_err();
    assert_eq!(error("\n\nnope 1"), "@/a, line 3: unknown setting 'nope'");
    assert_eq!(error("include @/main.conf"), "@/a, line 1: @/main.conf includes itself");
}

#[test]
fn a_rewrite_keeps_comments_order_and_spelling() {
    let text = "# a\nSAVE 9 1\nRepl-Backlog-Size 2mb\n\n# b\nsave 5 5\nlua-time-limit 1\n# c\n";
    let folder = Folder::with(text, &[]);
    assert_eq!(folder.rewrite(&[]), text);
    let expected = "# a\nsave \"\"\nRepl-Backlog-Size 2mb\n\n# b\nbusy-reply-threshold 2\n# c\n\
        # Generated by CONFIG REWRITE\nhz 5\nappendonly yes\n";
    assert_eq!(folder.rewrite(&[("save", ""), ("lua-time-limit", "2"), ("hz", "5")]), expected);
    assert_eq!(folder.rewrite(&[("timeout", "1")]), format!("{expected}timeout 1\n"));
}

#[test]
#[cfg(target_os = "linux")]
fn a_rewrite_freezes_neither_a_default_nor_a_percentage() {
    let folder = Folder::with("# a\n", &[]);
    assert_eq!(folder.rewrite(&[]), "# a\n");
    assert!(folder.rewrite(&[("maxmemory", "40%")]).ends_with("\nmaxmemory 40%\n"));
    assert!(folder.rewrite(&[("maxmemory", "0")]).ends_with("\nmaxmemory 0\n"));

    let running = Settings::load(&["--save".into(), "".into()]).unwrap();
    let lines = running.rewritten("/none.conf".as_ref(), Vec::new()).unwrap();
    assert!(!lines.iter().any(|line| line.starts_with(b"appendonly")));
}

#[test]
fn a_rewrite_outranks_included_files() {
    let folder = Folder::with("timeout 1\ninclude @/a\n", &[("a", "timeout 2\nsave 1 1\n")]);
    let expected = "include @/a\n# Generated by CONFIG REWRITE\ntimeout 0\nsave \"\"\nsave 2 2\n";
    assert_eq!(folder.rewrite(&[("timeout", "0"), ("save", "2 2")]), expected);
    assert_eq!(folder.rewrite(&[]), expected);
}

#[test]
fn every_setting_survives_a_rewrite() {
    let values = [
        "",
        "yes",
        "no",
        "0",
        "7",
        "3mb",
        "5%",
        "KEA",
        "7 8",
        "a b\n\"c' \\ é\u{a0}#",
        "a.b:1 c.d:2",
        "pubsub 1 2 3",
        "nosave now",
        "always",
        "hostname",
        "warning",
        "127.0.0.2",
        "allkeys-lru",
    ];
    let path = std::path::Path::new("/none.conf");
    let running = Settings::load(&[]).unwrap();
    for setting in TABLE.iter().filter(|it| it.names != ["dir"]) {
        for value in values {
            let mut changed = running.clone();
            if changed.set(setting, value.as_bytes()).is_ok() {
                let read = running.read_back(path, &changed.rewritten(path, Vec::new()).unwrap());
                assert_eq!((setting.show)(&read.unwrap()), (setting.show)(&changed));
            }
        }
    }
}

#[test]
fn a_rewrite_keeps_links_and_permissions_and_leaves_a_spoiled_file_alone() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let folder = Folder::with("", &[("real", "timeout 1\n")]);
    let main = folder.0.path().join("main.conf");
    let real = folder.0.path().join("real");
    fs::remove_file(&main).unwrap();
    symlink(&real, &main).unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    assert_eq!(folder.rewrite(&[("timeout", "2")]), "timeout 2\n");
    assert!(main.is_symlink());
    assert_eq!(real.metadata().unwrap().permissions().mode() & 0o777, 0o640);
    fs::set_permissions(&real, fs::Permissions::from_mode(0o644)).unwrap();
    folder.rewrite(&[("requirepass", "secret")]);
    assert_eq!(real.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let running = folder.load().unwrap();
    fs::write(&real, "half an edit\n").unwrap();
    assert!(
        running
            .rewrite(|_| Ok(Vec::new()))
            .unwrap_err()
            .to_string()
            .ends_with("line 1: unknown setting 'half'")
    );
    assert_eq!(fs::read_to_string(&real).unwrap(), "half an edit\n");
    assert_eq!(folder.0.path().read_dir().unwrap().count(), 2);
}
