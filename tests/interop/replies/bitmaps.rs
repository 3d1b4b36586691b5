use super::Scenario;

#[test]
#[ignore = "needs Redis"]
fn bitmaps() {
    let commands = &[
        "SETBIT $key $offset < 0 | 1 | 1 >",
        "GETBIT $key $offset",
        "!BITCOUNT $key [ $index $index [ BYTE | BIT | x ] ]",
        "BITPOS $key < 0 | 1 > [ $index [ $index [ BYTE | BIT ] ] ]",
        "BITOP < < AND | OR | XOR > $key $key ... | NOT $key $key [ $key ] >",
        "BITOP < DIFF | diff1 | ANDOR | ONE > $key $key ...",
        "BITFIELD $key < GET $type $place | < SET | INCRBY > $type $place $number | OVERFLOW $overflow > ...",
        "BITFIELD_RO $key [ GET $type $place | GET $type $place | SET u8 0 1 ] ...",
        "< SET $key $item | DEL $key | STRLEN $key >",
    ];
    let words: &[(_, &[_])] = &[
        ("offset", &["0", "1", "7", "8", "21", "300", "2400", "262143", "262144", "4294967296"]),
        ("place", &["0", "3", "9", "#0", "#1", "#3", "61", "262120"]),
        ("type", &["u1", "i1", "u4", "i5", "u8", "i8", "i32", "u63", "i63", "i64", "u64"]),
        ("number", &["0", "1", "-1", "100", "-300", "9223372036854775807", "-4611686018427387904"]),
        ("overflow", &["WRAP", "SAT", "FAIL"]),
    ];
    Scenario { commands, words, other_type: "HSET {t}other f v" }.compare();
}
