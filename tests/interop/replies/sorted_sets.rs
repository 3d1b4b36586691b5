use super::Scenario;

const OTHER_TYPE: &str = "SET {t}other v";

#[test]
#[ignore = "needs Redis"]
fn sorted_sets() {
    let commands = &[
        "ZADD $key < $score $item > ....",
        "ZADD $key [ NX | XX ] [ GT | LT ] [ CH ] < $score $item > ...",
        "ZADD $key [ NX | XX ] [ GT | LT ] INCR $score $item",
        "ZINCRBY $key $score $item",
        "ZREM $key $item ....",
        "< ZSCORE | ZRANK | ZREVRANK > $key $item",
        "< ZRANK | ZREVRANK > $key $item WITHSCORE",
        "ZMSCORE $key $item ...",
        "< ZCARD | TYPE > $key",
        "< ZRANGE | ZREVRANGE > $key $index $index [ REV ] [ WITHSCORES ]",
        "ZRANGE $key $bound $bound BYSCORE [ REV ] [ LIMIT $index $index ] [ WITHSCORES ]",
        "< ZRANGEBYSCORE | ZREVRANGEBYSCORE > $key $bound $bound [ WITHSCORES ] [ LIMIT $count $index ]",
        "ZRANGESTORE $key $key < $index $index | $bound $bound BYSCORE > [ REV ] [ LIMIT $count $index ]",
        "< ZCOUNT | ZREMRANGEBYSCORE > $key $bound $bound",
        "ZREMRANGEBYRANK $key $index $index",
        "< ZPOPMIN | ZPOPMAX > $key [ $count ]",
        "!ZMPOP 2 $key $key < MIN | MAX > [ COUNT $count ]",
        "!< ZUNION | ZINTER > 2 $key $source [ WEIGHTS $score $score ] [ AGGREGATE $aggregate ] [ WITHSCORES ]",
        "!< ZUNIONSTORE | ZINTERSTORE > $key 3 $key $source $key [ WEIGHTS 2 -1 0.5 ] [ AGGREGATE $aggregate ]",
        "!< ZDIFF | ZDIFFSTORE $key > 2 $source $source [ WITHSCORES ]",
        "!ZINTERCARD 2 $key $source [ LIMIT $index ]",
        "!SADD {t}set $item ....",
        "#ZRANDMEMBER $key [ $index [ WITHSCORES ] ]",
        "#ZSCAN $key 0 [ MATCH $pattern ] [ COUNT $count ]",
    ];
    let words: &[(_, &[_])] = &[
        ("score", &["0", "1", "2", "3", "-7", "1.5", "-2.25", "1e3", "inf", "-inf"]),
        (
            "bound",
            &["-inf", "-inf", "+inf", "+inf", "(inf", "0", "(1", "1", "(3", "1.5", "(", "1e999"],
        ),
        ("aggregate", &["SUM", "MIN", "MAX", "COUNT"]),
        ("source", &["{t}a", "{t}b", "{t}c", "{t}set", "{t}set"]),
    ];
    Scenario { commands, words, other_type: OTHER_TYPE }.compare();
}

/// Ranges of names have a meaning only while all scores are equal.
#[test]
#[ignore = "needs Redis"]
fn sorted_sets_by_name() {
    let commands = &[
        "!ZADD $key < 0 $item > ....",
        "< ZRANGEBYLEX | ZREVRANGEBYLEX > $key $bound $bound [ LIMIT $count $index ]",
        "< ZRANGE | ZRANGESTORE $key > $key $bound $bound BYLEX [ REV ] [ LIMIT $count $index ] [ WITHSCORES ]",
        "< ZLEXCOUNT | ZREMRANGEBYLEX > $key $bound $bound",
        "SORT $key [ BY nosort ] [ LIMIT $index $index ] [ DESC ] [ ALPHA ]",
    ];
    let words: &[(_, &[_])] =
        &[("bound", &["-", "-", "+", "+", "[", "(", "[1", "(1", "[3", "(m", "[m2", "(m4", "[-1"])];
    Scenario { commands, words, other_type: OTHER_TYPE }.compare();
}

#[test]
#[ignore = "needs Redis"]
fn geo() {
    let commands = &[
        "GEOADD $key [ NX | XX ] [ CH ] < $longitude $latitude $item > ....",
        "< GEOPOS | GEOHASH > $key $item ...",
        "GEODIST $key $item $item [ $unit ]",
        "< GEORADIUS | GEORADIUS_RO > $key $longitude $latitude $length $unit [ $with ... ] [ $order ]",
        "< GEORADIUSBYMEMBER | GEORADIUSBYMEMBER_RO > $key $item $length $unit [ $with ] [ COUNT $count ANY ]",
        "GEORADIUS $key $longitude $latitude $length $unit STORE $key [ $with ]",
        "GEOSEARCH $key < FROMMEMBER $item | FROMLONLAT $longitude $latitude > \
         < BYRADIUS $length | BYBOX $length $length > $unit [ $with ... ] [ $order ] [ COUNT $count ANY ]",
        "#GEOSEARCH $key FROMLONLAT $longitude $latitude BYRADIUS $length $unit COUNT $count",
        "GEOSEARCHSTORE $key $key FROMLONLAT $longitude $latitude BYBOX $length $length $unit",
    ];
    let words: &[(_, &[_])] = &[
        ("longitude", &["13.361389", "13.4", "15.087269", "-0.1", "0", "179.9", "-180", "-73.98"]),
        ("latitude", &["38.115556", "38.2", "37.502669", "0", "-33.9", "70", "85.05", "-84"]),
        ("length", &["0", "1", "20", "200", "3000", "9000", "50000"]),
        ("unit", &["m", "km", "KM", "ft", "mi"]),
        ("with", &["WITHDIST", "WITHHASH", "WITHCOORD"]),
        ("order", &["ASC", "DESC"]),
    ];
    // Coordinates have Valkey's 17 decimals, and errors have Redis's wording.
    Scenario { commands, words, other_type: OTHER_TYPE }.compare_with(&["redis8", "valkey9"]);
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn polygons_and_noscores() {
    let commands = &[
        "!GEOADD $key < $longitude $latitude $item > ....",
        "!GEOSEARCH $key BYPOLYGON < 3 | 4 $x $y | 5 $x $y $x $y > $x $y $x $y $x $y [ $with ... ] [ ASC | DESC ]",
        "!GEOSEARCH $key BYPOLYGON < 2 | 3 | 4 | x > $x $y $x $y $x < $y | 89 > [ FROMLONLAT 1 1 | BYRADIUS 1 m ]",
        "!GEOSEARCHSTORE {t}c $key BYPOLYGON 3 $x $y $x $y $x $y",
        "!ZADD {t}small 1 < a | b | c >",
        "!ZSCAN {t}small 0 [ NOSCORES ] [ MATCH a ] [ NOSCORES | NOVALUES ]",
    ];
    let words: &[(_, &[_])] = &[
        ("longitude", &["13.361389", "13.4", "15.087269", "-0.1", "2", "14", "9.5"]),
        ("latitude", &["38.115556", "38.2", "37.502669", "1", "-3.9", "20"]),
        ("x", &["-5", "13", "13.38", "16", "30"]),
        ("y", &["-10", "30", "38", "38.15", "45"]),
        ("with", &["WITHDIST", "WITHHASH", "WITHCOORD"]),
    ];
    Scenario { commands, words, other_type: OTHER_TYPE }.compare_with(&["valkey9"]);
}
