//! SORT with the patterns of BY and GET.

use crate::support::{Cluster, InProcessNode, Node, moves, wait_until};

#[test]
fn patterns_read_other_keys_of_the_slot_if_the_user_may_read_all() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("RPUSH {a}ids 1 2 3", ":3");
    client.check("MSET {a}rank1 30 {a}rank2 20", "+OK");
    client.check("HSET {a}user1 name Ann", ":1");
    let sort = "SORT {a}ids BY {a}rank* GET # GET {a}user*->name";
    client.check(sort, r#"["3", nil, "2", nil, "1", "Ann"]"#);
    client.check(
        "SORT_RO {a}ids GET user*",
        "-ERR GET option of SORT denied in Cluster mode when keys formed by the pattern may be in \
         different slots.",
    );

    client.run("HPEXPIRE {a}user1 1 FIELDS 1 name");
    let names = "SORT {a}ids GET {a}user*->name";
    wait_until("the field expires", || client.run(names).to_string() == "[nil, nil, nil]");

    client.check("ACL SETUSER limited on nopass ~{a}ids +@all", "+OK");
    client.check("AUTH limited x", "+OK");
    client.check(sort, "-NOPERM No permissions to access a key");
    client.check("SORT {a}ids BY nosort GET #", r#"["1", "2", "3"]"#);
}

#[test]
fn a_slow_sort_finds_the_other_keys_too_and_replicates() {
    let node = Node::solo();
    let replica = Node::start();
    replica.replicate(&node);
    let mut client = node.client();
    client.check("SELECT 1", "+OK");
    let fill =
        "for i = 1, 6000 do redis.call('rpush', '{a}ids', i) redis.call('set', '{a}' .. i, -i) end";
    client.call(&["EVAL", fill, "1", "{a}"]);
    let sort = "SORT {a}ids BY {a}* GET {a}* LIMIT 0 2";
    let expected = r#"["-6000", "-5999"]"#;
    client.check(sort, expected);
    client.check("MULTI", "+OK");
    client.check(sort, "+QUEUED");
    client.check("EXEC", &format!("[{expected}]"));
    client.check(&format!("{sort} STORE {{a}}top"), ":2");
    replica.catch_up_with(&node);
    let mut reader = replica.readonly_client();
    reader.check("SELECT 1", "+OK");
    reader.check("LRANGE {a}top 0 -1", expected);
}

#[test]
fn a_weight_that_may_have_moved_is_not_taken_for_missing() {
    let cluster = Cluster::start(2);
    cluster[0].check("RPUSH {b}ids 1 2", ":2");
    cluster[0].check("MSET {b}1 9 {b}2 8", "+OK");
    moves::open(&cluster[0], &cluster[1]);
    cluster[0].check("SORT {b}ids BY {b}*", r#"["2", "1"]"#);
    cluster[0].check(&format!("MIGRATE 127.0.0.1 {} {{b}}1 0 60000", cluster[1].port()), "+OK");
    cluster[0]
        .check("SORT {b}ids BY {b}*", "-TRYAGAIN Multiple keys request during rehashing of slot");
}
