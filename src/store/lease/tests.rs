use std::cell::Cell;
use std::time::Duration;

use super::*;
use crate::slot::{Slot, SlotSet};
use crate::util::time::Moment;

fn at(millis: u64) -> Moment {
    Moment::ZERO + Duration::from_millis(1000 + millis)
}

/// A holder that counts its recalls and their acknowledgements.
#[derive(Default, PartialEq)]
struct Node {
    recalls: Cell<u64>,
    acknowledged: Cell<u64>,
}

impl LeaseHolder for &Node {
    fn recall(&self, _: &[u8]) -> u64 {
        self.recalls.update(|count| count + 1);
        self.recalls.get()
    }

    fn acknowledged_recalls(&self) -> u64 {
        self.acknowledged.get()
    }
}

fn granted(value: usize, term: Duration) -> LeaseReply<usize> {
    LeaseReply::Granted(LeaseGrant { version: Version(value as u64), term }, Some((value, value)))
}

fn read(cache: &mut CopyCache<usize>, key: &[u8], began: u64, now: u64) -> Option<usize> {
    match cache.lookup(key, at(began), at(now)) {
        CopyLookup::Hit(_, value) => value,
        _ => None,
    }
}

#[test]
fn every_slot_has_a_name_that_leads_back_to_the_original() {
    let slots: SlotSet = tags_for(b"k").map(|tag| Slot::of_key(&tag)).collect();
    assert_eq!(slots.len(), Slot::COUNT);
    for key in [&b""[..], b"{a}b", b"}\xff{"] {
        let tag = tags_for(key).next().unwrap();
        let name = [&tag[..], key].concat();
        assert_eq!((original_of(&name), Slot::of_key(&name)), (Some(key), Slot::of_key(&tag)));
    }
    for name in ["k", "{evenkeel-copy:}k", "{evenkeel-copy:1", "{evenkeel-copy:1x}k"] {
        assert_eq!(original_of(name.as_bytes()), None);
    }
}

#[test]
fn a_write_waits_for_the_return_or_the_end_of_the_term_and_is_not_starved() {
    let node = Node::default();
    let mut table = LeaseTable::default();
    let first = table.grant(b"k", &node, MAX_LEASE_TERM, Version(1), at(0));
    assert_eq!(table.grant(b"k", &node, MAX_LEASE_TERM, Version(2), at(100)), first);
    assert!(table.recall(b"other", at(101)) && !table.recall(b"k", at(101)));
    assert!(!table.recall(b"k", at(349)));
    assert_eq!(table.grant(b"k", &node, MAX_LEASE_TERM, Version(3), at(349)).term, Duration::ZERO);
    assert!(table.recall(b"k", at(350)));
    assert_eq!(node.recalls.get(), 1);

    table.record_write(b"k", at(350));
    let second = table.grant(b"k", &node, MAX_LEASE_TERM, Version(4), at(360));
    assert_eq!(second, LeaseGrant { version: Version(4), term: MAX_LEASE_TERM });
    assert!(!table.recall_all(at(361)));
    node.acknowledged.set(1);
    assert!(!table.recall_all(at(362)), "that was the first recall's return");
    node.acknowledged.set(2);
    assert!(table.recall_all(at(363)));

    table.grant(b"k", &node, MAX_LEASE_TERM, Version(5), at(500));
    assert!(table.recall(b"k", at(750)));
    table.end_recall(b"k", at(750));
    assert_eq!(table.grant(b"k", &node, MAX_LEASE_TERM, Version(6), at(760)), second);

    table.remove_idle(at(760) + IDLE_TIMEOUT);
    assert!(table.is_empty());
}

#[test]
fn a_term_runs_from_the_request_and_is_renewed_halfway() {
    let mut cache = CopyCache::default();
    assert_eq!(read(&mut cache, b"k", 0, 0), None);
    let request = cache.take_requests(at(1)).remove(0);
    cache.handle_reply(&request, granted(7, MAX_LEASE_TERM), at(100));
    assert_eq!(read(&mut cache, b"k", 120, 120), Some(7));
    assert!(!cache.has_requests());
    assert_eq!(read(&mut cache, b"k", 230, 230), Some(7));
    assert_eq!(read(&mut cache, b"k", 240, 240), None);
    let renewals = cache.take_requests(at(241));
    assert_eq!((renewals.len(), renewals[0].known, renewals[0].reads), (1, Some(Version(7)), 2));
}

#[test]
fn a_value_without_a_term_serves_only_those_who_were_waiting() {
    let mut cache = CopyCache::default();
    read(&mut cache, b"k", 0, 0);
    let request = cache.take_requests(at(1)).remove(0);
    cache.handle_reply(&request, granted(7, Duration::ZERO), at(3));
    assert_eq!(read(&mut cache, b"k", 0, 4), Some(7));
    assert!(!cache.has_requests());
    assert_eq!(read(&mut cache, b"k", 2, 4), None);
    assert!(cache.has_requests());
}

#[test]
fn the_cache_stays_within_its_limit_and_empties_when_unread() {
    let mut cache = CopyCache::default();
    let mut random = fastrand::Rng::with_seed(1);
    cache.set_limit(10_000);
    for now in (0..30_000).step_by(3) {
        let key = [random.u8(..)];
        let bytes = random.usize(..12_000);
        read(&mut cache, &key, now, now);
        for request in cache.take_requests(at(now + 1)) {
            cache.handle_reply(&request, granted(bytes, Duration::ZERO), at(now + 1));
            let expected = Some(bytes).filter(|&bytes| bytes <= request.room_bytes);
            assert_eq!(read(&mut cache, &key, now, now + 2), expected);
        }
        assert!(cache.memory_bytes() <= 10_000);
    }
    cache.remove_idle(at(30_000) + IDLE_TIMEOUT);
    assert_eq!((cache.len(), cache.memory_bytes()), (0, 0));
}
