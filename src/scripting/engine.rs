//! A sandboxed interpreter, and how it runs one script or function.

use super::convert::{read_error, write_error, write_result};
use super::host::{Buffers, Host};
use super::registry;
use super::vm::{Lua, Value, Vm};
use super::{api, libs, sandbox};
use crate::resp::{Args, Protocol, Reply, ScriptKind};

/// A full collection follows a run that leaves the interpreter this much above twice its live size.
const MAX_GARBAGE_BYTES: usize = 4 << 20;
const LIBRARY_IS_FULL: &str = "ERR The library's variables take all that script-max-memory allows. \
    Raise that setting, or empty them with FUNCTION LOAD REPLACE";

/// A Lua interpreter with the sandbox, the libraries and the `redis` table.
pub struct Engine {
    pub vm: Vm,
    /// The interpreter's memory after the last run.
    pub memory_bytes: usize,
    /// The interpreter's memory after the last full collection.
    live_bytes: usize,
    /// The interpreter's memory before its first run.
    initial_bytes: usize,
}

/// The input and output of one run of a script or function.
pub struct Invocation<'a> {
    /// The keys, and then the other arguments.
    pub args: Args<'a>,
    pub key_count: usize,
    /// The most memory that the run may add to the interpreter, counting its reply.
    pub memory_limit: Option<usize>,
    pub host: &'a mut dyn Host,
    pub reply: &'a mut Reply,
}

impl Engine {
    /// Makes an engine. `before_publishing` runs just before the globals become visible to scripts,
    /// and its result is returned too.
    pub fn new<R>(kind: ScriptKind, before_publishing: impl FnOnce(&mut Lua) -> R) -> (Engine, R) {
        let mut vm = Vm::new();
        let (memory_bytes, outcome) = vm.enter(None, |lua| {
            sandbox::prepare(lua);
            libs::add_all(lua);
            api::push_table(lua);
            if kind == ScriptKind::Eval {
                api::add_eval_functions(lua);
            }
            lua.set_field(-2, "redis");
            lua.push_function(|lua| {
                lua.run_state().error_location = lua.error_location();
                Ok(1)
            });
            lua.set_registry(registry::ERROR_HANDLER);
            let outcome = before_publishing(lua);
            lua.truncate(1);
            sandbox::publish(lua);
            (lua.memory_bytes(), outcome)
        });
        (
            Engine { vm, memory_bytes, live_bytes: memory_bytes, initial_bytes: memory_bytes },
            outcome,
        )
    }

    /// Runs the function that the registry has at `registry_key`. Error messages call it `name`.
    ///
    /// A script gets its keys and arguments as `KEYS` and `ARGV`, and a function as two parameters.
    pub fn run(&mut self, registry_key: i32, name: &[u8], kind: ScriptKind, call: Invocation<'_>) {
        let Invocation { args, key_count, mut memory_limit, host, reply } = call;
        if kind == ScriptKind::Function {
            memory_limit = memory_limit.map(|limit| self.room_in_library(limit));
        }
        self.vm.enter(Some(host), |lua| {
            lua.buffers().reply.protocol = Protocol::Resp2;
            lua.push_registry(registry::ERROR_HANDLER);
            lua.push_registry(registry_key);
            push_strings(lua, args.iter().take(key_count));
            push_strings(lua, args.from(key_count).iter());
            if kind == ScriptKind::Eval {
                set_keys_and_arguments(lua);
                // The last run may have called `setfenv` on the script.
                lua.push_registry(registry::GLOBALS);
                lua.set_environment(-2);
            }
            // The last run may have called `setfenv` on the whole interpreter.
            lua.push_registry(registry::GLOBALS);
            lua.set_globals();
            lua.memory().set_limit(memory_limit);
            if memory_limit == Some(0) {
                // A library that is full could still keep its arguments, so it is not called at all.
                lua.memory().exhaust();
                write_error(lua, LIBRARY_IS_FULL.as_bytes(), false, reply);
            } else if !lua.memory().is_exhausted() && lua.call(lua.top() - 2, Some(1)) {
                // With no result, the handler is on top, and a function converts as nil does.
                lua.truncate(lua.top().min(2));
                write_result(lua, reply);
            } else {
                let (mut text, is_from_command) = describe_error(lua);
                if let Some(location) = lua.run_state().error_location.take() {
                    text.extend([b" script: ", name, b", on ", location.as_bytes(), b"."].concat());
                }
                write_error(lua, &text, is_from_command, reply);
            }

            if lua.run_state().changed_settings
                || lua.memory().is_exhausted()
                || lua.memory_bytes() > 2 * self.live_bytes + MAX_GARBAGE_BYTES
            {
                reset(lua, kind);
                self.live_bytes = lua.memory_bytes();
            }
            self.memory_bytes = lua.memory_bytes();
        });
    }

    /// Returns what is left of `limit` after all that earlier runs have added to a library's
    /// variables. It collects their garbage first, if that has taken half of the room.
    fn room_in_library(&mut self, limit: usize) -> usize {
        let initial_bytes = self.initial_bytes;
        let room = |bytes: usize| limit.saturating_sub(bytes.saturating_sub(initial_bytes));
        if room(self.memory_bytes) < room(self.live_bytes) / 2 {
            self.live_bytes = self.vm.enter(None, |lua| {
                lua.collect_garbage();
                lua.memory_bytes()
            });
            self.memory_bytes = self.live_bytes;
        }
        room(self.memory_bytes)
    }
}

