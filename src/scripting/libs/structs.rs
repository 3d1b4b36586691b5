//! `struct`, which packs values into C's binary layouts and unpacks them.

use crate::scripting::vm::{Lua, LuaError, Result, RustFunction, Value};

pub const FUNCTIONS: &[(&str, RustFunction)] =
    &[("pack", pack), ("unpack", unpack), ("size", size)];

const MAX_INTEGER_BYTES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of a fixed size. With size 0, `pack` takes the whole string, and `unpack` takes the
    /// length from the value before it.
    Characters,
    ZeroTerminated,
}

/// One field of a format string.
struct Field {
    kind: Kind,
    size: usize,
    alignment: usize,
    is_big_endian: bool,
}

impl Field {
    /// Converts little-endian bytes to the field's byte order, or back.
    fn reorder(&self, bytes: &mut [u8]) {
        if self.is_big_endian {
            bytes.reverse();
        }
    }

    /// Returns `offset` rounded up to the field's alignment.
    fn start(&self, offset: usize) -> usize {
        let mask = self.alignment - 1;
        offset + ((self.alignment - (offset & mask)) & mask)
    }
}

/// Parses the format string, which is the first argument.
fn parse_format(lua: &mut Lua) -> Result<Vec<Field>> {
    lua.check_memory(lua.string_argument(1)?.len() * size_of::<Field>())?;
    let mut format = lua.string_argument(1)?;
    let mut fields = Vec::new();
    let mut max_alignment = 1;
    let mut is_big_endian = cfg!(target_endian = "big");
    while let Some(&option) = format.split_off_first() {
        let (kind, size) = match option {
            b' ' => continue,
            b'<' | b'>' => {
                is_big_endian = option == b'>';
                continue;
            }
            b'!' => {
                max_alignment = parse_count(&mut format, 8)?;
                if !max_alignment.is_power_of_two() {
                    return Err(LuaError::Message(format!(
                        "alignment {max_alignment} is not a power of 2"
                    )));
                }
                continue;
            }
            b'x' => (Kind::Padding, 1),
            b'f' => (Kind::Float, 4),
            b'd' => (Kind::Float, 8),
            b's' => (Kind::ZeroTerminated, 0),
            b'c' => (Kind::Characters, parse_count(&mut format, 1)?),
            _ => {
                let kind = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
                (kind, integer_size(option, &mut format)?)
            }
        };
        let alignment = if kind == Kind::Characters { 1 } else { size.clamp(1, max_alignment) };
        fields.push(Field { kind, size, alignment, is_big_endian });
    }
    Ok(fields)
}

fn integer_size(option: u8, format: &mut &[u8]) -> Result<usize> {
    match option {
        b'b' | b'B' => Ok(1),
        b'h' | b'H' => Ok(2),
        b'l' | b'L' | b'T' => Ok(8),
        b'i' | b'I' => match parse_count(format, 4)? {
            size @ ..=MAX_INTEGER_BYTES => Ok(size),
            size => Err(LuaError::Message(format!(
                "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
            ))),
        },
        _ => Err(LuaError::Argument(1, format!("invalid format option '{}'", char::from(option)))),
    }
}

/// Consumes the number after an option, or returns `default` if there is none.
fn parse_count(format: &mut &[u8], default: usize) -> Result<usize> {
    let len = format.iter().take_while(|byte| byte.is_ascii_digit()).count();
    if len == 0 {
        return Ok(default);
    }
    let digits = String::from_utf8_lossy(format.split_off(..len).unwrap_or_default());
    let count: i32 = digits.parse().map_err(|_| LuaError::message("integral size overflow"))?;
    Ok(count as usize)
}

