//! The rules that limit a user to some databases.

use super::auth::user;
use crate::support::{Node, assert_contains, wait_until};

const DENIED: &str = "-NOPERM No permissions to access database";

#[test]
fn a_user_reaches_no_database_but_its_own() {
    let node = Node::solo();
    node.check("SET k other", "+OK");
    let mut app = user(&node, "app", "~* &* +@all db=1,2");
    for request in [
        "GET k",
        "KEYS *",
        "SCAN 0",
        "CLUSTERSCAN 0",
        "RANDOMKEY",
        "DBSIZE",
        "FLUSHDB",
        "WATCH k",
        "MEMORY USAGE k",
        "CLUSTER GETKEYSINSLOT 7629 1",
        "EVAL 'return 1' 0",
    ] {
        app.check(request, DENIED);
    }
    app.check("PUBLISH news hello", ":0");
    app.check("FUNCTION FLUSH", "+OK");

    app.check("SELECT 1", "+OK");
    app.check("SET k own", "+OK");
    for request in [
        "SELECT 0",
        "MOVE k 0",
        "COPY k k DB 2 REPLACE DB 0",
        "FLUSHALL",
        "CLUSTER FLUSHSLOT 7629",
        "SKEW BIGKEYS",
    ] {
        app.check(request, DENIED);
    }
    let escape = r#"EVAL "redis.call('select', 0) return redis.call('get', KEYS[1])" 1 k"#;
    assert_contains(&app.run(escape).to_string(), "No permissions to access database");
    app.check("MOVE k 2", ":1");
    app.check("FLUSHDB", "+OK");
    node.check("GET k", r#""other""#);
    assert_eq!(node.run("ACL LOG 1")[0].get("reason").text(), "database");
    assert_eq!(node.info("acl_access_denied_db"), "18");
}

#[test]
fn each_selector_has_its_own_databases() {
    let node = Node::solo();
    let mut app = user(&node, "app", "~* +@all db=1 (~* +get db=0)");
    app.check("GET k", "nil");
    app.check("SET k 1", DENIED);
}

#[test]
fn notifications_name_no_key_of_another_database() {
    let node = Node::solo_with(&["--notify-keyspace-events", "KSh"]);
    let mut app = user(&node, "app", "~* &* +@all db=1 (&news +subscribe)");
    app.check("PSUBSCRIBE *", r#"["psubscribe", "*", :1]"#);
    let mut admin = node.client();
    admin.check("HSET secret f 1", ":1");
    admin.check("SELECT 1", "+OK");
    admin.check("HSET own f 1", ":1");
    app.expect(r#"["pmessage", "*", "__keyspace@1__:own", "hset"]"#);
}

#[test]
fn a_prefix_tells_of_no_key_of_another_database() {
    let node = Node::solo();
    let mut app = user(&node, "app", "~* +@all db=1 (~{t}shared db=0)").resp3();
    app.check("CLIENT TRACKING ON BCAST", "+OK");
    let script = "redis.call('mset', '{t}secret', 1, '{t}shared', 1) \
        redis.call('select', 1) redis.call('set', '{t}own', 1) \
        redis.call('select', 2) return redis.call('set', '{t}shared', 1)";
    node.check(&format!(r#"EVAL "{script}" 1 {{t}}"#), "+OK");
    app.expect(r#">["invalidate", ["{t}shared"]]"#);
    app.expect(r#">["invalidate", ["{t}own"]]"#);
    node.check("MOVE {t}secret 1", ":1");
    app.expect(r#">["invalidate", ["{t}secret"]]"#);
    app.check("PING", "+PONG");
}

#[test]
fn a_selector_for_one_database_reveals_no_hot_key_of_another() {
    let node = Node::solo();
    let mut app = user(&node, "app", "~* +@all db=1 (~shared +hotkeys)");
    app.check("HOTKEYS START METRICS 1 NET", "+OK");
    wait_until("both keys are sampled", || {
        node.check("GET secret", "nil");
        node.check("GET shared", "nil");
        let all = node.run("HOTKEYS GET").to_string();
        all.contains("secret") && all.contains("shared")
    });
    let shown = app.run("HOTKEYS GET").to_string();
    assert!(shown.contains("shared") && !shown.contains("secret"), "{shown}");
}

#[test]
fn a_queued_or_blocked_command_is_checked_in_its_database() {
    let node = Node::solo();
    let mut app = user(&node, "app", "~* +@all db=1");
    app.check("MULTI", "+OK");
    app.check("SELECT 1", "+QUEUED");
    app.check("SET k 1", "+QUEUED");
    app.check("EXEC", "[+OK, +OK]");

    app.send("BLPOP list 0");
    wait_until("it blocks", || node.info("blocked_clients") == "1");
    let mut admin = node.client();
    admin.check("ACL SETUSER app db=0", "+OK");
    admin.check("SELECT 1", "+OK");
    admin.check("RPUSH list kept", ":1");
    app.expect(DENIED);
    admin.check("LLEN list", ":1");
}

#[test]
fn the_rules_are_checked_and_listed() {
    let node = Node::start();
    for (rules, listed) in [
        ("db=3 DB=2,1,2", "resetchannels db=1,2 -@all"),
        ("resetdbs", "resetchannels resetdbs -@all"),
        ("db=1 alldbs", "sanitize-payload resetchannels -@all"),
        ("(db=1)", "resetchannels -@all (resetchannels db=1 -@all)"),
    ] {
        node.check(&format!("ACL SETUSER app reset {rules}"), "+OK");
        assert_contains(&node.run("ACL LIST")[0].text(), listed);
    }
    node.check("ACL SETUSER app reset db=5", "+OK");
    assert_eq!(node.run("ACL GETUSER app").get("databases").text(), "db=5");
    for (rule, cause) in [("db=", "Syntax"), ("db=1,", "Syntax"), ("db=-1", "out of range")] {
        assert_contains(&node.run(&format!("ACL SETUSER app {rule}")).to_string(), cause);
    }
}
