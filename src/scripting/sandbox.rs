//! Limits what a script can reach, and makes all of that read-only.
//!
//! Stock Lua has no read-only tables. So a script sees empty proxy tables, whose metatables read
//! from the real tables and refuse to write. Each function that bypasses metatables, such as
//! `rawset`, has a guard.

use super::registry;
use super::vm::{Guard, Lua, LuaError, Result, Value};

const READ_ONLY: &str = "Attempt to modify a readonly table";
/// The most quantifiers and brackets in a pattern. Lua's matcher recurses for each, with no limit
/// of its own.
const MAX_PATTERN_BRANCHES: usize = 5000;
/// A limit on `unpack` that is above the size of Lua's stack, and so refuses nothing that would
/// work.
const MAX_UNPACK_RESULTS: i64 = 1 << 20;

/// Makes Lua's own libraries safe, and leaves the real table of globals on top.
pub fn prepare(lua: &mut Lua) {
    lua.push(Value::Table);
    lua.set_registry(registry::REAL_TABLES);
    lua.push(Value::Table);
    lua.set_registry(registry::GLOBALS);
    lua.push_globals();
    lua.push_copy(-1);
    lua.set_registry(registry::REAL_GLOBALS);

    // `newproxy` would give finalisers, which run during later scripts and cannot be killed.
    lua.add_constants(&["dofile", "loadfile", "print", "newproxy"].map(|name| (name, Value::Nil)));
    lua.add_functions(&[("pcall", pcall), ("loadstring", loadstring), ("load", load)]);
    lua.push_field(-1, "next");
    lua.make_closure(pairs);
    lua.set_field(-2, "pairs");
    add_guards(lua, &["rawset", "setmetatable"], refuse_read_only);
    add_guards(lua, &["rawget", "next"], read_real_table);
    add_guards(lua, &["unpack"], limit_results);
    add_guards(lua, &["xpcall"], wrap_handler);
    add_guards(lua, &["collectgarbage"], note_collector_settings);
    add_library_guards(lua, "table", &["insert"], refuse_read_only);
    add_library_guards(lua, "string", &["find", "match", "gmatch", "gfind", "gsub"], limit_pattern);
    // Each coroutine counts its own instructions, so short ones would never be checked.
    add_library_guards(lua, "coroutine", &["create", "wrap"], |lua| lua.check_interrupt());

    lua.push(Value::String(b""));
    lua.push_metatable(-1);
    hide_metatable(lua);
    lua.pop(2);
}

/// Pops a table, and makes it the globals that scripts see. The tables in it become read-only.
pub fn publish(lua: &mut Lua) {
    let globals = lua.top();
    lua.add_constants(&[("_G", Value::Nil), ("server", Value::Nil)]);
    lua.visit_pairs(globals, |lua| {
        if lua.get(-1) == Value::Table {
            lua.push(Value::Table);
            make_proxy(lua);
            lua.set_pair(globals);
        }
    });
    // Valkey's scripts know the `redis` table as `server`.
    lua.push_field(globals, "redis");
    lua.set_field(globals, "server");
    lua.push_registry(registry::GLOBALS);
    lua.set_field(globals, "_G");
    refuse_missing_fields(lua);
    lua.push_registry(registry::GLOBALS);
    make_proxy(lua);
    lua.set_globals();
}

/// Makes it an error to read a field that the table on top lacks.
pub fn refuse_missing_fields(lua: &mut Lua) {
    lua.push(Value::Table);
    lua.add_functions(&[("__index", |lua| {
        let name = String::from_utf8_lossy(lua.string_argument(2)?);
        Err(LuaError::Message(format!(
            "Script attempted to access nonexistent global variable '{name}'"
        )))
    })]);
    lua.set_metatable(-2);
}

/// Makes the empty table on top a read-only proxy of the table below it, and removes that one from
/// the stack.
fn make_proxy(lua: &mut Lua) {
    lua.push_registry(registry::REAL_TABLES);
    lua.push_copy(-2);
    lua.push_copy(-4);
    lua.set_pair(-3);
    lua.pop(1);

    lua.push(Value::Table);
    lua.push_copy(-3);
    lua.set_field(-2, "__index");
    lua.add_functions(&[("__newindex", |_| Err(LuaError::message(READ_ONLY)))]);
    // `getmetatable` returns the proxy itself, so the real metatable is out of reach.
    lua.push_copy(-2);
    lua.set_field(-2, "__metatable");
    lua.set_metatable(-2);
    lua.replace(-2);
}

/// Makes `getmetatable` return a read-only copy of the metatable of strings, which is on top.
fn hide_metatable(lua: &mut Lua) {
    lua.push(Value::Table);
    lua.push_field(-2, "__index");
    lua.push(Value::Table);
    make_proxy(lua);
    lua.set_field(-2, "__index");
    lua.push(Value::Table);
    make_proxy(lua);
    lua.set_field(-2, "__metatable");
}

/// Makes `guard` run before each of the named functions in the table on top.
fn add_guards(lua: &mut Lua, names: &[&str], guard: Guard) {
    for name in names {
        lua.push_field(-1, name);
        lua.add_guard(guard);
        lua.set_field(-2, name);
    }
}

/// Works like `add_guards`, for the functions of a `library` in the table on top.
fn add_library_guards(lua: &mut Lua, library: &str, names: &[&str], guard: Guard) {
    lua.push_field(-1, library);
    add_guards(lua, names, guard);
    lua.pop(1);
}

