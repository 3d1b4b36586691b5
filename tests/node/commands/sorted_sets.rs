use crate::support::{Client, InProcessNode, Reply, assert_contains};

/// Adds `m0` and so on, scored by their numbers.
fn fill(client: &mut Client, key: &str, count: usize) {
    let members: String = (0..count).map(|number| format!(" {number} m{number}")).collect();
    client.check(&format!("ZADD {key}{members}"), &format!(":{count}"));
}

/// Runs RESTORE on a value's bytes, to which it adds the version and the checksum.
fn restore(client: &mut Client, value: &[u8]) -> Reply {
    let payload = [value, &[10, 0]].concat();
    let checksum = crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&payload);
    let payload = [&payload[..], &checksum.to_le_bytes()].concat();
    client.call(&[&b"RESTORE"[..], b"z", b"0", &payload, b"REPLACE"])
}

#[test]
fn long_replies_show_the_set_as_it_was() {
    const MEMBERS: usize = 20_000;
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, "z", MEMBERS);
    client.check("MULTI", "+OK");
    for command in [
        "ZRANGE z 0 -1 REV",
        "ZUNION 2 z z",
        "GEOSEARCH z FROMMEMBER m0 BYRADIUS 100 km",
        "ZPOPMIN z 9000",
        "ZREMRANGEBYRANK z 0 -2",
    ] {
        client.check(command, "+QUEUED");
    }
    let replies = client.run("EXEC");
    let [reversed, union, near, popped, removed] = replies.items() else { panic!("{replies}") };
    let names = || (0..MEMBERS).map(|number| format!("m{number}"));
    assert!(reversed.items().iter().map(Reply::text).eq(names().rev()));
    assert!(union.items().iter().map(Reply::text).eq(names()));
    assert!(near.items().iter().map(Reply::text).eq(names()));
    assert!(popped.items().iter().step_by(2).map(Reply::text).eq(names().take(9000)));
    assert_eq!(removed.integer(), 10_999);
    client.check("ZRANGE z 0 -1 WITHSCORES", r#"["m19999", "19999"]"#);
}

