//! Huge pages, which only some systems offer.

use crate::support::{Node, wait_until};

#[test]
#[ignore = "needs Linux 6.1 with transparent huge pages"]
fn a_large_heap_gets_huge_pages() {
    let node = Node::solo();
    // Blocks of 8 KB fill the allocator's pages. Those of some other sizes leave a hole in each.
    let fill = "for i = 1, 40000 do redis.call('SETRANGE', '{b}' .. i, 8000, 'x') end";
    node.client().call(&["EVAL", fill, "1", "{b}"]);
    wait_until("the heap is gathered", || {
        let rollup = format!("/proc/{}/smaps_rollup", node.process.id());
        let rollup = std::fs::read_to_string(rollup).unwrap();
        let mut words = rollup.split_whitespace().skip_while(|word| *word != "AnonHugePages:");
        words.nth(1).unwrap().parse::<u64>().unwrap() > 100_000
    });
    node.check("GETRANGE {b}15000 7999 -1", r#""\x00x""#);
}
