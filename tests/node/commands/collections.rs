//! What hashes, sets and lists do that a comparison of replies cannot show.

use std::collections::BTreeSet;

use crate::support::{Client, InProcessNode, Reply, wait_until};

const LARGE: usize = 60_000;

/// Adds the numbers below `count`, each `words` times over, with `command`.
fn fill(client: &mut Client, command: &str, words: usize, count: usize) {
    let numbers = (0..count).flat_map(|number| vec![format!("{number:0>99}"); words]);
    client.call(&[command.into(), "k".into()].into_iter().chain(numbers).collect::<Vec<String>>());
}

fn distinct(reply: &Reply) -> BTreeSet<String> {
    reply.items().iter().map(Reply::text).collect()
}

#[test]
fn a_huge_reply_is_of_the_value_as_it_was_and_takes_no_memory_while_unread() {
    let node = InProcessNode::solo();
    for (add, words, read, change) in [
        ("HSET", 2, "HKEYS k", "HSET k x y"),
        ("SADD", 1, "SMEMBERS k", "SPOP k 500"),
        ("RPUSH", 1, "LRANGE k 0 -1", "LSET k -1 x"),
    ] {
        let mut reader = node.client();
        let mut writer = node.client();
        fill(&mut writer, add, words, LARGE);
        reader.send_raw(format!("{read}\r\nSET read 1\r\n"));
        wait_until("the read has run", || writer.run("DEL read").integer() == 1);
        assert!(
            writer.run("INFO memory").field("mem_clients_normal").parse::<usize>().unwrap()
                < 30 * LARGE
        );
        writer.run(change);
        assert!(writer.run("MEMORY USAGE k").integer() as usize > 99 * LARGE);
        writer.check("DEL k", ":1");
        assert!(
            distinct(&reader.receive())
                == (0..LARGE).map(|number| format!("{number:0>99}")).collect(),
            "{read}"
        );
    }
}

#[test]
fn random_members_are_distinct_unless_the_count_is_negative() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, "SADD", 1, 2000);
    for count in [1, 100, 1500, 2000] {
        assert_eq!(distinct(&client.run(&format!("SRANDMEMBER k {count}"))).len(), count);
    }
    assert_eq!(client.run("SRANDMEMBER k -5000").items().len(), 5000);
    let popped = distinct(&client.run("SPOP k 700"));
    let left = distinct(&client.run("SMEMBERS k"));
    assert_eq!((popped.len(), left.len(), popped.union(&left).count()), (700, 1300, 2000));
    fill(&mut client, "SADD", 1, 10_000);
    assert_eq!(distinct(&client.run("SRANDMEMBER k 300")).len(), 300);
}

#[test]
fn a_cursor_is_good_on_any_connection() {
    let node = InProcessNode::solo();
    fill(&mut node.client(), "HSET", 2, 3000);
    let mut cursor = 0;
    let mut found = BTreeSet::new();
    while found.is_empty() || cursor != 0 {
        let page = node.run(&format!("HSCAN k {cursor} COUNT 100"));
        cursor = page[0].text().parse::<u64>().unwrap();
        assert!(cursor < 1 << 53 && page[1].items().len() < 220);
        found.extend(distinct(&page[1]));
    }
    assert_eq!(found.len(), 3000);
}

#[test]
fn slow_reads_keep_their_place_among_the_replies() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, "SADD", 1, 6000);
    client.send_raw(
        "SINTERCARD 2 k k\r\nSORT k DESC LIMIT 0 1\r\nSSCAN k 0 COUNT 9000 MATCH x\r\nDEL k\r\n",
    );
    for reply in [":6000", &format!(r#"["{:0>99}"]"#, 5999), r#"["0", []]"#, ":1"] {
        client.expect(reply);
    }
}
