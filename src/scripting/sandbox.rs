//! What a script can reach, and why it can change none of it.
//!
//! Stock Lua has no read-only tables. So a script sees empty stand-ins, whose metatables read from
//! the real tables and refuse to write, and each function that bypasses metatables has a guard.

use super::arguments::kept;
use super::vm::{Guard, Lua, Raise, Result, Value};

const READ_ONLY: &str = "Attempt to modify a readonly table";
/// Lua's matcher recurses for each of these, with no limit of its own.
const MOST_PATTERN_BRANCHES: usize = 5000;
/// More than Lua's stack takes.
const MOST_RESULTS: i64 = 1 << 20;

/// Makes Lua's own libraries safe, and leaves the real table of globals on top.
pub fn prepare(lua: &mut Lua) {
    lua.push(Value::Table);
    lua.keep(kept::REAL_TABLES);
    lua.push(Value::Table);
    lua.keep(kept::GLOBALS);
    lua.push_globals();
    lua.push_copy(-1);
    lua.keep(kept::REAL_GLOBALS);

    // `newproxy` would give finalisers, which run during later scripts and cannot be killed.
    lua.add_constants(&["dofile", "loadfile", "print", "newproxy"].map(|name| (name, Value::Nil)));
    lua.add_functions(&[("pcall", pcall), ("loadstring", loadstring), ("load", load)]);
    lua.push_field(-1, "next");
    lua.bind(pairs);
    lua.set_field(-2, "pairs");
    add_guards(lua, &["rawset", "setmetatable"], refuse_read_only);
    add_guards(lua, &["rawget", "next"], read_real_table);
    add_guards(lua, &["unpack"], limit_results);
    add_guards(lua, &["xpcall"], wrap_handler);
    add_guards(lua, &["collectgarbage"], note_collector_settings);
    let libraries: [(_, &[_], Guard); 3] = [
        ("table", &["insert"], refuse_read_only),
        ("string", &["find", "match", "gmatch", "gfind", "gsub"], limit_pattern),
        // Each coroutine counts its own instructions, and short ones would never be checked.
        ("coroutine", &["create", "wrap"], |lua| lua.check_in()),
    ];
    for (library, names, guard) in libraries {
        lua.push_field(-1, library);
        add_guards(lua, names, guard);
        lua.pop(1);
    }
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
            stand_in(lua);
            lua.set(globals);
        }
    });
    // Valkey's name for it.
    lua.push_field(globals, "redis");
    lua.set_field(globals, "server");
    lua.push_kept(kept::GLOBALS);
    lua.set_field(globals, "_G");
    refuse_missing_fields(lua);
    lua.push_kept(kept::GLOBALS);
    stand_in(lua);
    lua.set_globals();
}

/// For the table on top.
pub fn refuse_missing_fields(lua: &mut Lua) {
    lua.push(Value::Table);
    lua.add_functions(&[("__index", |lua| {
        let name = String::from_utf8_lossy(lua.text_argument(2)?);
        Err(Raise::Text(format!("Script attempted to access nonexistent global variable '{name}'")))
    })]);
    lua.set_metatable(-2);
}

/// Makes the table on top stand in for the one below it, which it replaces.
fn stand_in(lua: &mut Lua) {
    lua.push_kept(kept::REAL_TABLES);
    lua.push_copy(-2);
    lua.push_copy(-4);
    lua.set(-3);
    lua.pop(1);

    lua.push(Value::Table);
    lua.push_copy(-3);
    lua.set_field(-2, "__index");
    lua.add_functions(&[("__newindex", |_| Err(Raise::text(READ_ONLY)))]);
    // The stand-in is also what `getmetatable` shows, being something that cannot be changed.
    lua.push_copy(-2);
    lua.set_field(-2, "__metatable");
    lua.set_metatable(-2);
    lua.replace(-2);
}

/// Has `getmetatable` give a read-only likeness of the metatable of strings, which is on top.
fn hide_metatable(lua: &mut Lua) {
    lua.push(Value::Table);
    lua.push_field(-2, "__index");
    lua.push(Value::Table);
    stand_in(lua);
    lua.set_field(-2, "__index");
    lua.push(Value::Table);
    stand_in(lua);
    lua.set_field(-2, "__metatable");
}

fn add_guards(lua: &mut Lua, names: &[&str], guard: Guard) {
    for name in names {
        lua.push_field(-1, name);
        lua.guard(guard);
        lua.set_field(-2, name);
    }
}

