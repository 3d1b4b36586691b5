//! Compiles Lua 5.1, from the source in `lua-src`, with the changes that its API has no room for.
//!
//! - Lua hashes at most 32 bytes of a string. So long strings that differ in a few places all
//!   collide, and making them takes quadratic time.
//! - Lua runs its hook, which is where SCRIPT KILL and the limits act, after a number of
//!   instructions, and a library call is one instruction however long it takes.
//! - Lua joins strings in a buffer that it grows in place, which our allocator cannot refuse.

use std::fs;
use std::path::{Path, PathBuf};

/// The names that Cargo gives the crate's folder: in its cache, and after `cargo vendor`.
const CRATE_FOLDERS: [&str; 2] = ["lua-src-551.1.1", "lua-src"];
/// The files that only serve the libraries which scripts do not get.
const UNUSED_FILES: [&str; 5] = ["ldblib.c", "linit.c", "liolib.c", "loadlib.c", "loslib.c"];

/// Each patch is a file, a text that occurs once in it, and its replacement, in which `$0` stands
/// for that text.
const PATCHES: &[(&str, &str, &str)] = &[
    // Every byte of a string is hashed, and bytes are compared only if the hashes are equal.
    ("lstring.c", "step = (l>>5)+1;", "step = 1;"),
    (
        "lstring.c",
        "for (l1=l;",
        "count_work(L, l / BYTES_PER_STEP); \
         if (l > MAX_SHORT_STRING) h = hash_long_string(str, l); else $0",
    ),
    ("lstring.c", "ts->tsv.len == l", "ts->tsv.hash == h && $0"),
    // Calls and comparisons count for more than one instruction.
    ("ldo.c", "n = (*curr_func(L)->c.f)(L);", "count_work(L, STEPS_PER_CALL); $0"),
    (
        "lvm.c",
        "int luaV_lessthan (",
        "#define l_strcmp(a, b) (count_work(L, (a)->tsv.len / BYTES_PER_STEP), l_strcmp(a, b))\n$0",
    ),
    // So does arithmetic on a string.
    (
        "lvm.c",
        "int luaV_tostring (",
        "#define luaV_tonumber(value, n) (count_work(L, ttisstring(value) ? \
         tsvalue(value)->len / BYTES_PER_STEP : 0), luaV_tonumber(value, n))\n$0",
    ),
    // Whatever builds a string, such as `rep`, `format` or `gsub`, can be stopped every few KB.
    ("lauxlib.c", "if (emptybuffer(B))\n    adjuststack(B);", "check_work(B->L, 1); $0"),
    ("lstrlib.c", "while (n-- > 0)", "if (l > 0) $0"),
    // The table library can be stopped at each element.
    (
        "ltablib.c",
        "#define aux_getn",
        "#define lua_rawgeti(L, table, n) (check_work(L, 4), lua_rawgeti(L, table, n))\n\
         #define lua_next(L, table) (check_work(L, 4), lua_next(L, table))\n$0",
    ),
    // The pattern matcher can be stopped in each of its loops.
    ("lstrlib.c", "  init: /*", "  init: check_work(ms->L, 1); /*"),
    ("lstrlib.c", "do {  /* look for", "do { check_work(ms->L, 1); /* look for"),
    ("lstrlib.c", "while (++s < ms->src_end) {", "$0 check_work(ms->L, 1);"),
    ("lstrlib.c", "singlematch(uchar(*(s+i)), p, ep))", "$0 check_work(ms->L, ep - p),"),
    ("lstrlib.c", "const char *res = match(ms, s, ep+1);", "check_work(ms->L, ep - p); $0"),
    ("lstrlib.c", "len = ms->capture[l].len;", "$0 check_work(ms->L, len / BYTES_PER_STEP);"),
    ("lstrlib.c", "if (news[i] != L_ESC)", "check_work(ms->L, 1); $0"),
    // A search for plain text takes linear time, so it need not be stopped.
    ("lstrlib.c", "lmemfind(s+init,", "l2 == 0 ? s+init : memmem(s+init,"),
    // The buffer becomes a new block whose size is no power of two. See `scripting/vm/memory.rs`.
    ("lzio.c", "luaZ_resizebuffer(L, buff, n);", "luaZ_freebuffer(L, buff); n |= 1; $0"),
];

/// Compiles Lua. `crates` is the folder into which Cargo has unpacked the dependencies, since
/// `lua-src` does not say where its source is.
pub fn compile(crates: &Path) {
    let candidates = CRATE_FOLDERS.map(|name| crates.join(name).join("lua-5.1.5"));
    let source = candidates.iter().find(|path| path.is_dir()).expect("lua-src is unpacked");
    let out_dir = PathBuf::from(std::env::var_os("OUT_DIR").expect("Cargo sets it"));
    let mut paths: Vec<_> = fs::read_dir(source).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();

    let mut build = cc::Build::new();
    for path in paths {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        if name.ends_with(".c") && !UNUSED_FILES.contains(&name) {
            let text = patch(name, fs::read_to_string(&path).unwrap());
            fs::write(out_dir.join(name), text).unwrap();
            build.file(out_dir.join(name));
        }
    }
    if std::env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        build.define("LUA_USE_APICHECK", None);
    }
    build
        .includes([source.as_path(), Path::new("build")])
        .define("LUA_USE_POSIX", None)
        // This declares `memmem`.
        .define("_GNU_SOURCE", None)
        .warnings(false)
        .compile("evenkeel_lua");
    println!("cargo::rerun-if-changed=build");
}

/// Applies the patches for the file `name` to its text.
fn patch(name: &str, mut text: String) -> String {
    for (_, old, new) in PATCHES.iter().filter(|(file, ..)| *file == name) {
        assert_eq!(text.matches(old).count(), 1, "{name} must have `{old}` once");
        text = text.replace(old, &new.replace("$0", old));
    }
    text.replacen("#include \"lua.h\"", "#include \"lua.h\"\n#include \"lua_additions.h\"", 1)
}
