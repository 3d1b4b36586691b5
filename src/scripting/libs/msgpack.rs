//! `cmsgpack`: MessagePack, without its binary and extension types, as in Redis.

use super::MAX_DEPTH;
use crate::scripting::vm::{Lua, LuaError, Result, RustFunction, Value};

pub const FUNCTIONS: &[(&str, RustFunction)] = &[
    ("pack", pack),
    ("unpack", |lua| unpack(lua, None, 0)),
    ("unpack_one", |lua| unpack(lua, Some(1), lua.optional_integer(2)?.unwrap_or(0))),
    ("unpack_limit", |lua| {
        unpack(lua, Some(lua.integer_argument(2)?), lua.optional_integer(3)?.unwrap_or(0))
    }),
];

/// A table that is nested deeper than this is packed as nil, which also ends any cycle.
const MAX_PACKED_DEPTH: usize = 16;

fn pack(lua: &mut Lua) -> Result {
    if lua.top() == 0 {
        return Err(LuaError::argument(0, "MessagePack pack needs input."));
    }
    if !lua.has_room(5 * MAX_PACKED_DEPTH as i32) {
        return Err(LuaError::argument(0, "Too many arguments for MessagePack pack."));
    }
    let mut packed = Vec::new();
    for number in 1..=lua.top() {
        lua.push_copy(number);
        pack_top(lua, 0, &mut packed)?;
    }
    lua.return_value(Value::String(&packed))
}

/// Packs the top value, and pops it.
fn pack_top(lua: &mut Lua, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    // A table that holds itself several times is packed billions of times.
    lua.check_memory(out.len())?;
    lua.count_value()?;
    match lua.get(-1) {
        Value::Boolean(flag) => out.push(if flag { 0xc3 } else { 0xc2 }),
        Value::Number(number) => pack_number(number, out),
        Value::String(bytes) => {
            match bytes.len() {
                len @ ..32 => out.push(0xa0 | len as u8),
                len @ ..256 => pack_header(0xd9, 1, len as u64, out),
                len => pack_long_length(0xda, len, out),
            }
            out.extend_from_slice(bytes);
        }
        Value::Table if depth < MAX_PACKED_DEPTH => pack_table(lua, depth + 1, out)?,
        _ => out.push(0xc0),
    }
    lua.pop(1);
    Ok(())
}

fn pack_table(lua: &mut Lua, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    let keys = lua.table_keys();
    let len = keys.count;
    let is_array = keys.highest_index == Some(len);
    let (short_marker, long_marker) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    if len < 16 {
        out.push(short_marker | len as u8)
    } else {
        pack_long_length(long_marker, len, out)
    }
    if is_array {
        for number in 1..=len {
            lua.push_item(-1, number as i32);
            pack_top(lua, depth, out)?;
        }
        Ok(())
    } else {
        lua.for_each_pair(-1, |lua| {
            lua.insert(-2);
            pack_top(lua, depth, out)?;
            pack_top(lua, depth, out)
        })
    }
}

