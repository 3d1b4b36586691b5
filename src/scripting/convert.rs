//! From a command's reply to a Lua value, and from a script's result to a reply.

use super::arguments::truncate;
use super::vm::{Lua, Value};
use crate::resp::{Protocol, Reply};

/// Marks the error of a command, which is counted already. Scripts know the name from Redis.
pub const PASSED_ON: &str = "ignore_error_stats_update";
const DEEPEST: usize = 1000;

/// Pushes the first reply in `input`, which the node itself wrote.
pub fn push_reply(lua: &mut Lua, input: &mut &[u8]) {
    let end = memchr::memchr(b'\r', input).expect("a whole reply");
    let (marker, line) = (input[0], &input[1..end]);
    *input = &input[end + 2..];
    let number = || str::from_utf8(line).ok().and_then(|text| text.parse().ok()).expect("a number");
    let len = || crate::util::number::parse_integer(line).expect("a length") as usize;
    match marker {
        b'$' | b'*' if line == b"-1" => lua.push(Value::Boolean(false)),
        b'_' => lua.push(Value::Nil),
        b'#' => lua.push(Value::Boolean(line == b"t")),
        b':' => lua.push(Value::Number(number())),
        b',' => lua.push_single("double", Value::Number(number())),
        b'(' => lua.push_single("big_number", Value::String(line)),
        b'+' => lua.push_single("ok", Value::String(line)),
        b'-' => push_error(lua, line),
        b'$' | b'=' => {
            let (text, rest) = input.split_at(len());
            *input = &rest[2..];
            if marker == b'$' {
                return lua.push(Value::String(text));
            }
            lua.push_single("string", Value::String(&text[4..]));
            lua.add_constants(&[("format", Value::String(&text[..3]))]);
            wrap(lua, "verbatim_string");
        }
        b'%' | b'~' => {
            lua.push(Value::Table);
            for _ in 0..len() {
                push_reply(lua, input);
                if marker == b'%' {
                    push_reply(lua, input)
                } else {
                    lua.push(Value::Boolean(true))
                }
                lua.set(-3);
            }
            wrap(lua, if marker == b'%' { "map" } else { "set" });
        }
        _ => {
            lua.push_array(len());
            for number in 1..=len() {
                push_reply(lua, input);
                lua.set_item(-2, number as i32);
            }
        }
    }
}

/// Puts the top value into a table of one field.
fn wrap(lua: &mut Lua, name: &str) {
    lua.push(Value::Table);
    lua.insert(-2);
    lua.set_field(-2, name);
}

/// `text` starts with a code, unless it is one word.
pub fn push_error(lua: &mut Lua, text: &[u8]) {
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    let len = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
    lua.push_single("err", Value::String(&[code, &text[..len]].concat()));
}

/// The text of the error table on top, if it is one, and whether a command gave it.
pub fn read_error(lua: &mut Lua) -> Option<(Vec<u8>, bool)> {
    let text = string_field(lua, "err")?;
    let is_passed_on = lua.push_field(-1, PASSED_ON).is_true();
    lua.pop(1);
    Some((text, is_passed_on))
}

pub fn write_error(lua: &mut Lua, text: &[u8], is_passed_on: bool, reply: &mut Reply) {
    if let (Some(host), ..) = lua.parts() {
        host.note_error(text, is_passed_on);
    }
    reply.error(text);
}

/// Writes the top value.
pub fn write_result(lua: &mut Lua, reply: &mut Reply) {
    let has_booleans = lua.buffers().reply.protocol == Protocol::Resp3;
    let (mark, bytes_before) = (reply.mark(), reply.unsent_bytes());
    let mut writer =
        ResultWriter { reply, bytes_before, has_booleans, is_too_deep: false, stopped: None };
    writer.value(lua, 0);
    if let Some(reason) = writer.stopped {
        reply.rewind(mark);
        write_error(lua, reason.as_bytes(), false, reply);
    }
}