#[test]
fn the_settings_decide_when_a_set_stops_being_packed() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("CONFIG SET zset-max-ziplist-entries 2 zset-max-listpack-value 3", "+OK");
    client.check("ZADD z 0.1 a 2 b", ":2");
    client.check("OBJECT ENCODING z", r#""listpack""#);
    client.check("ZSCAN z 0 MATCH a", r#"["0", ["a", "0.1"]]"#);
    client.check("ZADD z 3 c", ":1");
    client.check("OBJECT ENCODING z", r#""skiplist""#);
    client.check("ZSCAN z 0 MATCH a", r#"["0", ["a", "0.10000000000000001"]]"#);
    client.check("ZRANGESTORE z z 0 0", ":1");
    client.check("OBJECT ENCODING z", r#""listpack""#);
    client.check("ZADD z 1 long", ":1");
    client.check("OBJECT ENCODING z", r#""skiplist""#);
}

#[test]
fn old_encodings_are_restored_and_damaged_ones_refused() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    let decimal = b"\x03\x02\x01b\xfe\x01a\x031.5";
    let ziplist = b"\x0c\x1b\x1b\0\0\0\x15\0\0\0\x04\0\0\x01a\x03\x031.5\x05\x01b\x03\x03inf\xff";
    for value in [&decimal[..], ziplist] {
        assert_eq!(restore(&mut client, value).to_string(), "+OK");
        client.check("ZRANGE z 0 -1 WITHSCORES", r#"["a", "1.5", "b", "inf"]"#);
    }
    let binary_nan = [b"\x05\x01\x01a", &f64::NAN.to_le_bytes()[..]].concat();
    let packed_nan = b"\x11\x0f\x0f\0\0\0\x02\0\x81a\x02\x83nan\x04\xff";
    let decimal_nan = b"\x03\x01\x01a\xfd";
    let repeated = b"\x03\x02\x01a\x011\x01a\x012";
    for value in [&binary_nan[..], packed_nan, decimal_nan, repeated] {
        assert_contains(&restore(&mut client, value).to_string(), "repeated or not valid");
    }
    client.check("ZCARD z", ":2");
}

#[test]
fn a_search_with_a_count_takes_the_nearest_and_can_store_distances() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("GEOADD {g} 0 3 far 0 1 near 0 2 middle", ":3");
    client.check("GEORADIUS {g} 0 0 500 km COUNT 2 STOREDIST {g}km", ":2");
    client.check("ZRANGE {g}km 111 223 BYSCORE", r#"["near", "middle"]"#);
    client.check("GEOSEARCH {g} FROMLONLAT 0 0 BYBOX 10 700 km COUNT 1 DESC", r#"["far"]"#);
    assert_contains(&client.run("GEORADIUS {g} 0 0 1 m STORE other").to_string(), "CROSSSLOT");
}

#[test]
fn sort_goes_by_name_unless_told_to_keep_the_order() {
    let node = InProcessNode::solo();
    node.check("ZADD z 1 30 2 10 3 20", ":3");
    node.check("SORT z", r#"["10", "20", "30"]"#);
    node.check("SORT z BY nosort DESC LIMIT 1 2", r#"["10", "30"]"#);
}

#[test]
fn sort_gives_the_same_pages_as_slicing_its_whole_reply() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    for number in 0..600 {
        let element = number * 7 % 600;
        client.run(&format!("RPUSH list {element:020}"));
        client.run(&format!("SADD set {element}"));
        client.run(&format!("ZADD zset {number} {element}"));
    }
    for key in ["list", "set", "zset"] {
        for order in ["ASC", "DESC", "ALPHA DESC", "BY nosort", "BY nosort DESC"] {
            let all = client.run(&format!("SORT {key} {order}"));
            assert_eq!(all.items().len(), 600);
            for (offset, count) in [(0, 1), (0, 0), (290, 200), (590, 20), (600, 1), (900, 1)] {
                let request = format!("SORT {key} {order} LIMIT {offset} {count}");
                let expected = all.items().iter().skip(offset).take(count);
                assert!(client.run(&request).items().iter().eq(expected), "{request}");
            }
        }
    }
}

#[test]
fn zadd_honours_its_conditions() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("ZADD z XX 1 a", ":0");
    client.check("EXISTS z", ":0");
    client.check("ZADD z 1 a 2 b", ":2");
    client.check("ZADD z NX 9 a 3 c", ":1");
    client.check("ZADD z GT CH 0 a 5 b", ":1");
    client.check("ZADD z LT INCR 1 a", "nil");
    client.check("ZINCRBY z inf c", r#""inf""#);
    client.check("ZINCRBY z -inf c", "-ERR resulting score is not a number (NaN)");
    client.check("ZADD z 7 a nan b", "-ERR value is not a valid float");
    client.check("ZMSCORE z a b c d", r#"["1", "5", "inf", nil]"#);
}

#[test]
fn ranges_go_by_rank_score_or_name() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, "z", 5);
    client.check("ZRANGE z -2 9", r#"["m3", "m4"]"#);
    client.check("ZRANGE z +inf (1 BYSCORE REV LIMIT 1 5", r#"["m3", "m2"]"#);
    client.check("ZREVRANK z m1 WITHSCORE", r#"[:3, "1"]"#);
    node.client().resp3().check("ZRANGE z 1 1 WITHSCORES", r#"[["m1", ,1]]"#);
    client.check("ZADD names 0 a 0 b 0 c", ":3");
    client.check("ZRANGE names (a + BYLEX", r#"["b", "c"]"#);
    client.check("ZREMRANGEBYLEX names - [b", ":2");
    client.check("ZLEXCOUNT names a b", "-ERR min or max not valid string range item");
}

#[test]
fn algebra_weighs_scores_and_takes_plain_sets() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("ZADD {z}a 1 x 2 y", ":2");
    client.check("SADD {z}b y z", ":2");
    client.check("ZUNIONSTORE {z}c 2 {z}a {z}b WEIGHTS 2 10", ":3");
    client.check("ZRANGE {z}c 0 -1 WITHSCORES", r#"["x", "2", "z", "10", "y", "14"]"#);
    client.check("ZINTER 2 {z}a {z}c AGGREGATE MIN WITHSCORES", r#"["x", "1", "y", "2"]"#);
    client.check("ZDIFF 2 {z}c {z}a", r#"["z"]"#);
    client.check("ZMPOP 2 {z}none {z}c MAX", r#"["{z}c", [["y", "14"]]]"#);
}

#[test]
fn aggregate_count_adds_up_the_weights_of_the_sets_that_have_a_member() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.run("ZADD {k}a 10 x 20 y");
    client.run("SADD {k}b x");
    client.check("ZUNIONSTORE {k}c 2 {k}a {k}b WEIGHTS 1 5 AGGREGATE COUNT", ":2");
    client.check("ZMSCORE {k}c x y", r#"["6", "1"]"#);
    client.check("ZSCAN {k}c 0 NOSCORES", r#"["0", ["y", "x"]]"#);
}

#[test]
fn a_polygon_finds_what_is_inside_however_far_it_reaches() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.run("GEOADD g 1 1 near 3 3 notch -100 1 far 179 1 edge");
    client.check("GEOSEARCH g BYPOLYGON 6 0 0 4 0 4 2 2 2 2 4 0 4", r#"["near"]"#);
    client.check("GEOSEARCH g BYPOLYGON 4 178 0 -178 0 -178 2 178 2 ASC", r#"["far", "near"]"#);
    client.check("GEOSEARCH g FROMMEMBER near BYPOLYGON 3 0 0 4 0 2 4", "-ERR syntax error");
}
