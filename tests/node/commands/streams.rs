use crate::support::{Client, InProcessNode, Reply, wait_until};

fn wait_for_blocked(client: &mut Client, count: usize) {
    wait_until("the readers are blocked", || {
        client.run("INFO clients").field("blocked_clients") == count.to_string()
    });
}

/// Adds the entries `1-0` to `count-0`.
fn fill(client: &mut Client, count: usize) {
    client.send_raw(String::from_iter((1..=count).map(|id| format!("XADD s {id} f {id}\r\n"))));
    for _ in 0..count {
        client.receive();
    }
}

fn assert_ids(list: &Reply, expected: impl Iterator<Item = usize>) {
    let ids = list.items().iter().map(|entry| entry.items()[0].text());
    assert!(ids.eq(expected.map(|id| format!("{id}-0"))));
}

#[test]
fn a_blocked_reader_gets_what_came_after_the_end_that_it_saw() {
    let node = InProcessNode::solo();
    let mut reader = node.client();
    let mut writer = node.client();
    writer.run("XADD {k}s 1 f old");
    reader.check("XREAD BLOCK 1 STREAMS {k}s $", "nil");
    reader.send("XREAD BLOCK 0 STREAMS {k}none {k}s $ $");
    wait_for_blocked(&mut writer, 1);
    writer.check("XDEL {k}s 1", ":1");
    writer.run("XADD {k}s 2 f new");
    reader.expect(r#"[["{k}s", [["2-0", ["f", "new"]]]]]"#);
}

#[test]
fn blocked_consumers_take_turns_until_their_group_is_gone() {
    let node = InProcessNode::solo();
    let mut readers = [(); 3].map(|()| node.client());
    let mut writer = node.client();
    writer.check("XGROUP CREATE s g $ MKSTREAM", "+OK");
    for (number, reader) in readers.iter_mut().enumerate() {
        reader.send(&format!("XREADGROUP GROUP g c{number} BLOCK 0 STREAMS s >"));
        wait_for_blocked(&mut writer, number + 1);
    }
    writer.run("XADD s 1 f a");
    writer.run("XADD s 2 f b");
    readers[0].expect(r#"[["s", [["1-0", ["f", "a"]]]]]"#);
    readers[1].expect(r#"[["s", [["2-0", ["f", "b"]]]]]"#);
    writer.check("XPENDING s g", r#"[:2, "1-0", "2-0", [["c0", "1"], ["c1", "1"]]]"#);
    writer.check("XGROUP DESTROY s g", ":1");
    readers[2]
        .expect("-NOGROUP No such key 's' or consumer group 'g' in XREADGROUP with GROUP option");
}

#[test]
fn consuming_breaks_no_watch() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, 1);
    for command in ["WATCH s", "XGROUP CREATE s g 0", "XREADGROUP GROUP g c STREAMS s >", "MULTI"] {
        client.run(command);
    }
    client.check("XACK s g 1", "+QUEUED");
    client.check("EXEC", "[:1]");
}

#[test]
fn long_replies_keep_the_stream_that_they_saw() {
    const COUNT: usize = 6000;
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, COUNT);
    client.check("XGROUP CREATE s g 0", "+OK");
    client.send_raw(
        "MULTI\r\nXREVRANGE s + (1 COUNT 5000\r\nXREADGROUP GROUP g c STREAMS s >\r\n\
         XREADGROUP GROUP g c STREAMS s 10\r\nXCLAIM s g d 0 7 5999 TIME 5 JUSTID\r\n\
         XPENDING s g IDLE 999999999 - + 9\r\nXPENDING s g (7 5998 99999 c\r\n\
         XINFO STREAM s FULL COUNT 0\r\nXGROUP DELCONSUMER s g c\r\nXTRIM s MAXLEN 0\r\nEXEC\r\n",
    );
    for _ in 0..10 {
        client.receive();
    }
    let replies = client.receive();
    let replies = replies.items();
    assert_ids(&replies[0], (1001..=COUNT).rev());
    assert_ids(&replies[1].items()[0].items()[1], 1..=COUNT);
    assert_ids(&replies[2].items()[0].items()[1], 11..=COUNT);
    assert_ids(&replies[4], [7, 5999].into_iter());
    assert_ids(&replies[5], 8..=5998);
    assert_ids(replies[6].get("entries"), 1..=COUNT);
    assert_ids(replies[6].get("groups").items()[0].get("pending"), 1..=COUNT);
    assert_eq!([replies[7].integer(), replies[8].integer()], [5998, 6000]);
}

#[test]
fn a_dump_carries_entries_and_groups() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, 250);
    let wide = ["XADD", "s", "251"].into_iter().chain(std::iter::repeat_n("x", 70_000));
    assert_eq!(client.call(&wide.collect::<Vec<_>>()).text(), "251-0");
    client.run("XGROUP CREATE s g 0");
    client.run("XREADGROUP GROUP g c COUNT 150 STREAMS s >");
    client.check("XDEL s 1 120", ":2");
    let before = client.run("XINFO STREAM s FULL COUNT 0");
    let payload = client.run("DUMP s");
    assert_eq!(client.call(&[b"RESTORE", &b"t"[..], b"0", payload.bytes()]).to_string(), "+OK");
    assert!(client.run("XINFO STREAM t FULL COUNT 0").to_string() == before.to_string());
}

