//! A safe face on Lua's C interface, which works on a stack of values.
//!
//! Indexes count from 1 at the bottom, or from -1 at the top. What keeps this sound:
//!
//! - Every index, type and push is checked first, and misuse panics.
//! - A string is lent only through `&self`, and only `&mut self` can take it off the stack.
//! - Lua raises errors by `longjmp`, which must not skip a Rust destructor. So Lua code runs only in
//!   protected calls, all table access is raw, running out of memory aborts as it does in Rust, and
//!   a Rust function returns its error for `raise` to throw once its frames are gone. The sandbox
//!   offers no userdata, so the collector runs no code. Nothing unwinds, so `panic = "abort"` is fine.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ffi::{CStr, CString, c_int, c_void};
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::time::Instant;

use mlua_sys::*;

use super::host::{Buffers, Host, Run};

/// Some tens of microseconds.
const INSTRUCTIONS_PER_CHECK: c_int = 10_000;

/// One interpreter, with the base, string, table and math libraries as they come.
pub struct Vm {
    state: *mut lua_State,
    shared: NonNull<Shared>,
}

/// Found from any of the interpreter's coroutines, as the allocator's argument.
#[derive(Default)]
struct Shared {
    host: Option<NonNull<dyn Host>>,
    run: Run,
    buffers: Buffers,
}

/// The stack of one call.
pub struct Lua<'a> {
    state: *mut lua_State,
    shared: NonNull<Shared>,
    /// How high it may grow without asking.
    room: c_int,
    vm: PhantomData<&'a mut Vm>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Value<'a> {
    /// Beyond the top.
    Absent,
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    /// `cjson.null`.
    Null,
    Coroutine,
}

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

// SAFETY: Lua keeps nothing per thread, and the host is set only while `enter` runs.
unsafe impl Send for Vm {}

impl Vm {
    pub fn new() -> Vm {
        let shared = NonNull::from(Box::leak(Box::<Shared>::default()));
        // SAFETY: the allocator never fails, and each opener is called as Lua requires.
        unsafe {
            let state = lua_newstate(allocate, shared.as_ptr().cast());
            for open in [luaopen_base, luaopen_string, luaopen_table, luaopen_math] {
                lua_pushcfunction(state, open);
                lua_call(state, 0, 0);
            }
            Vm { state, shared }
        }
    }

