//! Every write command, as [templates](crate::support::template) that mostly succeed.
//!
//! `$key` stands for the keys of any one type. Words with `@` are filled in when they are sent.

pub const TYPES: &[&str] =
    &["$string", "$bits", "$log", "$hash", "$list", "$set", "$zset", "$geo", "$stream"];

pub const WORDS: &[(&str, &[&str])] = &[
    ("string", &["{t}string1", "{t}string2"]),
    ("bits", &["{t}bits1", "{t}bits2"]),
    ("log", &["{t}log1", "{t}log2"]),
    ("hash", &["{t}hash1", "{t}hash2"]),
    ("list", &["{t}list1", "{t}list2", "{t}list3"]),
    ("set", &["{t}set1", "{t}set2", "{t}set3"]),
    ("zset", &["{t}zset1", "{t}zset2", "{t}zset3"]),
    ("named", &["{t}named1", "{t}named2"]),
    ("geo", &["{t}geo1", "{t}geo2"]),
    ("stream", &["{t}stream1", "{t}stream1", "{t}stream2"]),
    ("seconds", &["1", "1000", "2000"]),
    ("millis", &["1", "3", "20", "1000000"]),
    ("unix-seconds", &["1", "99999999999"]),
    ("unix-millis", &["1", "@soon", "99999999999499"]),
    // A field's deadline cannot be as late as a key's.
    ("field-deadline", &["1", "@soon", "9999999999499"]),
    ("int", &["0", "1", "-1", "7", "-300"]),
    ("float", &["0", "1.5", "-2.25", "0.1", "1e3", "3.0e-2", "17"]),
    ("score", &["0", "1", "2", "-7", "0.1", "0.7", "1e16", "inf"]),
    ("count", &["0", "1", "1", "2", "3", "2000"]),
    ("index", &["0", "0", "1", "2", "5", "-1", "-1", "-2", "300"]),
    ("end", &["LEFT", "right"]),
    ("bound", &["-inf", "+inf", "0", "(1", "2"]),
    ("name", &["-", "+", "[1", "(3", "(m", "[m2"]),
    ("longitude", &["13.361389", "13.4", "15.087269"]),
    ("latitude", &["38.115556", "38.2", "37.502669"]),
    ("radius", &["20", "200", "3000"]),
    ("group", &["g", "g", "h"]),
    ("consumer", &["ann", "bob", "7"]),
    ("id", &["0", "1-1", "1-2", "1-3", "1-5", "1-8", "@entry", "@entry", "@entry"]),
    ("new", &[">"]),
    ("from", &[">", ">", ">", "0"]),
    (
        "code",
        &[
            "#!lua name=one\nredis.register_function('first', function() return 1 end)",
            "#!lua name=one\nredis.register_function('other', function() return 2 end)",
            "#!lua name=two\nredis.register_function('second', function() return 3 end)",
        ],
    ),
];

