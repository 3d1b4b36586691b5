//! Requests that ask for huge amounts of work or memory.

use crate::support::{Client, Node, assert_contains, wait_until};

const MB: usize = 1 << 20;

/// Runs a command in which `HUGE` stands for `huge`.
fn run_with(client: &mut Client, command: &str, huge: &str) -> String {
    let words: Vec<_> = command.split(' ').map(|it| if it == "HUGE" { huge } else { it }).collect();
    client.call(&words).to_string()
}

/// Runs `call`, which is Lua's arguments for a command, for each `n` from 1 to `count`.
fn repeat(client: &mut Client, count: usize, call: &str) {
    client.check(&format!(r#"EVAL "for n = 1, {count} do redis.call({call}) end" 0"#), "nil");
}

#[test]
fn a_script_cannot_take_an_endless_reply() {
    let node = Node::solo();
    let mut client = node.client();
    client.call(&["SADD", "k", &"x".repeat(MB)]);
    let script = "local failed = redis.pcall('SRANDMEMBER', 'k', '-4000000000000000000') \
        return {failed.err, redis.call('SCARD', 'k')}";
    let expected = r#"["ERR reply is too large for a script (more than 1 GB)", :1]"#;
    assert_eq!(client.call(&["EVAL", script, "1", "k"]).to_string(), expected);
}

#[test]
fn no_setting_lets_a_string_grow_without_bound() {
    let node = Node::solo_with(&["--proto-max-bulk-len", "9223372036854775807"]);
    let bad_offset = "-ERR bit offset is not an integer or out of range";
    node.check("SETBIT k 9000000000000000000 1", bad_offset);
    node.check("BITFIELD k SET u8 9000000000000000000 1", bad_offset);
    node.check("SETRANGE k 4294967295 x", ":4294967296");
    for command in ["SETRANGE k 9000000000000000000 x", "APPEND k x"] {
        node.check(command, "-ERR string exceeds maximum allowed size (4 GB)");
    }
}

#[test]
fn a_key_that_is_named_again_and_again_is_not_copied() {
    let node = Node::solo_with(&["--set-max-listpack-value", "99999"]);
    let mut client = node.client();
    client.call(&["SADD", "k", &"x".repeat(50_000)]);
    for command in ["ZINTERCARD", "SINTERCARD"] {
        let request = [vec![command, "20000"], vec!["k"; 20_000]].concat();
        assert_eq!(client.call(&request).integer(), 1);
    }
    let status = std::fs::read_to_string(format!(
        "/proc/{}/status",
        client.run("INFO server").field("process_id")
    ));
    let peak = status
        .unwrap()
        .split("VmHWM:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<usize>();
    assert!(peak.unwrap() * 1024 < 300 * MB);
    client.run("ZADD {k}z 2 m");
    client.check("ZUNION 3 {k}z {k}z {k}z WEIGHTS 1 10 100 WITHSCORES", r#"["m", "222"]"#);
    client.check("ZDIFF 2 {k}z {k}z", "[]");
    client.check("SDIFF k k", "[]");
}

#[test]
fn a_difference_with_many_small_sets_goes_through_each_once() {
    let node = Node::solo();
    let mut client = node.client();
    repeat(&mut client, 60_000, "'SADD', '{k}all', n");
    repeat(&mut client, 20_000, "'SADD', '{k}' .. n, 2 * n, -n");
    let keys: String = (1..=20_000).map(|number| format!(" {{k}}{number}")).collect();
    client.check(&format!("SDIFFSTORE {{k}}s {{k}}all{keys}"), ":40000");
    client.check(&format!("ZDIFFSTORE {{k}}z 20001 {{k}}all{keys}"), ":40000");
    client.check("SMISMEMBER {k}s 1 2 40000 40002", "[:1, :0, :0, :1]");
    client.check("ZINTERCARD 2 {k}s {k}z", ":40000");
}

#[test]
fn a_few_huge_elements_are_copied_only_as_they_are_sent() {
    // With an output limit, a pipeline runs to its end although nothing is read.
    let node = Node::solo_with(&["--client-output-buffer-limit", "normal 1gb 0 0"]);
    let mut client = node.client();
    let huge = "x".repeat(2 * MB);
    client.run("SETRANGE plug 40000000 x");
    for (add, reads) in [
        ("HSET k f HUGE", "HGET k f,HMGET k g f,HGETALL k,HRANDFIELD k -1 WITHVALUES"),
        ("SADD k HUGE", "SMEMBERS k,SRANDMEMBER k -1,SMEMBERS k"),
        ("RPUSH k HUGE", "LINDEX k 0,LRANGE k 0 0,LINDEX k -1"),
        ("ZADD k 1 HUGE", "ZRANGE k 0 0,ZREVRANGE k 0 0,ZRANDMEMBER k -1"),
        ("XADD k 1 f HUGE", "XRANGE k - +,XREVRANGE k + -,XREAD STREAMS k 0"),
    ] {
        run_with(&mut client, add, &huge);
        let mut reader = node.client();
        let reads = Vec::from_iter(reads.split(','));
        reader.send_raw(format!("GET plug\r\n{}\r\nDEL k\r\nSET read 1\r\n", reads.join("\r\n")));
        wait_until("the reads have run", || client.run("DEL read").integer() == 1);
        // The deleted value is still there once. The last round's reader may not have gone yet.
        wait_until(&format!("no reply has a copy after {add}"), || {
            let memory = client.run("INFO memory").field("mem_clients_normal");
            memory.parse::<usize>().unwrap() < 4 * MB
        });
        reader.receive_raw();
        for read in reads {
            assert!((2 * MB..2 * MB + 999).contains(&reader.receive_raw().len()), "{read}");
        }
    }
}

#[test]
fn a_huge_element_is_returned_whole_by_the_commands_that_cannot_stream_it() {
    let node = Node::solo();
    let mut client = node.client();
    let huge = "x".repeat(2 * MB);
    for (add, reads) in [
        ("HSET k f HUGE", "HSCAN k 0"),
        ("SADD k HUGE", "SRANDMEMBER k,SRANDMEMBER k 1,SUNION k,SORT k ALPHA,SPOP k"),
        ("ZADD k 1 HUGE", "ZDIFF 1 k,GEORADIUS k 0 0 99999 KM,BZPOPMIN k 0"),
        ("XADD k 1 f HUGE", "XINFO STREAM k FULL"),
    ] {
        run_with(&mut client, add, &huge);
        for read in reads.split(',') {
            client.send(read);
            assert!((2 * MB..2 * MB + 999).contains(&client.receive_raw().len()), "{read}");
        }
        client.run("DEL k");
    }
}

#[test]
fn an_unread_reply_meets_the_output_limit_and_a_short_one_from_a_huge_value_does_not() {
    let node = Node::solo();
    let mut client = node.client();
    for call in [
        "'SADD', '{k}set',",
        "'RPUSH', '{k}list',",
        "'ZADD', '{k}z', n,",
        "'XADD', '{k}x', n, 'f',",
        "'APPEND', '{k}text',",
    ] {
        repeat(&mut client, 2000, &format!("{call} n .. string.rep('x', 15000)"));
    }
    client.check("CONFIG SET client-output-buffer-limit 'normal 10mb 0 0'", "+OK");
    for read in ["ZRANGE {k}z 0 299", "LRANGE {k}list 0 299", "XRANGE {k}x - + COUNT 300"] {
        assert_eq!(client.run(read).items().len(), 300);
    }
    client.check("SINTERCARD 1 {k}set", ":2000");
    assert!(client.run("BITCOUNT {k}text").integer() > 0);
    let reads = "GET {k}text,DUMP {k}text,SMEMBERS {k}set,SINTER {k}set,SRANDMEMBER {k}set -9000000000000000000,\
        LRANGE {k}list 0 -1,ZRANGE {k}z 0 -1,XRANGE {k}x - +";
    for (before, read) in reads.split(',').enumerate() {
        let mut deaf = node.client();
        deaf.send(read);
        wait_until(read, || {
            let closed =
                client.run("INFO stats").field("client_output_buffer_limit_disconnections");
            closed == (before + 1).to_string()
        });
    }
}

/// Returns a RESTORE of a string of `len` bytes, in LZF that expands to 26,400,001.
fn restore_compressed(len: u32) -> Vec<u8> {
    let lzf = [&b"\0x"[..], &b"\xe0\xff\0".repeat(100_000)].concat();
    let head = [&b"\0\xc3\x80"[..], &(lzf.len() as u32).to_be_bytes(), b"\x80", &len.to_be_bytes()];
    let mut payload = [&head.concat()[..], &lzf, &[10, 0]].concat();
    payload.extend(crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&payload).to_le_bytes());
    Client::encode(&[&b"RESTORE"[..], b"k", b"0", &payload, b"REPLACE"])
}

#[test]
fn a_payload_expands_to_no_more_than_a_request_may_hold() {
    let node = Node::solo();
    let mut client = node.client();
    client.send_raw(restore_compressed(26_400_001));
    client.expect("+OK");
    client.check("CONFIG SET proto-max-bulk-len 9mb client-query-buffer-limit 9mb", "+OK");
    client.send_raw(restore_compressed(26_400_001));
    assert_contains(&client.receive().to_string(), "expands to more than a request may hold");
}

/// With one worker, only a spare thread can show the mark that is set just around the write.
#[test]
fn other_slots_go_on_during_a_slow_write() {
    let node = Node::solo_with(&["--workers", "1"]);
    let mut writer = node.client();
    let mut other = node.client();
    let huge = "x".repeat(8 * MB);
    run_with(&mut writer, "SADD {k}few HUGE", &huge);
    run_with(&mut writer, "ZADD {k}wide 1 HUGE", &huge);
    run_with(&mut writer, "RPUSH {k}long HUGE", &huge);
    writer.run("SETRANGE {k}text 1000000 x");
    writer.run("CONFIG SET stream-node-max-entries 1 list-max-listpack-size 1");
    repeat(&mut writer, 20_000, "'ZADD', '{k}z', n, n");
    repeat(&mut writer, 20_000, "'RPUSH', '{k}list', string.rep('x', 1000)");
    repeat(&mut writer, 10_000, "'XADD', '{k}new', n, 'f', 'v'");
    for command in [
        "XGROUP CREATE {k}new g 0",
        "COPY {k}new {k}held",
        "XREADGROUP GROUP g c STREAMS {k}held >",
    ] {
        writer.run(command);
    }
    for (source, write) in [
        ("few", "SUNIONSTORE k k"),
        ("few", "SORT k ALPHA STORE k"),
        ("few", "SPOP k"),
        ("wide", "ZUNIONSTORE k 1 k"),
        ("wide", "ZRANGESTORE k k 0 -1"),
        ("long", "LMOVE k k LEFT RIGHT"),
        ("text", "BITOP NOT k k"),
        ("z", "ZREMRANGEBYRANK k 0 8000"),
        ("z", "ZPOPMIN k 8000"),
        ("list", "LREM k 0 y"),
        ("list", "LTRIM k 0 0"),
        ("new", "XTRIM k MAXLEN 0"),
        ("new", "XREADGROUP GROUP g c STREAMS k >"),
        ("held", "XAUTOCLAIM k g d 0 0 COUNT 9999 JUSTID"),
        ("held", "XGROUP DELCONSUMER k g c"),
    ] {
        wait_until(write, || {
            writer.check(&format!("COPY {{k}}{source} k REPLACE"), ":1");
            other.run("DEL mark");
            writer.send_raw(format!("SET mark during\r\n{write}\r\nSET mark after\r\n"));
            let mut mark = String::new();
            wait_until("the write has begun", || {
                let marks = (0..1000).map(|_| other.run("GET mark").to_string());
                marks.into_iter().find(|it| it != "nil").map(|it| mark = it).is_some()
            });
            for _ in 0..3 {
                assert!(!writer.receive_raw().starts_with(b"-"), "{write}");
            }
            mark == r#""during""#
        });
    }
}
