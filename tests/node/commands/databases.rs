//! Several databases on one node.

use crate::support::{InProcessNode, assert_contains, wait_until};

#[test]
fn each_database_has_its_own_keys() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SET k zero", "+OK");
    client.check("SELECT 15", "+OK");
    client.check("GET k", "nil");
    client.check("RANDOMKEY", "nil");
    client.check("RPUSH k fifteen", ":1");
    client.check("SET other 1 EX 1000", "+OK");
    client.check("DBSIZE", ":2");
    client.check("KEYS o*", r#"["other"]"#);
    client.check("SCAN 0 TYPE list", r#"["0", ["k"]]"#);
    client.check("CLUSTER COUNTKEYSINSLOT 7629", ":1");
    assert_contains(&client.run("CLIENT INFO").text(), " db=15 ");
    let keyspace = client.run("INFO keyspace");
    assert!(keyspace.field("db0").starts_with("keys=1,expires=0,"));
    assert!(keyspace.field("db15").starts_with("keys=2,expires=1,"));

    client.check("FLUSHDB", "+OK");
    client.check("DBSIZE", ":0");
    client.check("SET k again", "+OK");
    assert_eq!(node.run("CLIENT LIST DB 15").text().lines().count(), 1);
    client.check("RESET", "+RESET");
    client.check("GET k", r#""zero""#);
    client.check("CLUSTER FLUSHSLOT 7629", "+OK");
    assert_eq!(client.run("INFO keyspace").text(), "# Keyspace\r\n");
    assert_eq!(client.run("INFO memory").field("used_memory_dataset"), "0");
}

#[test]
fn a_database_beyond_the_setting_is_refused() {
    let node = InProcessNode::solo_with(&["--cluster-databases", "2"]);
    for command in ["SELECT 2", "SELECT -1", "MOVE k 2", "COPY k k DB 2"] {
        node.check(command, "-ERR DB index is out of range");
    }
    node.check("SWAPDB 0 1", "-ERR SWAPDB is not allowed in cluster mode");
}

#[test]
fn move_and_copy_keep_the_deadline_and_publish_in_both_databases() {
    let node = InProcessNode::solo_with(&["--notify-keyspace-events", "Eg"]);
    let mut client = node.client();
    client.check("SET k v PXAT 99999999999999", "+OK");
    let mut listener = node.client();
    listener.run("PSUBSCRIBE *");
    client.check("MOVE k 0", "-ERR source and destination objects are the same");
    client.check("COPY k k DB 1", ":1");
    client.check("MOVE k 1", ":0");
    client.check("MOVE k 2", ":1");
    client.check("EXISTS k", ":0");
    for database in [1, 2] {
        client.check(&format!("SELECT {database}"), "+OK");
        client.check("PEXPIRETIME k", ":99999999999999");
    }
    for event in ["1__:copy_to", "0__:move_from", "2__:move_to"] {
        listener.expect(&format!(r#"["pmessage", "*", "__keyevent@{event}", "k"]"#));
    }
}

#[test]
fn watches_and_blocked_clients_see_only_their_own_database() {
    let node = InProcessNode::solo();
    let [mut watcher, mut blocked, mut writer] = [(); 3].map(|()| node.client());
    for client in [&mut watcher, &mut blocked] {
        client.check("SELECT 1", "+OK");
    }
    blocked.send("BLPOP k 0");
    wait_until("it blocks", || node.run("INFO clients").field("blocked_clients") == "1");
    let mut exec_after = |commands: &[&str]| {
        watcher.check("WATCH k", "+OK");
        commands.iter().for_each(|command| _ = writer.run(command));
        watcher.check("MULTI", "+OK");
        watcher.run("EXEC").to_string()
    };
    assert_eq!(exec_after(&["RPUSH k a", "FLUSHDB", "RPUSH k b c"]), "[]");
    assert_eq!(exec_after(&["MOVE k 1"]), "nil");
    blocked.expect(r#"["k", "b"]"#);
    assert_eq!(exec_after(&["SELECT 1", "FLUSHDB"]), "nil");
}

#[test]
fn a_refill_token_belongs_to_one_database() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SELECT 1", "+OK");
    let token = client.run("GETLEASE k 60000")[1].text();
    node.check("SET k zero", "+OK");
    node.check("FLUSHDB", "+OK");
    client.check(&format!("SETLEASE k {token} one"), "+OK");
}

#[test]
fn select_outlasts_a_transaction_but_not_a_script() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check(r#"EVAL "redis.call('SELECT', 3) return redis.call('INCR', 'n')" 1 n"#, ":1");
    client.check("GET n", "nil");
    for command in ["MULTI", "SET n 7", "SELECT 3", "INCR n"] {
        client.run(command);
    }
    client.check("EXEC", "[+OK, +OK, :2]");
    client.check("GET n", r#""2""#);
}

#[test]
fn slow_commands_work_in_the_selected_database() {
    let node = InProcessNode::solo();
    node.check("SADD {t}a zero", ":1");
    let mut client = node.client();
    client.check("SELECT 4", "+OK");
    client.check(r#"EVAL "for i = 1, 20000 do redis.call('SADD', KEYS[1], i) end" 1 {t}a"#, "nil");
    client.check("SUNIONSTORE {t}b {t}a", ":20000");
    client.check("SINTERCARD 2 {t}a {t}b", ":20000");
    node.check("KEYS *", r#"["{t}a"]"#);
    node.check("SCARD {t}a", ":1");
}

#[test]
fn keys_expire_and_are_evicted_in_every_database() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    let fill =
        "for i = 1, 2000 do redis.call('SET', '{t}' .. i, string.rep('x', 999), unpack(ARGV)) end";
    for database in ["0", "3", "9"] {
        client.call(&["SELECT", database]);
        client.call(&["EVAL", fill, "1", "{t}", "PX", "20"]);
    }
    wait_until("all have expired", || node.run("INFO memory").field("used_memory_dataset") == "0");

    for database in ["3", "9"] {
        client.call(&["SELECT", database]);
        client.call(&["EVAL", fill, "1", "{t}"]);
    }
    let used: u64 = node.run("INFO memory").field("used_memory").parse().unwrap();
    let limit = used - 2_000_000;
    node.check(&format!("CONFIG SET maxmemory {limit} maxmemory-policy allkeys-random"), "+OK");
    for database in ["3", "9"] {
        client.call(&["SELECT", database]);
        wait_until("it has lost its share", || client.run("DBSIZE").integer() < 1500);
    }
}

#[test]
fn skew_names_a_keys_database_and_counts_a_tag_over_all() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SETRANGE {t}k 9999 x", ":10000");
    client.check("SELECT 2", "+OK");
    client.check("SETRANGE {t}k 99999 x", ":100000");
    let big_keys = node.run("SKEW BIGKEYS");
    assert_eq!(big_keys[0].get("db").integer(), 2);
    assert!(!big_keys[1].to_string().contains(r#""db""#));
    assert_eq!(node.run("SKEW TAGS")[0].get("keys").integer(), 2);
    wait_until("the key is hot", || {
        (0..100).for_each(|_| client.check("STRLEN {t}k", ":100000"));
        node.run("SKEW HOTKEYS").to_string().contains(r#""db", :2"#)
    });
    client.check("SKEW COPIES {t}k", "-ERR Only the keys of database 0 have copies");
}