pub const PLAIN: &[&str] = &[
    "SET $string < $item | $int > [ NX | XX ] [ GET ] [ EX $seconds | PX $millis | EXAT $unix-seconds | PXAT $unix-millis | KEEPTTL ]",
    "SET $string $int [ NX ] PXAT 1",
    "< SETEX $string $seconds | PSETEX $string $millis > $int",
    "< SETNX | GETSET | APPEND > $string $int",
    "< MSET | MSETNX > < $string $int > ...",
    "SET $string $int < IFEQ $int | IFNE $int | IFDNE 0123456789abcdef > [ GET ] [ PX $millis | KEEPTTL ]",
    "< DELEX $string [ IFEQ $int | IFNE $int | IFDNE 0123456789abcdef ] | DELIFEQ $string $int >",
    "MSETEX 2 $string $int $string $int [ NX | XX ] [ EX $seconds | PXAT $unix-millis | KEEPTTL ]",
    "INCREX $string [ BYINT $int | BYFLOAT $float ] [ UBOUND 9 ] [ SATURATE ] [ PX $millis [ ENX ] | PXAT $unix-millis | PERSIST ]",
    "< GETDEL | INCR | DECR > $string",
    "GETEX $string [ EX $seconds | PX $millis | EXAT $unix-seconds | PXAT $unix-millis | PERSIST ]",
    "< INCRBY | DECRBY > $string $int",
    "INCRBYFLOAT $string $float",
    "SETRANGE $bits $count $item",
    "SETBIT $bits $count < 0 | 1 >",
    "BITOP < < AND | OR | XOR > $bits $bits $string | NOT $bits $string >",
    "BITOP < DIFF | DIFF1 | ANDOR | ONE > $bits $bits $string",
    "BITFIELD $bits [ OVERFLOW SAT ] < < SET | INCRBY > < u4 | i9 > $count $int > ...",
    "PFADD $log $item ....",
    "< PFCOUNT $log | PFMERGE $log [ $log ] | PFDEBUG < TODENSE | ENCODING > $log >",
    //
    "< DEL | UNLINK | PERSIST > $key",
    "< EXPIRE $key < $seconds | -1 > | PEXPIRE $key $millis > [ NX | XX | GT | LT ]",
    "< EXPIREAT $key $unix-seconds | PEXPIREAT $key $unix-millis > [ NX | XX | GT | LT ]",
    "< RENAME $key $key | RENAMENX $key $key | COPY $key $key [ REPLACE ] >",
    "!< RESTORE | RESTORE-ASKING > $key < 0 @dump | $millis @dump | $unix-millis @dump ABSTTL > [ REPLACE ] [ IDLETIME 5 ]",
    "!MIGRATE 127.0.0.1 @port $key 0 60000 [ COPY ] REPLACE",
    "SORT < $list | $set | $zset > [ BY nosort ] [ LIMIT $index $count ] [ GET # GET {t}string* ] [ DESC ] [ ALPHA ] STORE $list",
    "FUNCTION < LOAD [ REPLACE ] $code | LOAD $code | DELETE < one | two > >",
    "!FUNCTION < RESTORE @functions [ FLUSH | APPEND | REPLACE ] | FLUSH [ SYNC ] >",
    //
    "< HSET | HMSET > $hash < $item $item > ....",
    "< HSETNX $hash $item $item | HDEL $hash $item ... >",
    "< HINCRBY $hash $item $int | HINCRBYFLOAT $hash $item $float >",
    //
    "< LPUSH | RPUSH | LPUSH | RPUSH | LPUSHX | RPUSHX > $list $item ....",
    "< LPOP | RPOP > $list [ $count ]",
    "LMPOP 2 $list $list $end [ COUNT $count ]",
    "< RPOPLPUSH $list $list | LMOVE $list $list $end $end >",
    "< LTRIM $list $index $index | LSET $list $index $item >",
    "< LINSERT $list < BEFORE | AFTER > $item $item | LREM $list $index $item >",
    //
    "< SADD | SADD | SADD | SREM > $set $item ....",
    "< SPOP $set [ $count ] | SMOVE $set $set $item >",
    "< SUNIONSTORE | SINTERSTORE | SDIFFSTORE > $set $set ...",
    //
    "ZADD $zset < $score $item > ....",
    "ZADD $zset [ NX | XX | GT | LT ] [ CH | INCR ] $score $item",
    "< ZINCRBY $zset $score $item | ZREM $zset $item ... >",
    "< ZPOPMIN $zset [ $count ] | ZPOPMAX $zset [ $count ] | ZMPOP 2 $zset $zset < MIN | MAX > [ COUNT $count ] >",
    "< ZREMRANGEBYSCORE $zset $bound $bound | ZREMRANGEBYRANK $zset $index $index >",
    "ZRANGESTORE $zset $zset < $index $index [ REV ] | $bound $bound BYSCORE [ REV ] [ LIMIT $count $index ] >",
    "< ZUNIONSTORE | ZINTERSTORE > $zset 3 $zset < $zset | $set > $zset [ WEIGHTS $float $float $float ] [ AGGREGATE < MIN | MAX | COUNT > ]",
    "ZDIFFSTORE $zset 2 $zset < $zset | $set >",
    "!ZADD $named < 0 $item > ....",
    "< ZREMRANGEBYLEX $named $name $name | ZRANGESTORE $named $named $name $name BYLEX [ REV ] [ LIMIT $count $index ] >",
    "GEOADD $geo [ NX | XX ] [ CH ] < $longitude $latitude $item > ....",
    "< GEORADIUS $geo $longitude $latitude | GEORADIUSBYMEMBER $geo $item > $radius km STORE $geo",
    "GEOSEARCHSTORE $geo $geo FROMLONLAT $longitude $latitude BYRADIUS $radius km",
    "GEOSEARCHSTORE $geo $geo BYPOLYGON 3 13 37 16 37 13.38 39",
    //
    "XADD $stream [ NOMKSTREAM ] < 1-* | 1-* | * > < $item $item > ...",
    "XADD $stream < 1-* | * > f $item",
    "XADD $stream < MAXLEN [ ~ ] 6 | MINID [ ~ ] $id | MAXLEN ~ 2 LIMIT 4 > < 1-* | * > f $item",
    "XTRIM $stream < MAXLEN [ ~ ] < 2 | 7 > | MINID [ ~ ] $id | MINID ~ $id LIMIT 4 >",
    "XDEL $stream $id ...",
    "< XDELEX $stream | XACKDEL $stream $group > [ KEEPREF | DELREF | ACKED ] IDS 2 $id $id",
    "< XTRIM $stream DELREF MAXLEN 4 | XADD $stream DELREF MINID $id 1-* f $item >",
    "XADD $stream < IDMP p $int | IDMPAUTO p > [ MAXLEN 6 ] * f $int",
    "< XCFGSET $stream IDMP-MAXSIZE < 1 | 3 > | XIDMPRECORD $stream q $int @entry >",
    "XSETID $stream < @soon | @entry > [ ENTRIESADDED @more ] [ MAXDELETEDID 1-1 ]",
    "XGROUP CREATE $stream $group < 0 | 0 | $ > [ MKSTREAM ]",
    "XGROUP < SETID $stream $group < $id | $ > [ ENTRIESREAD 0 ] | DESTROY $stream h >",
    "XGROUP < CREATECONSUMER | DELCONSUMER > $stream $group $consumer",
    "XREADGROUP GROUP $group $consumer [ COUNT $count ] [ NOACK ] STREAMS $stream $from",
    "XREADGROUP GROUP $group $consumer CLAIM < 0 | 5 > [ COUNT $count ] [ NOACK ] STREAMS $stream $new",
    "XREADGROUP GROUP g $consumer COUNT 2 STREAMS $stream $stream $from $from",
    "XACK $stream $group $id ...",
    "XCLAIM $stream $group $consumer < 0 | 0 | 5 > $id ... [ FORCE ] [ JUSTID ] [ RETRYCOUNT $count | IDLE 500 | LASTID @entry ]",
    "XAUTOCLAIM $stream $group $consumer < 0 | 0 | 5 > < - | $id > [ COUNT $count ] [ JUSTID ]",
];

