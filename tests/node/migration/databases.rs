//! A slot moves with its keys in every database.

use crate::support::moves::{self, SLOT, begin, wait_for_end};
use crate::support::writes::Contents;
use crate::support::{Client, Cluster, Node, admin, assert_contains, wait_until};

fn client_in(node: &Node, database: u8) -> Client {
    let mut client = node.client();
    client.check(&format!("SELECT {database}"), "+OK");
    client
}

fn fill(node: &Node, databases: &[u8]) {
    let script = "for i = 1, 300 do redis.call('SET', '{b}' .. i, string.rep(ARGV[1], 99)) end";
    for &database in databases {
        client_in(node, database).call(&["EVAL", script, "1", "{b}", &database.to_string()]);
    }
}

#[test]
fn a_whole_slot_takes_all_databases_and_the_writes_made_meanwhile() {
    let mut cluster = Cluster::start_with(2, &["--slot-migration-max-bandwidth", "1kb"]);
    cluster.add_replica(Node::start(), 0);
    cluster.add_replica(Node::start(), 1);
    let [source, target] = [&cluster[0], &cluster[1]];
    fill(source, &[0, 2, 9]);
    begin(source, target);
    wait_until("keys arrive", || target.info("used_memory_dataset") != "0");
    client_in(source, 2).check("FLUSHDB", "+OK");
    client_in(source, 9).check("MOVE {b}1 2", ":1");
    client_in(source, 4).check("INCR {b}1", ":1");
    source.check("DEL {b}2", ":1");
    let expected = Contents::of(source);
    source.check("CONFIG SET slot-migration-max-bandwidth 0", "+OK");
    assert_eq!(wait_for_end(source), "success");

    cluster[3].catch_up_with(target);
    for node in [target, &cluster[3]] {
        Contents::of(node).assert_equals(&expected, "the move");
    }
    for node in [source, &cluster[2]] {
        wait_until("nothing is left", || node.info("used_memory_dataset") == "0");
    }
}

#[test]
fn a_slot_stays_where_it_is_if_the_target_lacks_a_database() {
    let cluster =
        Cluster::form(vec![Node::start(), Node::start_with(&["--cluster-databases", "2"])]);
    fill(&cluster[0], &[0, 2]);
    let expected = Contents::of(&cluster[0]);
    begin(&cluster[0], &cluster[1]);
    assert_contains(&wait_for_end(&cluster[0]), "there is no database 2");
    Contents::of(&cluster[0]).assert_equals(&expected, "the move");
}

#[test]
fn a_client_that_knows_only_database_0_is_not_told_that_a_migrating_slot_is_empty() {
    let cluster = Cluster::start(2);
    fill(&cluster[0], &[1]);
    moves::open(&cluster[0], &cluster[1]);
    for request in ["CLUSTER GETKEYSINSLOT 3300 10", "CLUSTER COUNTKEYSINSLOT 3300"] {
        assert_contains(&cluster[0].run(request).to_string(), "has keys outside database 0");
    }
    client_in(&cluster[0], 0).check("CLUSTER COUNTKEYSINSLOT 3300", ":0");
    let close = format!("CLUSTER SETSLOT {SLOT} NODE {}", cluster[1].id());
    assert_contains(&cluster[0].run(&close).to_string(), "while I still hold keys");
}

#[test]
fn an_open_slot_redirects_by_database_and_refuses_requests_that_use_two() {
    let cluster = Cluster::start(2);
    let [source, target] = [&cluster[0], &cluster[1]];
    source.check("SET {b}1 zero", "+OK");
    moves::open(source, target);
    let ask = format!("-ASK {SLOT} {}", target.address());
    client_in(source, 1).check("GET {b}1", &ask);
    let script = r#"EVAL "redis.call('SELECT', 1) redis.call('SET', KEYS[1], 1)" 1 {b}1"#;
    for request in ["MOVE {b}1 1", "COPY {b}1 {b}1 DB 1", script] {
        assert_contains(&source.run(request).to_string(), "-TRYAGAIN");
    }
    let mut client = source.client();
    for command in ["MULTI", "SELECT 1", "SET {b}1 one"] {
        client.run(command);
    }
    assert_contains(&client.run("EXEC").to_string(), "-TRYAGAIN");
    assert!(!source.run("INFO keyspace").text().contains("db1"));
}

#[test]
fn the_keys_of_a_migrating_slot_keep_their_database() {
    let cluster = Cluster::start(2);
    let [source, target] = [&cluster[0], &cluster[1]];
    let mut client = client_in(source, 3);
    client.check("SET {b}1 three", "+OK");
    moves::open(source, target);
    let to = target.address().to_string().replace(':', " ");
    let refusal = client.run(&format!("MIGRATE {to} {{b}}1 0 5000 REPLACE"));
    assert_contains(&refusal.to_string(), "must keep their database");
    client.check(&format!("MIGRATE {to} {{b}}1 3 5000"), "+OK");
    client_in(target, 3).check("DBSIZE", ":1");
    target.check("DBSIZE", ":0");
}

#[test]
fn the_tool_finishes_a_move_key_by_key_in_all_databases() {
    let cluster = Cluster::start(2);
    let [source, target] = [&cluster[0], &cluster[1]];
    fill(source, &[0, 2, 9]);
    let expected = Contents::of(source);
    target.check(&format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", source.id()), "+OK");
    let moved = admin::json(&format!("move {source} --slots {SLOT} --to {target} --yes"), 0);
    assert_eq!(moved["moved"][0]["keys"], 900);
    Contents::of(target).assert_equals(&expected, "the move");
}
