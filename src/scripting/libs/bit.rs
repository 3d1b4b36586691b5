//! `bit`: operations on 32 bits, with signed results.

use crate::scripting::vm::{Lua, Result, RustFunction, Value};

pub const FUNCTIONS: &[(&str, RustFunction)] = &[
    ("tobit", |lua| return_bits(lua, bits(lua, 1)?)),
    ("bnot", |lua| return_bits(lua, !bits(lua, 1)?)),
    ("bswap", |lua| return_bits(lua, bits(lua, 1)?.swap_bytes())),
    ("band", |lua| fold(lua, |all, one| all & one)),
    ("bor", |lua| fold(lua, |all, one| all | one)),
    ("bxor", |lua| fold(lua, |all, one| all ^ one)),
    ("lshift", |lua| shift(lua, u32::wrapping_shl)),
    ("rshift", |lua| shift(lua, u32::wrapping_shr)),
    ("arshift", |lua| shift(lua, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
    ("rol", |lua| shift(lua, u32::rotate_left)),
    ("ror", |lua| shift(lua, u32::rotate_right)),
    ("tohex", tohex),
];

/// Returns the low 32 bits of an argument. Adding 2^52 + 2^51 leaves the rounded number in the low
/// bits of the float.
fn bits(lua: &Lua, argument: i32) -> Result<u32> {
    Ok((lua.number_argument(argument)? + (3u64 << 51) as f64).to_bits() as u32)
}

fn return_bits(lua: &Lua, bits: u32) -> Result {
    lua.return_value(Value::Number((bits as i32).into()))
}

/// Returns the result of combining all arguments.
fn fold(lua: &Lua, combine: fn(u32, u32) -> u32) -> Result {
    let mut result = bits(lua, 1)?;
    for argument in 2..=lua.top() {
        result = combine(result, bits(lua, argument)?);
    }
    return_bits(lua, result)
}

fn shift(lua: &Lua, shift: fn(u32, u32) -> u32) -> Result {
    return_bits(lua, shift(bits(lua, 1)?, bits(lua, 2)?))
}

/// `bit.tohex`. A negative width asks for capital letters.
fn tohex(lua: &mut Lua) -> Result {
    let number = bits(lua, 1)?;
    let width = if lua.top() < 2 { 8 } else { bits(lua, 2)? as i32 };
    let digits = if width < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
    let len = width.unsigned_abs().min(8) as usize;
    lua.return_value(Value::String(&digits.as_bytes()[8 - len..]))
}
