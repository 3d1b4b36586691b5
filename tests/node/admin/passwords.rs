//! The tools on a cluster that has a password.

use std::fs;

use crate::support::{Client, Node, admin, assert_contains, wait_until};

const PROTECTED: [&str; 4] = ["--requirepass", "made-up", "--masterauth", "made-up"];
const LOGIN: &str = "--pass made-up";

fn logged_in(node: &Node) -> Client {
    let mut client = node.client();
    client.check("AUTH made-up", "+OK");
    client
}

/// Sends a node the CONFIG SET that ends some advice.
fn give_password(client: &mut Client, advice: &str) {
    let command = &advice[advice.find("CONFIG SET").expect(advice)..];
    client.check(&command.trim_end().replace("<password>", "made-up"), "+OK");
}

#[test]
fn a_node_without_the_password_is_kept_out_until_it_is_given_it() {
    let member = Node::start_with(&PROTECTED);
    // A login that the node accepts does not show that it turns others away.
    let open = Node::start_with(&["--user", "admin", "on", ">secret", "~*", "+@all"]);
    logged_in(&member).check("ACL SETUSER admin on >secret ~* +@all", "+OK");
    let refusal = format!("{open} has no password");
    assert_contains(&admin::run(&format!("create {member} {open} --yes {LOGIN}"), 1), &refusal);
    admin::run(&format!("create {member} --yes {LOGIN}"), 0);

    let add = |login| format!("add-node {member} {open} --replica-of {member} --yes {login}");
    assert_contains(&admin::run(&add("--user admin --pass secret"), 1), &refusal);
    let advice = admin::run(&add(LOGIN), 1);
    assert_eq!(open.run("CLUSTER NODES").text().lines().count(), 1);
    give_password(&mut open.client(), &advice);
    admin::run(&add(LOGIN), 0);
    admin::run(&format!("check {member} {LOGIN}"), 0);

    logged_in(&open).check("CONFIG SET requirepass ''", "+OK");
    give_password(&mut open.client(), &admin::remedy(format!("{member} {LOGIN}"), "no_password"));
    admin::run(&format!("check {member} {LOGIN}"), 0);
}

#[test]
fn add_node_and_check_name_the_cause_of_a_failing_sync() {
    let primary = Node::start_with(&PROTECTED);
    let replica = Node::start_with(&PROTECTED[..2]);
    admin::run(&format!("create {primary} --yes {LOGIN}"), 0);
    let add = format!("add-node {primary} {replica} --replica-of {primary} --yes {LOGIN}");
    let cause = "masterauth is not set";
    assert_contains(&admin::run(&add, 5), cause);

    let problem = admin::problem(format!("{primary} {LOGIN}"), "replica_not_linked");
    assert_contains(problem["message"].as_str().unwrap(), cause);
    give_password(&mut logged_in(&replica), problem["remedy"].as_str().unwrap());
    admin::run(&add, 0);
}

#[test]
fn a_member_that_refuses_the_login_is_not_advised_to_be_replaced() {
    let nodes = [(); 2].map(|()| Node::start_with(&PROTECTED));
    admin::run(&format!("create {} {} --yes {LOGIN}", nodes[0], nodes[1]), 0);
    let mut client = logged_in(&nodes[1]);
    client.check("CONFIG SET requirepass another", "+OK");
    let seed = format!("{} {LOGIN}", nodes[0]);
    assert_contains(&admin::remedy(&seed, "unreachable"), "the same users and passwords");
    client.check("CONFIG SET requirepass made-up", "+OK");
    admin::run(&format!("check {seed}"), 0);
}

#[test]
fn a_default_user_without_a_password_counts_as_open_if_it_can_reach_any_key() {
    let member = Node::start_with(&PROTECTED);
    let new = Node::start();
    admin::run(&format!("create {member} --yes {LOGIN}"), 0);
    let mut owner = new.client();
    for client in [&mut logged_in(&member), &mut owner] {
        client.check("ACL SETUSER admin on >secret ~* +@all", "+OK");
        client.check("AUTH admin secret", "+OK");
    }
    for (rules, is_open) in [
        ("~app:* +@all", true),
        ("~* +hget", true),
        ("~* +@read -get", true),
        ("+ping '(%R~app:* +get)'", true),
        ("+psync", true),
        ("~* +ping +info", false),
        ("~* +@hash -@read -@write", false),
        ("+@read", false),
    ] {
        owner.check(&format!("ACL SETUSER default reset on nopass {rules}"), "+OK");
        let add = format!("add-node {member} {new} --dry-run --user admin --pass secret");
        let output = admin::run(&add, i32::from(is_open));
        assert_eq!(output.contains("has no password"), is_open, "{rules}");
    }
}