#[test]
fn changes_of_form_and_of_groups_break_no_watch() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    for (before, change) in [
        ("XGROUP CREATE {k}s g 0 MKSTREAM", "XGROUP DESTROY {k}s g"),
        ("PFADD {k}a x", "PFDEBUG TODENSE {k}a"),
        ("PFADD {k}b x", "PFDEBUG GETREG {k}b"),
    ] {
        for command in [before, "WATCH {k}s {k}a {k}b", change, "MULTI"] {
            client.run(command);
        }
        client.check("EXEC", "[]");
    }
}

/// Valkey 7.2 dumped these after entries were deleted, XSETID went back, and XADD followed.
#[test]
fn deleted_records_may_be_restored_in_any_order() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    let same_node = r"\x15\x01\x10\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x0033\x00\x00\x00\x14\x00\x02\x01\x01\x01\x01\x01\x81f\x02\x00\x01\x02\x01\x00\x01\x00\x01\x81v\x02\x04\x01\x03\x01\x04\x01\x00\x01\x81v\x02\x04\x01\x02\x01\x02\x01\x00\x01\x81v\x02\x04\x01\xff\x02\x03\x00\x01\x00\x01\x00\x03\x00\x0b\x00!5\xca\xbdHI\xe2\x9f";
    let next_node = r"\x15\x02\x10\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00((\x00\x00\x00\x0f\x00\x01\x01\x01\x01\x01\x01\x81f\x02\x00\x01\x02\x01\x00\x01\x00\x01\x81v\x02\x04\x01\x03\x01\x04\x01\x00\x01\x81v\x02\x04\x01\xff\x10\x00\x00\x00\x00\x00\x00\x00\x03\x00\x00\x00\x00\x00\x00\x00\x00\x1d\x1d\x00\x00\x00\n\x00\x01\x01\x00\x01\x01\x01\x81f\x02\x00\x01\x02\x01\x00\x01\x00\x01\x81v\x02\x04\x01\xff\x02\x03\x00\x01\x00\x01\x00\x03\x00\x0b\x006\x19\xde\x8f\xf2)\xb8R";
    let below_base = r"\x15\x01\x10\x00\x00\x00\x00\x00\x00\x00\x05\x00\x00\x00\x00\x00\x00\x00\x0044\x00\x00\x00\x14\x00\x01\x01\x02\x01\x01\x01\x81f\x02\x00\x01\x03\x01\x00\x01\x00\x01\x81v\x02\x04\x01\x03\x01\x04\x01\x00\x01\x81v\x02\x04\x01\x02\x01\xdf\xfd\x02\x00\x01\x81v\x02\x04\x01\xff\x01\x02\x00\x02\x00\x01\x00\x03\x00\x0b\x00\x9f>\xb4\x1f\x0bxgy";
    for (payload, ids) in [(same_node, &[1, 3][..]), (next_node, &[1, 3]), (below_base, &[2])] {
        client.check(&format!(r#"RESTORE s 0 "{payload}" REPLACE"#), "+OK");
        client.check("XADD s 4 f v", r#""4-0""#);
        assert_ids(&client.run("XRANGE s - +"), ids.iter().copied().chain([4]));
    }
}

#[test]
fn consumers_with_huge_names_keep_their_own_entries() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, 30_000);
    client.run("XGROUP CREATE s g 0");
    let [a, b] = ["a", "b"].map(|end| "n".repeat(16 << 20) + end);
    let read = client.call(&["XREADGROUP", "GROUP", "g", &a, "STREAMS", "s", ">"]);
    assert_ids(&read[0][1], 1..=30_000);
    let claimed = client.call(&["XAUTOCLAIM", "s", "g", &b, "0", "0", "COUNT", "20000", "JUSTID"]);
    assert_eq!(claimed[1].items().len(), 20_000);
    client.check("XACK s g 1 30000", ":2");
    assert_eq!(client.call(&["XGROUP", "DELCONSUMER", "s", "g", &a]).integer(), 9_999);
    assert!(client.run("XPENDING s g - + 1")[0][1].text() == b);
}

