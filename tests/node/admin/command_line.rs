//! What the binary says before, or instead of, starting a node.

use std::process::Command;

use crate::support::{Process, ServerBinary, assert_contains, run};

#[test]
fn help_lists_the_settings_and_version_gives_ours() {
    let help = run(ServerBinary::evenkeel().command().arg("--help"));
    assert_contains(&help, "--cluster-node-timeout [default: 15000]");
    assert_contains(&help, "$ evenkeel up");
    let version = run(ServerBinary::evenkeel().command().arg("--version"));
    assert_eq!(version, format!("evenkeel {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn a_wrong_setting_stops_the_start_with_its_name() {
    let refusal =
        |args: &[&str]| Process::spawn(ServerBinary::evenkeel().command().args(args)).fail();
    assert_contains(&refusal(&["--prot", "7000"]), "unknown setting 'prot'");
    assert_contains(&refusal(&["--appendonly", "on"]), "setting 'appendonly': argument must");

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "# A comment\nport seven\n").unwrap();
    assert_contains(&refusal(&[file.path().to_str().unwrap()]), "line 2: setting 'port'");
}

#[test]
fn bash_completes_commands_options_settings_and_their_values() {
    for (line, expected) in [
        ("re", "remove-node rebalance"),
        ("ch", "check"),
        ("add-node 127.0.0.1:7000 --rep", "--replica-of"),
        ("rebalance --by m", "memory"),
        ("completions z", "zsh"),
        ("--maxmemory-p", "--maxmemory-policy"),
        ("--maxmemory-policy allkeys-l", "allkeys-lfu allkeys-lrm allkeys-lru"),
        ("redis.conf --port 7000 --appendonly ", "yes no"),
    ] {
        let mut offered: Vec<_> = complete_in_bash(line).lines().map(String::from).collect();
        let mut expected: Vec<_> = expected.split(' ').collect();
        offered.sort();
        expected.sort();
        assert_eq!(offered, expected, "{line}");
    }
}

/// Calls the function that the script has registered, as bash does at a Tab after `line`.
fn complete_in_bash(line: &str) -> String {
    let script = r#"
        source <("$0" completions bash)
        COMP_WORDS=(evenkeel "$@") COMP_CWORD=$#
        [[ $(complete -p evenkeel) =~ -F\ ([^ ]+) ]]
        "${BASH_REMATCH[1]}" evenkeel "${COMP_WORDS[$#]}" "${COMP_WORDS[$# - 1]}"
        printf '%s\n' "${COMPREPLY[@]}"
    "#;
    run(Command::new("bash")
        .args(["-c", script])
        .arg(ServerBinary::evenkeel().0)
        .args(line.split(' ')))
}
