//! What a script cannot do to the node, or to the next script.

use crate::support::{Client, Node, assert_contains, wait_until};

fn eval(client: &mut Client, script: &str) -> String {
    client.call(&["EVAL", script, "0"]).to_string()
}

#[test]
fn nothing_leads_out_of_the_sandbox() {
    let node = Node::solo();
    let client = &mut node.client();
    for name in ["io", "debug", "package", "require", "dofile", "loadfile", "print", "newproxy"] {
        assert_contains(&eval(client, &format!("return {name}")), "nonexistent global variable");
    }
    let names = "local all = {} for name in pairs(os) do all[#all + 1] = name end return all";
    assert_eq!(eval(client, names), r#"["clock"]"#);
    let spin =
        "local start = os.clock() while os.clock() == start do end return os.clock() > start";
    assert_eq!(eval(client, spin), ":1");
    let bytecode = "local code = string.dump(function() end)";
    assert_eq!(eval(client, &format!("{bytecode} return not loadstring(code)")), ":1");
    let piecewise = "return not load(function() local piece = code code = nil return piece end)";
    assert_eq!(eval(client, &format!("{bytecode} {piecewise}")), ":1");
    assert_contains(&eval(client, "\x1bLuaQ"), "Error compiling script");
}

#[test]
fn shared_tables_can_be_read_but_not_changed() {
    let node = Node::solo();
    let client = &mut node.client();
    let tables = [
        "_G",
        "getfenv(0)",
        "getfenv(pcall)",
        "redis",
        "rawget(_G, 'string')",
        "select(2, pairs(math))",
        "getmetatable('')",
        "getmetatable('').__index",
        "getmetatable(cjson)",
    ];
    for table in tables {
        for change in ["t.x = 1", "rawset(t, 'x', 1)", "setmetatable(t, nil)", "table.insert(t, 1)"]
        {
            let reply = eval(client, &format!("local t = {table} {change}"));
            assert_contains(&reply, "Attempt to modify a readonly table");
        }
    }
    let count = "local n = 0 for _ in pairs(struct) do n = n + 1 end return n";
    assert_eq!(eval(client, count), ":3");
}

#[test]
fn a_script_leaves_nothing_to_the_next() {
    let node = Node::solo();
    let client = &mut node.client();
    let meddler = "local seen = {type(1), loadstring('return type(1)')(), cjson.encode(0.125),
            collectgarbage('setpause', 900)}
        cjson.encode_number_precision(1)
        local setfenv = setfenv
        setfenv(0, {}) setfenv(1, {})
        return seen";
    for _ in 0..2 {
        assert_eq!(eval(client, meddler), r#"["number", "number", "0.125", :200]"#);
    }
    let random = "return tostring(math.random())";
    let after_seeding = |client: &mut Client| {
        eval(client, "math.randomseed(1)");
        eval(client, random)
    };
    assert_ne!(after_seeding(client), after_seeding(client));
}

#[test]
fn endless_nesting_gets_an_error() {
    let node = Node::solo();
    let client = &mut node.client();
    for (script, error) in [
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local function f() string.gsub('a', 'a', f) end f()", "stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
        ("return assert(loadstring(('('):rep(1e5)))", "too many syntax levels"),
        ("return ('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("return unpack({}, 0, 2^31 - 1)", "too many results"),
        ("cjson.encode_max_depth(1e9) local t = {} t[1] = t cjson.encode(t)", "excessive nesting"),
        ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e5))", "too many nested"),
        ("cmsgpack.unpack(('\\145'):rep(1e5))", "stack overflow"),
        ("cmsgpack.unpack(('\\1'):rep(1e5))", "too many return values"),
        ("struct.unpack(('b'):rep(1e5), ('x'):rep(1e5))", "too many results"),
    ] {
        assert_contains(&eval(client, script), error);
    }
    // The test's own reader recurses too.
    let reader = std::thread::Builder::new().stack_size(64 << 20).spawn(move || {
        eval(&mut node.client(), "local t = {} t[1] = t t[2] = {map = {[t] = t}} return t")
    });
    assert_contains(&reader.unwrap().join().unwrap(), "-ERR reached lua stack limit");
}

