//! What a script may tell `cjson`.

use std::ops::RangeInclusive;

use crate::scripting::vm::{Lua, Raise, Result, Value};

pub struct Setting {
    /// In the table that the running function is bound to.
    place: i32,
    default: i64,
    values: Values,
}

enum Values {
    Integers(RangeInclusive<i64>),
    /// The first two may also be given as booleans, and are shown so.
    Words(&'static [&'static str]),
}

const SWITCH: Values = Values::Words(&["off", "on"]);
const MOST: i64 = i32::MAX as i64;

pub const SPARSE_CONVERT: Setting = Setting { place: 1, default: 0, values: SWITCH };
pub const SPARSE_RATIO: Setting = Setting::integer(2, 2, 0..=MOST);
pub const SPARSE_SAFE: Setting = Setting::integer(3, 10, 0..=MOST);
pub const ENCODE_DEPTH: Setting = Setting::integer(4, 1000, 1..=MOST);
pub const DECODE_DEPTH: Setting = Setting::integer(5, 1000, 1..=MOST);
pub const PRECISION: Setting = Setting::integer(6, 14, 1..=14);
/// Bears on no result.
pub const KEEP_BUFFER: Setting = Setting { place: 7, default: 1, values: SWITCH };
pub const ENCODE_INVALID: Setting =
    Setting { place: 8, default: 0, values: Values::Words(&["off", "on", "null"]) };
pub const DECODE_INVALID: Setting = Setting { place: 9, default: 1, values: SWITCH };

impl Setting {
    const fn integer(place: i32, default: i64, range: RangeInclusive<i64>) -> Setting {
        Setting { place, default, values: Values::Integers(range) }
    }

    pub fn get(&self, lua: &mut Lua) -> usize {
        lua.push_bound();
        let value = match lua.push_item(-1, self.place) {
            Value::Number(value) => value as usize,
            _ => self.default as usize,
        };
        lua.pop(2);
        value
    }

    fn parse(&self, lua: &Lua, argument: i32) -> Result<i64> {
        match (&self.values, lua.get(argument)) {
            (Values::Integers(range), _) => {
                let (value, low, high) =
                    (lua.integer_argument(argument)?, range.start(), range.end());
                let refusal =
                    || Raise::Argument(1, format!("expected integer between {low} and {high}"));
                range.contains(&value).then_some(value).ok_or_else(refusal)
            }
            (Values::Words(_), Value::Boolean(flag)) => Ok(flag.into()),
            (Values::Words(words), _) => {
                let word = String::from_utf8_lossy(lua.text_argument(argument)?);
                let value = words.iter().position(|known| *known == word).map(|value| value as i64);
                value.ok_or_else(|| Raise::Argument(argument, format!("invalid option '{word}'")))
            }
        }
    }
}

/// Changes those for which there is an argument, and returns them all.
pub fn configure(lua: &mut Lua, settings: &[Setting]) -> Result {
    let count = settings.len() as i32;
    if lua.top() > count {
        return Err(Raise::argument(count + 1, "found too many arguments"));
    }
    for (setting, argument) in settings.iter().zip(1..) {
        if !lua.get(argument).is_nothing() {
            let value = setting.parse(lua, argument)?;
            lua.push_bound();
            lua.push(Value::Number(value as f64));
            lua.set_item(-2, setting.place);
            lua.pop(1);
            lua.run().changed_settings = true;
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