/// Packs a number as the smallest integer or float that holds it exactly.
fn pack_number(number: f64, out: &mut Vec<u8>) {
    let integer = crate::scripting::arguments::truncate(number);
    if integer as f64 != number {
        return match number as f32 {
            short if f64::from(short) == number => {
                pack_header(0xca, 4, short.to_bits().into(), out)
            }
            _ => pack_header(0xcb, 8, number.to_bits(), out),
        };
    }
    let (marker, width) = match integer {
        -32..128 => return out.push(integer as u8),
        128..0x100 => (0xcc, 1),
        0x100..0x1_0000 => (0xcd, 2),
        0x1_0000..0x1_0000_0000 => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..-32 => (0xd0, 1),
        -0x8000..-0x80 => (0xd1, 2),
        -0x8000_0000..-0x8000 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    pack_header(marker, width, integer as u64, out);
}

/// Packs a length of two bytes after `marker`, or one of four bytes after `marker + 1`.
fn pack_long_length(marker: u8, len: usize, out: &mut Vec<u8>) {
    let (marker, width) = if len < 0x1_0000 { (marker, 2) } else { (marker + 1, 4) };
    pack_header(marker, width, len as u64, out);
}

/// Writes `marker`, and then the low `width` bytes of `number`, big-endian.
fn pack_header(marker: u8, width: usize, number: u64, out: &mut Vec<u8>) {
    out.push(marker);
    out.extend_from_slice(&number.to_be_bytes()[8 - width..]);
}

/// Unpacks at most `limit` values from `offset` on. With a `limit`, the first result is the offset
/// to go on from, or -1 at the end.
fn unpack(lua: &mut Lua, limit: Option<i64>, offset: i64) -> Result {
    let len = lua.string_argument(1)?.len();
    // As in Redis, a limit of 0 at offset 0 means no limit.
    let limit = if limit == Some(0) && offset == 0 { None } else { limit };
    if offset < 0 || limit.is_some_and(|limit| limit < 0) {
        return Err(LuaError::Message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    }
    let mut offset = offset as usize;
    if offset > len {
        return Err(LuaError::Message(format!(
            "Start offset {offset} greater than input length {len}."
        )));
    }
    // The input stays on the stack, below the results.
    lua.truncate(1);
    while offset < len && limit.is_none_or(|limit| i64::from(lua.top()) <= limit) {
        unpack_value(lua, &mut offset, 0)?;
    }
    if limit.is_none() {
        return Ok(lua.top() - 1);
    }
    lua.push(Value::Number(if offset == len { -1.0 } else { offset as f64 }));
    lua.replace(1);
    Ok(lua.top())
}

/// Pushes the value at `offset` in the input, and advances `offset` past it.
fn unpack_value(lua: &mut Lua, offset: &mut usize, depth: usize) -> Result<()> {
    if depth > MAX_DEPTH || !lua.has_room(3) {
        return Err(LuaError::message(
            "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
        ));
    }
    lua.check_memory(0)?;
    lua.count_value()?;
    let marker = take(lua, offset, 1)?[0];
    // The size of the number or length that follows the marker.
    let width = match marker {
        0xcc..=0xd3 => 1 << (marker & 3),
        0xd9 => 1,
        0xda | 0xdc | 0xde => 2,
        0xca | 0xdb | 0xdd | 0xdf => 4,
        0xcb => 8,
        _ => 0,
    };
    let number =
        take(lua, offset, width)?.iter().fold(0, |high, &byte| high << 8 | u64::from(byte));
    // A short string, array or map has its length in the marker's low bits.
    let len = |mask: u8| if width == 0 { usize::from(marker & mask) } else { number as usize };
    let value = match marker {
        ..0x80 | 0xe0.. => Value::Number((marker as i8).into()),
        0xc0 => Value::Nil,
        0xc2 | 0xc3 => Value::Boolean(marker == 0xc3),
        0xca => Value::Number(f32::from_bits(number as u32).into()),
        0xcb => Value::Number(f64::from_bits(number)),
        0xcc..=0xcf => Value::Number(number as f64),
        0xd0..=0xd3 => {
            let unused = 64 - 8 * width;
            Value::Number(((number << unused) as i64 >> unused) as f64)
        }
        0xa0..0xc0 | 0xd9..=0xdb => Value::String(take(lua, offset, len(31))?),
        0x90..0xa0 | 0xdc | 0xdd => {
            lua.push(Value::Table);
            for number in 1..=len(15) {
                unpack_value(lua, offset, depth + 1)?;
                lua.set_item(-2, number as i32);
            }
            return Ok(());
        }
        0x80..0x90 | 0xde | 0xdf => {
            lua.push(Value::Table);
            for _ in 0..len(15) {
                unpack_value(lua, offset, depth + 1)?;
                unpack_value(lua, offset, depth + 1)?;
                if !lua.set_pair(-3) {
                    return Err(LuaError::message("table index is nil or NaN"));
                }
            }
            return Ok(());
        }
        _ => return Err(LuaError::message("Bad data format in input.")),
    };
    lua.push(value);
    Ok(())
}

/// Returns `len` bytes of the input, which is the first argument, and advances `offset` past them.
fn take<'a>(lua: &'a Lua, offset: &mut usize, len: usize) -> Result<&'a [u8]> {
    let bytes = lua.string_argument(1)?.get(*offset..*offset + len);
    *offset += len;
    bytes.ok_or_else(|| LuaError::message("Missing bytes in input."))
}