#[test]
fn no_tool_puts_keys_on_a_member_that_has_no_password() {
    let nodes = [(); 3].map(|()| Node::start_with(&PROTECTED));
    let [first, second, replica] = &nodes;
    admin::run(&format!("create {first} --yes {LOGIN}"), 0);
    admin::run(&format!("add-node {first} {second} --yes {LOGIN}"), 0);
    admin::run(&format!("add-node {first} {replica} --replica-of {second} --yes {LOGIN}"), 0);
    admin::run(&format!("move {first} --slots 8192-16383 --to {second} --yes {LOGIN}"), 0);
    logged_in(first).check("HSET b f 1", ":1");
    for number in 0..20 {
        logged_in(first).run(&format!("SETRANGE k{number} 1000000 x"));
    }
    for open in [second, replica] {
        logged_in(open).check("CONFIG SET requirepass ''", "+OK");
        let mut advice = String::new();
        for args in [
            format!("move {first} --slots 3300 --to {second}"),
            format!("rebalance {first} --by memory"),
            format!("remove-node {first} {first}"),
            format!("split {first} b --parts 2"),
        ] {
            advice = admin::run(&format!("{args} --yes {LOGIN}"), 1);
            assert_contains(&advice, &format!("{open} has no password"));
        }
        give_password(&mut open.client(), &advice);
    }
    admin::run(&format!("move {first} --slots 3300 --to {second} --yes {LOGIN}"), 0);
}

#[test]
fn check_gives_the_meet_for_a_member_that_the_bus_refuses() {
    // With no password for the default user, `masterauth` is the only secret.
    let users = "--user default on nopass ~* &* +@all -cluster|meet --user admin on >pw ~* +@all";
    let settings: Vec<_> = users.split(' ').chain(["--masterauth", "made-up"]).collect();
    let mut nodes = [(); 2].map(|()| Node::start_with(&settings));
    let seed = format!("{} --user admin --pass pw", nodes[0]);
    admin::run(&format!("create {} {seed} --yes", nodes[1]), 0);

    // As after a downgrade, it has neither the secret nor the keys that it had saved.
    nodes[1].check("CLUSTER SAVECONFIG", "+OK");
    nodes[1].kill();
    let file = nodes[1].dir().join("nodes.conf");
    let saved = fs::read_to_string(&file).unwrap();
    fs::write(&file, saved.split(" busKey").next().unwrap()).unwrap();
    nodes[1].restart_with(&["--masterauth", ""]);

    let [member, refused] = &nodes;
    let remedy = admin::remedy(&seed, "bus_refusal");
    assert_contains(&member.info("bus_refused_node0"), &format!("id={},", refused.id()));
    assert_contains(&member.log(), "first give it the cluster's password");
    let mut client = member.client();
    client.check("AUTH admin pw", "+OK");
    client.check(remedy.split_once(&format!("send {member}: ")).expect(&remedy).1, "+OK");
    wait_until("the check passes", || admin::spawn(&format!("check {seed}")).wait().success());
    assert_eq!(member.info("bus_refused_nodes"), "0");
}

#[test]
fn a_stranger_that_the_bus_refuses_is_listed_but_is_no_problem() {
    let member = Node::start_with(&PROTECTED);
    let stranger = Node::start();
    admin::run(&format!("create {member} --yes {LOGIN}"), 0);
    stranger.meet(&member);
    wait_until("it is listed", || {
        logged_in(&member).run("INFO bus").text().contains("reason=no_proof")
    });
    admin::run(&format!("check {member} {LOGIN}"), 0);
}

#[test]
fn the_automatic_mode_waits_while_a_primary_has_no_password() {
    let nodes = [(); 2].map(|()| Node::start_with(&PROTECTED));
    admin::run(&format!("create {} {} --yes {LOGIN}", nodes[0], nodes[1]), 0);
    logged_in(&nodes[1]).check("CONFIG SET requirepass ''", "+OK");
    let mut coordinator = logged_in(&nodes[0]);
    coordinator.check("CONFIG SET rebalance-after 1 rebalance-auto on", "+OK");
    let reason = format!("waiting, as {} has no password", nodes[1]);
    wait_until("it holds back", || coordinator.run("INFO rebalance").text().contains(&reason));
}
