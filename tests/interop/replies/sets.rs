use super::Scenario;

#[test]
#[ignore = "needs Redis"]
fn sets() {
    let commands = &[
        "< SADD | SADD | SREM > $key $item ....",
        "SADD $key < $int | $index > ...",
        "< SCARD | TYPE > $key",
        "SISMEMBER $key $item",
        "SMISMEMBER $key $item ...",
        "SMOVE $key $key $item",
        "~SMEMBERS $key",
        "~< SUNION | SINTER | SDIFF > $key ...",
        "< SUNIONSTORE | SINTERSTORE | SDIFFSTORE > $key $key ...",
        "SINTERCARD < 1 $key | 2 $key $key > [ LIMIT $count ]",
        "~!SPOP $key < 0 | 100000 | -1 | x >",
        "#SRANDMEMBER $key [ $index ]",
        "#SSCAN $key 0 [ MATCH $pattern ] [ COUNT $count ]",
        "SORT_RO $key [ LIMIT $index $index ] [ DESC ] [ ALPHA ]",
    ];
    // SORT takes an empty element for 0, as Redis 7 does.
    Scenario { commands, words: &[], other_type: "SET {t}other v" }
        .compare_with(&["redis7", "redis8"]);
}
