use super::Scenario;

#[test]
#[ignore = "needs Redis"]
fn strings_and_keys() {
    let commands = &[
        "SET $key < $item | $int | $float > [ NX | XX ] [ GET ] [ EXAT $time | PXAT $time | KEEPTTL ] [ NX | KEEPTTL ]",
        "< SETEX | PSETEX > $key < 0 | -1 | 9223372036854775807 > $item",
        "< SETNX | GETSET | APPEND > $key $item",
        "< MSET | MSETNX > < $key $item > ...",
        "< GET | GETDEL | STRLEN | INCR | DECR | TYPE | PERSIST | EXPIRETIME | PEXPIRETIME > $key",
        "GETEX $key [ EXAT $time | PXAT $time | PERSIST | EX 0 ]",
        "< MGET | EXISTS | TOUCH | DEL | UNLINK > $key ...",
        "< INCRBY | DECRBY > $key $int",
        "INCRBYFLOAT $key $float",
        "< GETRANGE | SUBSTR > $key $index $index",
        "SETRANGE $key $index $item",
        "LCS $key $key [ LEN ] [ IDX ] [ MINMATCHLEN $count ] [ WITHMATCHLEN ]",
        "< EXPIREAT | PEXPIREAT > $key $time [ NX | XX | GT | LT ] ...",
        "< RENAME | RENAMENX > $key $key",
        "COPY $key $key [ REPLACE ] [ DB 0 | DB 1 ]",
        "~KEYS < * | *a | {t}[b-c] >",
        "< PING [ $item ] | ECHO $item | SELECT $count | NOSUCH $item ... >",
    ];
    let words: &[(_, &[_])] =
        &[("time", &["1", "99999999999999", "99999999999499", "9223372036854775807"])];
    Scenario { commands, words, other_type: "HSET {t}other f v" }.compare();
}

#[test]
#[ignore = "needs Redis"]
fn transactions() {
    let commands = &[
        "< MULTI | MULTI | EXEC | EXEC [ x ] | DISCARD | UNWATCH >",
        "WATCH $key ...",
        "< SET $key $item | INCR $key | GET $key | DEL $key | PING | DBSIZE >",
    ];
    Scenario { commands, words: &[], other_type: "HSET {t}other f v" }.compare();
}
