//! The tools on a cluster that has a password.

use crate::support::{Client, Node, admin, assert_contains};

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
    let (primary, replica) = (Node::start_with(&PROTECTED), Node::start_with(&PROTECTED[..2]));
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
