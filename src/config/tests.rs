use std::ffi::OsString;
use std::time::Duration;

use super::*;
use crate::util::quoting;

fn load(command_line: &str) -> Result<Settings, String> {
    let words = quoting::split(command_line.as_bytes()).unwrap();
    let arguments: Vec<OsString> = words.iter().map(|word| lossy(word).into()).collect();
    Settings::load(&arguments).map_err(|error| error.to_string())
}

fn load_file(text: &str, options: &str) -> Result<Settings, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let path = file.path().to_str().unwrap();
    load(&format!("'{path}' {options}")).map_err(|error| error.replace(path, "FILE"))
}

fn config_set(pairs: &str) -> Result<Settings, String> {
    let words = quoting::split(pairs.as_bytes()).unwrap();
    let pairs: Vec<_> = words.chunks(2).map(|pair| (&pair[0][..], &pair[1][..])).collect();
    Settings::default().with_changes(&pairs, true).map_err(|error| error.to_string())
}

fn config_get(settings: &Settings, patterns: &str) -> String {
    let patterns: Vec<_> = patterns.split(' ').map(str::as_bytes).collect();
    let pairs = settings.matching(&patterns).into_iter();
    pairs.map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(", ")
}

#[test]
fn what_is_shown_reads_back_the_same() {
    let mut settings = Settings::default();
    for setting in TABLE {
        let shown = (setting.show)(&settings);
        settings.set(setting, shown.as_bytes()).unwrap();
    }
    let default = Settings::default();
    assert_eq!(
        settings,
        Settings { is_appendonly_set: true, is_hide_user_data_set: true, ..default }
    );
}

#[test]
fn the_append_only_file_is_on_unless_the_node_starts_without_snapshots() {
    for (options, is_on) in [
        ("", true),
        ("--save 60 1", true),
        ("--save ''", false),
        ("--appendonly yes --save ''", true),
        ("--appendonly no", false),
    ] {
        assert_eq!(load(options).unwrap().appendonly, is_on, "{options}");
    }
    assert!(config_set("save ''").unwrap().appendonly);
}

#[test]
#[cfg(target_os = "linux")]
fn maxmemory_is_a_size_or_a_part_of_what_the_node_may_take() {
    let whole = crate::memory::system::limit_bytes().unwrap();
    for (options, bytes) in [
        ("", whole * 2 / 3),
        ("--maxmemory 25%", whole / 4),
        ("--maxmemory 1kb", 1024),
        ("--maxmemory 0", 0),
    ] {
        assert_eq!(config_get(&load(options).unwrap(), "maxmemory"), format!("maxmemory={bytes}"));
    }
    assert_eq!(config_set("maxmemory 50%").unwrap().maxmemory as u64, whole / 2);
    for text in ["0%", "101%", "1.5%", "%"] {
        assert!(config_set(&format!("maxmemory {text}")).unwrap_err().ends_with("from 1 to 100"));
    }
}

#[test]
fn the_command_line_overrides_the_file() {
    let text = "\u{feff}PORT 7000\r\n\r\n  # it's a comment\r\nlogfile \"a b\"\r\nworkers 2";
    let settings = load_file(text, "--Workers 3 --save '--cluster-node-timeout 50'").unwrap();
    assert_eq!((settings.port, settings.bus_port(), settings.worker_count()), (7000, 17000, 3));
    assert_eq!(settings.logfile, Some("a b".into()));
    assert_eq!(settings.cluster_node_timeout, Duration::from_millis(50));
    assert!(settings.origin.file.is_some() && settings.dir.is_absolute());
}

#[test]
fn save_lines_add_up_until_an_empty_one() {
    let text = "save 9 9\nsave ''\nsave 900 1\nsave 60 5 30 0\n";
    assert_eq!(config_get(&load_file(text, "").unwrap(), "save"), "save=900 1 60 5 30 0");
    assert_eq!(config_get(&load_file(text, "--save 1 2").unwrap(), "save"), "save=1 2");
}

