use super::Scenario;
use crate::support::{Reply, ServerBinary};

/// Checks that each request, in turn, gets the same reply bytes as from `peer`, in both protocols.
#[track_caller]
fn compare_transcript(peer: &str, requests: &str) {
    let servers = [ServerBinary::evenkeel(), ServerBinary::peer(peer)];
    let nodes = servers.map(|server| server.solo(&[]));
    for is_resp3 in [false, true] {
        let mut clients = nodes
            .each_ref()
            .map(|node| if is_resp3 { node.client().resp3() } else { node.client() });
        for request in requests.split(['\n', '|']).map(str::trim) {
            let [ours, theirs] = clients.each_mut().map(|client| {
                client.send(request);
                client.receive_raw().escape_ascii().to_string()
            });
            assert_eq!(ours, theirs, "{request}");
        }
    }
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn valkeys_server_commands() {
    compare_transcript(
        "valkey9",
        "SET b 1 | HSET c f v | SET {a}1 1
        CLUSTERSCAN 0 | CLUSTERSCAN 0 SLOT 1 | CLUSTERSCAN 0 SLOT 16383 | CLUSTERSCAN 0 MATCH {a}*
        CLUSTERSCAN 0 MATCH b | CLUSTERSCAN 0 MATCH {a}* SLOT 1 | CLUSTERSCAN 0 SLOT 99999
        CLUSTERSCAN 0 SLOT 1 SLOT 2 | CLUSTERSCAN 0 TYPE x | CLUSTERSCAN 0 COUNT 0 | CLUSTERSCAN 0 COUNT
        CLUSTERSCAN 1 | CLUSTERSCAN 0-{b} | CLUSTERSCAN 0-{b}-x | CLUSTERSCAN other-{b}-77
        CLUSTERSCAN 0-{06S}-0 | CLUSTERSCAN 0-{06S}-0 TYPE hash | CLUSTERSCAN 0-{06S}-0 SLOT 5
        CLUSTERSCAN 0-{06S}-0 MATCH {a}* | CLUSTERSCAN 0-{a}-0 MATCH {a}* | CLUSTERSCAN 0-{a}-0 MATCH b
        CLUSTERSCAN 0-{b}-0 SLOT 3300 | COMMAND INFO clusterscan | COMMAND GETKEYS CLUSTERSCAN 0
        CLUSTER FLUSHSLOT 3300 x | CLUSTER FLUSHSLOT 3300 SYNC x | CLUSTER FLUSHSLOT 99999
        CLUSTER FLUSHSLOT 3300 | DBSIZE | CLUSTER FLUSHSLOT 7365 ASYNC | KEYS *
        CLUSTER REPLICATE NO ONE | CLUSTER REPLICATE NO TWO | CLUSTER REPLICATE NO ONE x
        CLUSTER SETSLOT 1 STABLE TIMEOUT | CLUSTER SETSLOT 1 STABLE TIMEOUT x
        CLUSTER SETSLOT 1 STABLE TIMEOUT -1 | CLUSTER SETSLOT 1 STABLE TIMEOUT 0
        SCRIPT SHOW x | SCRIPT LOAD 'return 1' | SCRIPT SHOW E0E1F9FABFC9D4800C877A703B823AC0578FF8DB
        BGSAVE CANCEL | BGSAVE CANCEL x | LOLWUT VERSION x
        COMMANDLOG GET 1 x | COMMANDLOG GET -2 slow | COMMANDLOG GET 1 LARGE-REPLY | COMMANDLOG LEN x
        CONFIG SET commandlog-request-larger-than 200 | COMMANDLOG RESET large-request
        COMMANDLOG LEN large-request | CONFIG SET commandlog-reply-larger-than -2
        CLIENT CAPA redirect x | CLIENT LIST CAPA x | CLIENT LIST NOT-CAPA x | CLIENT LIST FLAGS Z
        CLIENT LIST NOT-FLAGS Z | CLIENT LIST MAXAGE 0 | CLIENT KILL MAXAGE x | CLIENT KILL IDLE -1
        CLIENT LIST DB x | CLIENT LIST NOT-DB x | CLIENT KILL NOT-USER x | CLIENT LIST NOT-TYPE x
        CLIENT LIST TYPE primary | CLIENT LIST NAME '' | CLIENT LIST SKIPME x | CLIENT LIST x
        CLIENT LIST NOT-MAXAGE 1 | CLIENT KILL ID 998 999 | CLIENT KILL NOT-ID 0 | CLIENT LIST IP 127.0.0",
    );
}

#[test]
#[ignore = "needs Redis 8.8"]
fn redis_server_commands() {
    compare_transcript(
        "redis8",
        r#"HOTKEYS GET | HOTKEYS STOP | HOTKEYS START | HOTKEYS START METRICS | HOTKEYS START METRICS 0
        HOTKEYS START METRICS 2 CPU | HOTKEYS START METRICS 2 NET NET | HOTKEYS START METRICS 1 x
        HOTKEYS START METRICS 1 CPU COUNT 65 | HOTKEYS START METRICS 1 CPU COUNT
        HOTKEYS START METRICS 1 CPU DURATION 0 | HOTKEYS START METRICS 1 CPU SAMPLE 0
        HOTKEYS START METRICS 1 CPU SLOTS 0 | HOTKEYS START METRICS 1 CPU SLOTS 2 1
        HOTKEYS START METRICS 1 CPU SLOTS 2 1 1 | HOTKEYS START METRICS 1 CPU SLOTS 1 99999
        HOTKEYS START METRICS 1 CPU SLOTS 1 1 SLOTS 1 2 | HOTKEYS START METRICS 1 CPU x y
        HOTKEYS START METRICS 1 CPU | HOTKEYS START METRICS 1 NET | HOTKEYS RESET | HOTKEYS STOP | HOTKEYS RESET
        CLUSTER MIGRATION x y | CLUSTER MIGRATION IMPORT 1 | CLUSTER MIGRATION IMPORT 2 1
        CLUSTER MIGRATION IMPORT x 1 | CLUSTER MIGRATION IMPORT 1 5 3 8 | CLUSTER MIGRATION IMPORT 1 2
        CLUSTER MIGRATION STATUS ALL | CLUSTER MIGRATION STATUS x | CLUSTER MIGRATION STATUS ID
        CLUSTER MIGRATION STATUS ID x | CLUSTER MIGRATION CANCEL ALL x | CLUSTER MIGRATION CANCEL ALL
        CLIENT LIST ID 0 | CLIENT LIST ID x | CLIENT LIST ID 1 x | CLIENT KILL ID x | CLIENT KILL ID 1 x
        EVAL "return type(os.clock())" 0 | EVAL "return os.time" 0
        EVAL "return redis.call('waitaof', 0, 1, 0)" 0
        EVAL "return cjson.encode(setmetatable({}, {__is_cjson_array = true}))" 0
        EVAL "local json = cjson.new() json.decode_array_with_array_mt(true) return json.encode(json.decode(ARGV[1]))" 0 '[[],{},[1,[]]]'
        EVAL "return cjson.encode(cjson.decode('[[],{}]'))" 0"#,
    );
}

#[test]
#[ignore = "needs Redis 8.8"]
fn hotkeys_gives_redis_fields_and_bytes() {
    let nodes = [ServerBinary::evenkeel(), ServerBinary::peer("redis8")].map(|it| it.solo(&[]));
    for options in
        ["2 CPU NET", "1 CPU SLOTS 2 3300 7", "1 NET SLOTS 1 3300", "1 NET SAMPLE 2 SLOTS 1 1"]
    {
        let [ours, theirs] = nodes.each_ref().map(|node| {
            let mut client = node.client();
            client.check(&format!("HOTKEYS START METRICS {options}"), "+OK");
            for command in ["SET b 1234", "GET b", "GET a", "HOTKEYS STOP"] {
                client.run(command);
            }
            let results = client.run("HOTKEYS GET");
            let field = |pair: &[Reply]| match pair[0].text() {
                time if time.ends_with("-us") || time.ends_with("-ms") => time,
                name => format!("{name} {}", pair[1]),
            };
            results[0].items().chunks(2).map(field).collect::<Vec<_>>()
        });
        assert_eq!(ours, theirs, "{options}");
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn sort_with_patterns() {
    let commands = &[
        "!< RPUSH {t}a | ZADD {t}b 1 > $name",
        "!< LTRIM {t}a -30 -1 | SET $weight $float | HSET $record f $int | DEL $weight >",
        "!< SORT | SORT_RO > < {t}a | {t}b > [ BY $by ] [ LIMIT $index $index ] [ < GET $get > ... ] [ DESC ]",
        "!SORT < {t}a | {t}b > [ BY $by ] < GET $get > ... STORE {t}c",
    ];
    let words = &[
        ("name", &["1", "2", "3", "4"] as &[_]),
        ("weight", &["{t}w1", "{t}w2", "{t}w3", "{t}h4"]),
        ("record", &["{t}h1", "{t}h2", "{t}w4"]),
        ("by", &["{t}w*", "{t}h*->f", "{t}h*->", "nosort", "w*", "*{t}"]),
        ("get", &["#", "{t}w*", "{t}h*->f", "{t}h*->g", "{t}w1", "{t}*", "w*", "w"]),
    ];
    Scenario { commands, words, other_type: "SET {t}other v" }.compare();
}
