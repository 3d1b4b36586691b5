//! What writes leave in the change feed, as a replica shows it.

use crate::support::writes::{Contents, Writes};
use crate::support::{Node, assert_contains, wait_until};

fn shard(replica_args: &[&str]) -> (Node, Node) {
    let primary = Node::solo();
    let replica = Node::start_with(replica_args);
    replica.replicate(&primary);
    (primary, replica)
}

fn assert_equal(primary: &Node, replica: &Node, context: &str) {
    let contents = Contents::of_shard(primary, &[replica]);
    contents[1].assert_equals(&contents[0], context);
}

#[test]
fn random_writes_of_every_kind_leave_a_replica_equal() {
    let (primary, replica) = shard(&["--zset-max-listpack-entries", "2"]);
    let neighbour = Node::solo();
    let writes = Writes::new(&primary, &neighbour).with_arbitrary_results().in_several_databases();
    writes.run(|context| assert_equal(&primary, &replica, context));
    assert_eq!(primary.run("INFO stats").field("sync_full"), "1");

    let applied = replica.run("INFO commandstats").text();
    assert_contains(&applied, "cmdstat_pexpireat:");
    let varying = "setex psetex getex expire pexpire expireat incrbyfloat hincrbyfloat spop blpop \
        brpop blmpop blmove brpoplpush bzpopmin bzpopmax bzmpop zremrangebylex georadius \
        georadiusbymember geosearchstore geoadd zremrangebyscore xreadgroup xautoclaim migrate eval \
        hexpire hpexpire hexpireat hgetex hgetdel";
    for name in varying.split(' ') {
        assert!(!applied.contains(&format!("cmdstat_{name}:")), "{name} was recorded as sent");
    }
}

#[test]
fn a_key_that_is_born_expired_in_place_of_an_expired_one_leaves_nothing_behind() {
    let (primary, replica) = shard(&[]);
    primary.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    primary.check("SET n 5 PXAT 1", "+OK");
    primary.check("SET n 5 NX PXAT 1", "+OK");
    primary.check("INCR n", ":1");
    assert_equal(&primary, &replica, "INCR");
}

#[test]
fn a_replicas_limits_do_not_refuse_its_primarys_writes() {
    let (primary, replica) = shard(&["--proto-max-bulk-len", "1mb"]);
    primary.check("SETRANGE text 2000000 x", ":2000001");
    primary.check("SETBIT bits 16000000 1", ":0");
    let payload = primary.run("DUMP text");
    let restored = primary.client().call(&[&b"RESTORE"[..], b"copy", b"0", payload.bytes()]);
    assert_eq!(restored.to_string(), "+OK");
    assert_equal(&primary, &replica, "large writes");
}

#[test]
fn counting_on_a_replica_leaves_the_cached_count_to_the_primary() {
    let (primary, replica) = shard(&[]);
    primary.check("PFADD log a b c", ":1");
    assert_equal(&primary, &replica, "PFADD");
    replica.readonly_client().check("PFCOUNT log", ":3");
    assert_equal(&primary, &replica, "PFCOUNT on the replica");
    primary.check("PFCOUNT log", ":3");
    assert_equal(&primary, &replica, "PFCOUNT on the primary");
}

#[test]
fn a_pop_or_a_read_of_thousands_is_recorded_whole() {
    let (primary, replica) = shard(&[]);
    let fill =
        "for i = 1, 5000 do redis.call('SADD', 's', i) redis.call('XADD', 'x', '*', 'f', i) end";
    primary.check(&format!("EVAL \"{fill}\" 0"), "nil");
    primary.check("XGROUP CREATE x g 0", "+OK");
    assert_eq!(primary.run("SPOP s 3000").items().len(), 3000);
    assert_eq!(primary.run("XREADGROUP GROUP g ann STREAMS x >")[0][1].items().len(), 5000);
    primary.check("XTRIM x MAXLEN 2500", ":2500");
    assert_eq!(primary.run("XAUTOCLAIM x g bob 0 - COUNT 4000 JUSTID")[2].items().len(), 2500);
    assert_equal(&primary, &replica, "SPOP, XREADGROUP and XAUTOCLAIM");
}

#[test]
fn a_replica_hides_expired_fields_and_leaves_their_removal_to_the_primary() {
    let (primary, replica) = shard(&[]);
    primary.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    primary.check("HSET h live 1", ":1");
    primary.check("HSETEX h PX 1 FIELDS 3 a 5 b 5 c 5", ":1");
    primary.check("HSETEX gone PX 1 FIELDS 1 a 5", ":1");
    replica.catch_up_with(&primary);
    let mut reader = replica.readonly_client();
    wait_until("they expire", || reader.run("EXISTS gone").integer() == 0);
    reader.check("HGETALL h", r#"["live", "1"]"#);
    reader.check("HLEN h", ":1");
    reader.check("DBSIZE", ":2");

    primary.check("HINCRBY h a 1", ":1");
    primary.check("HSETNX h b 1", ":1");
    primary.check("HSET gone b 1", ":1");
    assert_equal(&primary, &replica, "writes to expired fields");
    let digests = "DEBUG DIGEST-VALUE h gone";
    assert_eq!(reader.run(digests), primary.run(digests));
    assert_eq!(replica.info("expired_subkeys"), "0");
}

#[test]
fn a_hash_that_is_restored_with_only_expired_fields_leaves_nothing_behind() {
    let (primary, replica) = shard(&[]);
    let mut client = primary.client();
    for command in ["MULTI", "HSETEX h PX 1 FIELDS 1 a 5", "DUMP h"] {
        client.run(command);
    }
    let replies = client.run("EXEC");
    wait_until("it expires", || client.run("EXISTS h").integer() == 0);
    assert_eq!(client.call(&[b"RESTORE", b"h".as_slice(), b"0", replies[1].bytes()]).text(), "OK");
    assert_equal(&primary, &replica, "RESTORE");
}
