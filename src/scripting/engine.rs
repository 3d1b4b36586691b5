//! An interpreter with its sandbox, and one run in it.

use super::arguments::kept;
use super::convert::{read_error, write_error, write_result};
use super::host::{Buffers, Host};
use super::vm::{Lua, Value, Vm};
use super::{api, libs, sandbox};
use crate::resp::{Args, Protocol, Reply};

/// How much garbage a run may leave behind.
const SLACK_BYTES: usize = 4 << 20;

pub struct Engine {
    pub vm: Vm,
    /// As of the last run.
    pub memory_bytes: usize,
    /// As of the last full collection.
    live_bytes: usize,
}

/// How a script gets its keys and arguments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// As the globals `KEYS` and `ARGV`.
    Eval,
    /// As two parameters.
    Function,
}

/// What one run is given.
pub struct Call<'a> {
    /// The keys, and then the other arguments.
    pub args: Args<'a>,
    pub key_count: usize,
    /// The most that it may add to the interpreter, with its reply.
    pub memory_limit: Option<usize>,
    pub host: &'a mut dyn Host,
    pub reply: &'a mut Reply,
}

impl Engine {
    /// `before_publishing` runs while the globals are still out of any script's reach.
    pub fn new<R>(style: Style, before_publishing: impl FnOnce(&mut Lua) -> R) -> (Engine, R) {
        let mut vm = Vm::new();
        let (memory_bytes, outcome) = vm.enter(None, |lua| {
            sandbox::prepare(lua);
            libs::add_all(lua);
            api::push_table(lua);
            if style == Style::Eval {
                api::add_eval_functions(lua);
            }
            lua.set_field(-2, "redis");
            lua.push_native(|lua| {
                lua.run().failed_at = lua.failed_at();
                Ok(1)
            });
            lua.keep(kept::ERROR_HANDLER);
            let outcome = before_publishing(lua);
            lua.truncate(1);
            sandbox::publish(lua);
            (lua.memory_bytes(), outcome)
        });
        (Engine { vm, memory_bytes, live_bytes: memory_bytes }, outcome)
    }

    /// Runs the function that is kept under `number`. Errors call it `name`.
    pub fn run(&mut self, number: i32, name: &[u8], style: Style, call: Call<'_>) {
        let Call { args, key_count, memory_limit, host, reply } = call;
        self.vm.enter(Some(host), |lua| {
            lua.buffers().reply.protocol = Protocol::Resp2;
            lua.push_kept(kept::ERROR_HANDLER);
            lua.push_kept(number);
            push_strings(lua, args.iter().take(key_count));
            push_strings(lua, args.from(key_count).iter());
            if style == Style::Eval {
                set_keys_and_arguments(lua);
                // The last run may have called `setfenv`, on itself or, below, on the interpreter.
                lua.push_kept(kept::GLOBALS);
                lua.set_environment(-2);
            }
            lua.push_kept(kept::GLOBALS);
            lua.set_globals();
            lua.memory().limit(memory_limit);
            if lua.call(lua.top() - 2, Some(1)) {
                // With no result, the handler is on top, and a function converts as nil does.
                lua.truncate(lua.top().min(2));
                write_result(lua, reply);
            } else {
                let (mut text, is_passed_on) = describe_error(lua);
                if let Some(place) = lua.run().failed_at.take() {
                    text.extend([b" script: ", name, b", on ", place.as_bytes(), b"."].concat());
                }
                write_error(lua, &text, is_passed_on, reply);
            }

            if lua.run().changed_settings
                || lua.memory().is_exhausted()
                || lua.memory_bytes() > 2 * self.live_bytes + SLACK_BYTES
            {
                tidy(lua, style);
                self.live_bytes = lua.memory_bytes();
            }
            self.memory_bytes = lua.memory_bytes();
        });
    }
}