#[test]
fn bind_takes_wildcards_and_optional_addresses() {
    for options in ["--bind * -::1 ::*", "--bind '* -::1 ::*'"] {
        assert_eq!(config_get(&load(options).unwrap(), "bind"), "bind=* -::1 ::*");
    }
}

#[test]
fn memory_has_decimal_and_binary_units() {
    for (text, bytes) in [("2m", 2_000_000), ("2MB", 2 << 20), ("1g", 1_000_000_000)] {
        let settings = config_set(&format!("proto-max-bulk-len {text}")).unwrap();
        assert_eq!(settings.proto_max_bulk_len, bytes);
    }
    for text in ["mb", "-1", "1.5gb", "2tb", "9999999999999gb"] {
        let error = config_set(&format!("proto-max-bulk-len {text}")).unwrap_err();
        assert!(error.ends_with("argument must be a memory value"), "{error}");
    }
}

#[test]
fn a_refusal_at_start_names_the_setting() {
    for (options, error) in [
        ("--prot 1", "unknown setting 'prot'"),
        ("--port", "setting 'port': takes one value, but 0 were given"),
        ("--port 0", "setting 'port': can be 0 only with 'tls-port'"),
        ("--port 55536", "setting 'port': must be at most 55535, unless 'cluster-port' is set"),
        ("--cluster-port 6379", "setting 'cluster-port': must differ from 'port'"),
        ("--bind 10.0.1", "setting 'bind': '10.0.1' is neither an IP address nor a host name"),
        ("--rename-command keys", "setting 'rename-command': takes two values, but 1 were given"),
        ("--save 60", "setting 'save': Invalid save parameters"),
        ("--dbfilename a/b", "setting 'dbfilename': must be a name, and can't be a path"),
    ] {
        assert_eq!(load(options).unwrap_err(), error);
    }
    assert!(load("/no/such.conf").unwrap_err().starts_with("cannot read /no/such.conf: "));
}

#[test]
fn a_refusal_in_a_file_names_the_line() {
    assert_eq!(load_file("\nnope 1", "").unwrap_err(), "FILE, line 2: unknown setting 'nope'");
    assert_eq!(load_file("dir 'a", "").unwrap_err(), "FILE, line 1: unbalanced quotes");
    assert!(load_file("", "7000").unwrap_err().starts_with("unexpected argument '7000'"));
}

#[test]
fn config_get_lists_each_match_once() {
    let found = config_get(&Settings::default(), "PORT MAXMEM*RY *y-policy maxmemory nope");
    assert_eq!(found, "PORT=6379, maxmemory=0, maxmemory-policy=noeviction");
}

#[test]
fn config_set_refuses_in_redis_words() {
    let unknown = "Unknown option or number of arguments for CONFIG SET - 'nope'";
    assert_eq!(config_set("loglevel loud nope 1").unwrap_err(), unknown);
    for (pairs, name, reason) in [
        ("Cluster-Port 1", "Cluster-Port", "can't set immutable config"),
        ("dir /", "dir", "can't set protected config"),
        ("loglevel debug LogLevel notice", "LogLevel", "duplicate parameter"),
        ("loglevel debug Protected-Mode 1", "protected-mode", "argument must be 'yes' or 'no'"),
    ] {
        let error = format!("CONFIG SET failed (possibly related to argument '{name}') - {reason}");
        assert_eq!(config_set(pairs).unwrap_err(), error);
    }
}

#[test]
fn the_settings_page_lists_the_table() {
    let row = |Setting { names, help, default, mutability, .. }: &Setting| {
        let default = if default.is_empty() { "\"\"" } else { default };
        let live = match mutability {
            Mutability::Live => "yes",
            Mutability::Protected => "if allowed",
            Mutability::AtStart => "no",
        };
        format!("| `{}` | `{default}` | {live} |{help} |\n", names.join("`, `"))
    };
    let rows: String = TABLE.iter().map(row).collect();
    let page = include_str!("../../docs/settings.md");
    assert!(page.ends_with(&format!("---|\n{rows}")), "docs/settings.md should end in:\n{rows}");
}