/// Pushes the real table, if the first argument stands in for one.
fn push_real_table(lua: &mut Lua) -> bool {
    if !lua.push_metatable(1) {
        return false;
    }
    lua.push_kept(kept::REAL_TABLES);
    lua.push_copy(1);
    lua.look_up(-2);
    lua.replace(-3);
    let is_stand_in = lua.get(-2) == Value::Table;
    lua.pop(if is_stand_in { 1 } else { 2 });
    is_stand_in
}

fn refuse_read_only(lua: &mut Lua) -> Result<()> {
    if push_real_table(lua) {
        lua.push(Value::String(READ_ONLY.as_bytes()));
        return Err(Raise::Top);
    }
    Ok(())
}

fn read_real_table(lua: &mut Lua) -> Result<()> {
    if push_real_table(lua) {
        lua.replace(1);
    }
    Ok(())
}

/// Is bound to the unguarded `next`, which is quicker for ordinary tables.
fn pairs(lua: &mut Lua) -> Result {
    if lua.get(1) != Value::Table {
        return Err(lua.expected("table", 1));
    }
    if push_real_table(lua) {
        lua.push_kept(kept::REAL_GLOBALS);
        lua.push_field(-1, "next");
    } else {
        lua.push_bound();
    }
    lua.push_copy(1);
    lua.push(Value::Nil);
    Ok(3)
}

/// Lua's own check overflows.
fn limit_results(lua: &mut Lua) -> Result<()> {
    let bound = |number| Ok(lua.optional_integer(number)?.map(|bound| i64::from(bound as i32)));
    let (first, last) = (bound(2)?.unwrap_or(1), bound(3)?.unwrap_or(0));
    if last - first > MOST_RESULTS {
        return Err(Raise::text("too many results to unpack"));
    }
    Ok(())
}

fn limit_pattern(lua: &mut Lua) -> Result<()> {
    let pattern = lua.text(2).filter(|pattern| pattern.len() > MOST_PATTERN_BRANCHES);
    let branches = pattern.into_iter().flatten().filter(|byte| b"?*+-()".contains(byte));
    if branches.count() > MOST_PATTERN_BRANCHES {
        return Err(Raise::text("pattern too complex"));
    }
    Ok(())
}

fn note_collector_settings(lua: &mut Lua) -> Result<()> {
    if matches!(lua.get(1), Value::String(option) if option.starts_with(b"s")) {
        lua.run().changed_settings = true;
    }
    Ok(())
}

/// The handler of a kill would run inside the hook, where nothing could stop it.
fn wrap_handler(lua: &mut Lua) -> Result<()> {
    if lua.get(2) == Value::Function {
        lua.truncate(2);
        lua.bind(|lua| {
            if !lua.run().is_stopped {
                lua.push_bound();
                lua.insert(1);
                lua.call(lua.top() - 1, None);
            }
            lua.truncate(lua.top().min(1));
            Ok(lua.top())
        });
    }
    Ok(())
}

/// As in Redis, a command's error is caught as its text.
fn pcall(lua: &mut Lua) -> Result {
    if lua.top() == 0 {
        return Err(Raise::argument(1, "value expected"));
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

fn loadstring(lua: &mut Lua) -> Result {
    lua.truncate(lua.top().min(2));
    let source = lua.text_argument(1)?;
    let is_compiled = lua.compile(source, lua.text(2).unwrap_or(source));
    function_or_message(lua, is_compiled)
}

fn load(lua: &mut Lua) -> Result {
    if lua.get(1) != Value::Function {
        return Err(lua.expected("function", 1));
    }
    let (name, mut source) = (lua.text(2).unwrap_or(b"=(load)").to_vec(), Vec::new());
    loop {
        lua.truncate(1);
        lua.check_copies(source.len())?;
        lua.check_in()?;
        lua.push_copy(1);
        if !lua.call(0, None) {
            return function_or_message(lua, false);
        }
        match lua.text(2) {
            Some(piece @ [_, ..]) => source.extend_from_slice(piece),
            None if !lua.get(2).is_nothing() => {
                return Err(Raise::text("reader function must return a string"));
            }
            _ => break,
        }
    }
    lua.truncate(0);
    let is_compiled = lua.compile(&source, &name);
    function_or_message(lua, is_compiled)
}

fn function_or_message(lua: &mut Lua, is_function: bool) -> Result {
    if is_function {
        return Ok(1);
    }
    lua.push(Value::Nil);
    lua.insert(-2);
    Ok(2)
}
