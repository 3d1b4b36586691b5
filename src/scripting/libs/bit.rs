//! `bit`: operations on 32 bits, with signed results.

use crate::scripting::vm::{Lua, Native, Result, Value};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |lua| give(lua, bits(lua, 1)?)),
    ("bnot", |lua| give(lua, !bits(lua, 1)?)),
    ("bswap", |lua| give(lua, bits(lua, 1)?.swap_bytes())),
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

/// Adding 2^52 + 2^51 leaves the rounded number in the low bits of the float.
fn bits(lua: &Lua, argument: i32) -> Result<u32> {
    Ok((lua.number_argument(argument)? + (3u64 << 51) as f64).to_bits() as u32)
}

fn give(lua: &Lua, bits: u32) -> Result {
    lua.give(Value::Number((bits as i32).into()))
}

fn fold(lua: &Lua, combine: fn(u32, u32) -> u32) -> Result {
    let step = |all, argument| Ok(combine(all, bits(lua, argument)?));
    give(lua, (2..=lua.top()).try_fold(bits(lua, 1)?, step)?)
}

fn shift(lua: &Lua, shift: fn(u32, u32) -> u32) -> Result {
    give(lua, shift(bits(lua, 1)?, bits(lua, 2)?))
}

/// A negative width asks for capitals.
fn tohex(lua: &mut Lua) -> Result {
    let number = bits(lua, 1)?;
    let width = if lua.top() < 2 { 8 } else { bits(lua, 2)? as i32 };
    let digits = if width < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
    lua.give(Value::String(&digits.as_bytes()[8 - width.unsigned_abs().min(8) as usize..]))
}
