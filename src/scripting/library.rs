//! A library of functions. It has one interpreter, since its locals are state that users see.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::arguments::kept;
use super::engine::{Call, Engine, Style, describe_error};
use super::header::{self, Needs, ScriptFlags};
use super::vm::{self, Lua, Value};
use super::{api, sandbox};

const LOAD_TIMEOUT: Duration = Duration::from_millis(500);
const LOAD_MEMORY_BYTES: usize = 256 << 20;
/// While a library loads: from each name in lower case to `{callback, name, flags, description}`.
const REGISTERED: i32 = kept::LAST + 1;

pub struct Library {
    pub name: String,
    pub source: Box<[u8]>,
    pub functions: Vec<Function>,
    engine: Mutex<Engine>,
    interpreter_bytes: AtomicUsize,
}

pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub needs: Needs,
    number: i32,
}

/// The right to run a library's functions.
pub struct Turn<'a> {
    library: &'a Library,
    engine: MutexGuard<'a, Engine>,
}

impl Library {
    pub fn name_in(source: &[u8]) -> Result<String, String> {
        header::read_library(source).map(|(name, _)| name)
    }

    /// Runs the library's code, which may take half a second.
    pub fn load(source: &[u8]) -> Result<Library, String> {
        Library::build(source, true)
    }

    /// For a library that was accepted once, and that no limit on time or memory may now refuse.
    pub fn reload(source: &[u8]) -> Result<Library, String> {
        Library::build(source, false)
    }

    fn build(source: &[u8], is_limited: bool) -> Result<Library, String> {
        let (name, code) = header::read_library(source)?;
        let (engine, functions) =
            Engine::new(Style::Function, |lua| register_all(lua, code, is_limited));
        Ok(Library {
            name,
            source: source.into(),
            functions: functions?,
            interpreter_bytes: engine.memory_bytes.into(),
            engine: Mutex::new(engine),
        })
    }

    pub fn wait_for_turn(&self, patience: Duration) -> Option<Turn<'_>> {
        self.engine.try_lock_for(patience).map(|engine| Turn { library: self, engine })
    }

    pub fn interpreter_bytes(&self) -> usize {
        self.interpreter_bytes.load(Relaxed)
    }
}

impl Turn<'_> {
    pub fn run(mut self, function: &Function, call: Call<'_>) {
        self.engine.run(function.number, function.name.as_bytes(), Style::Function, call);
        self.library.interpreter_bytes.store(self.engine.memory_bytes, Relaxed);
    }
}

fn register_all(lua: &mut Lua, code: &[u8], is_limited: bool) -> Result<Vec<Function>, String> {
    lua.push(Value::Table);
    api::push_basics(lua);
    lua.add_functions(&[("register_function", register_function)]);
    sandbox::refuse_missing_fields(lua);
    lua.set_field(-2, "redis");
    sandbox::publish(lua);

    lua.push(Value::Table);
    lua.push_copy(-1);
    lua.keep(REGISTERED);
    let registered = lua.top();
    if !lua.compile(code, b"@user_function") {
        let message = String::from_utf8_lossy(lua.text(-1).unwrap_or_default());
        return Err(format!("Error compiling function: {message}"));
    }
    if is_limited {
        lua.run().deadline = Some(Instant::now() + LOAD_TIMEOUT);
        lua.memory().limit(Some(LOAD_MEMORY_BYTES));
    }
    if !lua.call(0, None) {
        let (message, _) = describe_error(lua);
        return Err(format!("Error registering functions: {}", String::from_utf8_lossy(&message)));
    }
    lua.truncate(registered);
    lua.push(Value::Nil);
    lua.keep(REGISTERED);

    let calls = header::find_calls(code);
    let mut functions = Vec::new();
    lua.visit_pairs(registered, |lua| {
        let (record, number) = (lua.top(), REGISTERED + 1 + functions.len() as i32);
        lua.push_item(record, 1);
        lua.keep(number);
        (2..=4).for_each(|item| _ = lua.push_item(record, item));
        let flags = ScriptFlags::from_bits_truncate(lua.number(-2).unwrap_or(0.0) as u8);
        functions.push(Function {
            name: String::from_utf8_lossy(lua.text(-3).unwrap_or_default()).into_owned(),
            description: lua.text(-1).map(<[u8]>::to_vec),
            needs: Needs::new(Some(flags), calls.clone()),
            number,
        });
    });
    if functions.is_empty() {
        return Err("No functions registered".into());
    }
    functions.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(functions)
}

fn register_function(lua: &mut Lua) -> vm::Result {
    register(lua).map(|()| 0).map_err(|text| api::failure(lua, text))
}

fn register(lua: &mut Lua) -> Result<(), &'static str> {
    let count = lua.top();
    lua.push_kept(REGISTERED);
    if lua.get(-1) != Value::Table {
        return Err("redis.register_function can only be called on FUNCTION LOAD command");
    }
    lua.push(Value::Table);
    let (registered, record) = (count + 1, count + 2);
    match count {
        1 => read_named_arguments(lua, record)?,
        2 => {
            lua.text(1).ok_or("first argument to redis.register_function must be a string")?;
            if lua.get(2) != Value::Function {
                return Err("second argument to redis.register_function must be a function");
            }
            for (argument, item) in [(2, 1), (1, 2)] {
                lua.push_copy(argument);
                lua.set_item(record, item);
            }
        }
        _ => return Err("wrong number of arguments to redis.register_function"),
    }
    lua.push_item(record, 2);
    let name = lua.text(-1).ok_or("redis.register_function must get a function name argument")?;
    if lua.push_item(record, 1) == Value::Nil {
        return Err("redis.register_function must get a callback argument");
    }
    let name = header::valid_name(name)?.to_lowercase();
    if lua.push_field(registered, &name) != Value::Nil {
        return Err("Function already exists in the library");
    }
    lua.truncate(record);
    lua.set_field(registered, &name);
    Ok(())
}

fn read_named_arguments(lua: &mut Lua, record: i32) -> Result<(), &'static str> {
    if lua.get(1) != Value::Table {
        return Err(
            "calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).",
        );
    }
    lua.for_each_pair(1, |lua| {
        let key = lua.text(-2);
        let key =
            key.ok_or("named argument key given to redis.register_function is not a string")?;
        let item = match (&key.to_ascii_lowercase()[..], lua.get(-1)) {
            (b"callback", Value::Function) => 1,
            (b"function_name", Value::String(_) | Value::Number(_)) => 2,
            (b"flags", Value::Table) => {
                let flags = read_flags(lua).ok_or("unknown flag given")?;
                lua.push(Value::Number(flags.bits().into()));
                3
            }
            (b"description", Value::String(_) | Value::Number(_)) => 4,
            (key, _) => return Err(complaint(key)),
        };
        lua.set_item(record, item);
        Ok(())
    })
}

fn complaint(key: &[u8]) -> &'static str {
    match key {
        b"callback" => "callback argument given to redis.register_function must be a function",
        b"function_name" => {
            "function_name argument given to redis.register_function must be a string"
        }
        b"flags" => {
            "flags argument to redis.register_function must be a table representing function flags"
        }
        b"description" => "description argument given to redis.register_function must be a string",
        _ => "unknown argument given to redis.register_function",
    }
}

fn read_flags(lua: &mut Lua) -> Option<ScriptFlags> {
    let (table, mut flags) = (lua.top(), ScriptFlags::empty());
    for number in 1.. {
        if lua.push_item(table, number) == Value::Nil {
            break;
        }
        flags |= ScriptFlags::named(&lua.text(-1)?.to_ascii_lowercase())?;
        lua.pop(1);
    }
    Some(flags)
}
