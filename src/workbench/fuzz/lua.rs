//! The Lua libraries: any bytes for their decoders, and any values for every function of ours.

use std::sync::LazyLock;

use super::Seeds;
use super::client::count_replies;
use super::dice::Dice;
use crate::resp::{Args, OwnedArgs, Reply};
use crate::scripting::{Digest, Host, Invocation, Scripts};
use crate::util::paged_bytes::PagedBytes;

const MEMORY_BYTES: usize = 4 << 20;

/// Scripts that return whether they could decode `ARGV[1]`, and raise an error only if the library
/// is at fault.
const DECODERS: [&str; 3] = [
    "local ok, value = pcall(cjson.decode, ARGV[1])
     local is_encoded, text = pcall(cjson.encode, value)
     if ok and is_encoded then assert(type(cjson.decode(text)) == type(value)) end
     return ok",
    "local ok, next, value = pcall(cmsgpack.unpack_one, ARGV[1])
     pcall(cmsgpack.unpack_limit, ARGV[1], 3, 1)
     if ok and type(value) ~= 'table' and value == value then
         assert(cmsgpack.unpack(cmsgpack.pack(value)) == value)
     end
     return ok and #cmsgpack.pack(value) > 0",
    "local format, data = ARGV[1]:match('^([^;]*);?(.*)$')
     local values, is_fixed, size = {pcall(struct.unpack, format, data)}, pcall(struct.size, format)
     if values[1] and is_fixed then assert(values[#values] == size + 1) end
     return values[1] and (pcall(struct.pack, format, unpack(values, 2)))",
];

const PRELUDE: &str = "local a, b, ring = {}, 1, {} ring[1], ring.map = ring, ring
    local function many(count, value)
        local values = {} for at = 1, count do values[at] = value end return unpack(values)
    end
    local function find(text, ...) return string.find(string.sub(text, 1, 8), ...) end";
/// Lua's own functions are here only if the sandbox guards them, or they run other functions.
const FUNCTIONS: &str = "cjson.encode cjson.decode cjson.encode_sparse_array cjson.encode_max_depth \
    cjson.decode_max_depth cjson.encode_number_precision cjson.encode_keep_buffer \
    cjson.encode_invalid_numbers cjson.decode_invalid_numbers cjson.new().encode cmsgpack.pack \
    cmsgpack.unpack cmsgpack.unpack_one cmsgpack.unpack_limit struct.pack struct.unpack struct.size \
    bit.tobit bit.band bit.bswap bit.lshift bit.arshift bit.rol bit.tohex math.random \
    math.randomseed redis.call redis.pcall redis.sha1hex redis.error_reply redis.status_reply \
    redis.setresp redis.set_repl redis.log redis.acl_check_cmd pcall xpcall error load loadstring \
    pairs next rawget rawset getmetatable setmetatable getfenv setfenv unpack collectgarbage find \
    coroutine.create coroutine.wrap coroutine.resume coroutine.yield";
const VALUES: &str = "a b 1 0 2 3 -1 14 0.5 -0 1/0 0/0 2^31 2^31-1 -2^31 2^53 2^63 -2^63 1e308 nil \
    true false cjson.null ring _G redis string '' 'on' 'null' '[1]' 'i3' '!8bd' 'Bc0' 's' 'count'";
const FIELDS: &str = "err ok map set double big_number verbatim_string format string __index \
    __call [1] [2] [20] [2^31-1] [0.5] [true] [ring]";
const PIECES: &str = r"'x' 's' '[' '[[],' '\144' '\145' '\1' 'i32' '('";

pub fn decode(input: &[u8]) -> bool {
    let Some((choice, bytes)) = input.split_first() else { return false };
    let reply = run(DECODERS[usize::from(*choice) % DECODERS.len()], bytes);
    assert!(!reply.starts_with(b"-"), "{}", reply.escape_ascii());
    reply == b":1\r\n"
}

pub fn seeds() -> Seeds {
    let seeds: [&[u8]; 5] = [
        b"\0{\"a\": [1, -2.5e3, true, null, \"\\u00e9\\ud83d\\ude00\\n\"], \"b\": {}}",
        b"\0[0x1f, +1, -inf, nan]",
        b"\x01\x82\xa1a\x93\xcd\x01\x00\xca\0\0\0\0\xc3\xd9\x01b\xd1\xff\x00",
        b"\x02>!4bi3xHdc2;0123456789012345678901234567890",
        b"\x02<sBc0 f;a\0\x02bc1234",
    ];
    seeds.map(Vec::from).into()
}

/// Runs a script in which each step is a call, whose first result or error later ones may use.
pub fn calls(input: &[u8]) -> bool {
    let mut script = String::from(PRELUDE);
    let mut last = String::new();
    for mut dice in Dice::for_each_step(input).take(8) {
        let name = dice.word("a b");
        let call = call(&mut dice, 0);
        script += &format!("\n{name} = select(2, pcall(function() return {call} end))");
        last = value(&mut dice, 1);
    }
    script += &format!("\nreturn {{a, b, {last}}}");
    let _guard = PrintOnPanic(&script);
    !run(&script, &input[..input.len().min(24)]).starts_with(b"-")
}

fn call(dice: &mut Dice, depth: usize) -> String {
    let function = dice.word(FUNCTIONS);
    let arguments: Vec<_> = (0..dice.below(4)).map(|_| value(dice, depth + 1)).collect();
    format!("{function}({})", arguments.join(", "))
}

fn value(dice: &mut Dice, depth: usize) -> String {
    let inner = |dice: &mut Dice| value(dice, depth + 1);
    match if depth > 3 { 0 } else { dice.below(16) } {
        0..7 => dice.word(VALUES).into(),
        7 => "ARGV[1]".into(),
        8 => dice.word(FUNCTIONS).into(),
        9 => call(dice, depth),
        10 => format!("function() return {} end", inner(dice)),
        11 => format!("{{{}, {}}}", inner(dice), inner(dice)),
        12 | 13 => format!("{{{} = {}}}", dice.word(FIELDS), inner(dice)),
        // Lua's stack takes 8000.
        14 => format!("many({}, {})", dice.word("30 7900 7990 7996 7997 7998"), inner(dice)),
        _ => format!("string.rep({}, {})", dice.word(PIECES), dice.word("2 1001 7000 100000")),
    }
}

/// Shows a script after a panic, since the input does not.
struct PrintOnPanic<'a>(&'a str);

impl Drop for PrintOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0);
        }
    }
}

