//! Converts a command's reply to a Lua value, and a script's result to a reply.

use super::arguments::truncate;
use super::vm::{Lua, Value};
use crate::resp::{Protocol, Reply};

/// The field that marks an error table as a command's, whose error is counted already. Scripts can
/// see it, so it has Redis's name.
pub const FROM_COMMAND_FIELD: &str = "ignore_error_stats_update";
/// The deepest nesting of tables in a script's result.
const MAX_DEPTH: usize = 1000;

/// Consumes the first reply in `input`, and pushes it as a Lua value. The node itself wrote the
/// reply, so it is well formed.
pub fn push_reply(lua: &mut Lua, input: &mut &[u8]) {
    let end = memchr::memchr(b'\r', input).expect("a whole reply");
    let marker = input[0];
    let line = &input[1..end];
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
            wrap_in_table(lua, "verbatim_string");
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
                lua.set_pair(-3);
            }
            wrap_in_table(lua, if marker == b'%' { "map" } else { "set" });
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

/// Replaces the top value with a table that has it as its only field.
fn wrap_in_table(lua: &mut Lua, name: &str) {
    lua.push(Value::Table);
    lua.insert(-2);
    lua.set_field(-2, name);
}

/// Pushes an error table. `text` starts with an error code, unless it is one word, which gets
/// `ERR`.
pub fn push_error(lua: &mut Lua, text: &[u8]) {
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    let len = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
    lua.push_single("err", Value::String(&[code, &text[..len]].concat()));
}

/// Returns the text of the error table on top, if it is one, and whether it came from a command.
pub fn read_error(lua: &mut Lua) -> Option<(Vec<u8>, bool)> {
    let text = string_field(lua, "err")?;
    let is_from_command = lua.push_field(-1, FROM_COMMAND_FIELD).is_truthy();
    lua.pop(1);
    Some((text, is_from_command))
}

/// Writes an error reply, and reports it to the host.
pub fn write_error(lua: &mut Lua, text: &[u8], is_from_command: bool, reply: &mut Reply) {
    if let Some(host) = lua.parts().host {
        host.on_error(text, is_from_command);
    }
    reply.error(text);
}

/// Writes the top value as the script's reply.
pub fn write_result(lua: &mut Lua, reply: &mut Reply) {
    let is_resp3 = lua.buffers().reply.protocol == Protocol::Resp3;
    let mark = reply.mark();
    let bytes_before = reply.unsent_bytes();
    let mut writer =
        ResultWriter { reply, bytes_before, is_resp3, is_too_deep: false, stop_reason: None };
    writer.value(lua, 0);
    if let Some(reason) = writer.stop_reason {
        reply.rewind(mark);
        write_error(lua, reason.as_bytes(), false, reply);
    }
}

/// The state of `write_result` as it descends into tables.
struct ResultWriter<'a> {
    reply: &'a mut Reply,
    bytes_before: usize,
    /// Whether the script called `redis.setresp(3)`, so that booleans stay booleans.
    is_resp3: bool,
    /// Whether `MAX_DEPTH` was reached. It stays set, or a table that holds itself twice would take
    /// exponential time.
    is_too_deep: bool,
    /// Why the script had to stop while its result was written. Tables that share their parts can
    /// stand for a reply of any size, so the limits still apply.
    stop_reason: Option<&'static str>,
}

impl ResultWriter<'_> {
    /// Writes the top value.
    fn value(&mut self, lua: &mut Lua, depth: usize) {
        let fits = lua.memory().check_room(self.reply.unsent_bytes() - self.bytes_before);
        // A script can get this far after it was stopped inside a coroutine.
        let must_stop = !fits || lua.run_state().is_stopped;
        if must_stop || (depth > 1 && lua.get(-1) == Value::Table) {
            self.stop_reason = lua.reason_to_stop();
        }
        if self.stop_reason.is_some() {
            return;
        }
        match lua.get(-1) {
            Value::String(bytes) => self.reply.bulk(bytes),
            Value::Number(number) => self.reply.integer(truncate(number)),
            Value::Boolean(flag) if self.is_resp3 => self.reply.boolean(flag),
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table => {
                if depth == MAX_DEPTH || !lua.has_room(8) {
                    self.is_too_deep = true;
                }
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

    /// Writes a table as the RESP type that its special field names, or else as an array.
    fn table(&mut self, lua: &mut Lua, table: i32, depth: usize) {
        if let Some((text, is_from_command)) = read_error(lua) {
            write_error(lua, &text, is_from_command, self.reply);
        } else if let Some(text) = string_field(lua, "ok") {
            self.reply.status_bytes(&text);
        } else if let Value::Number(number) = replace_with_field(lua, table, "double") {
            self.reply.double(number);
        } else if let Value::String(digits) = replace_with_field(lua, table, "big_number") {
            self.reply.big_number(digits);
        } else if replace_with_field(lua, table, "verbatim_string") == Value::Table
            && let Some(format) = string_field(lua, "format")
            && let Some(text) = string_field(lua, "string")
        {
            let format = std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' '));
            self.reply.verbatim_as(format, &text);
        } else if replace_with_field(lua, table, "map") == Value::Table {
            self.pairs(lua, Reply::map, |writer, lua| {
                lua.insert(-2);
                writer.value(lua, depth);
                lua.pop(1);
                writer.value(lua, depth);
            });
        } else if replace_with_field(lua, table, "set") == Value::Table {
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

    /// Writes a map or a set from the table on top. It counts the pairs as it writes them, since
    /// any push may run the collector, which removes pairs from a weak table.
    fn pairs(
        &mut self,
        lua: &mut Lua,
        header: fn(&mut Reply, usize),
        write: impl Fn(&mut Self, &mut Lua),
    ) {
        let mark = self.reply.mark();
        let mut count = 0;
        lua.visit_pairs(-1, |lua| {
            write(self, lua);
            count += 1;
        });
        self.reply.insert(mark, |reply| header(reply, count));
    }
}

/// Drops all values above `table`, and pushes one of its fields.
fn replace_with_field<'a>(lua: &'a mut Lua, table: i32, name: &str) -> Value<'a> {
    lua.truncate(table);
    lua.push_field(table, name)
}

/// Returns a field of the table on top, if it is a string.
fn string_field(lua: &mut Lua, name: &str) -> Option<Vec<u8>> {
    let text = match lua.push_field(-1, name) {
        Value::String(text) => Some(text.to_vec()),
        _ => None,
    };
    lua.pop(1);
    text
}
