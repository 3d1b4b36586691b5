//! What the binary says before, or instead of, starting a node.

use crate::support::{Process, Server, assert_contains, run};

#[test]
fn help_lists_the_settings_and_version_gives_ours() {
    let help = run(Server::evenkeel().command().arg("--help"));
    assert_contains(&help, "--cluster-node-timeout [default: 15000]");
    let version = run(Server::evenkeel().command().arg("--version"));
    assert_eq!(version, format!("evenkeel {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn a_wrong_setting_stops_the_start_with_its_name() {
    let refusal = |args: &[&str]| Process::spawn(Server::evenkeel().command().args(args)).fail();
    assert_contains(&refusal(&["--prot", "7000"]), "unknown setting 'prot'");
    assert_contains(&refusal(&["--appendonly", "on"]), "setting 'appendonly': argument must");

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "# A comment\nport seven\n").unwrap();
    assert_contains(&refusal(&[file.path().to_str().unwrap()]), "line 2: setting 'port'");
}
