//! Arguments that are likely to mean something, or to be at an edge, by their name in the manual.

use std::sync::LazyLock;

use super::dice::Dice;
use super::keys::{self, KEYS, KINDS};
use super::machine::id;
use crate::config::Settings;
use crate::rdb;

pub const LIBRARY: &str = "#!lua name=first\nredis.register_function('first', \
    function(_, words) return redis.call(unpack(words)) end)";
pub const SCRIPTS: [&str; 3] = [
    "return redis.call(unpack(ARGV))",
    "redis.setresp(3) return {redis.pcall(unpack(ARGV)), redis.pcall(unpack(ARGV))}",
    "#!lua flags=no-writes,allow-cross-slot-keys\nreturn redis.pcall(unpack(ARGV))",
];
pub const RULES: &str = "on off nopass resetpass reset >first <first ~* ~{k}s* %R~* %W~{k}l* &* \
    &f* resetkeys resetchannels +@all -@all +@read -@write +get -config|set +select|0 (~* +set) \
    clearselectors";

const EDGES: &str = "9223372036854775807 9223372036854775806 -9223372036854775808 \
    -9223372036854775807 9223372036854775808 18446744073709551615 4611686018427387904 \
    4611686018427387903 -4611686018427387903 9223372036854775 9223370000000000000 2147483647 \
    2147483648 -2147483648 4294967295 4294967296 9007199254740993 9000000000000 8388607 1048575 \
    32767 32768 65536 16383 16384 600 -600 255 64 40 39 1.5 -0 0.001 1e308 -1e308 5e-324 1e4932 \
    inf -inf nan 0x1p-1074 180 -180 85.05112878 -85.05112878 20037726";
const IDS: &str = "* > $ - + 0 0-0 0-1 1 1-1 2-0 2-1 3-0 4 5-0 5-* 12-1 21-0 150-1 301-0 302 (1-1 \
    (0-0 9223372036854775808-0 18446744073709551615-18446744073709551615 18446744073709551615-* \
    18446744073709551615-18446744073709551614 (18446744073709551615-18446744073709551615";
const BOUNDS: &str = "- + [m1 (m1 [m4 (m5 [ ( -inf +inf (1 (2 (inf 0 1 2 100";
const PATTERNS: &str = "* m* *1 m? [a-z]* *[^1] {k}* \\ [ nosort";
const TYPES: &str = "u1 i1 u8 i8 i13 u32 u63 i64 u64 i0 string hash zset normal pubsub";
const MISCELLANY: &str = "first second default everything latencystats keyspace read get config \
    127.0.0.1 127.0.0.1:0 key-count cpu-usec requests bytes command listening-port capa ack yes no \
    KEA allkeys-lru allkeys-lfu volatile-ttl allkeys-random always 1mb 50%";

static SETTINGS: LazyLock<Vec<(String, String)>> =
    LazyLock::new(|| Settings::default().matching(&[b"*"]));

/// Picks a value for the argument called `name`. `group` is the command's, as COMMAND DOCS names
/// it.
pub fn argument(dice: &mut Dice, group: &str, name: &str) -> Vec<u8> {
    let word = match (group, name) {
        _ if dice.one_in(24) => return anything(dice),
        ("cluster" | "server", "source" | "target" | "owner" | "node-id") | ("cluster", "name") => {
            return id(dice.pick(&['b', 'a', 'c', 'd', '1'])).into();
        }
        (_, "key" | "key1" | "key2" | "source" | "destination" | "newkey") => {
            return key(dice, group);
        }
        ("server", "name") => return SETTINGS[dice.below(SETTINGS.len())].0.clone().into(),
        ("server", "value") if dice.one_in(2) => return number(dice),
        ("server", "value") => dice.word(MISCELLANY),
        ("bitmap", "value") => return number(dice),
        ("bitmap", "offset") if dice.one_in(4) => return [b"#".into(), number(dice)].concat(),
        (_, "member" | "member1" | "member2" | "field" | "value" | "element" | "pivot") => {
            return element(dice);
        }
        (_, "payload" | "bytes") if group == "scripting" => {
            let payload = rdb::dump_libraries([LIBRARY.as_bytes()].into_iter());
            return payload.as_paged().contiguous().into();
        }
        (_, "payload" | "bytes") => {
            return rdb::dump(&KEYS[dice.below(KEYS.len())]).as_paged().contiguous().into();
        }
        ("stream", "id" | "start" | "end") => dice.word(IDS),
        ("stream", "threshold") if dice.one_in(2) => dice.word(IDS),
        ("sorted-set", "min" | "max" | "start" | "stop") if dice.one_in(2) => dice.word(BOUNDS),
        (_, "group" | "consumer" | "channel" | "library" | "function" | "password") => {
            dice.word("first first second third")
        }
        (_, "username") => dice.word("first default"),
        (_, "pattern" | "prefix" | "nosort") => dice.word(PATTERNS),
        (_, "type") => dice.word(TYPES),
        (_, "rule") => dice.word(RULES),
        (_, "script") => dice.pick(&SCRIPTS),
        (_, "code") => LIBRARY,
        (_, "version") => dice.word("1 1 2 3"),
        (_, "slots") => dice.word("0-5 7629-7629 16000-16383"),
        (_, "slot" | "first" | "last") => dice.word("7629 7629 0 15999 16000 16383"),
        (_, "ip" | "host" | "address" | "command" | "category" | "section" | "metric")
        | (_, "name" | "option" | "event" | "argument") => dice.word(MISCELLANY),
        _ => return number(dice),
    };
    word.into()
}

pub fn anything(dice: &mut Dice) -> Vec<u8> {
    match dice.below(6) {
        0 => number(dice),
        1 => element(dice),
        2 => key(dice, ""),
        3 => dice.word(MISCELLANY).into(),
        4 => dice.word(IDS).into(),
        _ => dice.bytes().into(),
    }
}

fn key(dice: &mut Dice, group: &str) -> Vec<u8> {
    let kind = match group {
        _ if dice.one_in(8) => dice.word(KINDS),
        "string" | "bitmap" => "string",
        "set" => dice.word("set integers"),
        "sorted-set" => dice.word("scores scores scores places set"),
        "geo" => "places",
        "hash" | "list" | "stream" | "hyperloglog" => group,
        _ => dice.word(KINDS),
    };
    // No key has the size 0.
    let key = keys::name(kind, dice.pick(&[8, 8, 8, 1, 1, 40, 40, 40, 0, 0, 600]));
    if dice.one_in(100) { format!("{{evenkeel-copy:1}}{key}").into() } else { key.into() }
}

fn element(dice: &mut Dice) -> Vec<u8> {
    match dice.below(8) {
        0..4 => format!("m{}", dice.below(12)).into(),
        4..7 => number(dice),
        _ => vec![b'x'; dice.pick(&[0, 63, 64, 65, 254, 255, 256, 4096, 8200, 32_768, 32_769])],
    }
}

fn number(dice: &mut Dice) -> Vec<u8> {
    let list = if dice.one_in(3) { EDGES } else { "0 0 1 1 2 3 4 5 7 8 9 12 100 -1 -1 -2 -5" };
    dice.word(list).into()
}
