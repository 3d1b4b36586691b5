//! Users in an ACL file and in the config file.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use super::auth::{WRONGPASS, user};
use crate::support::{Node, Process, ServerBinary, assert_contains};

const USERS: &str = "# ours\nuser app on >pässword ~app:* +@read -lolwut (%W~log:* +xadd)\n\n\
    user default on nopass ~* &* +@all\n";

fn node_with(users: &str, args: &[&str]) -> (Node, PathBuf) {
    let mut node = Node::start();
    let path = node.dir().join("users.acl");
    fs::write(&path, users).unwrap();
    node.restart_with(&[&["--aclfile", "users.acl"], args].concat());
    (node, path)
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let (node, path) = node_with(USERS, &[]);
    let clean = node.run("ACL LIST");
    let windows = format!("\u{feff}{}", USERS.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    let saved: [Vec<u8>; 5] = [
        windows.clone().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        USERS.replace(' ', " \t").into(),
        USERS.trim_end().into(),
    ];
    for bytes in saved {
        node.check("ACL DELUSER app", ":1");
        fs::write(&path, bytes).unwrap();
        node.check("ACL LOAD", "+OK");
        assert_eq!(node.run("ACL LIST"), clean);
        node.check("AUTH app pässword", "+OK");
    }
}

#[test]
fn a_faulty_file_changes_nothing_and_its_errors_quote_no_password() {
    let (mut node, path) = node_with(USERS, &[]);
    let before = node.run("ACL LIST");
    for (line, fault) in [
        ("user b on >hush +gett", "Error in applying operation '+gett': Unknown command"),
        ("user b on hush", "Syntax error (rule 2)"),
        ("user b <hush", "The password you are trying to remove"),
        ("user b (>hush", "Unmatched parenthesis"),
        ("user a >hush", "Duplicate user 'a'"),
        ("user b\u{a0}on\u{a0}>hush", "the line has a no-break"),
        ("user b on >hush +@all ~b:*\u{a0}-@dangerous", "the line has a no-break"),
        ("user b on >“hush”", "the line has a typographic quote"),
        (">hush", "should start with user keyword"),
    ] {
        fs::write(&path, format!("user a on\n{line}\n")).unwrap();
        let error = node.run("ACL LOAD").to_string();
        assert_contains(&error, &format!("users.acl:2: {fault}"));
        assert!(!error.contains("hush"), "{error}");
        assert_eq!(node.run("ACL LIST"), before);
    }
    let output = node.fail_to_restart();
    assert!(output.contains("users.acl:2") && !output.contains("hush"), "{output}");
}

#[test]
fn a_password_that_the_file_outranks_is_warned_about() {
    let (node, _path) = node_with("user default on >old ~* +@all\n", &["--requirepass", "new"]);
    assert_contains(&node.log(), "requirepass has no effect");
}

#[test]
fn saved_users_come_back_and_loading_closes_their_connections() {
    let (mut node, path) = node_with("", &[]);
    assert_contains(&node.log(), "aclfile has no line for user 'default'");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    let mut app = user(&node, "app", "%R~* %W~* ~more +@all -config +config|get '(&a +publish)'");
    let before = node.run("ACL LIST");
    node.check("ACL SAVE", "+OK");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    node.check("ACL SETUSER odd '(~a) +get)'", "+OK");
    assert_contains(&node.run("ACL SAVE").to_string(), "user 'odd' cannot be written as a line");
    node.check("ACL LOAD", "+OK");
    app.expect_closed();
    node.restart();
    assert_eq!(node.run("ACL LIST"), before);
}

#[test]
fn requirepass_guards_the_default_user_unless_the_file_names_it() {
    let (node, path) = node_with("user app on nopass", &["--requirepass", "sesame"]);
    node.check("PING", "-NOAUTH Authentication required.");
    let mut admin = node.client();
    admin.check("AUTH sesame", "+OK");
    fs::write(path, "user default on >other +@all").unwrap();
    admin.check("ACL LOAD", "+OK");
    admin.check("CONFIG SET slowlog-max-len 5", "+OK");
    node.check("AUTH sesame", WRONGPASS);
    node.check("AUTH other", "+OK");
}

#[test]
fn users_may_be_lines_of_the_config_file_instead() {
    let node = Node::start_with(&["--user", "app", "on", ">two words", "(~a", "+get)"]);
    node.check("AUTH app 'two words'", "+OK");
    node.check("ACL DRYRUN app GET a", "+OK");

    let (mut both, _) = node_with("", &[]);
    both.kill();
    let config = both.dir().join("redis.conf");
    for (text, fault) in [
        ("aclfile users.acl\nuser app on", "both by 'user' lines and by 'aclfile'"),
        ("\nuser app >hush ~a hush", "redis.conf, line 2: Syntax error (rule 3)"),
    ] {
        fs::write(&config, format!("{text}\nbind 127.0.0.1\nport {}", both.port())).unwrap();
        let mut command = ServerBinary::evenkeel().command();
        let output = Process::spawn(command.current_dir(both.dir()).arg(&config)).fail();
        assert!(output.contains(fault) && !output.contains("hush"), "{output}");
    }
}

#[test]
fn a_faulty_password_setting_is_not_quoted() {
    let mut node = Node::start();
    node.kill();
    let config = node.dir().join("redis.conf");
    for line in ["requirepass hush hush", "masterauth 'hush", "requirepas hush", "requirepass=hush"]
    {
        fs::write(&config, format!("bind 127.0.0.1\nport {}\n{line}", node.port())).unwrap();
        let mut command = ServerBinary::evenkeel().command();
        let output = Process::spawn(command.current_dir(node.dir()).arg(&config)).fail();
        assert!(output.contains("line 3") && !output.contains("hush"), "{output}");
    }
}
