use super::Scenario;

#[test]
#[ignore = "needs Redis"]
fn hyperloglogs() {
    let commands = &[
        "PFADD $key $item ....",
        "PFADD $key [ $item ]",
        "PFCOUNT $key [ $key ... ]",
        "PFMERGE $key [ $key ... ]",
        "PFDEBUG < ENCODING | DECODE > $key",
        "GET $key",
        "< DEL $key | DEL $key | DEL $key | PFDEBUG TODENSE $key | SET {t}c $item >",
        "!CONFIG SET hll-sparse-max-bytes < 30 | 3000 | 3000 | 8000 >",
    ];
    Scenario { commands, words: &[], other_type: "HSET {t}other f v" }.compare();
}
