//! What functions written in Rust share: reading arguments, with Lua's errors, and joining a table.

use super::vm::{Lua, Native, Raise, Result, Value};

/// What the interpreter keeps in its registry. Scripts and functions follow these.
pub mod kept {
    /// The read-only table that scripts know as `_G`.
    pub const GLOBALS: i32 = 1;
    /// The table behind it.
    pub const REAL_GLOBALS: i32 = 2;
    /// From each read-only table to the one behind it.
    pub const REAL_TABLES: i32 = 3;
    pub const ERROR_HANDLER: i32 = 4;
    pub const JSON_SETTINGS: i32 = 5;
    pub const LAST: i32 = JSON_SETTINGS;
}

impl Raise {
    pub fn text(text: impl Into<String>) -> Raise {
        Raise::Text(text.into())
    }

    pub fn argument(number: i32, text: impl Into<String>) -> Raise {
        Raise::Argument(number, text.into())
    }
}

impl Value<'_> {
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

    pub fn is_nothing(self) -> bool {
        matches!(self, Value::Absent | Value::Nil)
    }

    pub fn is_true(self) -> bool {
        !self.is_nothing() && self != Value::Boolean(false)
    }
}

impl Lua<'_> {
    pub fn text_argument(&self, number: i32) -> Result<&[u8]> {
        self.text(number).ok_or_else(|| self.expected("string", number))
    }

    pub fn number_argument(&self, number: i32) -> Result<f64> {
        self.number(number).ok_or_else(|| self.expected("number", number))
    }

    pub fn integer_argument(&self, number: i32) -> Result<i64> {
        self.number_argument(number).map(truncate)
    }

    pub fn optional_integer(&self, number: i32) -> Result<Option<i64>> {
        (!self.get(number).is_nothing()).then(|| self.integer_argument(number)).transpose()
    }

    pub fn expected(&self, kind: &str, number: i32) -> Raise {
        Raise::argument(number, format!("{kind} expected, got {}", self.get(number).type_name()))
    }

    /// Ends a function with one result.
    pub fn give(&self, value: Value<'_>) -> Result {
        self.push(value);
        Ok(1)
    }

    pub fn push_native(&mut self, native: Native) {
        self.push(Value::Nil);
        self.bind(native);
    }

    /// Adds to the table on top.
    pub fn add_functions(&mut self, functions: &[(&str, Native)]) {
        for &(name, native) in functions {
            self.push_native(native);
            self.set_field(-2, name);
        }
    }

    /// Adds to the table on top.
    pub fn add_constants(&mut self, constants: &[(&str, Value<'_>)]) {
        for &(name, value) in constants {
            self.push(value);
            self.set_field(-2, name);
        }
    }

    /// Visits pairs as `for_each_pair` does, with no way to fail.
    pub fn visit_pairs(&mut self, table: i32, mut visit: impl FnMut(&mut Self)) {
        let Ok(()) = self.for_each_pair(table, |lua| {
            visit(lua);
            Ok::<(), std::convert::Infallible>(())
        });
    }

    /// How many pairs the table on top has, and its highest key if all are counting numbers.
    pub fn shape(&mut self) -> (usize, Option<usize>) {
        let (mut count, mut highest) = (0, Some(0));
        self.visit_pairs(-1, |lua| {
            count += 1;
            highest = match lua.get(-2) {
                Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => {
                    highest.map(|highest: usize| highest.max(key as usize))
                }
                _ => None,
            };
        });
        (count, highest)
    }
}

/// As C does on x86-64, which gives the least integer for all that is out of range.
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
