//! The requests that the scenario `scaling` times, in the templates that it describes.

/// Some requests, and the state of the node in which they are timed.
pub struct Family {
    pub name: &'static str,
    /// The smaller of the two sizes.
    pub size: u64,
    /// Commands that are sent once for each element, with `#` as its number.
    pub elements: &'static [&'static str],
    /// A template that is sent after those.
    pub setup: &'static str,
    pub others: Option<Others>,
    pub requests: &'static [&'static str],
}

/// The other clients, which stay connected meanwhile.
#[derive(Clone, Copy)]
pub struct Others {
    /// Whether they are as many as the size, rather than one.
    pub are_many: bool,
    /// The template that each sends, with `$i` as its number.
    pub request: &'static str,
}

const PLAIN: Family =
    Family { name: "", size: 20_000, elements: &[], setup: "", others: None, requests: &[] };

pub const FAMILIES: &[Family] = &[
    Family {
        name: "keys",
        elements: &["SET key:# v", "SET {k}# v EX 9999"],
        requests: &[
            "GET key:$h",
            "KEYS *x*",
            "SCAN 0",
            "SCAN 0 MATCH *x COUNT $n",
            "RANDOMKEY",
            "DBSIZE",
            "INFO",
            "CLUSTER GETKEYSINSLOT 7629 10",
            "MGET «{k}#»",
            "MSET «{k}# v»",
            "EXISTS «{k}#»",
            "MSET «{k}new# v» => DEL «{k}new#»",
            "WATCH «{k}#»; UNWATCH",
        ],
        ..PLAIN
    },
    Family {
        name: "strings",
        size: 1_000_000,
        setup: "SET {k}a $a; SET {k}b $a",
        requests: &[
            "GET {k}a",
            "SET {k}c $a",
            "GETRANGE {k}a $h $h",
            "SETRANGE {k}a $h b",
            "APPEND {k}b b",
            "SETBIT {k}a $n 1",
            "BITFIELD {k}a INCRBY u8 $n 1",
            "BITCOUNT {k}a",
            "BITCOUNT {k}a $h $h",
            "BITPOS {k}a 1 $h",
            "BITOP XOR {k}c {k}a {k}b",
            "DUMP {k}a",
        ],
        ..PLAIN
    },
    Family {
        name: "lcs",
        size: 200,
        setup: "SET {k}a $a; SET {k}b b$a",
        requests: &["LCS {k}a {k}b", "LCS {k}a {k}b IDX"],
        ..PLAIN
    },
    Family {
        name: "hashes",
        elements: &["HSET {k}a field:# #"],
        requests: &[
            "HDEL {k}a field:$h; HSET {k}a field:$h 1",
            "HGETALL {k}a",
            "HMGET {k}a «field:#»",
            "HSCAN {k}a 0",
            "HRANDFIELD {k}a 10",
            "HRANDFIELD {k}a $h",
            "HRANDFIELD {k}a -$h",
            "MEMORY USAGE {k}a",
            "DUMP {k}a",
            "RENAME {k}a {k}b; RENAME {k}b {k}a",
            "DEL {k}b => HSET {k}b «field:# v»",
            "HSET {k}b «field:# v» => HDEL {k}b «field:#»",
        ],
        ..PLAIN
    },
    Family {
        name: "lists",
        elements: &["RPUSH {k}a #"],
        requests: &[
            "LMOVE {k}a {k}a LEFT RIGHT; LMOVE {k}a {k}a RIGHT LEFT",
            "LINDEX {k}a $h",
            "LSET {k}a $h $h",
            "LRANGE {k}a $h $h",
            "LRANGE {k}a 0 -1",
            "LPOS {k}a $h",
            "LINSERT {k}a BEFORE $h x; LREM {k}a 1 x",
            "LPUSH {k}a x; LREM {k}a 1 x",
            "LPUSH {k}a x; LTRIM {k}a 1 -1",
            "SORT {k}a",
            "SORT {k}a ALPHA LIMIT 0 10",
            "SORT {k}a BY nosort LIMIT 0 10",
            "LPUSH {k}b «#»; LPOP {k}b $n",
            "RPUSH {k}b «x» => LREM {k}b 0 x",
        ],
        ..PLAIN
    },
    Family {
        name: "sets",
        elements: &["SADD {k}a member:#", "SADD {k}b member:#0"],
        setup: "SADD {k}few member:1 member:2",
        requests: &[
            "SREM {k}a member:$h; SADD {k}a member:$h",
            "SMEMBERS {k}a",
            "SRANDMEMBER {k}a 10",
            "SRANDMEMBER {k}a $h",
            "SINTER {k}a {k}b",
            "SINTER {k}a {k}few",
            "SINTERCARD 2 {k}a {k}a LIMIT 10",
            "SDIFF {k}few {k}a",
            "SDIFF {k}a {k}b",
            "SUNIONSTORE {k}c {k}a {k}b",
            "SORT {k}a BY nosort LIMIT 0 10",
            "SADD {k}d «member:#» => SPOP {k}d $h",
            "SADD {k}d «member:#» => SPOP {k}d 10",
        ],
        ..PLAIN
    },
    Family {
        name: "many-operands",
        size: 1000,
        elements: &["SADD {k}s# all m#", "ZADD {k}z# 1 all 2 m#", "PFADD {k}h# m#", "SET {k}b# m#"],
        setup: "SADD {k}first «m#»; ZADD {k}zfirst «1 m#»",
        requests: &[
            "SUNION «{k}s#»",
            "SINTER «{k}s#»",
            "SDIFF {k}first «{k}s#»",
            "ZUNION $n «{k}z#»",
            "ZINTER $n «{k}z#»",
            "ZDIFF $m {k}zfirst «{k}z#»",
            "PFCOUNT «{k}h#»",
            "BITOP OR {k}c «{k}b#»",
            "LMPOP $n «{k}none#» LEFT",
            "XREAD STREAMS «{k}none#» «0»",
        ],
        ..PLAIN
    },
    Family {
        name: "sorted-sets",
        elements: &["ZADD {k}a # member:#", "ZADD {k}b 0 member:#0"],
        setup: "ZADD {k}few 1 member:1 2 member:2",
        requests: &[
            "ZREM {k}a member:$h; ZADD {k}a $h member:$h",
            "ZRANK {k}a member:$h",
            "ZCOUNT {k}a 0 $h",
            "ZRANGE {k}a 0 -1 WITHSCORES",
            "ZRANGE {k}a -inf +inf BYSCORE LIMIT $h 10",
            "ZRANGE {k}b - + BYLEX LIMIT $h 10",
            "ZRANDMEMBER {k}a 10",
            "ZRANDMEMBER {k}a $h",
            "ZPOPMIN {k}a; ZADD {k}a 0 member:0",
            "ZINTER 2 {k}a {k}few",
            "ZINTERCARD 2 {k}a {k}a LIMIT 10",
            "ZDIFF 2 {k}few {k}a",
            "ZUNIONSTORE {k}c 2 {k}a {k}b",
            "ZRANGESTORE {k}c {k}a 0 $h",
            "SORT {k}a BY nosort LIMIT $h 10",
            "DEL {k}d => ZADD {k}d «# member:#»",
            "ZADD {k}d «# member:#» => ZREMRANGEBYRANK {k}d 0 $h",
        ],
        ..PLAIN
    },
    Family {
        name: "geo-and-hyperloglogs",
        elements: &["GEOADD {k}a 13.#1 52.5 member:#", "PFADD {k}h member:#"],
        setup: "GEOADD {k}a 20 20 alone",
        requests: &[
            "GEOSEARCH {k}a FROMMEMBER alone BYRADIUS 1 km",
            "GEOSEARCH {k}a FROMLONLAT 13.5 52.5 BYRADIUS 99 km ASC",
            "GEOSEARCH {k}a FROMLONLAT 13.5 52.5 BYRADIUS 99 km COUNT 10",
            "GEOSEARCH {k}a FROMLONLAT 13.5 52.5 BYRADIUS 99 km COUNT 10 ANY",
            "PFADD {k}h «member:#»",
            "PFMERGE {k}c {k}h",
        ],
        ..PLAIN
    },
    Family {
        name: "streams",
        elements: &["XADD {k}a #-1 field value"],
        setup: "XGROUP CREATE {k}a g 0; XREADGROUP GROUP g one STREAMS {k}a >; \
                XCLAIM {k}a g two 0 $h-1",
        requests: &[
            "XRANGE {k}a - +",
            "XRANGE {k}a $h + COUNT 10",
            "XREVRANGE {k}a + - COUNT 10",
            "XPENDING {k}a g",
            "XPENDING {k}a g $h + 10",
            "XPENDING {k}a g - + 10 two",
            "XREADGROUP GROUP g two STREAMS {k}a 0",
            "XCLAIM {k}a g two 0 $h-1",
            "XCLAIM {k}a g one 0 «#-1» JUSTID",
            "XAUTOCLAIM {k}a g one 0 $h COUNT 10",
            "XINFO STREAM {k}a",
            "XINFO STREAM {k}a FULL",
            "XINFO GROUPS {k}a",
            "XGROUP CREATECONSUMER {k}a g three; XGROUP DELCONSUMER {k}a g three",
            "XGROUP SETID {k}a g 0; XREADGROUP GROUP g one STREAMS {k}a > => XACK {k}a g «#-1»",
            "COPY {k}a {k}b REPLACE => XDEL {k}b «#-1»",
            "XADD {k}a MAXLEN $n * field value",
        ],
        ..PLAIN
    },
    Family {
        name: "consumer-groups",
        size: 2000,
        elements: &[
            "XGROUP CREATE {k}a group:# 0 MKSTREAM",
            "XGROUP CREATECONSUMER {k}a group:0 consumer:#",
        ],
        requests: &[
            "XADD {k}a * f v; XREADGROUP GROUP group:0 consumer:$h STREAMS {k}a >",
            "XPENDING {k}a group:0",
            "XGROUP CREATE {k}a new 0; XGROUP DESTROY {k}a new",
            "XINFO GROUPS {k}a",
            "XINFO CONSUMERS {k}a group:0",
        ],
        ..PLAIN
    },
    Family {
        name: "scripts",
        size: 3000,
        elements: &["SCRIPT LOAD return(#)"],
        requests: &[
            "EVAL `return 1` 0",
            "EVAL `local t, x = {}, ('x'):rep(500) for i = 1, $n do t[i] = x .. i .. x end` 0",
            "EVAL `local s = ('x'):rep($n * 8) for i = 1, #s, 8 do struct.unpack('d', s, i) end` 0",
            "EVAL `local s = ('x'):rep($n) for i = 1, #s do cmsgpack.unpack_one(s, i) end` 0",
            "EVAL `local t = {} for i = 1, $n do t['k' .. i] = i end cjson.decode(cjson.encode(t))` 0",
            "EVAL `local t = {} for i = 1, $n do t[i] = i * 7919 % 10007 end table.sort(t)` 0",
            "EVAL `('word '):rep($n):gsub('%w+', '%0s')` 0",
            "EVAL `for i = 1, $n do redis.call('SET', KEYS[1] .. i, i) end` 1 {k}",
            "INFO memory",
        ],
        ..PLAIN
    },
    Family {
        name: "globs",
        size: 1000,
        elements: &["HSET {k}many field:# v"],
        setup: "HSET {k}long $a$a v",
        requests: &[
            "HSCAN {k}long 0 MATCH *$ab",
            "HSCAN {k}long 0 MATCH *$ab*",
            "HSCAN {k}long 0 MATCH *?$ab*",
            "HSCAN {k}many 0 MATCH *[$a]x* COUNT $n",
        ],
        ..PLAIN
    },
    Family {
        name: "users",
        size: 1000,
        elements: &["ACL SETUSER user:#"],
        requests: &["ACL SETUSER user:$h on", "ACL LIST", "ACL SETUSER wide reset «~key:#»"],
        ..PLAIN
    },
    Family {
        name: "channels",
        size: 2000,
        others: Some(Others { are_many: false, request: "SUBSCRIBE «c#»; PSUBSCRIBE «p#*»" }),
        requests: &["PUBLISH none m", "PUBSUB CHANNELS *x", "PUBSUB NUMPAT", "INFO"],
        ..PLAIN
    },
    Family {
        name: "blocked-keys",
        others: Some(Others { are_many: false, request: "BLPOP «{k}#» 0" }),
        requests: &["INFO", "SET {k}other v"],
        ..PLAIN
    },
    Family {
        name: "clients",
        size: 500,
        others: Some(Others { are_many: true, request: "WATCH {k}watched; BLPOP {k}q {k}$i 0" }),
        requests: &[
            "WATCH {k}watched; UNWATCH",
            "SET {k}watched v",
            "BLPOP {k}q 0.001",
            "INFO",
            "CLIENT INFO",
            "CLIENT LIST ID 1",
            "CLIENT KILL ID 999999999",
            "CLIENT LIST",
        ],
        ..PLAIN
    },
];
