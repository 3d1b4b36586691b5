//! The settings of `cjson`, which a script may change.

use std::ops::RangeInclusive;

use crate::scripting::vm::{Lua, LuaError, Result, Value};

/// One setting. Its value is a number, which for a choice of words is the word's index.
pub struct Setting {
    /// The setting's index in the running function's upvalue.
    index: i32,
    default: i64,
    values: Values,
}

enum Values {
    Integers(RangeInclusive<i64>),
    /// One of these words. The first two may also be given as booleans, and are returned as
    /// booleans.
    Words(&'static [&'static str]),
}

const ON_OFF: Values = Values::Words(&["off", "on"]);
const MAX: i64 = i32::MAX as i64;

pub const SPARSE_CONVERT: Setting = Setting { index: 1, default: 0, values: ON_OFF };
pub const SPARSE_RATIO: Setting = Setting::integer(2, 2, 0..=MAX);
pub const SPARSE_SAFE: Setting = Setting::integer(3, 10, 0..=MAX);
pub const ENCODE_DEPTH: Setting = Setting::integer(4, 1000, 1..=MAX);
pub const DECODE_DEPTH: Setting = Setting::integer(5, 1000, 1..=MAX);
pub const PRECISION: Setting = Setting::integer(6, 14, 1..=14);
/// This setting is stored and returned, but has no effect.
pub const KEEP_BUFFER: Setting = Setting { index: 7, default: 1, values: ON_OFF };
pub const ENCODE_INVALID: Setting =
    Setting { index: 8, default: 0, values: Values::Words(&["off", "on", "null"]) };
pub const DECODE_INVALID: Setting = Setting { index: 9, default: 1, values: ON_OFF };
pub const DECODE_MARKS_ARRAYS: Setting = Setting { index: 10, default: 0, values: ON_OFF };

impl Setting {
    const fn integer(index: i32, default: i64, range: RangeInclusive<i64>) -> Setting {
        Setting { index, default, values: Values::Integers(range) }
    }

    /// Returns the setting's value for the running function.
    pub fn get(&self, lua: &mut Lua) -> usize {
        lua.push_upvalue();
        let value = match lua.push_item(-1, self.index) {
            Value::Number(value) => value as usize,
            _ => self.default as usize,
        };
        lua.pop(2);
        value
    }

    fn parse(&self, lua: &Lua, argument: i32) -> Result<i64> {
        match (&self.values, lua.get(argument)) {
            (Values::Integers(range), _) => {
                let value = lua.integer_argument(argument)?;
                if !range.contains(&value) {
                    let message =
                        format!("expected integer between {} and {}", range.start(), range.end());
                    return Err(LuaError::Argument(1, message));
                }
                Ok(value)
            }
            (Values::Words(_), Value::Boolean(flag)) => Ok(flag.into()),
            (Values::Words(words), _) => {
                let word = String::from_utf8_lossy(lua.string_argument(argument)?);
                let value = words.iter().position(|known| *known == word).map(|value| value as i64);
                value
                    .ok_or_else(|| LuaError::Argument(argument, format!("invalid option '{word}'")))
            }
        }
    }
}

/// Changes each of `settings` for which there is an argument, and returns the values of all.
pub fn configure(lua: &mut Lua, settings: &[Setting]) -> Result {
    let count = settings.len() as i32;
    if lua.top() > count {
        return Err(LuaError::argument(count + 1, "found too many arguments"));
    }
    for (setting, argument) in settings.iter().zip(1..) {
        if !lua.get(argument).is_absent_or_nil() {
            let value = setting.parse(lua, argument)?;
            lua.push_upvalue();
            lua.push(Value::Number(value as f64));
            lua.set_item(-2, setting.index);
            lua.pop(1);
            lua.run_state().changed_settings = true;
        }
    }
    for setting in settings {
        let shown = match (&setting.values, setting.get(lua)) {
            (Values::Integers(_), value) => Value::Number(value as f64),
            (Values::Words(_), value @ ..2) => Value::Boolean(value == 1),
            (Values::Words(words), value) => Value::String(words[value].as_bytes()),
        };
        lua.push(shown);
    }
    Ok(count)
}
