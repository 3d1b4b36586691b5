//! A safe face on Lua's C interface, which works on a stack of values.
//!
//! Indexes count from 1 at the bottom, or from -1 at the top. What keeps this sound:
//!
//! - Every index, type and push is checked first, and misuse panics.
//! - A string is lent only through `&self`, and only `&mut self` can take it off the stack.
//! - Lua raises errors by `longjmp`, which must not skip a Rust destructor. So Lua code runs only in
//!   protected calls, all table access is raw, memory is refused only to Lua's own code, and
//!   a Rust function returns its error for `raise` to throw once its frames are gone. The sandbox
//!   offers no userdata, so the collector runs no code. Nothing unwinds, so `panic = "abort"` is fine.

#![allow(unsafe_code)]

/// Calls Lua's C interface on the state of a [`Lua`].
macro_rules! ffi {
    ($lua:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: the state is live, and the method has made the checks that the module lists.
        unsafe { $function($lua.state $(, $argument)*) }
    };
}

mod calls;
mod memory;
mod stack;

use std::ffi::c_int;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use mlua_sys::*;

pub use self::calls::{Guard, Native, Raise, Result};
use self::memory::{Memory, allocate};
pub use self::stack::Value;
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
    memory: Memory,
}

/// The stack of one call.
pub struct Lua<'a> {
    state: *mut lua_State,
    shared: NonNull<Shared>,
    /// How high it may grow without asking.
    room: c_int,
    vm: PhantomData<&'a mut Vm>,
}

// SAFETY: Lua keeps nothing per thread, and the host is set only while `enter` runs.
unsafe impl Send for Vm {}

impl Vm {
    pub fn new() -> Vm {
        let shared = NonNull::from(Box::leak(Box::<Shared>::default()));
        // SAFETY: the allocator refuses nothing yet, and each opener is called as Lua requires.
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
            shared.memory.limit(None);
            lua_sethook(self.state, Some(calls::hook), LUA_MASKCOUNT, INSTRUCTIONS_PER_CHECK);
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
        let shared = self.shared.as_ptr();
        // SAFETY: any other `Lua` of this interpreter is inside `call`, which borrows it whole.
        let (host, run, buffers) =
            unsafe { ((*shared).host, &mut (*shared).run, &mut (*shared).buffers) };
        // SAFETY: as above, and `enter` borrows the host for longer.
        (host.map(|mut host| unsafe { host.as_mut() } as &mut dyn Host), run, buffers)
    }

    pub fn run(&mut self) -> &mut Run {
        self.parts().1
    }

    pub fn buffers(&mut self) -> &mut Buffers {
        self.parts().2
    }

    pub fn memory(&self) -> &Memory {
        // SAFETY: `parts` leaves this field out.
        unsafe { &(*self.shared.as_ptr()).memory }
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
}