/// Returns the error on top as the text of a reply, and whether it came from a command.
pub fn describe_error(lua: &mut Lua) -> (Vec<u8>, bool) {
    // Lua's own message for a refused allocation does not name the limit.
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
        value => lua.as_string(-1).unwrap_or(value.type_name().as_bytes()).to_vec(),
    };
    ([b"ERR ", &text[..]].concat(), false)
}

/// Pushes an array of strings.
fn push_strings<'a>(lua: &mut Lua, strings: impl ExactSizeIterator<Item = &'a [u8]>) {
    lua.push_array(strings.len());
    for (string, number) in strings.zip(1..) {
        lua.push(Value::String(string));
        lua.set_item(-2, number);
    }
}

/// Pops two values into the globals `KEYS` and `ARGV`.
fn set_keys_and_arguments(lua: &mut Lua) {
    lua.push_registry(registry::REAL_GLOBALS);
    lua.insert(-3);
    lua.set_field(-3, "ARGV");
    lua.set_field(-2, "KEYS");
    lua.pop(1);
}

/// Undoes a run's changes to settings, and frees its arguments, buffers and garbage.
fn reset(lua: &mut Lua, kind: ScriptKind) {
    lua.truncate(0);
    if kind == ScriptKind::Eval {
        lua.push(Value::Nil);
        lua.push(Value::Nil);
        set_keys_and_arguments(lua);
    }
    libs::reset_settings(lua);
    *lua.buffers() = Buffers::default();
    lua.collect_garbage();
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 1 << 20;

    /// A host that answers the command `talk` with 20 MB.
    struct LargeReplyHost;

    impl Host for LargeReplyHost {
        fn call(&mut self, args: Args<'_>, reply: &mut Reply) {
            let count = if args.is(0, "talk") { 200 } else { 0 };
            reply.array(count);
            reply.stream_items(0..count, |reply, _| reply.bulk([0; 100_000]));
        }

        fn is_permitted(&self, _: Args<'_>) -> Option<bool> {
            Some(true)
        }

        fn should_continue(&mut self) -> bool {
            true
        }

        fn reserve_memory(&mut self, _: usize) -> bool {
            true
        }

        fn on_error(&mut self, _: &[u8], _: bool) {}

        fn on_set_repl(&self) {}
    }

    /// Returns whether `call` ran out of memory, and how much the interpreter held by then.
    fn outcome(call: &str) -> (bool, usize) {
        let source = format!(
            "local long, many = (' '):rep(1e5), {{}} for at = 1, 100 do many[at] = long end
             local function read() return table.remove(many) end
             {call}"
        );
        Engine::new(ScriptKind::Eval, |_| ()).0.vm.enter(Some(&mut LargeReplyHost), |lua| {
            assert!(lua.compile(source.as_bytes(), b"test"));
            lua.memory().set_limit(Some(LIMIT));
            (!lua.call(0, None) && lua.memory().is_exhausted(), lua.memory_bytes())
        })
    }

    /// A host that kills a script when it is checked after calling any command.
    #[derive(Default)]
    struct KillingHost {
        is_killed: bool,
    }

    impl Host for KillingHost {
        fn call(&mut self, _: Args<'_>, reply: &mut Reply) {
            self.is_killed = true;
            reply.ok();
        }

        fn is_permitted(&self, _: Args<'_>) -> Option<bool> {
            Some(true)
        }

        fn should_continue(&mut self) -> bool {
            !self.is_killed
        }

        fn reserve_memory(&mut self, _: usize) -> bool {
            true
        }

        fn on_error(&mut self, _: &[u8], _: bool) {}

        fn on_set_repl(&self) {}
    }

    #[test]
    fn a_script_is_checked_inside_each_long_call() {
        let calls = [
            "long:rep(2)",
            "long:upper()",
            "long:reverse()",
            "('%q'):format(long)",
            "long:find('%d')",
            "table.concat(many)",
            "table.maxn(many)",
            "table.remove(many, 1)",
            "table.sort(many)",
            "cjson.encode(many)",
            "cjson.decode(json)",
            "cmsgpack.pack(many)",
            "cmsgpack.unpack(packed)",
            "struct.pack(padding)",
            "struct.unpack(padding, long)",
        ];
        for call in calls {
            // Joining a long string brings on a check, so the next is due only inside the call.
            let source = format!(
                "local long, padding, many = (' '):rep(1e6), ('x'):rep(1e4), {{}}
                 for at = 1, 1e4 do many[at] = at end
                 local json, packed, _ = cjson.encode(many), cmsgpack.pack(many), long .. 1
                 redis.call('kill') {call}
                 return"
            );
            let (mut engine, ()) = Engine::new(ScriptKind::Eval, |_| ());
            let location = engine.vm.enter(Some(&mut KillingHost::default()), |lua| {
                lua.push_registry(registry::ERROR_HANDLER);
                assert!(lua.compile(source.as_bytes(), b"test"));
                lua.call(0, Some(1));
                lua.run_state().error_location.take()
            });
            assert_eq!(location.as_deref(), Some("test:4"), "{call}");
        }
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
            "local _ = long .. long .. long .. long .. long .. long .. long .. long .. long .. long \
             .. long .. long .. long .. long .. long .. long .. long .. long .. long .. long",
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
