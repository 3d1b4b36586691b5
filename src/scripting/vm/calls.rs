//! Calls from Rust into Lua and from Lua into Rust, and the errors that cross with them.

use std::ffi::{CStr, CString, c_int, c_void};
use std::mem::transmute;
use std::time::Instant;

use mlua_sys::*;

use super::stack::Value;
use super::{Lua, Parts};

/// How often a Rust function that converts many values checks for SCRIPT KILL and the limits.
const VALUES_PER_CHECK: usize = 256;

/// An error that a Rust function returns, to be raised in Lua.
pub enum LuaError {
    /// A message, which gets the caller's chunk and line in front.
    Message(String),
    /// A message about the argument with this number.
    Argument(i32, String),
    /// The error is the value on top of the stack.
    OnStack,
}

/// The outcome of a Rust function that Lua calls. By default the value is its number of results.
pub type Result<T = i32> = std::result::Result<T, LuaError>;
/// A function that Lua calls. It finds its arguments on the stack, and returns how many values on
/// top are its results.
pub type RustFunction = fn(&mut Lua<'_>) -> Result;
/// A function that checks or changes the arguments of one of Lua's own functions before it runs.
pub type Guard = fn(&mut Lua<'_>) -> Result<()>;

impl Lua<'_> {
    /// Fails if the script was killed or has passed a limit. After that every further instruction
    /// fails too, so the script cannot catch the error and go on.
    pub fn check_interrupt(&mut self) -> Result<()> {
        let Some(reason) = self.reason_to_stop() else { return Ok(()) };
        self.run_state().is_stopped = true;
        // SAFETY: a hook may be set at any time, even from inside one.
        unsafe { lua_sethook(self.state, Some(hook), LUA_MASKCOUNT, 1) };
        self.push_single("err", Value::String(reason.as_bytes()));
        Err(LuaError::OnStack)
    }

    /// Counts one value that a library converts, and now and then works like `check_interrupt`.
    #[inline]
    pub fn count_value(&mut self) -> Result<()> {
        let values = &mut self.run_state().values;
        *values += 1;
        if (*values).is_multiple_of(VALUES_PER_CHECK) { self.check_interrupt() } else { Ok(()) }
    }

    /// Returns the error with which the script, or the loading library, must stop now.
    pub fn reason_to_stop(&mut self) -> Option<&'static str> {
        self.reserve_memory();
        let is_exhausted = self.memory().is_exhausted();
        let Parts { host, run_state, .. } = self.parts();
        if let Some(host) = host {
            if run_state.is_crowded_out {
                return Some(
                    "ERR Scripts that ran at once used more memory than script-max-memory allows",
                );
            }
            if is_exhausted {
                return Some("ERR Script used more memory than script-max-memory allows");
            }
            if !host.should_continue() {
                return Some("ERR Script killed by user with SCRIPT KILL...");
            }
        } else {
            if is_exhausted {
                return Some("ERR FUNCTION LOAD used too much memory");
            }
            if run_state.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Some("ERR FUNCTION LOAD timeout");
            }
        }
        None
    }

    /// Reserves the script's memory with the host, and exhausts it if other scripts leave no room.
    fn reserve_memory(&mut self) {
        if self.memory().is_exhausted() {
            return;
        }
        let bytes = self.memory().peak_growth();
        if self.parts().host.is_some_and(|host| !host.reserve_memory(bytes)) {
            self.run_state().is_crowded_out = true;
            self.memory().exhaust();
        }
    }

    /// Fails if the memory limit has no room for `bytes` that Rust holds for the script.
    pub fn check_memory(&mut self, bytes: usize) -> Result<()> {
        if self.memory().check_room(bytes) { Ok(()) } else { self.check_interrupt() }
    }

    /// Works like `check_memory`, for copies of the interpreter's own strings. These count only as
    /// far as they exceed its memory, as when a script passes one string thousands of times.
    #[inline]
    pub fn check_copies(&mut self, bytes: usize) -> Result<()> {
        self.check_memory(bytes.saturating_sub(self.memory().used()))
    }

    /// Replaces the top value with a closure of `function`, which gets that value by `push_upvalue`.
    pub fn make_closure(&mut self, function: RustFunction) {
        self.close_over(function as *mut c_void, call_rust);
    }

    /// Replaces the top value, a C function without upvalues, with one that runs `guard` first.
    pub fn add_guard(&mut self, guard: Guard) {
        let index = self.absolute_index(-1);
        // SAFETY: `absolute_index` has checked the index.
        assert!(unsafe { lua_iscfunction(self.state, index) } != 0);
        // SAFETY: the value is a function. This pushes only if it has an upvalue, which then panics.
        assert!(unsafe { lua_getupvalue(self.state, index, 1) }.is_null());
        self.close_over(guard as *mut c_void, call_guarded);
    }

    /// Pushes the value that `make_closure` gave the running function.
    pub fn push_upvalue(&self) {
        assert!(self.call_at(0).is_some(), "only inside a call");
        self.reserve_one();
        // SAFETY: there is room, and an upvalue's index is valid inside a call.
        unsafe { lua_pushvalue(self.state, lua_upvalueindex(1)) };
    }

    /// Compiles `source` and pushes the function, or else pushes a message and returns false.
    /// Bytecode is refused, since Lua does not verify it.
    pub fn compile(&self, source: &[u8], name: &[u8]) -> bool {
        let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
        let name = CString::new(name).unwrap_or_default();
        assert!(self.has_room(4));
        let start = source.as_ptr().cast();
        let text_only = c"t".as_ptr();
        // SAFETY: there is room, the strings outlive the call, and Lua's parser catches its errors.
        unsafe { luaL_loadbufferx(self.state, start, source.len(), name.as_ptr(), text_only) == 0 }
    }

    /// Calls the function that lies below its `arguments`, and returns whether it succeeded.
    ///
    /// They are replaced with all its results, or else with its error, which first passes through
    /// the function at index `handler`.
    pub fn call(&mut self, arguments: i32, handler: Option<i32>) -> bool {
        let function = self.absolute_index(-1 - arguments);
        let handler = handler.map_or(0, |index| self.absolute_index(index));
        assert!(arguments >= 0 && handler < function);
        self.memory().may_refuse.set(true);
        // SAFETY: the function, its arguments and the handler are on the stack. The call is
        // protected, so no error jumps past this frame.
        let status = unsafe { lua_pcall(self.state, arguments, LUA_MULTRET, handler) };
        self.memory().may_refuse.set(false);
        status == 0
    }

    /// Returns, in an error handler, the chunk and line that failed. If a C function failed, they
    /// are its caller's.
    pub fn error_location(&self) -> Option<String> {
        for level in [1, 2] {
            let mut call = self.call_at(level)?;
            // SAFETY: `lua_getstack` has filled in `call`, and these options push nothing.
            unsafe { lua_getinfo(self.state, c"Sl".as_ptr(), &mut call) };
            // SAFETY: the option `S` has set this to a static C string.
            let language = unsafe { CStr::from_ptr(call.what) };
            // SAFETY: the option `S` has set this to a C string that lives while the function runs.
            let source = unsafe { CStr::from_ptr(call.source) };
            if language != c"C" || level == 2 {
                return Some(format!("{}:{}", source.to_string_lossy(), call.currentline));
            }
        }
        None
    }

    /// Replaces the top value with a closure of `entry`, whose upvalues are that value and `function`.
    fn close_over(&mut self, function: *mut c_void, entry: lua_CFunction) {
        self.absolute_index(-1);
        self.reserve_one();
        // SAFETY: there is room, and Lua never dereferences a light userdata.
        unsafe { lua_pushlightuserdata(self.state, function) };
        // SAFETY: both upvalues are on the stack.
        unsafe { lua_pushcclosure(self.state, entry, 2) };
    }

    /// Returns the record of the call at `level`, where 0 is the running function.
    fn call_at(&self, level: c_int) -> Option<lua_Debug> {
        // SAFETY: the record holds only integers and raw pointers.
        let mut call = unsafe { std::mem::zeroed() };
        // SAFETY: `call` can be written, and a level that does not exist gives 0.
        let exists = unsafe { lua_getstack(self.state, level, &mut call) } != 0;
        exists.then_some(call)
    }

    /// Runs a Rust function that Lua has called. If it fails, this raises the error and never returns.
    ///
    /// # Safety
    /// The same as for `raise`.
    unsafe fn run_callback<R>(&mut self, work: fn(&mut Lua<'_>) -> Result<R>) -> R {
        self.memory().may_refuse.set(false);
        match self.check_memory(0).and_then(|()| work(self)) {
            Ok(outcome) => {
                self.memory().may_refuse.set(true);
                outcome
            }
            // SAFETY: the frames of `work` are gone, and the caller vouches for its own.
            Err(error) => unsafe { self.raise(error) },
        }
    }

    /// Throws `error` in Lua, by `longjmp`.
    ///
    /// # Safety
    /// Lua called the caller, and no Rust frame since then owns anything that needs dropping.
    unsafe fn raise(&mut self, error: LuaError) -> ! {
        // The match consumes `error`, so its text is freed before the jump.
        let argument = match error {
            LuaError::OnStack => None,
            LuaError::Message(text) => {
                self.truncate(0);
                // SAFETY: the stack is empty, so it has room.
                unsafe { luaL_where(self.state, 1) };
                self.push(Value::String(text.as_bytes()));
                // SAFETY: both values are strings, so no metamethod runs.
                unsafe { lua_concat(self.state, 2) };
                None
            }
            LuaError::Argument(number, text) => {
                self.truncate(0);
                self.push(Value::String(text.as_bytes()));
                Some(number)
            }
        };
        self.absolute_index(-1);
        self.memory().may_refuse.set(true);
        if let Some(number) = argument {
            // SAFETY: the top value is the string that was just pushed.
            let message = unsafe { lua_tostring(self.state, -1) };
            // SAFETY: the stack keeps `message` alive, and the caller vouches for the jump.
            unsafe { luaL_argerror(self.state, number, message) };
            unreachable!("luaL_argerror throws");
        }
        // SAFETY: the error is on top, and the caller vouches for the jump.
        unsafe { lua_error(self.state) }
    }
}

