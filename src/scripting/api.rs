//! The `redis` table, through which a script calls commands.

use super::convert::{FROM_COMMAND_FIELD, push_error, push_reply};
use super::vm::{Lua, LuaError, Parts, Result, Value};
use crate::resp::{Protocol, Reply};
use crate::util::number::Double;
use crate::util::paged_bytes::PagedBytes;

/// The longest reply that a script can get. A script holds a reply whole, and one such as
/// SRANDMEMBER's can be of any length.
const MAX_REPLY_BYTES: usize = 1 << 30;

/// Pushes a `redis` table with only the fields that a library also has while it loads.
pub fn push_basics(lua: &mut Lua) {
    // One byte each for the major, minor and patch numbers.
    let parts = crate::REDIS_VERSION.split('.').map(|part| part.parse().unwrap_or(0.0));
    let version_number = parts.fold(0.0, |high, part| high * 256.0 + part);
    lua.push(Value::Table);
    lua.add_functions(&[("log", log)]);
    lua.add_constants(&[
        ("LOG_DEBUG", Value::Number(0.0)),
        ("LOG_VERBOSE", Value::Number(1.0)),
        ("LOG_NOTICE", Value::Number(2.0)),
        ("LOG_WARNING", Value::Number(3.0)),
        ("REDIS_VERSION", Value::String(crate::REDIS_VERSION.as_bytes())),
        ("REDIS_VERSION_NUM", Value::Number(version_number)),
    ]);
}

/// Pushes the whole `redis` table.
pub fn push_table(lua: &mut Lua) {
    push_basics(lua);
    lua.add_functions(&[
        ("call", call),
        ("pcall", pcall),
        ("sha1hex", sha1hex),
        ("error_reply", error_reply),
        ("status_reply", status_reply),
        ("setresp", setresp),
        ("set_repl", set_repl),
        ("acl_check_cmd", acl_check_cmd),
    ]);
    lua.add_constants(&[
        ("REPL_NONE", Value::Number(0.0)),
        ("REPL_AOF", Value::Number(1.0)),
        ("REPL_SLAVE", Value::Number(2.0)),
        ("REPL_REPLICA", Value::Number(2.0)),
        ("REPL_ALL", Value::Number(3.0)),
    ]);
}

/// Adds the functions that EVAL has and FCALL lacks to the table on top. They answer as Redis does
/// when no debugger is attached.
pub fn add_eval_functions(lua: &mut Lua) {
    lua.add_functions(&[
        ("replicate_commands", |lua| lua.return_value(Value::Boolean(true))),
        ("breakpoint", |lua| lua.return_value(Value::Boolean(false))),
        ("debug", |_| Ok(0)),
    ]);
}

/// Returns an error in the form that a failed command has: a table with an `err` field.
pub fn command_error(lua: &mut Lua, text: &str) -> LuaError {
    lua.truncate(0);
    push_error(lua, format!("ERR {text}").as_bytes());
    LuaError::OnStack
}

/// `redis.call`. Any error is left on top of the stack.
fn call(lua: &mut Lua) -> Result {
    take_request(lua)?;
    lua.check_interrupt()?;
    let Parts { host, buffers, .. } = lua.parts();
    host.expect("a loading library has no `call`").call(buffers.request.args(), &mut buffers.reply);
    let bytes = match take_reply(lua) {
        Ok(bytes) => bytes,
        Err(error) => {
            // The rest of this reply must not pass for the start of the next.
            let reply = &mut lua.buffers().reply;
            *reply = Reply::new(reply.protocol);
            return Err(error);
        }
    };
    push_reply(lua, &mut &bytes[..]);
    let failed = bytes.starts_with(b"-");
    lua.buffers().reply_bytes = bytes;
    if failed {
        lua.add_constants(&[(FROM_COMMAND_FIELD, Value::Boolean(true))]);
        return Err(LuaError::OnStack);
    }
    Ok(1)
}

/// `redis.pcall`, which returns the error that `redis.call` would raise.
fn pcall(lua: &mut Lua) -> Result {
    call(lua).or(Ok(1))
}

/// Returns the encoded reply of the command that has just run, with any streamed part.
fn take_reply(lua: &mut Lua) -> Result<Vec<u8>> {
    let mut bytes = std::mem::take(&mut lua.buffers().reply_bytes);
    bytes.clear();
    loop {
        let reply = &mut lua.buffers().reply;
        let piece = reply.unsent();
        let len = piece.len();
        if bytes.len() + len > MAX_REPLY_BYTES {
            return Err(command_error(lua, "reply is too large for a script (more than 1 GB)"));
        }
        bytes.extend_from_slice(piece);
        reply.advance(len);
        if reply.is_empty() {
            return Ok(bytes);
        }
        lua.check_copies(bytes.len())?;
        lua.check_interrupt()?;
    }
}

