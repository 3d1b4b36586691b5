//! A library of functions, as FUNCTION LOAD makes it.
//!
//! A library has only one interpreter, since its locals are state that users can see. So it runs
//! one function at a time.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::engine::{Engine, Invocation, describe_error};
use super::header::{self, Needs, ScriptFlags};
use super::registry;
use super::vm::{self, Lua, Value};
use super::{api, sandbox};
use crate::resp::{Lock, ScriptKind};
use crate::store::{Contention, LockBusy, WaitQueues};

const LOAD_TIMEOUT: Duration = Duration::from_millis(500);
const LOAD_MEMORY_BYTES: usize = 256 << 20;
/// The registry key of a table that exists while a library loads. It maps each function's name, in
/// lower case, to a record with the items below.
const REGISTERED: i32 = registry::FIRST_FREE;
const CALLBACK: i32 = 1;
const NAME: i32 = 2;
const FLAGS: i32 = 3;
const DESCRIPTION: i32 = 4;

/// A loaded library, with the interpreter that runs its functions.
pub struct Library {
    pub name: String,
    pub source: Box<[u8]>,
    pub functions: Vec<Function>,
    engine: Mutex<Engine>,
    contention: Contention,
    /// The interpreter's memory after its last run, which can be read without the lock.
    interpreter_bytes: AtomicUsize,
}

/// A function that a library has registered.
pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub needs: Needs,
    /// The key of its callback in Lua's registry.
    registry_key: i32,
}

/// The lock on a library's interpreter, which is needed to run a function.
pub struct LibraryGuard<'a> {
    library: &'a Library,
    engine: MutexGuard<'a, Engine>,
}

impl Library {
    /// Returns the name on a library's `#!` line, without running its code.
    pub fn name_in(source: &[u8]) -> Result<String, String> {
        header::read_library(source).map(|(name, _)| name)
    }

    /// Loads a library by running its code, which may take up to `LOAD_TIMEOUT`.
    pub fn load(source: &[u8]) -> Result<Library, String> {
        Library::build(source, true)
    }

    /// Loads a library that was accepted before, and so without limits on time or memory.
    pub fn reload(source: &[u8]) -> Result<Library, String> {
        Library::build(source, false)
    }

    fn build(source: &[u8], is_limited: bool) -> Result<Library, String> {
        let (name, code) = header::read_library(source)?;
        let (engine, functions) =
            Engine::new(ScriptKind::Function, |lua| register_all(lua, code, is_limited));
        Ok(Library {
            name,
            source: source.into(),
            functions: functions?,
            interpreter_bytes: engine.memory_bytes.into(),
            engine: Mutex::new(engine),
            contention: Contention::default(),
        })
    }

    /// Locks the library's interpreter, unless that takes longer than a worker may wait.
    pub fn try_lock(&self) -> Result<LibraryGuard<'_>, LockBusy> {
        let engine = self.contention.lock_briefly(&self.engine, Lock::Library)?;
        Ok(LibraryGuard { library: self, engine })
    }

    /// Locks the library's interpreter, however long that takes.
    pub fn lock(&self) -> LibraryGuard<'_> {
        LibraryGuard { library: self, engine: self.engine.lock() }
    }

    /// Wakes the requests that wait for the interpreter. It must be called after each unlock.
    pub fn after_unlock(&self, waits: &WaitQueues) {
        self.contention.after_unlock(waits, Lock::Library);
    }

    pub fn interpreter_bytes(&self) -> usize {
        self.interpreter_bytes.load(Relaxed)
    }
}

impl LibraryGuard<'_> {
    pub fn run(mut self, function: &Function, call: Invocation<'_>) {
        self.engine.run(
            function.registry_key,
            function.name.as_bytes(),
            ScriptKind::Function,
            call,
        );
        self.library.interpreter_bytes.store(self.engine.memory_bytes, Relaxed);
    }
}