/// The C function behind every closure that `make_closure` makes.
unsafe extern "C-unwind" fn call_rust(state: *mut lua_State) -> c_int {
    // SAFETY: Lua is running the closure, so its upvalues can be read.
    let pointer = unsafe { lua_touserdata(state, lua_upvalueindex(2)) };
    // SAFETY: `make_closure` stored a `RustFunction` there, and scripts cannot change upvalues.
    let function = unsafe { transmute::<*mut c_void, RustFunction>(pointer) };
    // SAFETY: only a `Vm` has such closures, and this call has just begun.
    let mut lua = unsafe { Lua::from_state(state) };
    // SAFETY: Lua called this function, and none of its locals needs dropping.
    let results = unsafe { lua.run_callback(function) };
    results.clamp(0, lua.top())
}

/// The C function behind every closure that `add_guard` makes.
unsafe extern "C-unwind" fn call_guarded(state: *mut lua_State) -> c_int {
    // SAFETY: Lua is running the closure, so its upvalues can be read.
    let pointer = unsafe { lua_touserdata(state, lua_upvalueindex(2)) };
    // SAFETY: `add_guard` stored a `Guard` there, and scripts cannot change upvalues.
    let guard = unsafe { transmute::<*mut c_void, Guard>(pointer) };
    // SAFETY: only a `Vm` has such closures, and this call has just begun.
    let mut lua = unsafe { Lua::from_state(state) };
    // SAFETY: Lua called this function, and none of its locals needs dropping.
    unsafe { lua.run_callback(guard) };
    // SAFETY: the closure is still running, and its first upvalue is the guarded function.
    let Some(original) = (unsafe { lua_tocfunction(state, lua_upvalueindex(1)) }) else { return 0 };
    // SAFETY: `add_guard` checked that it has no upvalues, so it can run in this call's frame. If
    // it raises an error, there is nothing here to drop.
    unsafe { original(state) }
}

/// The hook that Lua calls every so many instructions.
pub(super) unsafe extern "C-unwind" fn hook(state: *mut lua_State, _: *mut lua_Debug) {
    // SAFETY: only a `Vm` has this hook, and Lua gives a hook as much room as a new call.
    let mut lua = unsafe { Lua::from_state(state) };
    // SAFETY: Lua lets a hook raise errors, and nothing here needs dropping.
    unsafe { lua.run_callback(|lua| lua.check_interrupt()) }
}
