//! A safe wrapper of Lua's C API, which works on a stack of values.
//!
//! Indexes count from 1 at the bottom of the stack, or from -1 at its top.
//!
//! # Why not `mlua`
//!
//! Only its `mlua-sys` is used, for the declarations; `build/lua.rs` builds Lua. `mlua` itself fits
//! badly:
//!
//! - An error from a Rust function reaches Lua as a userdata. Scripts expect Redis's errors, which
//!   are strings and `{err = ...}` tables, so every function would need a wrapper written in Lua.
//! - Its memory limit refuses any allocation, even one made from Rust. So under a limit, which is
//!   our default, each string or table that Rust creates costs a protected call.
//! - It moves each string and table that Rust touches to a separate stack, behind a handle. Here a
//!   command's arguments and its reply are read and written where Lua has them.
//!
//! # What keeps this sound
//!
//! - The state of a [`Lua`] is live, since a `Lua` exists only during [`Vm::enter`]. The safety
//!   notes of the calls take that for granted.
//! - Every index, type and push is checked first, and misuse panics.
//! - A string is lent only through `&self`, and only `&mut self` can take it off the stack.
//! - Lua raises errors by `longjmp`, which must not skip a Rust destructor. So Lua code runs only in
//!   protected calls, all table access is raw, and memory is refused only to Lua's own code. A Rust
//!   function returns its error, and `raise` throws it once that function's frames are gone.
//! - The sandbox offers no userdata with a finaliser, so the garbage collector runs no code.
//! - Nothing unwinds, so `panic = "abort"` is fine.

#![allow(unsafe_code)]

mod calls;
mod memory;
mod stack;

use std::ffi::c_int;
use std::marker::PhantomData;
use std::mem::transmute;
use std::ptr::{self, NonNull};

use mlua_sys::*;

pub use self::calls::{Guard, LuaError, Result, RustFunction};
use self::memory::{Memory, allocate};
pub use self::stack::Value;
use super::host::{Buffers, Host, RunState};

/// How often a script is checked for SCRIPT KILL and its limits: every few tens of microseconds.
/// Lua's libraries count their work as instructions too.
const INSTRUCTIONS_PER_CHECK: c_int = 10_000;
/// Lua's default for both the collector's pause and its step multiplier.
const DEFAULT_GC_PERCENT: c_int = 200;

/// One Lua interpreter, with the stock base, string, table and math libraries.
pub struct Vm {
    state: *mut lua_State,
    shared: NonNull<Shared>,
}

/// The Rust state of an interpreter. It is the allocator's argument, so every coroutine finds it.
#[derive(Default)]
struct Shared {
    host: Option<NonNull<dyn Host>>,
    run_state: RunState,
    buffers: Buffers,
    memory: Memory,
}

/// Access to an interpreter, and to the stack of the current call.
pub struct Lua<'a> {
    state: *mut lua_State,
    shared: NonNull<Shared>,
    /// The height to which the stack may grow without `lua_checkstack`.
    guaranteed_height: c_int,
    vm: PhantomData<&'a mut Vm>,
}

/// The mutable parts of an interpreter's Rust state, borrowed together.
pub struct Parts<'a> {
    /// `None` while a library loads.
    pub host: Option<&'a mut dyn Host>,
    pub run_state: &'a mut RunState,
    pub buffers: &'a mut Buffers,
}

// SAFETY: Lua keeps nothing per thread, and the host is used only while `enter` runs.
unsafe impl Send for Vm {}

impl Vm {
    pub fn new() -> Vm {
        let shared = NonNull::from(Box::leak(Box::<Shared>::default()));
        // SAFETY: `shared` lives until `drop` has closed the state. The allocator refuses nothing
        // yet, so the state is not null.
        let state = unsafe { lua_newstate(allocate, shared.as_ptr().cast()) };
        for open in [luaopen_base, luaopen_string, luaopen_table, luaopen_math] {
            // SAFETY: the stack is empty, so it has room.
            unsafe { lua_pushcfunction(state, open) };
            // SAFETY: the opener is on top. It could fail only for lack of memory.
            unsafe { lua_call(state, 0, 0) };
        }
        Vm { state, shared }
    }

