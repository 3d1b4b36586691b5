//! Access control between nodes, and for the commands that Redis lacks.

use rustix::process::Signal;

use super::auth::{NO_KEY, user};
use crate::support::{Client, Cluster, Node, Reply, assert_contains, moves, wait_for, wait_until};

/// The ACL rules for the user of other nodes, as docs/security.md gives them.
const NODE_RULES: &str = "~* +psync +replconf +info +slotmove +copylease +skew|weights \
    +cluster|myid +cluster|migrateslots +cluster|failover +asking +select +dump +type +restore-asking";

/// The least rules of Valkey's replication user.
const VALKEY_RULES: &str = "-@all +psync +replconf +ping +cluster|syncslots";

/// Starts a node that other nodes must log in to. The harness stays the default user, who may run
/// none of the commands between nodes.
fn node_with_acl(rules: &str, more: &[&str]) -> Node {
    let args = format!(
        "--user default on nopass ~* +@all -psync -slotmove -copylease -skew|weights \
         -cluster|failover --user node on >pw {rules} --masteruser node --masterauth pw"
    );
    Node::start_with(&[&args.split(' ').collect::<Vec<_>>(), more].concat())
}

fn read_copy(client: &mut Client, request: &str) -> String {
    let is_final = |reply: &String| !reply.starts_with("-TRYAGAIN");
    wait_for("there is a lease", || Some(client.run(request).to_string()).filter(is_final))
}

#[test]
fn replication_moves_copies_and_hand_overs_log_in() {
    replicate_move_copy_and_hand_over(NODE_RULES);
}

#[test]
fn valkeys_replication_user_has_all_that_nodes_need() {
    replicate_move_copy_and_hand_over(VALKEY_RULES);
}

#[test]
fn valkeys_replication_user_gets_nothing_else() {
    let node = Node::solo();
    let mut client = user(&node, "node", VALKEY_RULES);
    for request in [
        "GET k",
        "DUMP k",
        "RESTORE-ASKING k 0 x",
        "SLOTMOVE STORE k 0",
        "FLUSHALL",
        "CONFIG GET masterauth",
        "SKEW HOTKEYS",
        "CLUSTER FAILOVER TAKEOVER",
        "CLUSTER MIGRATESLOTS SLOTSRANGE 1 1 NODE other EVICT",
        "CLUSTER RESET",
    ] {
        assert_contains(&client.run(request).to_string(), "-NOPERM");
    }
    client.check("COPYLEASE BEGIN 1", "+OK");
    for rules in ["+psync +replconf", "+cluster|syncslots", &format!("{VALKEY_RULES} -copylease")] {
        assert_contains(
            &user(&node, "other", rules).run("COPYLEASE BEGIN 1").to_string(),
            "-NOPERM",
        );
    }
}

