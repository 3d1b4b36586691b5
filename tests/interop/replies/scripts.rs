use super::Scenario;

/// Applies the function named by its first argument to the others, which are Lua expressions.
const APPLY: &str = "local function value(text) return loadstring('return ' .. text)() end
    local args = {} for i = 2, #ARGV do args[i - 1] = value(ARGV[i]) end
    local results = {pcall(value(ARGV[1]), unpack(args, 1, #ARGV - 1))}
    local function show(it)
        if type(it) ~= 'table' then return it == cjson.null and 'null' or type(it) .. ' ' .. tostring(it) end
        local all = {} for k, v in pairs(it) do all[#all + 1] = show(k) .. '=' .. show(v) end
        table.sort(all) return '{' .. table.concat(all, ', ') .. '}'
    end
    return show(results)";

#[rustfmt::skip]
const VALUES: &[&str] = &[
    "nil", "true", "false", "0", "-1", "127", "128", "-33", "-129", "65536", "-2^31-1", "2^40", "0.5",
    "-3.99", "1/3", "1e15", "1e100", "1.5e-7", "123456.789", "1/0", "''", "'12'", "'a/\"\\n\\1\\127\\200'",
    "('x'):rep(40)", "('x'):rep(300)", "{}", "{1, 'a', {true, false}}", "{1, nil, 3}", "{[20] = 1}",
    "{a = {b = 1}}", "{[1.5] = 1}", "{[true] = 1}", "{('x'):rep(20):byte(1, -1)}", "cjson.null", "type",
    "{ok = 'fine\\r\\n'}", "{err = 'MY fault'}", "{double = 1.5}", "{big_number = '12'}",
    "{map = {a = 1}}", "{set = {a = true}}", "{verbatim_string = {format = 'mkd', string = 'hi'}}",
    "redis.error_reply('word')", "redis.error_reply('-CODE two words')", "redis.status_reply(1)",
];

#[rustfmt::skip]
const JSON: &[&str] = &[
    "''", "'null'", "' [1, 2.5e1, -0.1, true, null] '", r#"'{"a": {"b": []}, "c": {}}'"#, "'[1,]'", "'[1 2]'",
    r#"'{"a" 1}'"#, "'{1: 2}'", r#"'{"a": 1]'"#, "'1 1'", "'tru'", "'-'", "'+1'", "'0x1f'", "'007'", "'1.'", "'1e'",
    "'.5'", "'-inf'", "'Infinity'", "'1e999'", r#"[["\u00e9\ud83d\ude00\/\b"]]"#, r#"[["\ud83d"]]"#,
    r#"[["ab\q"]]"#, r#"'"open'"#, "'a\\0'", "5",
];

#[rustfmt::skip]
const PACKED: &[&str] = &[
    "''", "'\\1\\2\\255'", "'\\146\\1'", "'\\129\\161a\\195'", "'\\209\\255\\0\\205\\1\\0'", "'\\193'",
    "'\\202\\63\\192\\0\\0'", "'\\217\\2hi\\192'", "'\\221\\255\\255\\255\\255'", "'\\3abc\\0defghijklmnop'",
];

#[rustfmt::skip]
const FORMATS: &[&str] = &[
    "'b'", "'>H'", "'<i3'", "'>I2l'", "'!4bi'", "'!bxd'", "'f'", "'c2'", "'Bc0'", "'s B'", "'>i8'", "'i33'",
];

const CODE: &[&str] = &[
    "return {KEYS, ARGV}",
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) return {redis.pcall(unpack(ARGV))}",
    "return {pcall(redis.call, unpack(ARGV))}",
    "#!lua flags=no-writes\nreturn redis.call(unpack(ARGV))",
    "#!lua\nlocal reply = redis.call(unpack(ARGV))\nreturn reply.x.y",
    "#!lua flags=no-cluster\n",
    "#!lua flags=odd\n",
    "error('plain')",
    "error({err = 'CODE own'})",
    "x = 1",
    "return (",
    "math.randomseed(#ARGV - 3) return {math.random(1000), math.random(-5, 5), tostring(math.random())}",
];

const LIBRARIES: &[&str] = &[
    "#!lua name=one\nredis.register_function('f', function(_, args) return redis.call(unpack(args)) end)",
    "#!lua name=two\nredis.register_function('f', function(keys) return keys end)",
    "#!lua name=two\nlocal n = 0 redis.register_function{function_name = 'g', description = 'counts',
        flags = {'no-writes', 'allow-oom'}, callback = function() n = n + 1 return n end}",
    "#!lua name=one\nreturn math.pi",
    "#!lua name=one\n",
    "#!lua\n",
];

#[test]
#[ignore = "needs Redis"]
fn lua_libraries() {
    let commands = &[
        "!EVAL $apply 0 < cjson.encode | cmsgpack.pack > $value",
        "!EVAL $apply 0 cjson.decode $json",
        "!EVAL $apply 0 cmsgpack.unpack $packed",
        "!EVAL $apply 0 < cmsgpack.unpack_one | cmsgpack.unpack_limit > $packed < 1 | 2 | 9 > [ 1 ]",
        "!EVAL $apply 0 struct.pack < $format | 'q' | '!3' > < $index | 'text' > $index",
        "!EVAL $apply 0 struct.unpack $format $packed [ 2 ]",
        "!EVAL $apply 0 struct.size $format",
        "!EVAL $apply 0 $bit < $index | 2^31 | 2.5 | 2^40+3 | {} > [ $index ]",
    ];
    #[rustfmt::skip]
    const BIT: &[&str] = &[
        "bit.tobit", "bit.bnot", "bit.bswap", "bit.band", "bit.bor", "bit.bxor", "bit.lshift",
        "bit.rshift", "bit.arshift", "bit.rol", "bit.ror", "bit.tohex",
    ];
    let words = &[
        ("apply", &[APPLY] as &[_]),
        ("value", VALUES),
        ("json", JSON),
        ("packed", PACKED),
        ("format", FORMATS),
        ("bit", BIT),
    ];
    Scenario { commands, words, other_type: "SET {t}other v" }.compare();
}

#[test]
#[ignore = "needs Redis"]
fn scripts_and_functions() {
    let commands = &[
        "< EVAL | EVAL_RO > $code 1 $key < GET | INCR | HGETALL | NOSUCH | LPOP > $key",
        "!EVAL $code 1 $key < ZADD $key $float m | ZSCORE $key m | DEL $key | BLPOP $key 0 | MULTI >",
        "!EVAL $convert 0 < 2 | 3 > $value",
        "FUNCTION LOAD [ REPLACE ] $library",
        "FUNCTION < DELETE | LIST WITHCODE LIBRARYNAME > < one | two >",
        "FUNCTION STATS",
        "< FCALL | FCALL_RO > < f | g > 1 $key < GET | INCR > $key",
        "SCRIPT LOAD $code",
    ];
    const CONVERT: &str = "redis.setresp(ARGV[1]) return loadstring('return ' .. ARGV[2])()";
    let words =
        &[("code", CODE), ("convert", &[CONVERT]), ("value", VALUES), ("library", LIBRARIES)];
    Scenario { commands, words, other_type: "HSET {t}other f v" }.compare();
}
