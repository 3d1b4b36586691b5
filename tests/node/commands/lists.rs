use crate::support::InProcessNode;

#[test]
fn elements_are_pushed_and_popped_at_both_ends() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("RPUSHX {l}a x", ":0");
    client.check("RPUSH {l}a c d e", ":3");
    client.check("LPUSHX {l}a b a", ":5");
    client.check("LMOVE {l}a {l}a LEFT RIGHT", r#""a""#);
    client.check("RPOPLPUSH {l}a {l}b", r#""a""#);
    client.check("RPOP {l}a 2", r#"["e", "d"]"#);
    client.check("LPOP {l}a 0", "[]");
    client.check("LMPOP 3 {l}none {l}a {l}b LEFT COUNT 9", r#"["{l}a", ["b", "c"]]"#);
    client.check("EXISTS {l}a", ":0");
    client.check("LPOP {l}a 1", "nil");
    client.check("BLPOP {l}a {l}b 0", r#"["{l}b", "a"]"#);
}

#[test]
fn elements_are_found_by_index_and_by_value() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("RPUSH l a b a c a", ":5");
    client.check("LINDEX l -2", r#""c""#);
    client.check("LPOS l a RANK 2", ":2");
    client.check("LPOS l a RANK -1 COUNT 0", "[:4, :2, :0]");
    client.check("LPOS l c MAXLEN 3", "nil");
    client.check("LINSERT l AFTER a x", ":6");
    client.check("LINSERT l BEFORE none x", ":-1");
    client.check("LREM l -2 a", ":2");
    client.check("LRANGE l -100 100", r#"["a", "x", "b", "c"]"#);
    client.check("LTRIM l 1 0", "+OK");
    client.check("EXISTS l", ":0");
}

#[test]
fn a_refused_write_leaves_the_list_alone() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("LSET {l}a 0 x", "-ERR no such key");
    client.check("RPUSH {l}a a", ":1");
    client.check("LSET {l}a 1 x", "-ERR index out of range");
    client.check("LPOP {l}a -1", "-ERR value is out of range, must be positive");
    client.check("SET {l}text v", "+OK");
    client.check(
        "LMOVE {l}a {l}text LEFT LEFT",
        "-WRONGTYPE Operation against a key holding the wrong kind of value",
    );
    client.check("LRANGE {l}a 0 -1", r#"["a"]"#);
}
