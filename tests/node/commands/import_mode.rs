//! The setting `import-mode`, and CLIENT IMPORT-SOURCE.

use crate::support::{InProcessNode, assert_contains, wait_until};

#[test]
fn only_an_import_source_sees_expired_keys_and_fields_and_none_is_removed() {
    let node = InProcessNode::solo();
    let mut source = node.client();
    source.check("CLIENT IMPORT-SOURCE ON", "-ERR Server is not in import mode");
    source.check("CONFIG SET import-mode yes", "+OK");
    source.check("CLIENT IMPORT-SOURCE ON", "+OK");
    assert_contains(&source.run("CLIENT INFO").text(), " flags=I ");
    source.check("SET n 1 PXAT 5", "+OK");
    source.check("HSETEX h PXAT 5 FIELDS 1 f 1", ":1");
    source.check("HSET h g 1", ":1");

    node.check("GET n", "nil");
    node.check("HGETALL h", r#"["g", "1"]"#);
    node.check("KEYS n", "[]");

    source.check("KEYS n", r#"["n"]"#);
    source.check("INCR n", ":2");
    source.check("PERSIST n", ":1");
    source.check("HPERSIST h FIELDS 1 f", "[:1]");
    node.check("GET n", r#""2""#);
    node.check("HGET h f", r#""1""#);
}

#[test]
fn import_mode_lasts_until_the_last_source_has_left() {
    let node = InProcessNode::solo_with(&["--import-mode", "yes"]);
    let mut source = node.client();
    source.check("CLIENT IMPORT-SOURCE ON", "+OK");
    source.check("CONFIG SET import-mode no", "+OK");
    source.check("SET n 1 PXAT 5", "+OK");
    node.check("GET n", "nil");
    node.check("DBSIZE", ":1");
    drop(source);
    wait_until("the key is removed", || node.run("DBSIZE").integer() == 0);
}

#[test]
fn a_full_node_in_import_mode_refuses_writes_and_evicts_nothing() {
    let node =
        InProcessNode::solo_with(&["--import-mode", "yes", "--maxmemory-policy", "allkeys-lru"]);
    node.check("SET a 1", "+OK");
    node.check("CONFIG SET maxmemory 1", "+OK");
    node.check("SET b 1", "-OOM command not allowed when used memory > 'maxmemory'.");
    node.check("GET a", r#""1""#);
}