struct ResultWriter<'a> {
    reply: &'a mut Reply,
    bytes_before: usize,
    has_booleans: bool,
    /// Stays set, or a table that holds itself twice would take for ever to run out of depth.
    is_too_deep: bool,
    /// Tables that share their parts can stand for a reply of any size.
    stopped: Option<&'static str>,
}

impl ResultWriter<'_> {
    fn value(&mut self, lua: &mut Lua, depth: usize) {
        let fits = lua.memory().affords(self.reply.unsent_bytes() - self.bytes_before);
        if !fits || (depth > 1 && lua.get(-1) == Value::Table) {
            self.stopped = lua.reason_to_stop();
        }
        match lua.get(-1) {
            _ if self.stopped.is_some() => {}
            Value::String(bytes) => self.reply.bulk(bytes),
            Value::Number(number) => self.reply.integer(truncate(number)),
            Value::Boolean(flag) if self.has_booleans => self.reply.boolean(flag),
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table => {
                self.is_too_deep |= depth == DEEPEST || !lua.has_room(8);
                if self.is_too_deep {
                    return write_error(lua, b"ERR reached lua stack limit", false, self.reply);
                }
                let top = lua.top();
                self.table(lua, top, depth + 1);
                lua.truncate(top);
            }
            _ => self.reply.null(),
        }
    }

    fn table(&mut self, lua: &mut Lua, table: i32, depth: usize) {
        if let Some((text, is_passed_on)) = read_error(lua) {
            write_error(lua, &text, is_passed_on, self.reply);
        } else if let Some(text) = string_field(lua, "ok") {
            self.reply.status_bytes(&text);
        } else if let Value::Number(number) = sole_field(lua, table, "double") {
            self.reply.double(number);
        } else if let Value::String(digits) = sole_field(lua, table, "big_number") {
            self.reply.big_number(digits);
        } else if sole_field(lua, table, "verbatim_string") == Value::Table
            && let Some(format) = string_field(lua, "format")
            && let Some(text) = string_field(lua, "string")
        {
            let format = std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' '));
            self.reply.verbatim_as(format, &text);
        } else if sole_field(lua, table, "map") == Value::Table {
            self.pairs(lua, Reply::map, |writer, lua| {
                lua.insert(-2);
                writer.value(lua, depth);
                lua.pop(1);
                writer.value(lua, depth);
            });
        } else if sole_field(lua, table, "set") == Value::Table {
            self.pairs(lua, Reply::set, |writer, lua| {
                lua.pop(1);
                writer.value(lua, depth);
            });
        } else {
            let mut len = 0;
            while lua.push_item(table, len + 1) != Value::Nil {
                lua.pop(1);
                len += 1;
            }
            self.reply.array(len as usize);
            for number in 1..=len {
                lua.truncate(table);
                lua.push_item(table, number);
                self.value(lua, depth);
            }
        }
    }

    /// Counts as it writes, since any push may run the collector, which takes pairs from a weak table.
    fn pairs(
        &mut self,
        lua: &mut Lua,
        header: fn(&mut Reply, usize),
        write: impl Fn(&mut Self, &mut Lua),
    ) {
        let (mark, mut count) = (self.reply.mark(), 0);
        lua.visit_pairs(-1, |lua| {
            write(self, lua);
            count += 1;
        });
        self.reply.insert(mark, |reply| header(reply, count));
    }
}

/// Pushes a field in place of all that is above its table.
fn sole_field<'a>(lua: &'a mut Lua, table: i32, name: &str) -> Value<'a> {
    lua.truncate(table);
    lua.push_field(table, name)
}

fn string_field(lua: &mut Lua, name: &str) -> Option<Vec<u8>> {
    let text = match lua.push_field(-1, name) {
        Value::String(text) => Some(text.to_vec()),
        _ => None,
    };
    lua.pop(1);
    text
}
