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
        "!XREAD [ COUNT $index ] STREAMS < $key < $id | $ > | $key $key $id $id >",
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
        "XINFO GROUPS $key",
        "#XINFO CONSUMERS $key $group",
    ];
    // A template cannot hold `>` itself.
    let from: &[(_, &[_])] = &[("from", &[">", ">", ">", ">", "0", "1-3", "$"])];
    let words = [from, WORDS].concat().leak();
    Scenario { commands, words, other_type: "SET {t}other v" }.compare();
}
