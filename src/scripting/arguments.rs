//! Helpers for the functions that are written in Rust: reading arguments, with Lua's own error
//! texts, and filling tables.

use super::vm::{Lua, LuaError, Result, RustFunction, Value};

/// What an encoder needs to know of a table's keys, to choose between an array and a map.
pub struct TableKeys {
    pub count: usize,
    /// The highest key, if all keys are positive integers. It is 0 for an empty table.
    pub highest_index: Option<usize>,
}

impl LuaError {
    pub fn message(text: impl Into<String>) -> LuaError {
        LuaError::Message(text.into())
    }

    pub fn argument(number: i32, text: impl Into<String>) -> LuaError {
        LuaError::Argument(number, text.into())
    }
}

impl Value<'_> {
    /// Returns the name of the value's type, as Lua's errors give it.
    pub fn type_name(self) -> &'static str {
        match self {
            Value::Absent => "no value",
            Value::Nil => "nil",
            Value::Boolean(_) => "boolean",
            Value::Number(_) => "number",
            Value::String(_) => "string",
            Value::Table => "table",
            Value::Function => "function",
            Value::Null => "userdata",
            Value::Coroutine => "thread",
        }
    }

    pub fn is_absent_or_nil(self) -> bool {
        matches!(self, Value::Absent | Value::Nil)
    }

    /// Returns whether Lua takes the value for true in a condition.
    pub fn is_truthy(self) -> bool {
        !self.is_absent_or_nil() && self != Value::Boolean(false)
    }
}

impl Lua<'_> {
    pub fn string_argument(&self, number: i32) -> Result<&[u8]> {
        self.as_string(number).ok_or_else(|| self.type_error("string", number))
    }

    pub fn number_argument(&self, number: i32) -> Result<f64> {
        self.as_number(number).ok_or_else(|| self.type_error("number", number))
    }

    pub fn integer_argument(&self, number: i32) -> Result<i64> {
        self.number_argument(number).map(truncate)
    }

    pub fn optional_integer(&self, number: i32) -> Result<Option<i64>> {
        if self.get(number).is_absent_or_nil() {
            return Ok(None);
        }
        self.integer_argument(number).map(Some)
    }

    /// Returns the error for an argument that is not of the type `kind`.
    pub fn type_error(&self, kind: &str, number: i32) -> LuaError {
        LuaError::argument(number, format!("{kind} expected, got {}", self.get(number).type_name()))
    }

    /// Pushes `value` as the function's only result.
    pub fn return_value(&self, value: Value<'_>) -> Result {
        self.push(value);
        Ok(1)
    }

    pub fn push_function(&mut self, function: RustFunction) {
        self.push(Value::Nil);
        self.make_closure(function);
    }

    /// Adds functions to the table on top.
    pub fn add_functions(&mut self, functions: &[(&str, RustFunction)]) {
        for &(name, function) in functions {
            self.push_function(function);
            self.set_field(-2, name);
        }
    }

    /// Adds values to the table on top.
    pub fn add_constants(&mut self, constants: &[(&str, Value<'_>)]) {
        for &(name, value) in constants {
            self.push(value);
            self.set_field(-2, name);
        }
    }

    /// Works like `for_each_pair`, for a `visit` that cannot fail.
    pub fn visit_pairs(&mut self, table: i32, mut visit: impl FnMut(&mut Self)) {
        let Ok(()) = self.for_each_pair(table, |lua| {
            visit(lua);
            Ok::<(), std::convert::Infallible>(())
        });
    }

    /// Examines the keys of the table on top.
    pub fn table_keys(&mut self) -> TableKeys {
        let mut keys = TableKeys { count: 0, highest_index: Some(0) };
        self.visit_pairs(-1, |lua| {
            keys.count += 1;
            keys.highest_index = match lua.get(-2) {
                Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => {
                    keys.highest_index.map(|highest| highest.max(key as usize))
                }
                _ => None,
            };
        });
        keys
    }
}

/// Converts a float to an integer as C does on x86-64, where all that is out of range gives
/// `i64::MIN`.
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