#[test]
fn entries_that_were_trimmed_unread_are_no_lag() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    let lag = || node.run("XINFO GROUPS s")[0].get("lag").integer();
    for number in 1..=8 {
        client.run(&format!("XADD s {number}-1 f v"));
    }
    client.check("XGROUP CREATE s g 0", "+OK");
    client.run("XREADGROUP GROUP g c COUNT 2 STREAMS s >");
    client.check("XTRIM s MAXLEN 2", ":6");
    for left in [2, 1, 0] {
        assert_eq!(lag(), left);
        client.run("XREADGROUP GROUP g c COUNT 1 STREAMS s >");
    }
}

#[test]
fn a_plus_reads_the_last_entry_or_waits_for_one() {
    let node = InProcessNode::solo();
    let mut reader = node.client();
    let mut writer = node.client();
    fill(&mut writer, 3);
    writer.run("XDEL s 3");
    reader.check("XREAD STREAMS s +", r#"[["s", [["2-0", ["f", "2"]]]]]"#);
    writer.run("XTRIM s MAXLEN 0");
    reader.send("XREAD BLOCK 0 STREAMS s +");
    wait_for_blocked(&mut writer, 1);
    writer.run("XADD s 4 f new");
    reader.expect(r#"[["s", [["4-0", ["f", "new"]]]]]"#);
}

#[test]
fn acked_spares_what_any_group_still_needs_and_delref_leaves_no_trace() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, 6);
    for group in ["g", "h"] {
        client.run(&format!("XGROUP CREATE s {group} 0"));
        client.run(&format!("XREADGROUP GROUP {group} c COUNT 5 STREAMS s >"));
    }
    client.check("XACKDEL s g ACKED IDS 4 1 3 4 6", "[:2, :2, :2, :-1]");
    client.check("XACKDEL s h ACKED IDS 1 1", "[:1]");
    client.check("XACK s h 3", ":1");
    client.check("XTRIM s MAXLEN 0 ACKED", ":1");
    assert_ids(&client.run("XRANGE s - +"), [2, 4, 5, 6].into_iter());
    client.check("XDELEX s DELREF IDS 2 2 2", "[:1, :-1]");
    client.check("XTRIM s MINID 5 DELREF", ":1");
    client.check("XPENDING s h", r#"[:1, "5-0", "5-0", [["c", "1"]]]"#);
}

#[test]
fn thousands_of_entries_are_claimed_and_trimmed_at_once() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, 6000);
    client.run("XGROUP CREATE s g 0");
    client.run("XREADGROUP GROUP g ann COUNT 5900 STREAMS s >");
    assert_ids(&client.run("XREADGROUP GROUP g bob CLAIM 0 STREAMS s >")[0][1], 1..=6000);
    client.check("XACK s g 5990", ":1");
    client.check("XTRIM s MAXLEN 0 ACKED", ":1");
    client.check("XTRIM s MAXLEN 1 DELREF", ":5998");
    client.check("XPENDING s g", r#"[:1, "6000-0", "6000-0", [["bob", "1"]]]"#);
}

