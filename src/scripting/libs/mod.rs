//! The libraries that Redis adds to Lua.

mod bit;
mod json;
mod msgpack;
mod os;
mod random;
mod structs;

pub use self::json::reset_settings;
use super::vm::{Lua, Value};

/// The deepest nesting that `cjson` and `cmsgpack` accept, since they recurse.
const MAX_DEPTH: usize = 1000;

/// Adds the libraries to the table of globals on top.
pub fn add_all(lua: &mut Lua) {
    let libraries = [
        ("bit", bit::FUNCTIONS),
        ("cmsgpack", msgpack::FUNCTIONS),
        ("os", os::FUNCTIONS),
        ("struct", structs::FUNCTIONS),
    ];
    for (name, functions) in libraries {
        lua.push(Value::Table);
        lua.add_functions(functions);
        lua.set_field(-2, name);
    }
    json::push_table(lua);
    lua.set_field(-2, "cjson");
    lua.push_field(-1, "math");
    lua.add_functions(random::FUNCTIONS);
    lua.pop(1);
}