fn pack(lua: &mut Lua) -> Result {
    let mut packed = Vec::new();
    let mut argument = 1;
    for field in parse_format(lua)? {
        lua.check_copies(packed.len())?;
        lua.count_value()?;
        let start = field.start(packed.len());
        packed.resize(start, 0);
        if field.kind != Kind::Padding {
            argument += 1;
        }
        match field.kind {
            Kind::Padding => packed.push(0),
            Kind::Characters | Kind::ZeroTerminated => {
                let text = lua.string_argument(argument)?;
                let text = if field.size == 0 { Some(text) } else { text.get(..field.size) };
                // Redis, too, blames the next argument.
                let too_short = || LuaError::argument(argument + 1, "string too short");
                packed.extend(text.ok_or_else(too_short)?);
                if field.kind == Kind::ZeroTerminated {
                    packed.push(0);
                }
            }
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let bits = match (field.kind, lua.number_argument(argument)?) {
                    (Kind::Float, number) if field.size == 4 => (number as f32).to_bits().into(),
                    (Kind::Float, number) => number.to_bits(),
                    (_, number @ ..0.0) => number as i64 as u64,
                    (_, number) => number as u64,
                };
                packed.extend(bits.to_le_bytes());
                packed.resize(start + field.size, 0);
                field.reorder(&mut packed[start..]);
            }
        }
    }
    lua.return_value(Value::String(&packed))
}

/// `struct.unpack`. Its last result is the position after what was read.
fn unpack(lua: &mut Lua) -> Result {
    let fields = parse_format(lua)?;
    let len = lua.string_argument(2)?.len();
    let mut offset = match lua.optional_integer(3)?.unwrap_or(1) {
        position @ 1.. => position as usize - 1,
        _ => return Err(LuaError::argument(3, "offset must be 1 or greater")),
    };
    let too_short = || LuaError::argument(2, "data string too short");
    // The format and the data stay on the stack, below the results.
    lua.truncate(2);
    for field in fields {
        lua.count_value()?;
        if !lua.has_room(2) {
            return Err(LuaError::message("stack overflow (too many results)"));
        }
        offset = field.start(offset);
        if offset > len {
            return Err(too_short());
        }
        let size = match field.kind {
            Kind::ZeroTerminated => {
                1 + memchr::memchr(0, &lua.string_argument(2)?[offset..])
                    .ok_or_else(|| LuaError::message("unfinished string in data"))?
            }
            Kind::Characters if field.size == 0 => {
                let size = if lua.top() > 2 { lua.as_number(-1) } else { None };
                let size =
                    size.ok_or_else(|| LuaError::message("format 'c0' needs a previous size"))?;
                lua.pop(1);
                usize::try_from(size as i64).map_err(|_| too_short())?
            }
            _ => field.size,
        };
        let bytes = lua.string_argument(2)?[offset..].get(..size).ok_or_else(too_short)?;
        match field.kind {
            Kind::Padding => {}
            Kind::Characters => lua.push(Value::String(bytes)),
            Kind::ZeroTerminated => lua.push(Value::String(&bytes[..size - 1])),
            _ => lua.push(Value::Number(read_number(&field, bytes))),
        }
        offset += size;
    }
    lua.push(Value::Number((offset + 1) as f64));
    Ok(lua.top() - 2)
}

fn read_number(field: &Field, bytes: &[u8]) -> f64 {
    let mut wide = [0; MAX_INTEGER_BYTES];
    wide[..field.size].copy_from_slice(bytes);
    field.reorder(&mut wide[..field.size]);
    let bits = u64::from_le_bytes(std::array::from_fn(|at| wide[at]));
    let unused = 64 - 8 * field.size.clamp(1, 8);
    match field.kind {
        Kind::Float if field.size == 4 => f32::from_bits(bits as u32).into(),
        Kind::Float => f64::from_bits(bits),
        Kind::Signed => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}

fn size(lua: &mut Lua) -> Result {
    let mut size = 0;
    for field in parse_format(lua)? {
        if field.kind == Kind::ZeroTerminated {
            return Err(LuaError::argument(1, "option 's' has no fixed size"));
        }
        if field.kind == Kind::Characters && field.size == 0 {
            return Err(LuaError::argument(1, "option 'c0' has no fixed size"));
        }
        size = field.start(size) + field.size;
    }
    lua.return_value(Value::Number(size as f64))
}
