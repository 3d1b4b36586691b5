//! The requests of the mix, as [templates](crate::support::template). The plain writes are those of
//! the tests.

/// The words that replace or add to those of the tests, so that requests reach far into large values.
pub const WORDS: &[(&str, &[&str])] = &[
    ("count", &["1", "10", "1000", "50000", "1000000"]),
    ("index", &["0", "0", "5", "40000", "-40000", "-1", "-1"]),
    ("bound", &["-inf", "-inf", "+inf", "+inf", "0.25", "(0.75"]),
    ("seconds", &["10", "1000"]),
    ("timeout", &["0.01", "0.2", "1"]),
    ("channel", &["{t}news"]),
    (
        "script",
        &[
            "return redis.call('DUMP', KEYS[1])",
            "return #redis.call('SORT', KEYS[1], 'BY', 'nosort')",
            "return cjson.encode(redis.call('HGETALL', KEYS[1]))",
            "return redis.call('SET', KEYS[1], string.rep('x', 1000000))",
        ],
    ),
    // This is the SHA-1 of `return 1`.
    ("sha", &["e0e1f9fabfc9d4800c877a703b823ac0578ff8db"]),
];

/// Each type's name, the command that adds to a key of it, and the arguments of one element.
pub const COLLECTIONS: &[(&str, &str, &str)] = &[
    ("hash", "HSET", "m# ^^"),
    ("list", "RPUSH", "^^"),
    ("set", "SADD", "m#"),
    ("zset", "ZADD", "0.^ m#"),
    ("named", "ZADD", "0 m#"),
    ("geo", "GEOADD", "13.^ 38.^ m#"),
    ("log", "PFADD", "m#"),
];

/// Writes that make a value large again, since others shrink it and eviction removes it. `@dump` is
/// the payload of a large value of the key's type, `@elements` are many elements for it, and `@bytes`
/// is a large string.
pub const REFILLS: &[&str] = &[
    "!RESTORE $key 0 @dump REPLACE",
    "!RESTORE < $zset | $named | $set | $stream > 0 @dump REPLACE",
    "!SET < $string | $bits > @bytes",
    "!< APPEND $bits | SETRANGE $bits $count | HSET $hash f | LPUSH $list | XADD $stream * f > @bytes",
    "!< HSET $hash | RPUSH $list | SADD $set | ZADD $zset | GEOADD $geo | PFADD $log > @elements",
];

