use super::Scenario;

#[test]
#[ignore = "needs Redis"]
fn lists() {
    let commands = &[
        "< LPUSH | RPUSH | LPUSHX | RPUSHX > $key $item ....",
        "< LPUSH | RPUSH > $key $item ....",
        "< LPOP | RPOP > $key [ $count ]",
        "!< BLPOP | BRPOP > $key ... < 0.001 | -1 | x >",
        "< LMPOP | BLMPOP 0.001 > < 1 $key | 2 $key $key > $end [ COUNT $count ]",
        "< RPOPLPUSH $key $key | LMOVE $key $key $end $end >",
        "!< BRPOPLPUSH $key $key | BLMOVE $key $key $end $end > 0.001",
        "< LLEN | TYPE > $key",
        "LINDEX $key $index",
        "LRANGE $key $index $index",
        "LTRIM $key < 0 | 1 | $index > < -1 | -2 | $index >",
        "LSET $key $index $item",
        "LINSERT $key < BEFORE | AFTER > $item $item",
        "LREM $key $index $item",
        "LPOS $key $item [ RANK $index ] [ COUNT $count ] [ MAXLEN $count ]",
        "SORT $key [ BY nosort ] [ LIMIT $index $index ] [ DESC ] [ ALPHA ] [ STORE $key ]",
        "COPY < {t}a {t}b | {t}b {t}c > REPLACE",
    ];
    Scenario { commands, words: &[("end", &["LEFT", "right"])], other_type: "SET {t}other v" }
        .compare();
}