/// Pushes the real table if the first argument is a proxy, and returns whether it is.
fn push_real_table(lua: &mut Lua) -> bool {
    if !lua.push_metatable(1) {
        return false;
    }
    lua.push_registry(registry::REAL_TABLES);
    lua.push_copy(1);
    lua.look_up(-2);
    lua.replace(-3);
    let is_proxy = lua.get(-2) == Value::Table;
    lua.pop(if is_proxy { 1 } else { 2 });
    is_proxy
}

/// A guard that fails if the first argument is a proxy.
fn refuse_read_only(lua: &mut Lua) -> Result<()> {
    if push_real_table(lua) {
        lua.push(Value::String(READ_ONLY.as_bytes()));
        return Err(LuaError::OnStack);
    }
    Ok(())
}

/// A guard that replaces a proxy in the first argument with its real table.
fn read_real_table(lua: &mut Lua) -> Result<()> {
    if push_real_table(lua) {
        lua.replace(1);
    }
    Ok(())
}

/// `pairs`, which also sees through proxies. Its upvalue is the unguarded `next`, which is faster
/// for ordinary tables.
fn pairs(lua: &mut Lua) -> Result {
    if lua.get(1) != Value::Table {
        return Err(lua.type_error("table", 1));
    }
    if push_real_table(lua) {
        lua.push_registry(registry::REAL_GLOBALS);
        lua.push_field(-1, "next");
    } else {
        lua.push_upvalue();
    }
    lua.push_copy(1);
    lua.push(Value::Nil);
    Ok(3)
}

/// A guard for `unpack`, whose own check of the range overflows.
fn limit_results(lua: &mut Lua) -> Result<()> {
    let bound = |number| Ok(lua.optional_integer(number)?.map(|bound| i64::from(bound as i32)));
    let first = bound(2)?.unwrap_or(1);
    let last = bound(3)?.unwrap_or(0);
    if last - first > MAX_UNPACK_RESULTS {
        return Err(LuaError::message("too many results to unpack"));
    }
    Ok(())
}

/// A guard that refuses a pattern which could overflow the C stack.
fn limit_pattern(lua: &mut Lua) -> Result<()> {
    let pattern = lua.as_string(2).unwrap_or_default();
    if pattern.len() <= MAX_PATTERN_BRANCHES {
        return Ok(());
    }
    let branches = pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count();
    if branches > MAX_PATTERN_BRANCHES {
        return Err(LuaError::message("pattern too complex"));
    }
    Ok(())
}

/// A guard for `collectgarbage` that notes the options `stop`, `step`, `setpause` and `setstepmul`,
/// so that the collector is reset after the run.
fn note_collector_settings(lua: &mut Lua) -> Result<()> {
    if matches!(lua.get(1), Value::String(option) if option.starts_with(b"s")) {
        lua.run_state().changed_settings = true;
    }
    Ok(())
}

/// A guard for `xpcall` that skips the error handler once the script is stopped. The handler would
/// run inside the hook, where nothing could interrupt it.
fn wrap_handler(lua: &mut Lua) -> Result<()> {
    if lua.get(2) == Value::Function {
        lua.truncate(2);
        lua.make_closure(|lua| {
            if !lua.run_state().is_stopped {
                lua.push_upvalue();
                lua.insert(1);
                lua.call(lua.top() - 1, None);
            }
            lua.truncate(lua.top().min(1));
            Ok(lua.top())
        });
    }
    Ok(())
}

/// `pcall`. As in Redis, it returns a command's error as a string, and not as a table.
fn pcall(lua: &mut Lua) -> Result {
    if lua.top() == 0 {
        return Err(LuaError::argument(1, "value expected"));
    }
    lua.push(Value::Boolean(true));
    lua.insert(1);
    if !lua.call(lua.top() - 2, None) {
        if lua.get(2) == Value::Table && matches!(lua.push_field(2, "err"), Value::String(_)) {
            lua.replace(2);
        }
        lua.truncate(2);
        lua.push(Value::Boolean(false));
        lua.replace(1);
    }
    Ok(lua.top())
}

/// `loadstring`, without bytecode.
fn loadstring(lua: &mut Lua) -> Result {
    lua.truncate(lua.top().min(2));
    let source = lua.string_argument(1)?;
    let is_compiled = lua.compile(source, lua.as_string(2).unwrap_or(source));
    function_or_message(lua, is_compiled)
}

/// `load`, without bytecode, and within the script's limits.
fn load(lua: &mut Lua) -> Result {
    if lua.get(1) != Value::Function {
        return Err(lua.type_error("function", 1));
    }
    let name = lua.as_string(2).unwrap_or(b"=(load)").to_vec();
    let mut source = Vec::new();
    loop {
        lua.truncate(1);
        lua.check_copies(source.len())?;
        lua.check_interrupt()?;
        lua.push_copy(1);
        if !lua.call(0, None) {
            return function_or_message(lua, false);
        }
        match lua.as_string(2) {
            Some(piece @ [_, ..]) => source.extend_from_slice(piece),
            None if !lua.get(2).is_absent_or_nil() => {
                return Err(LuaError::message("reader function must return a string"));
            }
            _ => break,
        }
    }
    lua.truncate(0);
    let is_compiled = lua.compile(&source, &name);
    function_or_message(lua, is_compiled)
}

/// Returns the function on top, or else nil and the message on top.
fn function_or_message(lua: &mut Lua, is_function: bool) -> Result {
    if is_function {
        return Ok(1);
    }
    lua.push(Value::Nil);
    lua.insert(-2);
    Ok(2)
}
