//! Calls from Rust into Lua and from Lua into Rust, and the errors that cross with them.

use std::ffi::{CStr, CString, c_int, c_void};
use std::time::Instant;

use mlua_sys::*;

use super::Lua;
use super::stack::Value;

/// An error on its way into Lua.
pub enum Raise {
    /// Gets the caller's chunk and line in front.
    Text(String),
    /// About the argument of this number.
    Argument(i32, String),
    /// The value on top of the stack.
    Top,
}

pub type Result<T = i32> = std::result::Result<T, Raise>;
/// Finds its arguments on the stack, and returns how many values on top are its results.
pub type Native = fn(&mut Lua<'_>) -> Result;
/// Checks or changes the arguments of one of Lua's own functions.
pub type Guard = fn(&mut Lua<'_>) -> Result<()>;

impl Lua<'_> {
    /// Fails if the run must end. Then so does every further instruction, whatever catches it.
    pub fn check_in(&mut self) -> Result<()> {
        let Some(reason) = self.reason_to_stop() else { return Ok(()) };
        self.run().is_stopped = true;
        ffi!(self.lua_sethook(Some(hook), LUA_MASKCOUNT, 1));
        self.push_single("err", Value::String(reason.as_bytes()));
        Err(Raise::Top)
    }

    pub fn reason_to_stop(&mut self) -> Option<&'static str> {
        let is_exhausted = self.memory().is_exhausted();
        match self.parts() {
            (Some(_), ..) if is_exhausted => {
                Some("ERR Script used more memory than script-max-memory allows")
            }
            (Some(host), ..) => {
                (!host.goes_on()).then_some("ERR Script killed by user with SCRIPT KILL...")
            }
            (None, ..) if is_exhausted => Some("ERR FUNCTION LOAD used too much memory"),
            (None, run, _) => run
                .deadline
                .filter(|&end| Instant::now() >= end)
                .map(|_| "ERR FUNCTION LOAD timeout"),
        }
    }

    /// Fails if the run has no room for `bytes` that Rust holds for it.
    pub fn check_memory(&mut self, bytes: usize) -> Result<()> {
        if self.memory().affords(bytes) { Ok(()) } else { self.check_in() }
    }

    /// The same for copies of the interpreter's strings, which count only as far as they outgrow it.
    /// A script can name one string thousands of times.
    #[inline]
    pub fn check_copies(&mut self, bytes: usize) -> Result<()> {
        self.check_memory(bytes.saturating_sub(self.memory().used()))
    }

    /// Replaces the top value with a function that finds it by `push_bound`.
    pub fn bind(&mut self, native: Native) {
        self.close_over(native as *mut c_void, call_native);
    }

    /// Replaces the top value, a C function without upvalues, with one that runs `guard` first.
    pub fn guard(&mut self, guard: Guard) {
        let index = self.present(-1);
        assert!(
            ffi!(self.lua_iscfunction(index)) != 0 && ffi!(self.lua_getupvalue(index, 1)).is_null()
        );
        self.close_over(guard as *mut c_void, call_guarded);
    }

    pub fn push_bound(&self) {
        let mut call = self.debug_record();
        assert!(ffi!(self.lua_getstack(0, &mut call)) != 0, "only inside a call");
        self.make_room();
        ffi!(self.lua_pushvalue(lua_upvalueindex(1)));
    }

    /// Pushes a function, or else a message. Bytecode is refused, as it could do anything.
    pub fn compile(&self, source: &[u8], name: &[u8]) -> bool {
        let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
        let name = CString::new(name).unwrap_or_default();
        assert!(self.has_room(4));
        let (start, mode) = (source.as_ptr().cast(), c"t".as_ptr());
        ffi!(self.luaL_loadbufferx(start, source.len(), name.as_ptr(), mode)) == 0
    }

    /// Replaces a function and its arguments with all its results, or else with its error, which
    /// first passes through the function at `handler`.
    pub fn call(&mut self, arguments: i32, handler: Option<i32>) -> bool {
        let function = self.present(-1 - arguments);
        let handler = handler.map_or(0, |index| self.present(index));
        assert!(arguments >= 0 && handler < function);
        self.memory().may_refuse.set(true);
        let status = ffi!(self.lua_pcall(arguments, LUA_MULTRET, handler));
        self.memory().may_refuse.set(false);
        status == 0
    }

    /// For an error handler: the chunk and line that failed, or that called the C function that did.
    pub fn failed_at(&self) -> Option<String> {
        let mut call = self.debug_record();
        for level in [1, 2] {
            (ffi!(self.lua_getstack(level, &mut call)) != 0).then_some(())?;
            ffi!(self.lua_getinfo(c"Sl".as_ptr(), &mut call));
            // SAFETY: `lua_getinfo` has just filled these in.
            let [what, source] =
                [call.what, call.source].map(|text| unsafe { CStr::from_ptr(text) });
            if what != c"C" || level == 2 {
                return Some(format!("{}:{}", source.to_string_lossy(), call.currentline));
            }
        }
        None
    }

    fn close_over(&mut self, function: *mut c_void, entry: lua_CFunction) {
        self.present(-1);
        self.make_room();
        ffi!(self.lua_pushlightuserdata(function));
        ffi!(self.lua_pushcclosure(entry, 2));
    }

    fn debug_record(&self) -> lua_Debug {
        // SAFETY: it holds only integers and raw pointers.
        unsafe { std::mem::zeroed() }
    }

    /// Runs Rust for Lua, and does not return if that fails.
    ///
    /// # Safety
    /// As for `raise`.
    unsafe fn serve<R>(&mut self, work: fn(&mut Lua<'_>) -> Result<R>) -> R {
        self.memory().may_refuse.set(false);
        match self.check_memory(0).and_then(|()| work(self)) {
            Ok(outcome) => {
                self.memory().may_refuse.set(true);
                outcome
            }
            // SAFETY: the caller vouches for it.
            Err(error) => unsafe { self.raise(error) },
        }
    }

    /// # Safety
    /// Lua called the caller, which owns nothing that needs dropping.
    unsafe fn raise(&mut self, error: Raise) -> ! {
        let argument = match error {
            Raise::Top => None,
            Raise::Text(text) => {
                self.truncate(0);
                ffi!(self.luaL_where(1));
                self.push(Value::String(text.as_bytes()));
                ffi!(self.lua_concat(2));
                None
            }
            Raise::Argument(number, text) => {
                self.truncate(0);
                self.push(Value::String(text.as_bytes()));
                Some(number)
            }
        };
        self.present(-1);
        self.memory().may_refuse.set(true);
        match argument {
            Some(number) => ffi!(self.luaL_argerror(number, lua_tostring(self.state, -1))),
            None => ffi!(self.lua_error()),
        };
        unreachable!("both throw")
    }
}

unsafe extern "C-unwind" fn call_native(state: *mut lua_State) -> c_int {
    // SAFETY: `bind` made this closure, with a `Native` as its second upvalue.
    unsafe {
        let native =
            std::mem::transmute::<*mut c_void, Native>(lua_touserdata(state, lua_upvalueindex(2)));
        let mut lua = Lua::of(state);
        lua.serve(native).clamp(0, lua.top())
    }
}

unsafe extern "C-unwind" fn call_guarded(state: *mut lua_State) -> c_int {
    // SAFETY: `guard` made this closure, of a C function that needs no upvalues and a `Guard`.
    unsafe {
        let guard =
            std::mem::transmute::<*mut c_void, Guard>(lua_touserdata(state, lua_upvalueindex(2)));
        Lua::of(state).serve(guard);
        lua_tocfunction(state, lua_upvalueindex(1)).map_or(0, |original| original(state))
    }
}

pub(super) unsafe extern "C-unwind" fn hook(state: *mut lua_State, _: *mut lua_Debug) {
    // SAFETY: Lua gives a hook as much room as a call, and lets it raise errors.
    unsafe { Lua::of(state).serve(|lua| lua.check_in()) }
}