pub const READS: &[&str] = &[
    "< GET | STRLEN | DIGEST > < $string | $bits >",
    "MGET < $string | $bits > ...",
    "< GETRANGE | SUBSTR > $string $index $index",
    "LCS $string $string [ LEN | IDX ]",
    "< GETLEASE $string 100 | SETLEASE $string 1 $item >",
    "< BITCOUNT $bits | BITPOS $bits < 0 | 1 > | GETBIT $bits $count | BITFIELD_RO $bits GET u8 $count >",
    "PFCOUNT $log ...",
    //
    "< EXISTS | TYPE | TOUCH | TTL | PTTL | EXPIRETIME | PEXPIRETIME > $key",
    "DUMP $key",
    "< OBJECT < ENCODING | FREQ | IDLETIME | REFCOUNT > | MEMORY USAGE > $key",
    "< KEYS * | SCAN 0 COUNT $count | RANDOMKEY | DBSIZE >",
    "CLUSTERSCAN 0-{06S}-0 COUNT $count",
    "< SORT | SORT_RO > < $list | $set | $zset > [ BY nosort ] [ LIMIT $index $count ] [ DESC ] ALPHA",
    //
    "< HGETALL | HKEYS | HVALS | HLEN > $hash",
    "< < HGET | HEXISTS | HSTRLEN > $hash $item | HMGET $hash $item .... >",
    "< HTTL | HPTTL | HEXPIRETIME | HPEXPIRETIME > $hash FIELDS 2 $item $item",
    "< HRANDFIELD $hash $count [ WITHVALUES ] | HSCAN $hash 0 COUNT $count >",
    //
    "LRANGE $list $index $index",
    "< LLEN $list | LINDEX $list $index | LPOS $list $item [ COUNT 0 ] >",
    //
    "< SMEMBERS $set | SCARD $set | SISMEMBER $set $item | SMISMEMBER $set $item .... >",
    "< SRANDMEMBER $set $count | SSCAN $set 0 COUNT $count >",
    "< < SUNION | SINTER | SDIFF > $set ... | SINTERCARD 2 $set $set >",
    //
    "< ZRANGE | ZREVRANGE > $zset $index $index [ WITHSCORES ]",
    "< ZRANGEBYSCORE | ZREVRANGEBYSCORE | ZCOUNT > $zset $bound $bound",
    "< ZRANGEBYLEX | ZREVRANGEBYLEX | ZLEXCOUNT > $named $name $name",
    "< ZCARD $zset | < ZSCORE | ZRANK | ZREVRANK > $zset $item | ZMSCORE $zset $item .... >",
    "< ZRANDMEMBER $zset $count [ WITHSCORES ] | ZSCAN $zset 0 COUNT $count >",
    "< < ZUNION | ZINTER | ZDIFF > 2 $zset < $zset | $set > [ WITHSCORES ] | ZINTERCARD 2 $zset $zset >",
    "< < GEOPOS | GEOHASH > $geo $item .... | GEODIST $geo $item $item >",
    "GEOSEARCH $geo FROMLONLAT $longitude $latitude BYRADIUS $radius km [ ASC ] [ COUNT $count ] [ WITHCOORD ]",
    "< GEORADIUS_RO $geo $longitude $latitude | GEORADIUSBYMEMBER_RO $geo $item > $radius km [ DESC ]",
    "GEOSEARCH $geo BYPOLYGON 3 13 37 16 37 13.38 39 [ COUNT $count ]",
    //
    "< XRANGE $stream - + | XREVRANGE $stream + - > [ COUNT $count ]",
    "XREAD [ COUNT $count ] STREAMS $stream 0",
    "< XLEN $stream | XPENDING $stream $group [ - + $count ] >",
    "XINFO < STREAM $stream [ FULL COUNT $count ] | GROUPS $stream | CONSUMERS $stream $group >",
];

pub const OTHERS: &[&str] = &[
    "!< BLPOP | BRPOP > $list [ $list ] $timeout",
    "!< BRPOPLPUSH $list $list | BLMOVE $list $list $end $end > $timeout",
    "!< BZPOPMIN | BZPOPMAX > $zset [ $zset ] $timeout",
    "!< BLMPOP $timeout 1 $list $end | BZMPOP $timeout 1 $zset MIN > [ COUNT $count ]",
    "!< XREAD BLOCK 200 STREAMS $stream $ | XREADGROUP GROUP g $consumer BLOCK 200 STREAMS $stream $new >",
    "XNACK $stream $group FAIL IDS 2 $id $id [ FORCE ]",
    "!< EVAL | EVAL_RO > $script 1 $key",
    "!< SCRIPT LOAD @script | < EVALSHA | EVALSHA_RO > $sha 1 $key >",
    "!< < FCALL | FCALL_RO > first 1 $key | FUNCTION < DUMP | LIST WITHCODE > >",
    "!< PUBLISH | SPUBLISH > $channel < $item | @bytes >",
    "!< WATCH $key | UNWATCH | WAIT 0 1 | PING | ECHO @bytes >",
    "!< INFO everything | CLIENT LIST | COMMAND | CONFIG GET * | SLOWLOG GET | MEMORY STATS | CLUSTER SLOTS >",
    "!SKEW < COPIES $string | HOTKEYS | BIGKEYS >",
];

/// The commands on data that the mix lacks: those that would only relieve the node, those that a
/// cluster refuses or only nodes send, and those that read no data.
pub const LEFT_OUT: &[&str] =
    &["flushall", "flushdb", "move", "swapdb", "slotmove", "pfselftest", "lolwut", "cluster"];
