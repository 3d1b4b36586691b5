//! `cjson`. Each of its functions has, as its upvalue, a table of the settings that were changed.

mod decode;
mod encode;
mod settings;

use self::settings::*;
use crate::scripting::registry;
use crate::scripting::vm::{Lua, LuaError, Result, RustFunction, Value};

/// The field of a metatable that marks its table as an array, even if that is empty.
const ARRAY_MARK: &str = "__is_cjson_array";

const FUNCTIONS: &[(&str, RustFunction)] = &[
    ("encode", |lua| only_argument(lua).and_then(encode::encode)),
    ("decode", |lua| only_argument(lua).and_then(decode::decode)),
    ("encode_sparse_array", |lua| configure(lua, &[SPARSE_CONVERT, SPARSE_RATIO, SPARSE_SAFE])),
    ("encode_max_depth", |lua| configure(lua, &[ENCODE_DEPTH])),
    ("decode_max_depth", |lua| configure(lua, &[DECODE_DEPTH])),
    ("encode_number_precision", |lua| configure(lua, &[PRECISION])),
    ("encode_keep_buffer", |lua| configure(lua, &[KEEP_BUFFER])),
    ("encode_invalid_numbers", |lua| configure(lua, &[ENCODE_INVALID])),
    ("decode_invalid_numbers", |lua| configure(lua, &[DECODE_INVALID])),
    ("decode_array_with_array_mt", |lua| configure(lua, &[DECODE_MARKS_ARRAYS])),
    ("new", |lua| {
        lua.truncate(0);
        lua.push(Value::Table);
        make_library(lua);
        Ok(1)
    }),
];

/// Pushes the `cjson` table.
pub fn push_table(lua: &mut Lua) {
    lua.push(Value::Table);
    lua.push_copy(-1);
    lua.set_registry(registry::JSON_SETTINGS);
    make_library(lua);
}

/// Puts the settings of the `cjson` table back to their defaults.
pub fn reset_settings(lua: &mut Lua) {
    lua.push_registry(registry::JSON_SETTINGS);
    let table = lua.top();
    lua.visit_pairs(table, |lua| {
        lua.pop(1);
        lua.push(Value::Nil);
        lua.set_pair(table);
    });
    lua.pop(1);
}

/// Replaces the table of settings on top with a library that uses it.
fn make_library(lua: &mut Lua) {
    lua.push(Value::Table);
    for &(name, function) in FUNCTIONS {
        lua.push_copy(-2);
        lua.make_closure(function);
        lua.set_field(-2, name);
    }
    lua.add_constants(&[
        ("null", Value::Null),
        ("_NAME", Value::String(b"cjson")),
        ("_VERSION", Value::String(b"2.1.0")),
    ]);
    lua.replace(-2);
}

/// Checks that there is exactly one argument.
fn only_argument<'a, 'l>(lua: &'a mut Lua<'l>) -> Result<&'a mut Lua<'l>> {
    if lua.top() == 1 { Ok(lua) } else { Err(LuaError::argument(1, "expected 1 argument")) }
}
