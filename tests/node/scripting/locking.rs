//! What scripts lock, and what happens when they run long.

use crate::support::{Client, Node, assert_contains, wait_until};

const BUSY: &str =
    "-BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.";

/// Starts a node with one worker, so that any reply beside a long script shows that a spare thread
/// took over.
fn node_with_short_time_limit() -> Node {
    Node::solo_with(&["--workers", "1", "--lua-time-limit", "10"])
}

/// Starts a script, and waits until it has passed its time limit.
fn start(node: &Node, request: &[&str]) -> Client {
    let warnings = || node.log().matches("is still running").count();
    let mut client = node.client();
    let before = warnings();
    client.send_args(request);
    wait_until("the script is overdue", || warnings() > before);
    client
}

fn kill(node: &Node, command: &str, mut victim: Client) {
    node.check(command, "+OK");
    assert_contains(&victim.receive().to_string(), "-ERR Script killed by user");
}

#[test]
fn a_script_that_keeps_to_its_slot_delays_only_that() {
    let node = node_with_short_time_limit();
    node.check("SET a 1", "+OK");
    let runner = start(&node, &["EVAL", "#!lua\nwhile true do end", "1", "a"]);
    for command in ["GET a", "KEYS *", "FLUSHALL", "CLUSTER COUNTKEYSINSLOT 15495", "SHUTDOWN"] {
        node.check(command, BUSY);
    }
    node.check("PING", "+PONG");
    node.check(r#"EVAL "return redis.call('incr', 'b')" 0"#, ":1");
    node.check("FUNCTION KILL", BUSY);
    kill(&node, "SCRIPT KILL", runner);
    node.check("GET a", r#""1""#);
    node.check("SCRIPT KILL", "-NOTBUSY No scripts in execution right now.");
}

#[test]
fn a_script_that_may_leave_its_slot_keeps_the_token_and_all_that_it_touched() {
    let node = node_with_short_time_limit();
    let runner = start(&node, &["EVAL", "redis.call('get', 'b') while true do end", "1", "a"]);
    for command in ["GET a", "GET b", "EVAL return 1 c"] {
        node.check(command, BUSY);
    }
    node.check("PING", "+PONG");
    node.check(r##"EVAL "#!lua\nreturn redis.call('incr', KEYS[1])" 1 c"##, ":1");
    kill(&node, "SCRIPT KILL", runner);
    node.check("GET b", "nil");
}

#[test]
fn a_script_that_names_a_command_on_the_whole_node_does_not_start_without_the_token() {
    let node = node_with_short_time_limit();
    let runner = start(&node, &["EVAL", "while true do end", "1", "a"]);
    let script = "#!lua\nredis.call('incr', KEYS[1]) return redis.pcall ( \"Keys\", '*')";
    let mut client = node.client();
    assert_eq!(client.call(&["EVAL", script, "1", "b"]).to_string(), BUSY);
    client.check("GET b", "nil");
    kill(&node, "SCRIPT KILL", runner);
    assert_eq!(client.call(&["EVAL", script, "1", "b"]).to_string(), r#"["b"]"#);
}

#[test]
fn a_script_that_finds_halfway_that_it_needs_the_token_starts_again() {
    let node = Node::solo();
    let [mut holder, mut client] = [(); 2].map(|()| node.client());
    let hold = "redis.log(redis.LOG_WARNING, 'holds it') while true do end";
    holder.send_args(&["EVAL", hold, "1", "a"]);
    wait_until("the token is taken", || node.log().contains("holds it"));
    let script = "#!lua
        redis.call('incr', KEYS[1]) redis.log(redis.LOG_WARNING, 'has written')
        redis.call(ARGV[1]) return redis.call('incr', KEYS[1])";
    client.send_args(&["EVAL", script, "1", "b", "RANDOMKEY"]);
    wait_until("it has written", || node.log().contains("has written"));
    node.check("GET b", "nil");
    kill(&node, "SCRIPT KILL", holder);
    client.expect(":2");
}

#[test]
fn a_script_without_keys_also_turns_away_commands_without_keys() {
    let node = node_with_short_time_limit();
    let runner = start(&node, &["EVAL", "while true do end", "0"]);
    node.check("PING", BUSY);
    node.check("INCR a", ":1");
    kill(&node, "SCRIPT KILL", runner);
    node.check("PING", "+PONG");
}

#[test]
fn a_kill_reaches_a_script_inside_one_library_call() {
    let node = node_with_short_time_limit();
    let calls = [
        "text:find('.-.-.-b')",
        "text:match('a*a*a*b')",
        "text:gmatch('a+a+a+b')()",
        "text:gsub('(a*)%1%1b', '')",
        "text:gsub('', ('%0'):rep(1e5))",
        "text:find(('a?'):rep(100) .. 'b')",
        "text:find('%bab')",
        "text:find('^[' .. ('b'):rep(1e6) .. 'a]*b')",
        "local zeros = ('0'):rep(1e8) while true do local _ = zeros + 0 end",
        "table.insert({}, -2^31 + 1, 1)",
        "local t = {} for i = 1, 1e5 do t[i] = text end table.sort(t)",
        "cjson.encode_sparse_array(false, 0) cjson.encode({[4e8] = 1})",
        "pcall(string.find, text, '.-.-.-b') return 1",
        "coroutine.resume(coroutine.create(function() text:find('.-.-.-b') end)) return 1",
    ];
    for call in calls {
        let script = format!("local text = ('a'):rep(1e6) {call}");
        kill(&node, "SCRIPT KILL", start(&node, &["EVAL", &script, "0"]));
    }
    let library = "#!lua name=slow
        redis.register_function('f', function() return ('a'):rep(1e5):find('.-.-.-b') end)";
    node.client().call(&["FUNCTION", "LOAD", library]);
    kill(&node, "FUNCTION KILL", start(&node, &["FCALL", "f", "0"]));
    let library = "#!lua name=slower\nlocal _ = ('a'):rep(1e5):find('.-.-.-b')";
    assert_contains(&node.client().call(&["FUNCTION", "LOAD", library]).to_string(), "timeout");
}

#[test]
fn nothing_survives_a_kill() {
    let node = node_with_short_time_limit();
    for script in [
        "while true do pcall(spin) end",
        "while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(spin)) end",
        "local function f(n) for _ = 1, n do pcall(coroutine.wrap(f), n - 1) end end f(40)",
        "pcall(spin) redis.call('set', 'a', 'survived')",
        "load(math.random)",
        "local t = {} for _ = 1, 60 do t = {t, t} end return t",
        "local t = {} for _ = 1, 60 do t = {t, t} end cjson.encode(t)",
        "local t = {} for i = 1, 9 do t[i] = t end cmsgpack.pack(t)",
    ] {
        let script = format!("local function spin() while true do end end {script}");
        kill(&node, "SCRIPT KILL", start(&node, &["EVAL", &script, "0"]));
    }
    node.check("GET a", "nil");
}

#[test]
fn a_script_that_has_written_yields_only_to_shutdown() {
    let node = node_with_short_time_limit();
    let mut runner = start(&node, &["EVAL", "redis.call('set', 'a', 1) while true do end", "0"]);
    assert_contains(&node.run("SCRIPT KILL").to_string(), "-UNKILLABLE");
    let mut client = node.client();
    client.send("SHUTDOWN NOSAVE");
    runner.expect_closed();
}

#[test]
fn a_library_has_one_state_and_runs_one_function_at_a_time() {
    let node = Node::solo_with(&["--workers", "2", "--busy-reply-threshold", "10"]);
    let library = "#!lua name=counter\nlocal n = 0
        redis.register_function('next', function() n = n + 1 return n end)
        redis.register_function('spin', function() while true do end end)";
    assert_eq!(node.client().call(&["FUNCTION", "LOAD", library]).text(), "counter");
    node.check("FCALL next 1 a", ":1");
    node.check("FCALL NEXT 1 b", ":2");
    let runner = start(&node, &["FCALL", "spin", "1", "a"]);
    node.check("FCALL next 1 b", &BUSY.replace("SCRIPT", "FUNCTION"));
    assert_contains(&node.run("FUNCTION STATS").to_string(), r#"["FCALL", "spin", "1", "a"]"#);
    kill(&node, "FUNCTION KILL", runner);
    node.check("FCALL next 1 b", ":3");
}

#[test]
fn a_script_bound_to_its_slot_may_ask_about_the_node_but_not_name_other_keys() {
    let node = Node::solo();
    node.check("SET b 1", "+OK");
    let eval = |code: &str| node.client().call(&["EVAL", &format!("#!lua\n{code}"), "1", "a"]);
    assert_eq!(eval("return redis.call('keys', '*')").to_string(), r#"["b"]"#);
    let refusal = "-ERR Script attempted to access keys that do not hash to the same slot";
    assert_eq!(eval("return redis.pcall('get', 'b')").to_string(), refusal);
}

#[test]
fn scripts_that_cross_slots_in_opposite_orders_are_atomic() {
    let node = Node::solo_with(&["--workers", "4"]);
    let script = "redis.call('incr', KEYS[1]) redis.call('decr', ARGV[1])
        return redis.call('get', 'a') + redis.call('get', 'b')";
    std::thread::scope(|scope| {
        for (own, other) in [("a", "b"), ("b", "a")].repeat(2) {
            let mut client = node.client();
            scope.spawn(move || {
                for _ in 0..200 {
                    assert_eq!(client.call(&["EVAL", script, "1", own, other]).integer(), 0);
                }
            });
        }
    });
}

#[test]
fn a_monitor_sees_a_script_and_then_its_commands() {
    let node = Node::solo();
    let mut monitor = node.client();
    monitor.check("MONITOR", "+OK");
    node.check(r#"EVAL "return redis.call('incr', 'a')" 0"#, ":1");
    assert_contains(&monitor.receive().to_string(), r#"] "EVAL" "#);
    assert_contains(&monitor.receive().to_string(), r#"[0 lua] "incr" "a""#);
}

#[test]
fn a_table_with_huge_numbers_for_keys_is_a_json_object() {
    let node = Node::solo();
    let encode =
        |table| node.client().call(&["EVAL", &format!("return cjson.encode({table})"), "0"]);
    assert_eq!(encode("{[1700000000000] = 1}").text(), r#"{"1700000000000":1}"#);
    assert_contains(&encode("{[2^31 - 1] = 1}").to_string(), "excessively sparse array");
}
