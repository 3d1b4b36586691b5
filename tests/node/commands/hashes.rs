use crate::support::InProcessNode;

#[test]
fn fields_are_set_read_and_deleted() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("HSET h a 1 b 22", ":2");
    client.check("HSET h a 3 c 4", ":1");
    client.check("HSETNX h a 5", ":0");
    client.check("HMSET h d 6", "+OK");
    client.check("HMGET h a x b", r#"["3", nil, "22"]"#);
    client.check("HSTRLEN h b", ":2");
    client.check("HEXISTS h x", ":0");
    client.check("HDEL h c d x", ":2");
    client.check("HKEYS h", r#"["a", "b"]"#);
    client.check("HVALS h", r#"["3", "22"]"#);
    client.check("HSCAN h 0 MATCH b", r#"["0", ["b", "22"]]"#);
    client.check("HSCAN h 0 NOVALUES COUNT 5", r#"["0", ["a", "b"]]"#);
    client.check("SCAN 0 NOVALUES", "-ERR NOVALUES option can only be used in HSCAN");
    client.check("HGETALL h", r#"["a", "3", "b", "22"]"#);
    node.client().resp3().check("HGETALL h", r#"{"a": "3", "b": "22"}"#);
    client.check("HDEL h a b", ":2");
    client.check("EXISTS h", ":0");
}

#[test]
fn a_refused_write_leaves_the_hash_alone() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("HSET h n 9223372036854775807 text abc", ":2");
    client.check("HINCRBY h n 1", "-ERR increment or decrement would overflow");
    client.check("HINCRBY h text 1", "-ERR hash value is not an integer");
    client.check("HINCRBYFLOAT h text 1", "-ERR hash value is not a float");
    client.check("HSET h n 1 odd", "-ERR wrong number of arguments for 'hset' command");
    client.check("HGETALL h", r#"["n", "9223372036854775807", "text", "abc"]"#);
    client.check("HINCRBYFLOAT h f 0.5", r#""0.5""#);
    client.check("HINCRBY missing n x", "-ERR value is not an integer or out of range");
    client.check("EXISTS missing", ":0");
    client.check("GET h", "-WRONGTYPE Operation against a key holding the wrong kind of value");
}

#[test]
fn random_fields_repeat_only_with_a_negative_count() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("HRANDFIELD h", "nil");
    client.check("HSET h a 1", ":1");
    client.check("HRANDFIELD h 5", r#"["a"]"#);
    client.check("HRANDFIELD h -2 WITHVALUES", r#"["a", "1", "a", "1"]"#);
}

#[test]
fn the_settings_decide_when_a_hash_stops_being_packed() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("CONFIG SET hash-max-listpack-entries 2 hash-max-listpack-value 3", "+OK");
    client.check("HSET many a 1 b 2", ":2");
    client.check("OBJECT ENCODING many", r#""listpack""#);
    client.check("HSET many c 3", ":1");
    client.check("OBJECT ENCODING many", r#""hashtable""#);
    client.check("HSET long a 1234", ":1");
    client.check("OBJECT ENCODING long", r#""hashtable""#);
}