    /// Starts a run with an empty stack.
    pub fn enter<R>(&mut self, host: Option<&mut dyn Host>, work: impl FnOnce(&mut Lua) -> R) -> R {
        // SAFETY: the host's lifetime is erased, but each `enter` replaces it before any use.
        unsafe {
            let shared = self.shared.as_mut();
            shared.host =
                std::mem::transmute::<Option<&mut dyn Host>, Option<NonNull<dyn Host>>>(host);
            shared.run = Run::default();
            lua_sethook(self.state, Some(hook), LUA_MASKCOUNT, INSTRUCTIONS_PER_CHECK);
            lua_settop(self.state, 0);
            work(&mut Lua::of(self.state))
        }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: both came from `new`, and the state that points at `shared` goes first.
        unsafe {
            lua_close(self.state);
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}

/// Calls Lua's C interface on the state of a [`Lua`].
macro_rules! ffi {
    ($lua:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: the state is live, and the method has made the checks that the module lists.
        unsafe { $function($lua.state $(, $argument)*) }
    };
}

impl Lua<'_> {
    /// # Safety
    /// `state` belongs to a [`Vm`], and its call has just begun.
    unsafe fn of(state: *mut lua_State) -> Self {
        let mut shared = ptr::null_mut();
        // SAFETY: `Vm::new` gave the allocator this pointer.
        unsafe {
            lua_getallocf(state, &mut shared);
            let (shared, room) =
                (NonNull::new_unchecked(shared.cast()), lua_gettop(state) + LUA_MINSTACK);
            Lua { state, shared, room, vm: PhantomData }
        }
    }

    pub fn parts(&mut self) -> (Option<&mut dyn Host>, &mut Run, &mut Buffers) {
        // SAFETY: any other `Lua` of this interpreter is inside `call`, which borrows it whole.
        let Shared { host, run, buffers } = unsafe { self.shared.as_mut() };
        // SAFETY: as above, and `enter` borrows the host for longer.
        (host.map(|mut host| unsafe { host.as_mut() } as &mut dyn Host), run, buffers)
    }

    pub fn run(&mut self) -> &mut Run {
        self.parts().1
    }

    pub fn buffers(&mut self) -> &mut Buffers {
        self.parts().2
    }

    /// Fails if the run must end. Then so does every further instruction, whatever catches it.
    pub fn check_in(&mut self) -> Result<()> {
        let (host, run, _) = self.parts();
        let (goes_on, reason) = match host {
            Some(host) => (host.goes_on(), "ERR Script killed by user with SCRIPT KILL..."),
            None => {
                (run.deadline.is_none_or(|end| Instant::now() < end), "ERR FUNCTION LOAD timeout")
            }
        };
        if goes_on {
            return Ok(());
        }
        run.is_stopped = true;
        ffi!(self.lua_sethook(Some(hook), LUA_MASKCOUNT, 1));
        self.push_single("err", Value::String(reason.as_bytes()));
        Err(Raise::Top)
    }

    pub fn top(&self) -> i32 {
        ffi!(self.lua_gettop())
    }

    /// Whether `count` more values fit. A dozen always do when a call begins.
    pub fn has_room(&self, count: i32) -> bool {
        self.top() + count <= self.room || ffi!(self.lua_checkstack(count)) != 0
    }

    pub fn get(&self, index: i32) -> Value<'_> {
        match self.kind(index) {
            LUA_TNONE => Value::Absent,
            LUA_TNIL => Value::Nil,
            LUA_TBOOLEAN => Value::Boolean(ffi!(self.lua_toboolean(index)) != 0),
            LUA_TNUMBER => Value::Number(ffi!(self.lua_tonumber(index))),
            LUA_TSTRING => Value::String(self.string_at(index)),
            LUA_TTABLE => Value::Table,
            LUA_TFUNCTION => Value::Function,
            LUA_TTHREAD => Value::Coroutine,
            _ => Value::Null,
        }
    }

    /// A string, or a number, which turns into one where it lies.
    pub fn text(&self, index: i32) -> Option<&[u8]> {
        matches!(self.kind(index), LUA_TSTRING | LUA_TNUMBER).then(|| self.string_at(index))
    }

    /// A number, or a string that spells one.
    pub fn number(&self, index: i32) -> Option<f64> {
        let is_number = self.kind(index) != LUA_TNONE && ffi!(self.lua_isnumber(index)) != 0;
        is_number.then(|| ffi!(self.lua_tonumber(index)))
    }