/// The error on top as a reply's text, and whether a command gave it.
pub fn describe_error(lua: &mut Lua) -> (Vec<u8>, bool) {
    // Lua's own words for a refused block do not name the limit.
    if lua.memory().is_exhausted()
        && let Some(reason) = lua.reason_to_stop()
    {
        return (reason.into(), false);
    }
    if lua.get(-1) == Value::Table {
        return read_error(lua).unwrap_or((b"ERR unknown error".to_vec(), false));
    }
    let text = match lua.get(-1) {
        Value::Boolean(flag) => flag.to_string().into_bytes(),
        value => lua.text(-1).unwrap_or(value.type_name().as_bytes()).to_vec(),
    };
    ([b"ERR ", &text[..]].concat(), false)
}

fn push_strings<'a>(lua: &mut Lua, strings: impl ExactSizeIterator<Item = &'a [u8]>) {
    lua.push_array(strings.len());
    for (string, number) in strings.zip(1..) {
        lua.push(Value::String(string));
        lua.set_item(-2, number);
    }
}

/// Pops them both.
fn set_keys_and_arguments(lua: &mut Lua) {
    lua.push_kept(kept::REAL_GLOBALS);
    lua.insert(-3);
    lua.set_field(-3, "ARGV");
    lua.set_field(-2, "KEYS");
    lua.pop(1);
}

fn tidy(lua: &mut Lua, style: Style) {
    lua.truncate(0);
    if style == Style::Eval {
        lua.push(Value::Nil);
        lua.push(Value::Nil);
        set_keys_and_arguments(lua);
    }
    libs::reset_settings(lua);
    *lua.buffers() = Buffers::default();
    lua.collect();
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 1 << 20;

    /// Answers `talk` with 20 MB.
    struct Talker;

    impl Host for Talker {
        fn call(&mut self, args: Args<'_>, reply: &mut Reply) {
            let count = if args.is(0, "talk") { 200 } else { 0 };
            reply.array(count);
            reply.stream_items(0..count, |reply, _| reply.bulk([0; 100_000]));
        }

        fn permits(&self, _: Args<'_>) -> Option<bool> {
            Some(true)
        }

        fn goes_on(&mut self) -> bool {
            true
        }

        fn note_error(&mut self, _: &[u8], _: bool) {}
    }

    /// Whether the call failed, and what the interpreter held by then.
    fn outcome(call: &str) -> (bool, usize) {
        let source = format!(
            "local long, many = (' '):rep(1e5), {{}} for at = 1, 100 do many[at] = long end
             local function read() return table.remove(many) end
             {call}"
        );
        Engine::new(Style::Eval, |_| ()).0.vm.enter(Some(&mut Talker), |lua| {
            assert!(lua.compile(source.as_bytes(), b"test"));
            lua.memory().limit(Some(LIMIT));
            (!lua.call(0, None) && lua.memory().is_exhausted(), lua.memory_bytes())
        })
    }

    #[test]
    fn one_call_cannot_multiply_its_arguments_past_the_limit_on_memory() {
        let calls = [
            "cjson.decode('[' .. ('[],'):rep(6e4) .. '1]')",
            "cjson.encode(('\\1'):rep(2e5))",
            "cmsgpack.unpack('\\220\\255\\255' .. ('\\144'):rep(65535))",
            "struct.size(('x'):rep(1e5))",
            "struct.pack(('s'):rep(100), unpack(many))",
            "load(read)",
            "redis.call(unpack(many))",
            "redis.call('talk')",
            "redis.acl_check_cmd(unpack(many))",
            "redis.log(0, unpack(many))",
        ];
        let is_stopped =
            |call: &&str| matches!(outcome(call), (true, held) if held < 3 * LIMIT / 2);
        assert_eq!(calls.into_iter().filter(|it| !is_stopped(it)).collect::<Vec<_>>(), [""; 0]);
        assert!(!outcome("redis.call(long, long, long) struct.pack('ss', long, long)").0);
    }
}