fn replicate_move_copy_and_hand_over(rules: &str) {
    assert_contains(include_str!("../../../docs/security.md"), rules);
    let mut cluster = Cluster::form(vec![node_with_acl(rules, &[]), node_with_acl(rules, &[])]);
    cluster[0].check("SET b value", "+OK");
    for name in cluster[0].run("SKEW COPIES b").items().iter().map(Reply::text) {
        let mut reader = cluster.owner_of(&name).client();
        assert_eq!(read_copy(&mut reader, &format!("GET {name}")), r#""value""#);
    }
    moves::begin(&cluster[0], &cluster[1]);
    assert_eq!(moves::wait_for_end(&cluster[0]), "success");

    let replica = node_with_acl(rules, &[]);
    replica.replicate(&cluster[1]);
    // What the primary has accepted is applied whatever the replica's users may do.
    replica.check("ACL SETUSER default -set", "+OK");
    cluster[1].check("SET b later", "+OK");
    replica.catch_up_with(&cluster[1]);
    assert_contains(&replica.run("CLIENT LIST TYPE master").text(), "user=(superuser)");
    cluster.nodes[1].process.signal(Signal::TERM);
    assert_contains(&cluster.nodes[1].process.succeed(), "Handing over to replica");
    wait_until("it has taken over", || replica.run("GET b").to_string() == r#""later""#);
}

#[test]
fn the_automatic_mode_logs_in() {
    let settings = ["--rebalance-after", "1", "--rebalance-by", "memory"];
    let cluster = Cluster::form(
        [NODE_RULES, VALKEY_RULES, VALKEY_RULES]
            .map(|rules| node_with_acl(rules, &settings))
            .into(),
    );
    cluster.fill_unevenly(12_000);
    cluster[1].check("CONFIG SET rebalance-auto on", "+OK");
    wait_until("it is level", || {
        cluster[1].run("INFO everything").text().contains("the cluster is level")
    });
}

#[test]
fn a_node_says_what_it_lacks_to_log_in() {
    let cluster = Cluster::start(2);
    let replica = Node::start();
    let command = moves::migrateslots(&cluster[1]);
    let id = cluster[1].id();
    cluster[1].meet(&replica);
    replica.wait_until_ok();
    cluster[1].check("CONFIG SET requirepass sesame", "+OK");
    let lack = "it asks for a password (NOAUTH), and masterauth is not set";
    assert_contains(&cluster[0].run(&command).to_string(), lack);

    let replicate = format!("CLUSTER REPLICATE {id}");
    wait_until("it may replicate", || replica.run(&replicate).to_string() == "+OK");
    wait_until("it asks for masterauth", || replica.log().contains(lack));
    replica.check("CONFIG SET masterauth hush", "+OK");
    wait_until("it is refused", || replica.log().contains("masterauth: WRONGPASS"));
    assert!(!replica.log().contains("hush"));
    replica.check("CONFIG SET masterauth sesame", "+OK");
    wait_until("it follows", || replica.info("master_link_status") == "up");
}

#[test]
fn a_copy_is_read_by_the_right_to_its_original_alone() {
    let cluster = Cluster::start(2);
    cluster[0].check("SET b value", "+OK");
    let name = cluster[0].run("SKEW COPIES b")[0].text();
    let script = format!(r#"EVAL "return redis.call('get', KEYS[1])" 1 {name}"#);
    let mut reader = user(&cluster[1], "reader", "+@all %R~b");
    let mut other = user(&cluster[1], "other", "+@all ~{evenkeel-copy:* %W~b");
    for request in [format!("GET {name}"), script] {
        assert_eq!(read_copy(&mut reader, &request), r#""value""#);
        other.check(&request, NO_KEY);
    }
    other.check(&format!("STRLEN {name}"), NO_KEY);
    other.check(&format!("GET {{evenkeel-copy:1}}{name}"), NO_KEY);
    other.check("SKEW COPIES b", NO_KEY);
    assert_eq!(user(&cluster[0], "reader", "+@read %R~b").run("SKEW COPIES b").items().len(), 2);
}

#[test]
fn commands_between_nodes_need_admin_rights_and_the_keys() {
    let node = Node::solo();
    let with_keys = [
        "COPYLEASE ASK k 0 0 100 0",
        "SKEW CHANGES 1 k START",
        "SLOTMOVE IMPORT 1 name source 1 0",
        "SLOTMOVE BEGIN 1 k",
        "SLOTMOVE STORE k 0",
    ];
    let others = ["COPYLEASE BEGIN 1", "SKEW WEIGHTS 1", "SLOTMOVE OUTCOME a b 1", "PSYNC ? -1"];
    for rules in ["~* +@all -@admin", "~* +@read +@write +@keyspace +@connection"] {
        let mut client = user(&node, "app", rules);
        for request in with_keys.iter().chain(&others) {
            assert_contains(&client.run(request).to_string(), "has no permissions to run");
        }
    }
    let mut admin = user(&node, "admin", "+@admin ~mine*");
    for request in &with_keys {
        admin.check(request, NO_KEY);
    }
}

#[test]
fn skew_names_only_what_the_user_may_read() {
    let node = Node::solo();
    node.check("SETRANGE {secret}key 9000000 x", ":9000001");
    node.check("SETRANGE a:{mine}:key 6000000 x", ":6000001");
    let mut admin = node.client();
    let mut app = user(&node, "app", "+@all %R~a:{mine}:* %W~*");
    let traffic = ["STRLEN {secret}key\r\n", "STRLEN a:{mine}:key\r\n"].concat().repeat(500);
    for list in ["BIGKEYS", "HOTKEYS", "TAGS", "TAGS BY requests"] {
        for request in [format!("SKEW {list}"), format!("SKEW HISTORY {list}")] {
            // Tags enter the history only every half minute.
            if request.starts_with("SKEW HISTORY TAGS") {
                continue;
            }
            wait_until(&format!("{request} has both, and shows one"), || {
                admin.send_raw(&traffic);
                for _ in 0..1000 {
                    admin.receive();
                }
                let all = admin.run(&request);
                let own = app.run(&format!("{request} COUNT 1"));
                assert!(!app.run(&request).to_string().contains("secret"));
                all.to_string().contains("secret") && own.to_string().contains("mine")
            });
        }
    }
}
