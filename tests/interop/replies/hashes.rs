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
        "#HSCAN $key 0 [ MATCH $pattern ] [ COUNT $count ]",
        "COPY < {t}a {t}b | {t}b {t}c > REPLACE",
    ];
    Scenario { commands, words: &[], other_type: "SET {t}other v" }.compare();
}
