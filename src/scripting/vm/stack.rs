//! Values and tables on the stack. Nothing here runs Lua code.

use std::ffi::c_int;
use std::ptr;

use mlua_sys::*;

use super::Lua;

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

impl Lua<'_> {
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

    fn kind(&self, index: i32) -> c_int {
        let is_present = index != 0 && index.unsigned_abs() <= self.top() as u32;
        if is_present { ffi!(self.lua_type(index)) } else { LUA_TNONE }
    }

    /// The index from the bottom of a value that must be there.
    pub(super) fn present(&self, index: i32) -> i32 {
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

    pub(super) fn make_room(&self) {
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
}
