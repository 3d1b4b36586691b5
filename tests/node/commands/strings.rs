use crate::support::{InProcessNode, wait_until};

#[test]
fn set_honours_its_conditions_and_deadlines() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SET k a XX", "nil");
    client.check("SET k a NX EX 1000", "+OK");
    client.check("SET k b NX GET", r#""a""#);
    client.check("SET k c KEEPTTL GET", r#""a""#);
    assert!(client.run("TTL k").integer() > 900);
    client.check("SET k d", "+OK");
    client.check("TTL k", ":-1");
    client.check("GETEX k PXAT 99999999999999", r#""d""#);
    client.check("EXPIRETIME k", ":100000000000");
    client.check("SET k e NX XX", "-ERR syntax error");
    client.check("SET k e EX 0", "-ERR invalid expire time in 'set' command");
    client.check("SET k e EX 9223372036854775807", "-ERR invalid expire time in 'set' command");
    client.check("GETDEL k", r#""d""#);
    client.check("EXISTS k", ":0");
}

#[test]
fn a_refused_increment_leaves_the_value_alone() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SET n 9223372036854775807", "+OK");
    client.check("INCRBY n 1", "-ERR increment or decrement would overflow");
    client.check("INCRBYFLOAT n inf", "-ERR increment would produce NaN or Infinity");
    client.check("DECR n", ":9223372036854775806");
    client.check("INCRBYFLOAT f 0.1", r#""0.1""#);
    client.check("INCRBYFLOAT f 0.2", r#""0.3""#);
    client.check("INCR f", "-ERR value is not an integer or out of range");
}

#[test]
fn keys_and_values_may_hold_any_bytes_and_be_large() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    for len in [0, 255, 256, 32 * 1024, 32 * 1024 + 1, 5_000_000] {
        let value: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
        let key = &value[..len.min(100_000)];
        assert_eq!(client.call(&[b"SET", key, &value]).to_string(), "+OK");
        assert_eq!(client.call(&[b"APPEND", key, &value]).integer(), 2 * len as i64);
        assert!(client.call(&[b"GET", key]).bytes() == value.repeat(2));
        assert!(
            client.call(&[b"GETRANGE", key, len.to_string().as_bytes(), b"-1"]).bytes() == value
        );
        let payload = client.call(&[b"DUMP", key]);
        assert_eq!(
            client.call(&[b"RESTORE", key, b"0", payload.bytes(), b"REPLACE"]).to_string(),
            "+OK"
        );
        assert!(client.call(&[b"GETDEL", key]).bytes() == value.repeat(2));
    }
}

#[test]
fn a_reply_that_is_not_read_yet_keeps_the_value_that_it_saw() {
    let node = InProcessNode::solo();
    let mut reader = node.client();
    let mut writer = node.client();
    writer.check("SETRANGE big 50000000 old", ":50000003");
    reader.send_raw("GET big\r\nSET read 1\r\n");
    wait_until("the GET has run", || writer.run("EXISTS read").integer() == 1);
    writer.check("SETRANGE big 50000000 new", ":50000003");
    assert!(reader.receive().bytes().ends_with(b"\0old"));
    writer.check("GETRANGE big -3 -1", r#""new""#);
    writer.check(
        "SETRANGE big 536870912 x",
        "-ERR string exceeds maximum allowed size (proto-max-bulk-len)",
    );
}

#[test]
fn lcs_of_long_strings_keeps_its_place_among_the_replies() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.call(&["MSET", "{s}a", &"ab".repeat(400), "{s}b", &"ba".repeat(400)]);
    client.send_raw("LCS {s}a {s}b LEN\r\nDEL {s}a\r\nLCS {s}a {s}b IDX\r\n");
    client.expect(":799");
    client.expect(":1");
    client.expect(r#"["matches", [], "len", :0]"#);
}

#[test]
fn a_write_can_depend_on_the_string_or_on_its_digest() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SET k hello IFEQ hello", "nil");
    client.check("SET k hello IFNE hello", "+OK");
    client.check("DIGEST k", r#""9555e8555c62dcfd""#);
    client.check("SET k other IFDNE 9555e8555c62dcfd GET", r#""hello""#);
    client.check("SET k next IFDEQ 9555E8555C62DCFD", "+OK");
    client.check("SET k x IFDEQ 95 GET", "-ERR must be exactly 16 hexadecimal characters");
    client.check("SET k x IFEQ next NX", "-ERR syntax error");
    client.check("DELEX k IFNE next", ":0");
    client.check("DELIFEQ k hello", ":0");
    client.check("DELIFEQ k next", ":1");

    let large = "ab".repeat(1_000_000);
    client.call(&["SET", "k", &large]);
    let digest = client.run("DIGEST k").text();
    assert_eq!(client.call(&["DELEX", "k", "IFEQ", &format!("{}c", &large[1..])]).integer(), 0);
    assert_eq!(client.call(&["SET", "k", &large, "IFEQ", &large]).to_string(), "+OK");
    client.check(&format!("DELEX k IFDEQ {digest}"), ":1");
}

#[test]
fn msetex_sets_all_its_keys_or_none() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("MSETEX 2 {k}a 1 {k}b 2 NX PXAT 99999999999999", ":1");
    client.check("MSETEX 2 {k}a 3 {k}c 4 XX", ":0");
    client.check("MSETEX 1 {k}b 5 KEEPTTL", ":1");
    client.check("MGET {k}a {k}b {k}c", r#"["1", "5", nil]"#);
    client.check("PEXPIRETIME {k}b", ":99999999999999");
    client.check("MSETEX 2 a 1 b 2", "-CROSSSLOT Keys in request don't hash to the same slot");
    client.check("MSETEX 2 {k}a 1 {k}b", "-ERR wrong number of key-value pairs");
}

#[test]
fn increx_counts_within_bounds_and_sets_a_deadline_once() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("INCREX n BYINT 5 UBOUND 8 PXAT 99999999999999 ENX", "[:5, :5]");
    client.check("INCREX n BYINT 5 UBOUND 8 PERSIST", "[:5, :0]");
    client.check("INCREX n BYINT 5 UBOUND 8 SATURATE EX 5 ENX", "[:8, :3]");
    client.check("PEXPIRETIME n", ":99999999999999");
    client.check("INCREX n BYFLOAT -0.5 PERSIST", r#"["7.5", "-0.5"]"#);
    client.check("TTL n", ":-1");
    client.check("INCREX n BYFLOAT 1 PXAT 1", r#"["8.5", "1"]"#);
    client.check("EXISTS n", ":0");
}
