//! `cjson.encode`.

use super::ARRAY_MARK;
use super::settings::*;
use crate::scripting::libs::MAX_DEPTH;
use crate::scripting::vm::{Lua, LuaError, Result, Value};

pub fn encode(lua: &mut Lua) -> Result {
    let mut encoder = Encoder {
        json: Vec::with_capacity(128),
        max_depth: ENCODE_DEPTH.get(lua).min(MAX_DEPTH),
        precision: PRECISION.get(lua),
    };
    encoder.value(lua, 1)?;
    lua.check_memory(0)?;
    lua.return_value(Value::String(&encoder.json))
}

struct Encoder {
    json: Vec<u8>,
    max_depth: usize,
    precision: usize,
}

impl Encoder {
    /// Writes the top value.
    fn value(&mut self, lua: &mut Lua, depth: usize) -> Result<()> {
        // Tables that share their parts can stand for a text of any length.
        lua.check_memory(self.json.len())?;
        lua.count_value()?;
        match lua.get(-1) {
            Value::Nil | Value::Null => self.json.extend(b"null"),
            Value::Boolean(true) => self.json.extend(b"true"),
            Value::Boolean(false) => self.json.extend(b"false"),
            Value::Number(number) => self.number(lua, number)?,
            Value::String(bytes) => self.string(lua, bytes),
            Value::Table if depth > self.max_depth || !lua.has_room(8) => {
                return Err(LuaError::Message(format!(
                    "Cannot serialise, excessive nesting ({depth})"
                )));
            }
            Value::Table => match array_len(lua)? {
                Some(len) => self.array(lua, len, depth + 1)?,
                None => self.object(lua, depth + 1)?,
            },
            other => return Err(cannot_serialise(other, "type not supported")),
        }
        Ok(())
    }

    fn array(&mut self, lua: &mut Lua, len: i32, depth: usize) -> Result<()> {
        self.json.push(b'[');
        for number in 1..=len {
            if number > 1 {
                self.json.push(b',');
            }
            lua.push_item(-1, number);
            self.value(lua, depth)?;
            lua.pop(1);
        }
        self.json.push(b']');
        Ok(())
    }

    fn object(&mut self, lua: &mut Lua, depth: usize) -> Result<()> {
        self.json.push(b'{');
        lua.for_each_pair(-1, |lua| {
            match lua.get(-2) {
                Value::String(key) => self.string(lua, key),
                Value::Number(key) => {
                    self.json.push(b'"');
                    self.number(lua, key)?;
                    self.json.push(b'"');
                }
                other => {
                    return Err(cannot_serialise(other, "table key must be a number or string"));
                }
            }
            self.json.push(b':');
            self.value(lua, depth)?;
            self.json.push(b',');
            Ok(())
        })?;
        self.json.pop_if(|last| *last == b',');
        self.json.push(b'}');
        Ok(())
    }

    fn number(&mut self, lua: &mut Lua, number: f64) -> Result<()> {
        if number.is_finite() {
            self.json.extend(general_format(number, self.precision).as_bytes());
            return Ok(());
        }
        let text = match ENCODE_INVALID.get(lua) {
            0 => return Err(cannot_serialise(Value::Number(number), "must not be NaN or Inf")),
            1 => number.to_string().to_lowercase(),
            _ => "null".to_owned(),
        };
        self.json.extend(text.as_bytes());
        Ok(())
    }

    /// Writes a string. Escapes can make it six times as long, so this stops early if the script
    /// runs out of memory, and the next check reports that.
    fn string(&mut self, lua: &Lua, bytes: &[u8]) {
        self.json.reserve(bytes.len() + 2);
        self.json.push(b'"');
        for &byte in bytes {
            match byte {
                b'"' | b'\\' | b'/' => self.json.extend([b'\\', byte]),
                0x08 => self.json.extend(b"\\b"),
                b'\t' => self.json.extend(b"\\t"),
                b'\n' => self.json.extend(b"\\n"),
                0x0c => self.json.extend(b"\\f"),
                b'\r' => self.json.extend(b"\\r"),
                ..b' ' | 0x7f if !lua.memory().check_room(self.json.len()) => return,
                ..b' ' | 0x7f => self.json.extend(format!("\\u{byte:04x}").as_bytes()),
                _ => self.json.push(byte),
            }
        }
        self.json.push(b'"');
    }
}

/// Returns the length of the table on top if it is to be an array, and `None` if an object.
///
/// An empty table is an object, unless it is marked as an array. As in Redis, so is one with keys
/// beyond 32 bits, such as times in milliseconds.
fn array_len(lua: &mut Lua) -> Result<Option<i32>> {
    if is_marked_as_array(lua) {
        let mut len = 0;
        while lua.push_item(-1, len + 1) != Value::Nil {
            lua.pop(1);
            len += 1;
        }
        lua.pop(1);
        return Ok(Some(len));
    }
    let keys = lua.table_keys();
    let Some(highest @ 1..=0x7fff_ffff) = keys.highest_index else { return Ok(None) };
    let is_sparse = highest > keys.count && {
        let ratio = SPARSE_RATIO.get(lua);
        ratio > 0 && highest > keys.count * ratio && highest > SPARSE_SAFE.get(lua)
    };
    if !is_sparse {
        return Ok(Some(highest as i32));
    }
    if SPARSE_CONVERT.get(lua) == 0 {
        return Err(cannot_serialise(Value::Table, "excessively sparse array"));
    }
    Ok(None)
}

fn is_marked_as_array(lua: &mut Lua) -> bool {
    if !lua.push_metatable(-1) {
        return false;
    }
    let is_marked = !matches!(lua.push_field(-1, ARRAY_MARK), Value::Nil | Value::Boolean(false));
    lua.pop(2);
    is_marked
}

fn cannot_serialise(value: Value<'_>, reason: &str) -> LuaError {
    LuaError::Message(format!("Cannot serialise {}: {reason}", value.type_name()))
}

/// Formats a number as C's `%.*g` does.
fn general_format(number: f64, precision: usize) -> String {
    if number.fract() == 0.0 && number.abs() < 10f64.powi(precision as i32) {
        return number.to_string();
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let (digits, exponent) = scientific.split_once('e').expect("an exponent");
    let exponent: i32 = exponent.parse().expect("an exponent");
    let parsed = |text: &str| text.parse::<f64>().expect("a number");
    // At most 14 digits survive parsing exactly, and formatting them again drops trailing zeros.
    if (-4..precision as i32).contains(&exponent) {
        parsed(&scientific).to_string()
    } else {
        format!("{}e{exponent:+03}", parsed(digits))
    }
}
