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
        "COPY $key $key [ REPLACE ]",
        // Redis has only database 0, so no mistake may make another of these numbers.
        "!< COPY $key $key DB < 0 | 16 | -1 > [ REPLACE ] | SELECT 0 >",
        "~KEYS < * | *a | {t}[b-c] >",
        "< PING [ $item ] | ECHO $item | NOSUCH $item ... >",
    ];
    let words: &[(_, &[_])] =
        &[("time", &["1", "99999999999999", "99999999999499", "9223372036854775807"])];
    Scenario { commands, words, other_type: "HSET {t}other f v" }.compare();
}

#[test]
#[ignore = "needs Redis 8.8"]
fn conditions_and_bounds() {
    let commands = &[
        "SET $key $value [ IFEQ $value | IFNE $value | IFDEQ $digest | IFDNE $digest ] [ PXAT $time | KEEPTTL ]",
        // Redis replies twice if it refuses a digest after GET.
        "!SET $key $value < IFEQ $value | IFNE $value | IFDEQ $digest | IFDNE $digest > GET",
        "DELEX $key [ IFEQ $value | IFNE $value | IFDEQ $digest | IFDNE $digest ]",
        "< DIGEST | GET | PEXPIRETIME > $key",
        "!MSETEX < 1 $key $value | 2 $key $value $key $value > [ NX | XX | GET ] [ PXAT $time | EX 0 | KEEPTTL ]",
        "MSETEX 1 {t}a $value [ NX | XX ] [ NX | KEEPTTL ]",
        "INCREX $key [ BYINT $int ] [ LBOUND $int ] [ UBOUND $int ] [ SATURATE ] [ PXAT $time | EXAT 1 | PERSIST ] [ ENX ]",
        "INCREX $key BYFLOAT $float [ LBOUND $float ] [ UBOUND $float ] [ SATURATE ] [ PXAT $time ]",
        "!INCREX $key < SATURATE | ENX | PERSIST | BYINT $int | BYFLOAT $float | UBOUND $float | EX 0 > ...",
        "!COMMAND GETKEYSANDFLAGS < DELEX $key [ IFEQ a ] | SET $key v [ IFNE a ] [ GET ] | MSETEX 2 $key v $key v NX >",
        "!HSET {t}other f v",
    ];
    let words: &[(_, &[_])] = &[
        ("value", &["hello", "123", "123", "-7", "1.5", ""]),
        ("digest", &["9555e8555c62dcfd", "404A763B3F4C8C9A", "0000000000000000"]),
        ("time", &["99999999999999", "99999999999499"]),
    ];
    Scenario { commands, words, other_type: "HSET {t}other f v" }.compare();
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn valkeys_own_commands_on_strings() {
    let commands = &[
        "SET $key $item [ IFEQ $item ] [ GET ]",
        "DELIFEQ $key $item",
        "BITCOUNT $key [ $index [ $index [ BYTE | BIT ] ] ]",
    ];
    Scenario { commands, words: &[], other_type: "HSET {t}other f v" }.compare_with(&["valkey9"]);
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
