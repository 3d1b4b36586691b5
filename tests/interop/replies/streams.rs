use super::Scenario;

const WORDS: &[(&str, &[&str])] = &[
    ("group", &["g", "g", "h"]),
    ("consumer", &["ann", "bob", "7"]),
    (
        "id",
        &["0", "1", "1-1", "1-2", "1-3", "1-4", "1-6", "1-9", "1-14", "1-25", "2", "2-1", "2-3"],
    ),
    ("bound", &["-", "-", "+", "+", "1", "2", "1-3", "(1-2", "(1", "(0-0", "(2-5", "(+"]),
];

#[test]
#[ignore = "needs Redis"]
fn streams() {
    let commands = &[
        "XADD $key 1-* < f $item | $item $item > ....",
        "XADD $key [ NOMKSTREAM ] < 1-* | 1-* | 1-* | 2-* | $id > f $item",
        "XADD $key < MAXLEN [ ~ | = ] < 9 | 400 > | MINID [ ~ ] $id > [ LIMIT $count ] 2-* f $item",
        "XTRIM $key < MAXLEN [ ~ | = ] $count | MINID [ ~ | = ] $id > [ LIMIT $count ]",
        "XDEL $key $id ...",
        "XSETID $key $id [ ENTRIESADDED $count ] [ MAXDELETEDID $id ]",
        "< XLEN | TYPE | OBJECT ENCODING | XINFO GROUPS > $key",
        "< XRANGE | XREVRANGE > $key $bound $bound [ COUNT $index ]",
        "!XREAD [ COUNT $index ] STREAMS < $key < $id | $ | + > | $key $key $id $id >",
        "#XINFO STREAM $key [ FULL [ COUNT $count ] ]",
        "< COPY {t}a {t}b REPLACE | DEL $key | CONFIG SET stream-node-max-entries < 2 | 3 | 0 > >",
    ];
    Scenario { commands, words: WORDS, other_type: "SET {t}other v" }.compare();
}

#[test]
#[ignore = "needs Redis"]
fn consumer_groups() {
    let commands = &[
        "XADD $key 1-* f $item",
        "XADD $key [ MAXLEN 20 ] < 1-* | 1-* | 2-* > f $item",
        "< XDEL $key $id | XTRIM $key MINID $id | COPY {t}a {t}b REPLACE >",
        "XGROUP CREATE $key $group < $id | $ > [ MKSTREAM ] [ ENTRIESREAD $index ]",
        "XGROUP < SETID $key $group < $id | $ > [ ENTRIESREAD $count ] | DESTROY $key h >",
        "XGROUP < CREATECONSUMER | DELCONSUMER > $key $group $consumer",
        "XREADGROUP GROUP $group $consumer [ COUNT $count ] [ NOACK ] STREAMS $key $from",
        "XREADGROUP GROUP $group $consumer COUNT 2 STREAMS $key $key $from $from",
        "XACK $key $group $id ...",
        "XCLAIM $key $group $consumer < 0 | 0 | 999999999 > $id ... [ FORCE ] [ JUSTID ] [ RETRYCOUNT $count | IDLE 5 | LASTID $id ]",
        "XAUTOCLAIM $key $group $consumer < 0 | 0 | 999999999 > $bound [ COUNT $count ] [ JUSTID ]",
        "XPENDING $key $group",
        "#XPENDING $key $group [ IDLE < 0 | 999999999 > ] $bound $bound $count [ $consumer ]",
        // Redis has other lags if ENTRIESREAD gives a count that is not the true one.
        "#XINFO GROUPS $key",
        "#XINFO CONSUMERS $key $group",
    ];
    // A template cannot hold `>` itself.
    let from: &[(_, &[_])] = &[("from", &[">", ">", ">", ">", "0", "1-3", "$", "+"])];
    let words = [from, WORDS].concat().leak();
    Scenario { commands, words, other_type: "SET {t}other v" }.compare();
}

#[test]
#[ignore = "needs Redis 8.8"]
fn references_and_nacks() {
    let commands = &[
        "!XADD $key 1-* f $item",
        "!XADD $key 1-* f $item",
        "XADD $key [ $references ] < MAXLEN 9 | MINID $id > 1-* f $item",
        "XTRIM $key < MAXLEN < 2 | 9 > | MINID $id > [ $references ]",
        "!XTRIM $key < DELREF | ACKED > MAXLEN ~ 3 [ LIMIT < 0 | 1 | 500 > ]",
        "< XDELEX $key | XACKDEL $key $group > [ $references ] IDS < 1 $id | 3 $id $id $id > [ ACKED ]",
        "XNACK $key $group < SILENT | FAIL | FATAL > IDS < 1 $id | 3 $id $id $id > [ RETRYCOUNT $count ] [ FORCE ]",
        "!XGROUP < CREATE $key $group 0 MKSTREAM | SETID $key $group $id | DELCONSUMER $key $group $consumer >",
        "!XREADGROUP GROUP $group $consumer COUNT $count STREAMS $key $new",
        "!XACK $key $group $id ...",
        "!XCLAIM $key $group $consumer 999999999 $id ... [ JUSTID ]",
        "!XAUTOCLAIM $key $group $consumer 999999999 - COUNT 2",
        // An entry that has a consumer has an idle time, which is each server's own.
        "XPENDING $key $group [ IDLE 999999999 - + 100 ]",
        "#XREADGROUP GROUP $group $consumer CLAIM 999999999 [ COUNT $count ] [ NOACK ] STREAMS $key $new",
        "!XRANGE $key - +",
        "!DEL < {t}none | {t}none | {t}none | {t}a | {t}b {t}c >",
    ];
    let own: &[(_, &[_])] = &[("references", &["KEEPREF", "DELREF", "ACKED"]), ("new", &[">"])];
    let words = [own, WORDS].concat().leak();
    Scenario { commands, words, other_type: "SET {t}other v" }.compare();
}

#[test]
#[ignore = "needs Redis 8.8"]
fn idempotent_adds() {
    let commands = &[
        // After an ID in the far future, `*` gives the same one on both servers.
        "!EVAL $add 1 $key < IDMP $producer $item | IDMPAUTO $producer > [ MAXLEN 5 ] * < f $item | g 1 f 1 | f 1 g 1 >",
        "!EVAL $add 1 $key < IDMP $producer $item | IDMPAUTO $producer > [ IDMPAUTO p ] < * | 1-* | x > f v",
        "XCFGSET $key [ IDMP-DURATION < 500 | 0 | 86401 > ] [ IDMP-MAXSIZE < 2 | 5 | 0 > ] [ IDMP-MAXSIZE 5 ]",
        "XIDMPRECORD $key < r | s > $item < 1-1 | 99999999999999-1 >",
        "!EVAL $counts 1 < {t}a | {t}b >",
    ];
    const ADD: &str = "redis.pcall('XADD', KEYS[1], '99999999999999-1', 'f', 'v')
        return redis.pcall('XADD', KEYS[1], unpack(ARGV))";
    const COUNTS: &str = "local info = redis.pcall('XINFO', 'STREAM', KEYS[1])
        return {info[2], unpack(info, 15, 26)}";
    let words: &[(_, &[_])] =
        &[("add", &[ADD]), ("counts", &[COUNTS]), ("producer", &["p", "p", "q", ""])];
    Scenario { commands, words, other_type: "SET {t}other v" }.compare();
}