/// Moves a command's arguments from the stack into the request buffer.
fn take_request(lua: &mut Lua) -> Result<()> {
    if lua.top() == 0 {
        return Err(command_error(
            lua,
            "Please specify at least one argument for this redis lib call",
        ));
    }
    let mut request = std::mem::take(&mut lua.buffers().request);
    let mut copied = 0;
    request.clear();
    for number in 1..=lua.top() {
        match lua.get(number) {
            Value::String(bytes) => {
                request.push(PagedBytes::Flat(bytes));
                copied += bytes.len();
                lua.check_copies(copied)?;
            }
            // Adding zero takes the sign off -0.
            Value::Number(number) => {
                request.push(PagedBytes::Flat(Double(number + 0.0).text().as_bytes()))
            }
            _ => {
                let text = "Lua redis lib command arguments must be strings or integers";
                return Err(command_error(lua, text));
            }
        }
    }
    lua.buffers().request = request;
    lua.truncate(0);
    Ok(())
}

fn acl_check_cmd(lua: &mut Lua) -> Result {
    take_request(lua)?;
    let Parts { host, buffers, .. } = lua.parts();
    match host.and_then(|host| host.is_permitted(buffers.request.args())) {
        Some(is_permitted) => lua.return_value(Value::Boolean(is_permitted)),
        None => Err(command_error(lua, "Invalid command passed to redis.acl_check_cmd()")),
    }
}

fn sha1hex(lua: &mut Lua) -> Result {
    if lua.top() != 1 {
        return Err(command_error(lua, "wrong number of arguments"));
    }
    let digest = sha1_smol::Sha1::from(lua.as_string(1).unwrap_or_default()).digest();
    lua.return_value(Value::String(digest.to_string().as_bytes()))
}

fn error_reply(lua: &mut Lua) -> Result {
    with_only_string(lua, |lua, text| push_error(lua, text.strip_prefix(b"-").unwrap_or(text)))
}

fn status_reply(lua: &mut Lua) -> Result {
    with_only_string(lua, |lua, text| lua.push_single("ok", Value::String(text)))
}

/// Calls `push` with the function's only argument, which must be a string. Otherwise it returns an
/// error table, which Redis does not raise either.
fn with_only_string(lua: &mut Lua, push: fn(&mut Lua, &[u8])) -> Result {
    match (lua.top(), lua.get(1)) {
        (1, Value::String(text)) => {
            let text = text.to_vec();
            push(lua, &text);
        }
        _ => push_error(lua, b"ERR wrong number or type of arguments"),
    }
    Ok(1)
}

fn setresp(lua: &mut Lua) -> Result {
    lua.buffers().reply.protocol = match only_integer(lua, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(command_error(lua, "RESP version must be 2 or 3.")),
    };
    Ok(0)
}

/// `redis.set_repl`, which has no effect. A write that was not propagated would make the replicas
/// and the append-only file differ from the node.
fn set_repl(lua: &mut Lua) -> Result {
    match only_integer(lua, "set_repl")? {
        3 => Ok(0),
        0..=2 => {
            if let Some(host) = lua.parts().host {
                host.on_set_repl();
            }
            Ok(0)
        }
        _ => Err(command_error(
            lua,
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        )),
    }
}

/// Returns the only argument of `redis.<function>` as an integer, or 0 if it is not a number.
fn only_integer(lua: &mut Lua, function: &str) -> Result {
    if lua.top() != 1 {
        return Err(command_error(lua, &format!("redis.{function}() requires one argument.")));
    }
    Ok(lua.as_number(1).unwrap_or(0.0) as i32)
}

fn log(lua: &mut Lua) -> Result {
    if lua.top() < 2 {
        return Err(command_error(lua, "redis.log() requires two arguments or more."));
    }
    let Some(level) = lua.as_number(1) else {
        return Err(command_error(lua, "First argument must be a number (log level)."));
    };
    let bytes = (2..=lua.top()).filter_map(|index| lua.as_string(index)).map(<[u8]>::len).sum();
    lua.check_copies(bytes)?;
    let words: Vec<_> = (2..=lua.top()).filter_map(|index| lua.as_string(index)).collect();
    // A line break would let a script forge an entry.
    let line = String::from_utf8_lossy(&words.join(&b' ')).replace(['\r', '\n'], " ");
    match level as i32 {
        0 => tracing::trace!(target: super::LOG_TARGET, "{line}"),
        1 => tracing::debug!(target: super::LOG_TARGET, "{line}"),
        2 => tracing::info!(target: super::LOG_TARGET, "{line}"),
        3 => tracing::warn!(target: super::LOG_TARGET, "{line}"),
        _ => return Err(command_error(lua, "Invalid debug level.")),
    }
    Ok(0)
}