fn run(script: &str, argument: &[u8]) -> Vec<u8> {
    static SCRIPTS: LazyLock<Scripts> = LazyLock::new(|| Scripts::new(1));
    let mut words = OwnedArgs::default();
    let mut reply = Reply::default();
    words.push(PagedBytes::Flat(argument));
    if SCRIPTS.cache.count() > 100 {
        SCRIPTS.flush_cache();
    }
    SCRIPTS.with_interpreter(0, |interpreter| {
        let source = script.as_bytes();
        let ready = interpreter.prepare(&SCRIPTS.cache, Digest::of(source), Some(source));
        let (_, ready) = ready.expect("the script compiles").expect("it has its source");
        let host = &mut Echo { checks_left: 500 };
        let memory_limit = Some(MEMORY_BYTES);
        ready.run(Invocation {
            args: words.args(),
            key_count: 0,
            memory_limit,
            host,
            reply: &mut reply,
        });
    });
    let reply = reply.into_bytes();
    assert_eq!(count_replies(&reply), Some(1), "{}", reply.escape_ascii());
    reply
}

/// Answers a command with its words, and kills a script that is long.
struct Echo {
    checks_left: usize,
}

impl Host for Echo {
    fn call(&mut self, args: Args<'_>, reply: &mut Reply) {
        reply.bulks(args.iter());
    }

    fn is_permitted(&self, args: Args<'_>) -> Option<bool> {
        (args.len() > 1).then_some(true)
    }

    fn should_continue(&mut self) -> bool {
        self.checks_left = self.checks_left.saturating_sub(1);
        self.checks_left > 0
    }

    fn reserve_memory(&mut self, _: usize) -> bool {
        true
    }

    fn on_error(&mut self, _: &[u8], _: bool) {}

    fn on_set_repl(&self) {}
}
