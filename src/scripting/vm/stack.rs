//! Values and tables on the stack. All access is raw, so nothing here runs Lua code.

use std::ffi::c_int;
use std::ptr;

use mlua_sys::*;

use super::Lua;

/// The most items for which a new table reserves room.
const MAX_RESERVED_ITEMS: usize = 1 << 24;

/// A value on the stack. For a table, a function or a coroutine it gives only the type.
#[derive(Clone, Copy, PartialEq)]
pub enum Value<'a> {
    /// The index is beyond the top, as for an argument that was not given.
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
    /// Returns the number of values on the stack, which is also the index of the top one.
    pub fn top(&self) -> i32 {
        // SAFETY: this only reads the state.
        unsafe { lua_gettop(self.state) }
    }

    /// Makes room for `count` more values, and returns whether it could. A dozen always fit when a
    /// call begins.
    pub fn has_room(&self, count: i32) -> bool {
        if self.top() + count <= self.guaranteed_height {
            return true;
        }
        // SAFETY: growing the stack moves no string, and a stack that is too high gives 0.
        unsafe { lua_checkstack(self.state, count) != 0 }
    }

    pub fn get(&self, index: i32) -> Value<'_> {
        match self.type_at(index) {
            LUA_TNONE => Value::Absent,
            LUA_TNIL => Value::Nil,
            // SAFETY: `type_at` found a boolean at the index.
            LUA_TBOOLEAN => Value::Boolean(unsafe { lua_toboolean(self.state, index) } != 0),
            // SAFETY: `type_at` found a number at the index.
            LUA_TNUMBER => Value::Number(unsafe { lua_tonumber(self.state, index) }),
            LUA_TSTRING => Value::String(self.string_at(index)),
            LUA_TTABLE => Value::Table,
            LUA_TFUNCTION => Value::Function,
            LUA_TTHREAD => Value::Coroutine,
            _ => Value::Null,
        }
    }

    /// Returns the string at `index`. A number there is first turned into a string, in place.
    pub fn as_string(&self, index: i32) -> Option<&[u8]> {
        match self.type_at(index) {
            LUA_TSTRING | LUA_TNUMBER => Some(self.string_at(index)),
            _ => None,
        }
    }

    /// Returns the number at `index`, or the number that a string there spells.
    pub fn as_number(&self, index: i32) -> Option<f64> {
        // SAFETY: this is called only if `type_at` found a value at the index.
        if self.type_at(index) == LUA_TNONE || unsafe { lua_isnumber(self.state, index) } == 0 {
            return None;
        }
        // SAFETY: the index was checked above, and reading a string as a number does not change it.
        Some(unsafe { lua_tonumber(self.state, index) })
    }

    /// Pushes a value. `Value::Table` pushes a new, empty table.
    pub fn push(&self, value: Value<'_>) {
        self.reserve_one();
        match value {
            // SAFETY: there is room for the nil.
            Value::Absent | Value::Nil => unsafe { lua_pushnil(self.state) },
            // SAFETY: there is room for the boolean.
            Value::Boolean(flag) => unsafe { lua_pushboolean(self.state, flag.into()) },
            // SAFETY: there is room for the number.
            Value::Number(number) => unsafe { lua_pushnumber(self.state, number) },
            // SAFETY: there is room, Lua copies the bytes, and Rust is never refused memory.
            Value::String(bytes) => unsafe {
                lua_pushlstring_(self.state, bytes.as_ptr().cast(), bytes.len())
            },
            // SAFETY: there is room, and Rust is never refused memory.
            Value::Table => unsafe { lua_createtable(self.state, 0, 0) },
            // SAFETY: there is room, and Lua never dereferences a light userdata.
            Value::Null => unsafe { lua_pushlightuserdata(self.state, ptr::null_mut()) },
            Value::Function | Value::Coroutine => unreachable!("these have no literal"),
        }
    }

    /// Pushes an empty table with room for `len` items.
    pub fn push_array(&self, len: usize) {
        self.reserve_one();
        // SAFETY: there is room, and the size is far below that at which Lua raises an error.
        unsafe { lua_createtable(self.state, len.min(MAX_RESERVED_ITEMS) as c_int, 0) };
    }

    /// Pushes a table that has one field.
    pub fn push_single(&mut self, name: &str, value: Value<'_>) {
        self.push(Value::Table);
        self.push(value);
        self.set_field(-2, name);
    }

    /// Pushes the value at `index` again.
    pub fn push_copy(&self, index: i32) {
        self.reserve_one();
        let index = self.absolute_index(index);
        // SAFETY: there is room, and the index is checked.
        unsafe { lua_pushvalue(self.state, index) };
    }

    /// Drops all values above the first `len`.
    pub fn truncate(&mut self, len: i32) {
        assert!((0..=self.top()).contains(&len));
        // SAFETY: the stack only shrinks, and `&mut self` means that no string on it is lent.
        unsafe { lua_settop(self.state, len) };
    }

    pub fn pop(&mut self, count: i32) {
        self.truncate(self.top() - count);
    }

    /// Moves the top value down to `index`, and shifts the values from there up.
    pub fn insert(&mut self, index: i32) {
        let index = self.absolute_index(index);
        // SAFETY: the index is checked, so the stack also has a top value.
        unsafe { lua_insert(self.state, index) };
    }

    /// Pops the top value, and puts it in place of the one at `index`.
    pub fn replace(&mut self, index: i32) {
        let index = self.absolute_index(index);
        // SAFETY: the index is checked, and `&mut self` means that the old value is not lent.
        unsafe { lua_replace(self.state, index) };
    }

    /// Replaces the key on top with its value in `table`.
    pub fn look_up(&mut self, table: i32) {
        let table = self.table_index(table);
        // SAFETY: the index holds a table, and any top value is a valid key to read.
        unsafe { lua_rawget_(self.state, table) };
    }

    /// Pushes `table[name]`, and returns it.
    pub fn push_field(&mut self, table: i32, name: &str) -> Value<'_> {
        let table = self.table_index(table);
        self.push(Value::String(name.as_bytes()));
        // SAFETY: the index holds a table, and the key was just pushed.
        unsafe { lua_rawget_(self.state, table) };
        self.get(-1)
    }

    /// Pushes `table[number]`, and returns it.
    pub fn push_item(&self, table: i32, number: i32) -> Value<'_> {
        let table = self.table_index(table);
        self.reserve_one();
        // SAFETY: the index holds a table, and there is room for the item.
        unsafe { lua_rawgeti_(self.state, table, number) };
        self.get(-1)
    }

    /// Pops a key and the value above it, and stores them in `table`. Returns false, and stores
    /// nothing, if the key is nil or NaN, which Lua forbids.
    pub fn set_pair(&mut self, table: i32) -> bool {
        let table = self.table_index(table);
        let is_valid = match self.get(self.absolute_index(-2)) {
            Value::Nil => false,
            Value::Number(number) => !number.is_nan(),
            _ => true,
        };
        if is_valid {
            // SAFETY: the index holds a table, and the key is one for which Lua raises no error.
            unsafe { lua_rawset(self.state, table) };
        } else {
            self.pop(2);
        }
        is_valid
    }

    /// Pops a value into `table[name]`.
    pub fn set_field(&mut self, table: i32, name: &str) {
        let table = self.table_index(table);
        self.push(Value::String(name.as_bytes()));
        self.insert(-2);
        // SAFETY: the index holds a table, and a string is below the top value as its key.
        unsafe { lua_rawset(self.state, table) };
    }

    /// Pops a value into `table[number]`.
    pub fn set_item(&mut self, table: i32, number: i32) {
        let table = self.table_index(table);
        // SAFETY: the index holds a table, so the stack also has a top value.
        unsafe { lua_rawseti_(self.state, table, number) };
    }

    /// Visits each pair of `table`, with a copy of the key at -2 and the value at -1.
    ///
    /// `visit` may use or pop those two and leave other values, but must add no key to the table.
    pub fn for_each_pair<E>(
        &mut self,
        table: i32,
        mut visit: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let table = self.table_index(table);
        let top = self.top();
        assert!(self.has_room(3));
        self.push(Value::Nil);
        // SAFETY: the index holds a table, and there is room. The top value is nil or the last key,
        // unchanged, since `visit` gets a copy.
        while unsafe { lua_next(self.state, table) } != 0 {
            self.push_copy(-2);
            self.insert(-2);
            if let Err(error) = visit(self) {
                self.truncate(top);
                return Err(error);
            }
            self.truncate(top + 1);
            // This checks that `visit` has left a table there.
            self.table_index(table);
        }
        Ok(())
    }

    /// Pushes the metatable of the value at `index`, and returns whether there is one.
    pub fn push_metatable(&self, index: i32) -> bool {
        self.reserve_one();
        // SAFETY: there is room, and this is called only if `type_at` found a value at the index.
        self.type_at(index) != LUA_TNONE && unsafe { lua_getmetatable(self.state, index) } != 0
    }

    /// Pops a table, and makes it the metatable of `table`.
    pub fn set_metatable(&mut self, table: i32) {
        let table = self.table_index(table);
        self.table_index(-1);
        // SAFETY: the index and the top both hold tables.
        unsafe { lua_setmetatable(self.state, table) };
    }

    /// Pops a value into the registry, where scripts cannot reach it.
    pub fn set_registry(&mut self, key: i32) {
        self.absolute_index(-1);
        // SAFETY: the registry is a table, and the stack has a top value.
        unsafe { lua_rawseti_(self.state, LUA_REGISTRYINDEX, key) };
    }

    pub fn push_registry(&self, key: i32) {
        self.reserve_one();
        // SAFETY: the registry is a table, and there is room for the value.
        unsafe { lua_rawgeti_(self.state, LUA_REGISTRYINDEX, key) };
    }

    pub fn push_globals(&self) {
        self.reserve_one();
        // SAFETY: there is room, and this pseudo-index is always valid.
        unsafe { lua_pushvalue(self.state, LUA_GLOBALSINDEX) };
    }

    /// Pops a table, and makes it the globals of code that is compiled from now on.
    pub fn set_globals(&mut self) {
        self.table_index(-1);
        // SAFETY: the top value is a table, as Lua assumes of the globals.
        unsafe { lua_replace(self.state, LUA_GLOBALSINDEX) };
    }

    /// Pops a table, and makes it the globals of one function.
    pub fn set_environment(&mut self, function: i32) {
        let function = self.absolute_index(function);
        self.table_index(-1);
        // SAFETY: the index is checked, and the top value is a table.
        unsafe { lua_setfenv(self.state, function) };
    }

    /// Returns the type at `index`, which is `LUA_TNONE` if the stack has no such index.
    fn type_at(&self, index: i32) -> c_int {
        if index == 0 || index.unsigned_abs() > self.top() as u32 {
            return LUA_TNONE;
        }
        // SAFETY: the index is within the stack.
        unsafe { lua_type(self.state, index) }
    }

    /// Converts `index` to one that counts from the bottom. Panics if there is no such value.
    pub(super) fn absolute_index(&self, index: i32) -> i32 {
        let top = self.top();
        let index = if index < 0 { top + 1 + index } else { index };
        assert!((1..=top).contains(&index), "no such value on Lua's stack");
        index
    }

    /// Works like `absolute_index`, and also panics if the value is not a table.
    fn table_index(&self, index: i32) -> i32 {
        let index = self.absolute_index(index);
        // SAFETY: `absolute_index` has checked the index.
        assert!(unsafe { lua_type(self.state, index) } == LUA_TTABLE, "not a table");
        index
    }

    /// Makes room for one more value, or panics.
    pub(super) fn reserve_one(&self) {
        assert!(self.has_room(1), "Lua's stack is full");
    }

    /// Returns the bytes at `index`, where the caller has found a string or a number.
    fn string_at(&self, index: i32) -> &[u8] {
        let mut len = 0;
        // SAFETY: the callers have checked the index and the type, so the result is not null.
        let start = unsafe { lua_tolstring(self.state, index, &mut len) };
        // SAFETY: Lua's strings never move or change, and this one stays on the stack for as long
        // as `self` is borrowed.
        unsafe { std::slice::from_raw_parts(start.cast(), len) }
    }
}