    /// A table is pushed empty.
    pub fn push(&self, value: Value<'_>) {
        self.make_room();
        match value {
            Value::Absent | Value::Nil => ffi!(self.lua_pushnil()),
            Value::Boolean(flag) => ffi!(self.lua_pushboolean(flag.into())),
            Value::Number(number) => ffi!(self.lua_pushnumber(number)),
            Value::String(bytes) => ffi!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len())),
            Value::Table => ffi!(self.lua_createtable(0, 0)),
            Value::Null => ffi!(self.lua_pushlightuserdata(ptr::null_mut())),
            Value::Function | Value::Coroutine => unreachable!("these have no literal"),
        }
    }

    /// An empty table with room for `len` items.
    pub fn push_array(&self, len: usize) {
        self.make_room();
        ffi!(self.lua_createtable(len.min(1 << 24) as c_int, 0));
    }

    /// A table of one field.
    pub fn push_single(&mut self, name: &str, value: Value<'_>) {
        self.push(Value::Table);
        self.push(value);
        self.set_field(-2, name);
    }

    pub fn push_copy(&self, index: i32) {
        self.make_room();
        let index = self.present(index);
        ffi!(self.lua_pushvalue(index));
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

    /// Drops all above the first `len` values.
    pub fn truncate(&mut self, len: i32) {
        assert!((0..=self.top()).contains(&len));
        ffi!(self.lua_settop(len));
    }

    pub fn pop(&mut self, count: i32) {
        self.truncate(self.top() - count);
    }

    /// Moves the top value down to `index`, shifting what is there up.
    pub fn insert(&mut self, index: i32) {
        let index = self.present(index);
        ffi!(self.lua_insert(index));
    }

    /// Moves the top value over that at `index`.
    pub fn replace(&mut self, index: i32) {
        let index = self.present(index);
        ffi!(self.lua_replace(index));
    }

    /// Replaces the key on top with its value in `table`.
    pub fn look_up(&mut self, table: i32) {
        let table = self.table(table);
        ffi!(self.lua_rawget_(table));
    }

    pub fn push_field(&mut self, table: i32, name: &str) -> Value<'_> {
        let table = self.table(table);
        self.push(Value::String(name.as_bytes()));
        ffi!(self.lua_rawget_(table));
        self.get(-1)
    }

    pub fn push_item(&self, table: i32, number: i32) -> Value<'_> {
        let table = self.table(table);
        self.make_room();
        ffi!(self.lua_rawgeti_(table, number));
        self.get(-1)
    }

    /// Pops a key and a value into `table`, unless the key is nil or NaN, which Lua forbids.
    pub fn set(&mut self, table: i32) -> bool {
        let (table, key) = (self.table(table), self.get(self.present(-2)));
        let is_valid =
            key != Value::Nil && !matches!(key, Value::Number(number) if number.is_nan());
        if is_valid {
            ffi!(self.lua_rawset(table))
        } else {
            self.pop(2)
        }
        is_valid
    }

    /// Pops a value into `table`.
    pub fn set_field(&mut self, table: i32, name: &str) {
        let table = self.table(table);
        self.push(Value::String(name.as_bytes()));
        self.insert(-2);
        ffi!(self.lua_rawset(table));
    }

    /// Pops a value into `table`.
    pub fn set_item(&mut self, table: i32, number: i32) {
        let table = self.table(table);
        ffi!(self.lua_rawseti_(table, number));
    }

    /// Visits each pair of `table`, with a copy of the key at -2 and the value at -1. `visit` may
    /// leave anything above them, and adds no key to the table.
    pub fn for_each_pair<E>(
        &mut self,
        table: i32,
        mut visit: impl FnMut(&mut Self) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let (table, top) = (self.table(table), self.top());
        assert!(self.has_room(3));
        self.push(Value::Nil);
        while ffi!(self.lua_next(table)) != 0 {
            self.push_copy(-2);
            self.insert(-2);
            visit(self).inspect_err(|_| self.truncate(top))?;
            self.truncate(top + 1);
            self.table(table);
        }
        Ok(())
    }

    pub fn push_metatable(&self, index: i32) -> bool {
        self.make_room();
        self.kind(index) != LUA_TNONE && ffi!(self.lua_getmetatable(index)) != 0
    }

    /// Pops a metatable for `table`.
    pub fn set_metatable(&mut self, table: i32) {
        let (table, _) = (self.table(table), self.table(-1));
        ffi!(self.lua_setmetatable(table));
    }

    /// Pops a value into the registry, where scripts cannot reach it.
    pub fn keep(&mut self, number: i32) {
        self.present(-1);
        ffi!(self.lua_rawseti_(LUA_REGISTRYINDEX, number));
    }

    pub fn push_kept(&self, number: i32) {
        self.make_room();
        ffi!(self.lua_rawgeti_(LUA_REGISTRYINDEX, number));
    }

    pub fn push_globals(&self) {
        self.make_room();
        ffi!(self.lua_pushvalue(LUA_GLOBALSINDEX));
    }

    /// Pops the table of globals for code that is compiled from now on.
    pub fn set_globals(&mut self) {
        self.table(-1);
        ffi!(self.lua_replace(LUA_GLOBALSINDEX));
    }

    /// Pops the table of globals for one function.
    pub fn set_environment(&mut self, function: i32) {
        let (function, _) = (self.present(function), self.table(-1));
        ffi!(self.lua_setfenv(function));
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
        ffi!(self.lua_pcall(arguments, LUA_MULTRET, handler)) == 0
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

    pub fn memory_bytes(&self) -> usize {
        ffi!(self.lua_gc(LUA_GCCOUNT, 0)) as usize * 1024
    }

    /// Frees all garbage, and puts the collector back to its defaults.
    pub fn collect(&mut self) {
        for (option, percent) in
            [(LUA_GCSETPAUSE, 200), (LUA_GCSETSTEPMUL, 200), (LUA_GCCOLLECT, 0)]
        {
            ffi!(self.lua_gc(option, percent));
        }
    }

    fn kind(&self, index: i32) -> c_int {
        let is_present = index != 0 && index.unsigned_abs() <= self.top() as u32;
        if is_present { ffi!(self.lua_type(index)) } else { LUA_TNONE }
    }

    /// The index from the bottom of a value that must be there.
    fn present(&self, index: i32) -> i32 {
        let top = self.top();
        let index = if index < 0 { top + 1 + index } else { index };
        assert!((1..=top).contains(&index), "no such value on Lua's stack");
        index
    }

    fn table(&self, index: i32) -> i32 {
        let index = self.present(index);
        assert!(ffi!(self.lua_type(index)) == LUA_TTABLE, "not a table");
        index
    }

    fn make_room(&self) {
        assert!(self.has_room(1), "Lua's stack is full");
    }

    fn string_at(&self, index: i32) -> &[u8] {
        let mut len = 0;
        // SAFETY: the callers found a string or number there, and it stays while `self` is lent.
        unsafe {
            let start = lua_tolstring(self.state, index, &mut len);
            std::slice::from_raw_parts(start.cast(), len)
        }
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

    /// Does not return.
    ///
    /// # Safety
    /// Lua called the caller, which owns nothing that needs dropping.
    unsafe fn raise(&mut self, error: Raise) -> c_int {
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
        match argument {
            Some(number) => ffi!(self.luaL_argerror(number, lua_tostring(self.state, -1))),
            None => ffi!(self.lua_error()),
        }
    }
}

unsafe extern "C-unwind" fn call_native(state: *mut lua_State) -> c_int {
    // SAFETY: `bind` made this closure, with a `Native` as its second upvalue.
    unsafe {
        let native =
            std::mem::transmute::<*mut c_void, Native>(lua_touserdata(state, lua_upvalueindex(2)));
        let mut lua = Lua::of(state);
        match native(&mut lua) {
            Ok(count) => count.clamp(0, lua.top()),
            Err(error) => lua.raise(error),
        }
    }
}

unsafe extern "C-unwind" fn call_guarded(state: *mut lua_State) -> c_int {
    // SAFETY: `guard` made this closure, of a C function that needs no upvalues and a `Guard`.
    unsafe {
        let guard =
            std::mem::transmute::<*mut c_void, Guard>(lua_touserdata(state, lua_upvalueindex(2)));
        let mut lua = Lua::of(state);
        if let Err(error) = guard(&mut lua) {
            return lua.raise(error);
        }
        lua_tocfunction(state, lua_upvalueindex(1)).map_or(0, |original| original(state))
    }
}

unsafe extern "C-unwind" fn hook(state: *mut lua_State, _: *mut lua_Debug) {
    // SAFETY: Lua gives a hook as much room as a call, and lets it raise errors.
    unsafe {
        let mut lua = Lua::of(state);
        if let Err(error) = lua.check_in() {
            lua.raise(error);
        }
    }
}

unsafe extern "C" fn allocate(
    _: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    let layout =
        |size| Layout::from_size_align(size, align_of::<f64>()).expect("a size that fits memory");
    let wanted = layout(new);
    // SAFETY: Lua passes back each block with the size that it last asked for.
    let moved = unsafe {
        match (block.is_null(), new) {
            (true, 0) => return ptr::null_mut(),
            (true, _) => alloc::alloc(wanted),
            (false, 0) => {
                alloc::dealloc(block.cast(), layout(old));
                return ptr::null_mut();
            }
            (false, _) => alloc::realloc(block.cast(), layout(old), new),
        }
    };
    if moved.is_null() { alloc::handle_alloc_error(wanted) } else { moved.cast() }
}
