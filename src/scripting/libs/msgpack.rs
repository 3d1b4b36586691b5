//! `cmsgpack`: MessagePack, without its binary and extension types, as in Redis.

use super::DEEPEST;
use crate::scripting::vm::{Lua, Native, Raise, Result, Value};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |lua| unpack(lua, None, 0)),
    ("unpack_one", |lua| unpack(lua, Some(1), lua.optional_integer(2)?.unwrap_or(0))),
    ("unpack_limit", |lua| {
        unpack(lua, Some(lua.integer_argument(2)?), lua.optional_integer(3)?.unwrap_or(0))
    }),
];

/// A table below this depth is packed as nil, which also ends any cycle.
const DEEPEST_PACKED: usize = 16;

fn pack(lua: &mut Lua) -> Result {
    if lua.top() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    if !lua.has_room(5 * DEEPEST_PACKED as i32) {
        return Err(Raise::argument(0, "Too many arguments for MessagePack pack."));
    }
    let mut packed = Vec::new();
    for number in 1..=lua.top() {
        lua.push_copy(number);
        pack_top(lua, 0, &mut packed)?;
    }
    lua.give(Value::String(&packed))
}

/// Pops the value.
fn pack_top(lua: &mut Lua, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    lua.check_memory(out.len())?;
    match lua.get(-1) {
        Value::Boolean(flag) => out.push(0xc2 + u8::from(flag)),
        Value::Number(number) => pack_number(number, out),
        Value::String(bytes) => {
            match bytes.len() {
                len @ ..32 => out.push(0xa0 | len as u8),
                len @ ..256 => put(0xd9, 1, len as u64, out),
                len => pack_long_length(0xda, len, out),
            }
            out.extend_from_slice(bytes);
        }
        Value::Table if depth < DEEPEST_PACKED => pack_table(lua, depth + 1, out)?,
        _ => out.push(0xc0),
    }
    lua.pop(1);
    Ok(())
}

fn pack_table(lua: &mut Lua, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    // A table that holds itself several times is packed billions of times.
    if depth > 2 {
        lua.check_in()?;
    }
    let (len, highest) = lua.shape();
    let is_array = highest == Some(len);
    let (short, long) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    if len < 16 {
        out.push(short | len as u8)
    } else {
        pack_long_length(long, len, out)
    }
    if is_array {
        (1..=len).try_for_each(|number| {
            lua.push_item(-1, number as i32);
            pack_top(lua, depth, out)
        })
    } else {
        lua.for_each_pair(-1, |lua| {
            lua.insert(-2);
            pack_top(lua, depth, out)?;
            pack_top(lua, depth, out)
        })
    }
}

fn pack_number(number: f64, out: &mut Vec<u8>) {
    let integer = crate::scripting::arguments::truncate(number);
    if integer as f64 != number {
        return match number as f32 {
            short if f64::from(short) == number => put(0xca, 4, short.to_bits().into(), out),
            _ => put(0xcb, 8, number.to_bits(), out),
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
    put(marker, width, integer as u64, out);
}

/// `marker` is for a length of two bytes, and the next is for one of four.
fn pack_long_length(marker: u8, len: usize, out: &mut Vec<u8>) {
    let (marker, width) = if len < 0x1_0000 { (marker, 2) } else { (marker + 1, 4) };
    put(marker, width, len as u64, out);
}

fn put(marker: u8, width: usize, number: u64, out: &mut Vec<u8>) {
    out.push(marker);
    out.extend_from_slice(&number.to_be_bytes()[8 - width..]);
}

/// With a `limit`, the first result is where to go on from, or -1 at the end.
fn unpack(lua: &mut Lua, limit: Option<i64>, offset: i64) -> Result {
    let packed = lua.text_argument(1)?.to_vec();
    let limit = limit.filter(|&limit| (limit, offset) != (0, 0));
    if offset < 0 || limit.is_some_and(|limit| limit < 0) {
        let len = packed.len();
        return Err(Raise::Text(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    }
    let mut input = packed.get(offset as usize..).ok_or_else(|| {
        Raise::Text(format!("Start offset {offset} greater than input length {}.", packed.len()))
    })?;
    lua.truncate(0);
    while !input.is_empty() && limit.is_none_or(|limit| i64::from(lua.top()) < limit) {
        unpack_value(lua, &mut input, 0)?;
    }
    if limit.is_some() {
        let next = if input.is_empty() { -1.0 } else { (packed.len() - input.len()) as f64 };
        lua.push(Value::Number(next));
        lua.insert(1);
    }
    Ok(lua.top())
}

fn unpack_value(lua: &mut Lua, input: &mut &[u8], depth: usize) -> Result<()> {
    if depth > DEEPEST || !lua.has_room(3) {
        return Err(Raise::text(
            "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
        ));
    }
    lua.check_memory(0)?;
    let marker = take(input, 1)?[0];
    // The bytes that follow the marker.
    let width = match marker {
        0xcc..=0xd3 => 1 << (marker & 3),
        0xd9 => 1,
        0xda | 0xdc | 0xde => 2,
        0xca | 0xdb | 0xdd | 0xdf => 4,
        0xcb => 8,
        _ => 0,
    };
    let number = take(input, width)?.iter().fold(0, |high, &byte| high << 8 | u64::from(byte));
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
        0xa0..0xc0 | 0xd9..=0xdb => Value::String(take(input, len(31))?),
        0x90..0xa0 | 0xdc | 0xdd => {
            lua.push(Value::Table);
            return (1..=len(15)).try_for_each(|number| {
                unpack_value(lua, input, depth + 1).map(|()| lua.set_item(-2, number as i32))
            });
        }
        0x80..0x90 | 0xde | 0xdf => {
            lua.push(Value::Table);
            return (0..len(15)).try_for_each(|_| {
                unpack_value(lua, input, depth + 1)?;
                unpack_value(lua, input, depth + 1)?;
                lua.set(-3).then_some(()).ok_or_else(|| Raise::text("table index is nil or NaN"))
            });
        }
        _ => return Err(Raise::text("Bad data format in input.")),
    };
    lua.push(value);
    Ok(())
}

fn take<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8]> {
    input.split_off(..len).ok_or_else(|| Raise::text("Missing bytes in input."))
}