/// The writes that concern the deadlines of a hash's fields, which Redis 7.0 lacks.
pub const FIELD_DEADLINES: &[&str] = &[
    "< HEXPIRE $hash < $seconds | 0 > | HPEXPIRE $hash $millis > [ NX | XX | GT | LT ] FIELDS 3 $item $item $item",
    "< HEXPIREAT $hash < 1 | 9999999999 > | HPEXPIREAT $hash $field-deadline > [ NX | XX | GT | LT ] FIELDS 2 $item $item",
    "< HPERSIST | HGETDEL > $hash FIELDS 2 $item $item",
    "HGETEX $hash [ EX $seconds | PX $millis | PXAT $field-deadline | PERSIST ] FIELDS 2 $item $item",
    "HSETEX $hash [ FNX | FXX ] [ EX $seconds | PX $millis | PXAT $field-deadline | KEEPTTL ] FIELDS 2 $item $item $item $item",
    "HSETEX $hash PX $millis FIELDS 3 $item $item $item $item $item $item",
];

pub const BLOCKING: &[&str] = &[
    "!< BLPOP | BRPOP > $list [ $list ] 0",
    "!BLMPOP 0 2 $list $list $end [ COUNT 2 ]",
    "!< BRPOPLPUSH $list $list | BLMOVE $list $list $end $end > 0",
    "!< BZPOPMIN | BZPOPMAX > $zset [ $zset ] 0",
    "!BZMPOP 0 2 $zset $zset < MIN | MAX > [ COUNT 2 ]",
    "!XREADGROUP GROUP g $consumer BLOCK 0 [ NOACK ] STREAMS $stream $new",
];

/// Writes whose result is up to the server, or whose numbers not every server can read.
pub const ARBITRARY: &[&str] = &[
    "< ZADD $zset 0x10 $item | ZINCRBY $zset 0x1p-2 $item | GEOADD $geo 0xd 0x26 $item >",
    "< ZREMRANGEBYSCORE $zset ( 0x2 | ZUNIONSTORE $zset 1 $zset WEIGHTS 0x2 >",
    // Where it leaves a gap, Redis does not raise the greatest deleted ID.
    "< XTRIM $stream ACKED MAXLEN [ ~ ] 2 | XADD $stream ACKED MINID $id 1-* f $item >",
    // When it fails it still grows the string, and a peer does not tell its replicas.
    "BITFIELD $bits OVERFLOW FAIL INCRBY u4 $count $int",
    "< RPUSH {t}numbers < 0x10 | 3 > | SORT {t}numbers STORE $list >",
    "< ZREMRANGEBYLEX $zset $name $name | ZRANGESTORE $zset $zset $name $name BYLEX >",
    "GEORADIUS $geo $longitude $latitude $radius km COUNT 2 [ ANY ] < STORE $geo | STOREDIST $zset >",
    "GEOSEARCHSTORE $zset $geo FROMLONLAT $longitude $latitude BYBOX $radius $radius km STOREDIST",
];