/// Runs a library's code with only `redis.register_function` and the basics, and returns the
/// functions that it registered, sorted by name.
fn register_all(lua: &mut Lua, code: &[u8], is_limited: bool) -> Result<Vec<Function>, String> {
    lua.push(Value::Table);
    api::push_basics(lua);
    lua.add_functions(&[("register_function", register_function)]);
    sandbox::refuse_missing_fields(lua);
    lua.set_field(-2, "redis");
    sandbox::publish(lua);

    lua.push(Value::Table);
    lua.push_copy(-1);
    lua.set_registry(REGISTERED);
    let registered = lua.top();
    if !lua.compile(code, b"@user_function") {
        let message = String::from_utf8_lossy(lua.as_string(-1).unwrap_or_default());
        return Err(format!("Error compiling function: {message}"));
    }
    if is_limited {
        lua.run_state().deadline = Some(Instant::now() + LOAD_TIMEOUT);
        lua.memory().set_limit(Some(LOAD_MEMORY_BYTES));
    }
    if !lua.call(0, None) {
        let (message, _) = describe_error(lua);
        return Err(format!("Error registering functions: {}", String::from_utf8_lossy(&message)));
    }
    lua.truncate(registered);
    lua.push(Value::Nil);
    lua.set_registry(REGISTERED);

    let calls = header::find_calls(code);
    let mut functions = Vec::new();
    lua.visit_pairs(registered, |lua| {
        let record = lua.top();
        let registry_key = REGISTERED + 1 + functions.len() as i32;
        lua.push_item(record, CALLBACK);
        lua.set_registry(registry_key);
        lua.push_item(record, NAME);
        let name = String::from_utf8_lossy(lua.as_string(-1).unwrap_or_default()).into_owned();
        lua.push_item(record, FLAGS);
        let flags = ScriptFlags::from_bits_truncate(lua.as_number(-1).unwrap_or(0.0) as u8);
        lua.push_item(record, DESCRIPTION);
        let description = lua.as_string(-1).map(<[u8]>::to_vec);
        let needs = Needs::new(Some(flags), calls.clone());
        functions.push(Function { name, description, needs, registry_key });
    });
    if functions.is_empty() {
        return Err("No functions registered".into());
    }
    functions.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(functions)
}

/// `redis.register_function`, which takes a name and a callback, or one table of named arguments.
fn register_function(lua: &mut Lua) -> vm::Result {
    match register(lua) {
        Ok(()) => Ok(0),
        Err(text) => Err(api::command_error(lua, text)),
    }
}

/// Adds a record of the function in the arguments to the table at `REGISTERED`.
fn register(lua: &mut Lua) -> Result<(), &'static str> {
    let count = lua.top();
    lua.push_registry(REGISTERED);
    if lua.get(-1) != Value::Table {
        return Err("redis.register_function can only be called on FUNCTION LOAD command");
    }
    lua.push(Value::Table);
    let registered = count + 1;
    let record = count + 2;
    match count {
        1 => read_named_arguments(lua, record)?,
        2 => {
            lua.as_string(1).ok_or("first argument to redis.register_function must be a string")?;
            if lua.get(2) != Value::Function {
                return Err("second argument to redis.register_function must be a function");
            }
            lua.push_copy(1);
            lua.set_item(record, NAME);
            lua.push_copy(2);
            lua.set_item(record, CALLBACK);
        }
        _ => return Err("wrong number of arguments to redis.register_function"),
    }
    lua.push_item(record, NAME);
    let name =
        lua.as_string(-1).ok_or("redis.register_function must get a function name argument")?;
    if lua.push_item(record, CALLBACK) == Value::Nil {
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

/// Copies the named arguments of `redis.register_function` into `record`.
fn read_named_arguments(lua: &mut Lua, record: i32) -> Result<(), &'static str> {
    if lua.get(1) != Value::Table {
        return Err(
            "calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).",
        );
    }
    lua.for_each_pair(1, |lua| {
        let key = lua.as_string(-2);
        let key =
            key.ok_or("named argument key given to redis.register_function is not a string")?;
        let item = match (&key.to_ascii_lowercase()[..], lua.get(-1)) {
            (b"callback", Value::Function) => CALLBACK,
            (b"function_name", Value::String(_) | Value::Number(_)) => NAME,
            (b"flags", Value::Table) => {
                let flags = read_flags(lua).ok_or("unknown flag given")?;
                lua.push(Value::Number(flags.bits().into()));
                FLAGS
            }
            (b"description", Value::String(_) | Value::Number(_)) => DESCRIPTION,
            (key, _) => return Err(named_argument_error(key)),
        };
        lua.set_item(record, item);
        Ok(())
    })
}

/// Returns the error for a named argument that is unknown or has the wrong type.
fn named_argument_error(key: &[u8]) -> &'static str {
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

/// Reads the array of flag names on top. Returns `None` if one is unknown.
fn read_flags(lua: &mut Lua) -> Option<ScriptFlags> {
    let table = lua.top();
    let mut flags = ScriptFlags::empty();
    for number in 1.. {
        if lua.push_item(table, number) == Value::Nil {
            break;
        }
        flags |= ScriptFlags::named(&lua.as_string(-1)?.to_ascii_lowercase())?;
        lua.pop(1);
    }
    Some(flags)
}
