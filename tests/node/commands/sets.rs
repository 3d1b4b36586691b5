use crate::support::InProcessNode;

#[test]
fn members_are_added_moved_and_removed() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SADD {s}a 3 1 2 1", ":3");
    client.check("SMEMBERS {s}a", r#"["1", "2", "3"]"#);
    client.check("SMISMEMBER {s}a 1 01 4", "[:1, :0, :0]");
    client.check("SMOVE {s}a {s}b 1", ":1");
    client.check("SMOVE {s}a {s}b 1", ":0");
    client.check("SREM {s}a 2 9", ":1");
    node.client().resp3().check("SMEMBERS {s}a", r#"~["3"]"#);
    client.check("SPOP {s}a", r#""3""#);
    client.check("EXISTS {s}a", ":0");
    client.check("SSCAN {s}b 0", r#"["0", ["1"]]"#);
    client.check("SPOP {s}b -1", "-ERR value is out of range, must be positive");
}

#[test]
fn algebra_takes_a_missing_key_for_an_empty_set() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SADD {s}a 1 2 3", ":3");
    client.check("SADD {s}b 3 4", ":2");
    client.check("SINTER {s}a {s}b", r#"["3"]"#);
    client.check("SINTERCARD 2 {s}a {s}a LIMIT 2", ":2");
    client.check("SUNIONSTORE {s}c {s}a {s}b {s}none", ":4");
    client.check("SDIFFSTORE {s}c {s}c {s}b {s}none", ":2");
    client.check("SMEMBERS {s}c", r#"["1", "2"]"#);
    client.check("SINTERSTORE {s}c {s}a {s}none", ":0");
    client.check("EXISTS {s}c", ":0");
}

#[test]
fn a_key_of_another_type_fails_the_whole_command() {
    const WRONG_TYPE: &str = "-WRONGTYPE Operation against a key holding the wrong kind of value";
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SADD {s}a 1", ":1");
    client.check("SET {s}text v", "+OK");
    client.check("SMOVE {s}a {s}text 1", WRONG_TYPE);
    client.check("SINTERSTORE {s}a {s}none {s}text", WRONG_TYPE);
    client.check("SMEMBERS {s}a", r#"["1"]"#);
}

#[test]
fn the_settings_decide_how_a_set_is_encoded() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("CONFIG SET set-max-listpack-entries 3", "+OK");
    for (members, encoding) in [("1 2", "intset"), ("a", "listpack"), ("b", "hashtable")] {
        client.run(&format!("SADD s {members}"));
        assert_eq!(client.run("OBJECT ENCODING s").text(), encoding);
    }
    client.check("SMISMEMBER s 1 2 a b", "[:1, :1, :1, :1]");
}