#[test]
fn nacked_entries_have_no_consumer_and_are_claimed_first() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, 4);
    client.run("XGROUP CREATE s g 0");
    client.run("XREADGROUP GROUP g ann COUNT 3 STREAMS s >");
    client.check("XNACK s g SILENT IDS 2 3 4", ":1");
    client.check("XNACK s g FAIL IDS 1 1", ":1");
    client
        .check("XPENDING s g IDLE 999999 - + 9", r#"[["1-0", "", :-1, :1], ["3-0", "", :-1, :0]]"#);
    client.check("XGROUP DELCONSUMER s g ann", ":1");
    let delivered = client.run("XREADGROUP GROUP g bob CLAIM 999999 STREAMS s >");
    assert_ids(&delivered[0][1], [3, 1, 4].into_iter());
    client.check("XPENDING s g", r#"[:3, "1-0", "4-0", [["bob", "3"]]]"#);
}

#[test]
fn a_reader_with_claim_wakes_when_an_entry_is_nacked_or_has_been_idle() {
    let node = InProcessNode::solo();
    let mut reader = node.client();
    let mut writer = node.client();
    fill(&mut writer, 1);
    writer.run("XGROUP CREATE s g 0");
    writer.run("XREADGROUP GROUP g ann STREAMS s >");
    reader.send("XREADGROUP GROUP g bob BLOCK 0 CLAIM 99999999 STREAMS s >");
    wait_for_blocked(&mut writer, 1);
    writer.check("XNACK s g FAIL IDS 1 1", ":1");
    assert_ids(&reader.receive()[0][1], 1..=1);

    let delivered = reader.run("XREADGROUP GROUP g cat BLOCK 0 CLAIM 200 STREAMS s >");
    let entry = &delivered[0][1][0];
    assert!(entry[2].integer() >= 200 && entry[3].integer() == 2, "{entry}");
}

#[test]
fn a_repeated_xadd_gives_the_first_id_while_it_is_remembered() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    let first = client.run("XADD s IDMP p one * f v");
    assert_eq!(client.run("XADD s IDMP p one * f other"), first);
    assert_ne!(client.run("XADD s IDMP q one * f v"), first);
    let automatic = client.run("XADD s IDMPAUTO p * a 1 b 2");
    assert_eq!(client.run("XADD s IDMPAUTO p * b 2 a 1"), automatic);
    assert_ne!(client.run("XADD s IDMPAUTO p * a 2 b 1"), automatic);
    let info = client.run("XINFO STREAM s");
    let counts = ["length", "pids-tracked", "iids-tracked", "iids-duplicates"];
    assert_eq!(counts.map(|name| info.get(name).integer()), [4, 2, 4, 2]);

    client.check("XCFGSET s IDMP-MAXSIZE 1", "+OK");
    let evicted = client.run("XADD s IDMP p one * f v");
    assert_ne!(evicted, first);
    client.run("XADD s IDMP p two * f v");
    assert_ne!(client.run("XADD s IDMP p one * f v"), evicted);
}

#[test]
fn the_records_of_an_idle_stream_expire_and_are_freed() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("CONFIG SET stream-idmp-duration 1", "+OK");
    let iid = "x".repeat(20_000);
    let first = client.run(&format!("XADD s IDMP p {iid} * f v"));
    wait_until("the record is freed", || client.run("MEMORY USAGE s").integer() < 20_000);
    assert_eq!(client.run("XINFO STREAM s").get("iids-tracked").integer(), 0);
    assert_ne!(client.run(&format!("XADD s IDMP p {iid} * f v")), first);
}

#[test]
fn a_group_cannot_have_read_more_entries_than_were_added() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("XGROUP CREATE s g 0 MKSTREAM ENTRIESREAD 7", "+OK");
    assert_eq!(client.run("XINFO GROUPS s")[0].get("entries-read").integer(), 0);
    client.run("XADD s 1-1 f v");
    client.check("XGROUP SETID s g 1-1 ENTRIESREAD 7", "+OK");
    assert_eq!(client.run("XINFO GROUPS s")[0].get("entries-read").integer(), 1);
}
