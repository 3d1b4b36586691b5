use super::Scenario;

#[test]
#[ignore = "needs Redis"]
fn hashes() {
    let commands = &[
        "< HSET | HMSET > $key < $item $item > ....",
        "HSETNX $key $item $item",
        "HDEL $key $item ....",
        "< HGET | HEXISTS | HSTRLEN > $key $item",
        "HMGET $key $item ...",
        "HINCRBY $key $item $int",
        "HINCRBYFLOAT $key $item $float",
        "< HLEN | TYPE | OBJECT ENCODING > $key",
        "~~HGETALL $key",
        "~< HKEYS | HVALS > $key",
        "#HRANDFIELD $key [ $index [ WITHVALUES ] ]",
        "#HSCAN $key 0 [ MATCH $pattern ] [ COUNT $count ] [ NOVALUES ]",
        "COPY < {t}a {t}b | {t}b {t}c > REPLACE",
    ];
    Scenario { commands, words: &[], other_type: "SET {t}other v" }.compare();
}

/// Deadlines are past or far ahead, so that no reply depends on the clock.
const DEADLINE_WORDS: &[(&str, &[&str])] = &[
    ("seconds", &["4102444800", "4102444800", "4102444801", "4102444900", "1", "70368744178"]),
    ("millis", &["4102444800000", "4102444800001", "4102444800999", "70368744177663", "0"]),
    ("condition", &["NX", "XX", "GT", "lt"]),
];

#[test]
#[ignore = "needs Redis 8.8"]
fn fields_with_deadlines() {
    let commands = &[
        "HSET $key < $item $item > ....",
        "< HSETNX $key $item $item | HDEL $key $item ... >",
        "< HINCRBY $key $item $int | HINCRBYFLOAT $key $item $float >",
        "< HEXPIREAT $key $seconds | HPEXPIREAT $key $millis > [ $condition ] FIELDS < 1 $item | 3 $item $item $item >",
        "HPEXPIREAT $key $millis [ $condition ] FIELDS 2 $item $item [ $condition ]",
        "< HEXPIRE | HPEXPIRE > $key < 0 | -1 | 9223372036854775807 > [ $condition ] FIELDS 2 $item $item",
        "< HPERSIST | HGETDEL | HEXPIRETIME | HPEXPIRETIME > $key FIELDS < 1 $item | 3 $item $item $item >",
        "HPEXPIRETIME $key FIELDS 4 $item $item $item $item",
        "#< HTTL | HPTTL > $key FIELDS 2 $item $item",
        "HGETEX $key [ EXAT $seconds | PXAT $millis | PERSIST | PX 0 ] FIELDS < 1 $item | 3 $item $item $item >",
        "HGETEX $key FIELDS 2 $item $item [ PERSIST ] [ PXAT $millis ]",
        "HSETEX $key [ FNX | FXX ] [ EXAT $seconds | PXAT $millis | KEEPTTL | EX 0 ] FIELDS < 1 | 2 $item $item > $item $item",
        "HSETEX $key [ FNX ] FIELDS 1 $item $item [ PXAT $millis ] [ FXX | KEEPTTL ]",
        "< HLEN | EXISTS > $key",
        "~~HGETALL $key",
        "#HSCAN $key 0 NOVALUES",
        "COPY < {t}a {t}b | {t}b {t}c > REPLACE",
    ];
    Scenario { commands, words: DEADLINE_WORDS, other_type: "SET {t}other v" }.compare();
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn hsetex_with_conditions_on_the_key() {
    // No deadline is kept, since Valkey's digests of those differ from Redis's.
    let commands = &[
        "!HSETEX $key [ NX | XX ] [ FNX | FXX ] [ PXAT 1 | KEEPTTL ] FIELDS 1 $item $item",
        "!HGET $key $item",
        "!DEL < {t}a | {t}b >",
    ];
    Scenario { commands, words: &[], other_type: "SET {t}other v" }.compare_with(&["valkey9"]);
}