#[test]
fn endless_growth_gets_an_error() {
    let node = Node::solo_with(&["--script-max-memory", "1mb"]);
    let client = &mut node.client();
    let shared = "local t = {} for _ = 1, 60 do t = {t, t} end";
    let double = "local function double() local s = 'x' while true do s = s .. s end end";
    for script in [
        "local t = {} while true do t[#t + 1] = 1 end",
        "local t while true do t = {t} end",
        "local t = {} while true do t[#t + 1] = redis.call('time') end",
        "return ('x'):rep(2^31 - 1)",
        &format!("{double} double()"),
        &format!("{double} while true do pcall(double) end"),
        &format!("{double} while true do xpcall(double, double) end"),
        &format!("{double} coroutine.resume(coroutine.create(double)) return 1"),
        &format!("{shared} return t"),
        &format!("{shared} cjson.encode(t)"),
        "cjson.encode_sparse_array(false, 0) cjson.encode({[2e9] = 1})",
        "local t = {} for i = 1, 9 do t[i] = t end cmsgpack.pack(t)",
    ] {
        assert_contains(
            &eval(client, script),
            "-ERR Script used more memory than script-max-memory",
        );
        assert_eq!(eval(client, "return #('x'):rep(1e5)"), ":100000");
    }
    let library = format!("#!lua name=a\n{double} double()");
    // On a slow machine its time runs out first.
    assert_contains(&client.call(&["FUNCTION", "LOAD", &library]).to_string(), "ERR FUNCTION LOAD");
    client.check("CONFIG SET script-max-memory 0", "+OK");
    assert_eq!(eval(client, "return #('x'):rep(2e6)"), ":2000000");
}

#[test]
fn the_default_limit_on_memory_follows_maxmemory() {
    let node = Node::solo_with(&["--maxmemory", "100mb"]);
    let client = &mut node.client();
    let script =
        "local long, t = ('x'):rep(1e6), {} for i = 1, 80 do t[i] = long .. i end return #t";
    assert_contains(&eval(client, script), "script-max-memory");
    client.check("CONFIG SET maxmemory 400mb", "+OK");
    assert_eq!(eval(client, script), ":80");
}

#[test]
fn scripts_that_run_at_once_share_the_limit_on_memory() {
    let node = Node::solo_with(&["--script-max-memory", "8mb"]);
    let [mut holder, mut client] = [(); 2].map(|()| node.client());
    let take =
        "#!lua\nlocal long, t = ('x'):rep(1e5), {} for i = 1, ARGV[1] do t[i] = long .. i end";
    let hold = format!("{take} redis.log(redis.LOG_WARNING, 'holds it') while true do end");
    holder.send_args(&["EVAL", &hold, "1", "a", "70"]);
    wait_until("the memory is taken", || node.log().contains("holds it"));
    let mut run = |count| client.call(&["EVAL", take, "1", "b", count]).to_string();
    assert_contains(&run("70"), "-ERR Scripts that ran at once used more memory than script-max");
    assert_eq!(run("5"), "nil");
    wait_until("it is killed", || node.run("SCRIPT KILL").to_string() == "+OK");
    holder.receive();
    assert_eq!(run("70"), "nil");
}

#[test]
fn what_a_library_keeps_between_calls_counts_toward_the_limit_on_memory() {
    let node = Node::solo_with(&["--script-max-memory", "2mb"]);
    let client = &mut node.client();
    let library = "#!lua name=hoard
        local kept, long = {}, ('x'):rep(1e5)
        redis.register_function('waste', function(_, args) return #(long .. args[1]) end)
        redis.register_function('keep', function(_, args) kept[#kept + 1] = long .. args[1] end)";
    client.call(&["FUNCTION", "LOAD", library]);
    for number in 100..300 {
        client.check(&format!("FCALL waste 0 {number}"), ":100003");
    }
    let mut replies = (0..30).map(|number| client.run(&format!("FCALL keep 0 {number}")));
    let kept = replies.position(|reply| reply.to_string().contains("script-max-memory"));
    assert!(matches!(kept, Some(15..25)), "{kept:?}");
    client.call(&["FUNCTION", "LOAD", "REPLACE", library]);
    client.check("FCALL keep 0 1", "nil");
}

#[test]
fn a_weak_table_that_shrinks_while_it_is_returned_gives_a_whole_reply() {
    let node = Node::solo();
    let client = &mut node.client();
    for kind in ["map", "set"] {
        // The long string leaves the collector so far behind that each later push is a step of it.
        let script = format!(
            "local weak, kept = setmetatable({{}}, {{__mode = 'k'}}), {{}}
            for i = 1, 2000 do kept[i] = {{}} weak[kept[i]] = i end
            collectgarbage('setpause', 0) collectgarbage()
            local long = ('x'):rep(1e6)
            return {{{{{kind} = weak}}, 'last'}}"
        );
        assert!(eval(client, &script).ends_with(r#"], "last"]"#));
        client.check("PING", "+PONG");
    }
}