    /// Runs `work` with an empty stack, a new [`RunState`] and no memory limit.
    pub fn enter<R>(&mut self, host: Option<&mut dyn Host>, work: impl FnOnce(&mut Lua) -> R) -> R {
        // SAFETY: no `Lua` of this interpreter exists, since it would borrow `self`.
        let shared = unsafe { self.shared.as_mut() };
        // SAFETY: this only erases the host's lifetime. The pointer is used only during `work`, and
        // the next `enter` replaces it.
        shared.host =
            unsafe { transmute::<Option<&mut dyn Host>, Option<NonNull<dyn Host>>>(host) };
        shared.run_state = RunState::default();
        shared.memory.set_limit(None);
        // SAFETY: `new` made the state, with the `Shared` that the hook expects.
        unsafe {
            lua_sethook(self.state, Some(calls::hook), LUA_MASKCOUNT, INSTRUCTIONS_PER_CHECK)
        };
        // SAFETY: no string on the stack is still lent, since no `Lua` exists.
        unsafe { lua_settop(self.state, 0) };
        // SAFETY: the state is this interpreter's, and its stack is empty.
        let mut lua = unsafe { Lua::from_state(self.state) };
        work(&mut lua)
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: `new` made the state, and nothing uses it after this.
        unsafe { lua_close(self.state) };
        // SAFETY: `new` leaked this box, and the state that pointed to it is closed.
        drop(unsafe { Box::from_raw(self.shared.as_ptr()) });
    }
}

impl Lua<'_> {
    /// # Safety
    /// `state` belongs to a [`Vm`] during its `enter`, and the current call has just begun, so that
    /// Lua guarantees room for `LUA_MINSTACK` more values.
    unsafe fn from_state(state: *mut lua_State) -> Self {
        let mut shared = ptr::null_mut();
        // SAFETY: the caller vouches for the state, and `shared` can be written.
        unsafe { lua_getallocf(state, &mut shared) };
        // SAFETY: `Vm::new` gave the allocator the address of a box.
        let shared = unsafe { NonNull::new_unchecked(shared.cast()) };
        // SAFETY: the caller vouches for the state, and this only reads it.
        let top = unsafe { lua_gettop(state) };
        Lua { state, shared, guaranteed_height: top + LUA_MINSTACK, vm: PhantomData }
    }

    pub fn parts(&mut self) -> Parts<'_> {
        let shared = self.shared.as_ptr();
        // SAFETY: any other `Lua` of this interpreter is inside `call`, which borrows it mutably, so
        // nothing else refers to these fields. `memory`, which the allocator uses, is left out.
        let (host, run_state, buffers) =
            unsafe { ((*shared).host, &mut (*shared).run_state, &mut (*shared).buffers) };
        // SAFETY: `enter` borrows the host for longer than this `Lua` lives, and only this method
        // lends it out.
        let host = host.map(|mut host| unsafe { host.as_mut() } as &mut dyn Host);
        Parts { host, run_state, buffers }
    }

    pub fn run_state(&mut self) -> &mut RunState {
        self.parts().run_state
    }

    pub fn buffers(&mut self) -> &mut Buffers {
        self.parts().buffers
    }

    pub fn memory(&self) -> &Memory {
        // SAFETY: while a `Lua` exists, this field is never borrowed mutably.
        unsafe { &(*self.shared.as_ptr()).memory }
    }

    /// Returns the interpreter's memory as Lua counts it, in whole kilobytes.
    pub fn memory_bytes(&self) -> usize {
        // SAFETY: this option only reads a counter.
        let kilobytes = unsafe { lua_gc(self.state, LUA_GCCOUNT, 0) };
        kilobytes as usize * 1024
    }

    /// Restores the collector's default settings, and frees all garbage.
    pub fn collect_garbage(&mut self) {
        for option in [LUA_GCSETPAUSE, LUA_GCSETSTEPMUL] {
            // SAFETY: these options only store a number.
            unsafe { lua_gc(self.state, option, DEFAULT_GC_PERCENT) };
        }
        // SAFETY: no value has a finaliser, so the collection runs no code that could fail.
        unsafe { lua_gc(self.state, LUA_GCCOLLECT, 0) };
    }
}
