//! Several databases, together with Valkey, which has them in a cluster too.

use crate::support::writes::{Contents, Writes};
use crate::support::{Cluster, Node, ServerBinary, admin, run, wait_until};

const SETTINGS: [&str; 4] = ["--cluster-databases", "16", "--repl-diskless-sync-delay", "0"];

fn valkey() -> ServerBinary {
    ServerBinary::peer("valkey9")
}

fn fill(node: &Node) {
    let mut client = node.client();
    for database in [0, 3, 15] {
        client.check(&format!("SELECT {database}"), "+OK");
        client.check(&format!("MSET {{b}}1 {database} {{b}}2 {database}"), "+OK");
    }
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn each_follows_the_others_writes_to_several_databases() {
    for (primary, replica) in
        [(valkey(), ServerBinary::evenkeel()), (ServerBinary::evenkeel(), valkey())]
    {
        let primary = primary.solo(&SETTINGS);
        let replica = replica.start(&SETTINGS);
        fill(&primary);
        replica.replicate(&primary);
        let neighbour = Node::solo();
        Writes::new(&primary, &neighbour).in_several_databases().run(|context| {
            let contents = Contents::of_shard(&primary, &[&replica]);
            contents[1].without_groups().assert_equals(&contents[0].without_groups(), context);
        });
    }
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn a_slot_moves_to_valkey_by_valkey_cli_and_back_by_the_tool() {
    let cluster = Cluster::form(vec![Node::start(), valkey().start(&SETTINGS)]);
    let [ours, theirs] = [&cluster[0], &cluster[1]];
    admin::run(&format!("move {ours} --slots 0-3299 --to {theirs} --yes"), 0);
    fill(ours);
    let expected = Contents::of(ours);
    let reshard = format!(
        "--cluster reshard {ours} --cluster-from {} --cluster-to {} --cluster-slots 1 --cluster-yes",
        ours.id(),
        theirs.id()
    );
    run(ServerBinary::peer("valkey9-cli").command().args(reshard.split(' ')));
    Contents::of(theirs).assert_equals(&expected, "valkey-cli's move");
    cluster.settle();
    admin::run(&format!("move {ours} --slots 3300 --to {ours} --yes"), 0);
    Contents::of(ours).assert_equals(&expected, "the move back");
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_replica_with_one_database_is_never_sent_a_write_to_another() {
    for peer in ["redis8", "valkey9"] {
        let mut primary = Node::solo();
        primary.check("SET k zero", "+OK");
        let replica = ServerBinary::peer(peer).start(&[]);
        replica.replicate(&primary);
        let mut client = primary.client();
        client.check("SELECT 2", "+OK");
        client.check("SET k two", "+OK");
        primary.process.wait_for_output("is not served: database 2 has keys");
        replica.readonly_client().check("GET k", r#""zero""#);

        client.check("FLUSHDB", "+OK");
        primary.check("SET k again", "+OK");
        wait_until("it has synced again", || {
            replica.readonly_client().run("GET k").to_string() == r#""again""#
        });
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_replica_with_one_database_is_never_sent_a_move_or_a_copy_to_another() {
    for (peer, command) in [("redis8", "MOVE k 2"), ("valkey9", "COPY k k DB 2")] {
        let mut primary = Node::solo();
        primary.check("SET k zero", "+OK");
        let replica = ServerBinary::peer(peer).start(&[]);
        replica.replicate(&primary);
        primary.check(command, ":1");
        primary.process.wait_for_output("is not served: database 2 has keys");
        assert!(!replica.log().contains("CRITICAL"));
    }
}
