use std::sync::Arc;
use std::time::Duration;

use super::pool::{BATCH_KEYS, EvictionOutcome, Pools};
use crate::config::{Policy, Settings, Victim};
use crate::slot::Slot;
use crate::store::EvictionConfig;
use crate::store::{
    CopyHolder, Event, Expiry, KeyLock, MigrationBuffer, NodeState, SlotGuard, Store,
};
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::{Moment, UnixMillis};

const NOW: UnixMillis = UnixMillis(1_800_000_000_000);

fn limit(store: &Store, bytes: u64, policy: Policy) -> EvictionConfig {
    let maxmemory = bytes as usize;
    let maxmemory_policy = policy;
    let memory_limit = crate::config::MemoryLimit::Bytes(maxmemory);
    let settings = Settings { memory_limit, maxmemory, maxmemory_policy, ..Settings::default() };
    store.eviction.configure(&settings);
    EvictionConfig::of(&settings)
}

fn lock<'s>(store: &'s Store, key: &str) -> SlotGuard<'s> {
    store.lock(Slot::of_key(key.as_bytes()), NOW)
}

fn set(store: &Store, key: &str, bytes: usize, expiry: Expiry) {
    let value = vec![0; bytes];
    lock(store, key).set_string(
        key.as_bytes(),
        PagedBytes::Flat(&value),
        expiry,
        Event::UNANNOUNCED,
    );
}

fn has(store: &Store, key: &str) -> bool {
    lock(store, key).peek(key.as_bytes()).is_some()
}

#[test]
fn of_equally_used_keys_the_larger_go_first() {
    let pools = Pools::default();
    fastrand::seed(1);
    let store = Store::new();
    let policy = Policy::AllKeys(Victim::LeastFrequent);
    limit(&store, 1 << 40, policy);
    for number in 0..500 {
        set(&store, &format!("{{small}}{number}"), 100, Expiry::Never);
        set(&store, &format!("{{large}}{number}"), 1000, Expiry::Never);
    }
    pools.evict(&store, &limit(&store, store.totals().bytes / 4 * 3, policy), Duration::MAX, NOW);
    let [small, large] = [b"small", b"large"].map(|tag| store.slot_totals(Slot::of_key(tag)).keys);
    assert!(small > 490 && large < 400, "{small} {large}");
}

#[test]
fn a_slot_loses_keys_in_proportion_to_what_it_holds() {
    let pools = Pools::default();
    fastrand::seed(1);
    let store = Store::new();
    for number in 0..2000 {
        set(&store, &format!("{{crowd}}{number}"), 1000, Expiry::Never);
        set(&store, &format!("loner-{number}"), 1000, Expiry::Never);
    }
    let half = limit(&store, store.totals().bytes / 2, Policy::AllKeys(Victim::Random));
    assert_eq!(pools.evict(&store, &half, Duration::ZERO, NOW), EvictionOutcome::TimedOut);
    assert_eq!(store.eviction.evicted_keys(), BATCH_KEYS as u64);
    assert_eq!(pools.evict(&store, &half, Duration::MAX, NOW), EvictionOutcome::WithinLimit);
    let crowd = store.slot_totals(Slot::of_key(b"crowd")).keys;
    assert!((850..1150).contains(&crowd), "{crowd}");
}

#[test]
fn a_few_volatile_keys_are_found_among_many() {
    let pools = Pools::default();
    let store = Store::new();
    let later = Expiry::At(NOW + Duration::from_secs(9));
    for number in 0..20_005 {
        let expiry = if number < 5 { later } else { Expiry::Never };
        set(&store, &format!("{{a}}{number}"), 1, expiry);
    }
    let tiny = limit(&store, 1, Policy::Volatile(Victim::LeastRecent));
    for _ in 0..2 {
        assert_eq!(pools.evict(&store, &tiny, Duration::MAX, NOW), EvictionOutcome::Exhausted);
        assert_eq!((store.totals().keys, store.totals().expiring), (20_000, 0));
        set(&store, "another", 1, later);
    }
}

#[test]
fn keys_that_are_held_moving_or_leased_stay() {
    let pools = Pools::default();
    let store = Store::new();
    let keys = ["flying", "concealed", "paused", "lent"];
    keys.iter().chain(&["plain"]).for_each(|key| set(&store, key, 1, Expiry::Never));
    let (buffer, holder) =
        (Arc::new(MigrationBuffer::default()), Arc::new(CopyHolder::new(|_| ())));
    lock(&store, "flying").lock_keys(&KeyLock::from_iter([&b"flying"[..]]));
    store.set_concealed(Slot::of_key(b"concealed"), true);
    lock(&store, "paused").attach_migration_buffer(&buffer);
    lock(&store, "paused").set_paused(&buffer, true);
    lock(&store, "lent").grant_lease(b"lent", &holder, Duration::from_secs(3600), Moment::now());

    let tiny = limit(&store, 1, Policy::AllKeys(Victim::LeastRecent));
    let attempt = || (0..5).map(|_| pools.evict(&store, &tiny, Duration::MAX, NOW)).last().unwrap();
    for state in [NodeState::WRITES_PAUSED, NodeState::REPLICA | NodeState::FOLLOWING] {
        store.set_state(state, true);
        assert_eq!((attempt(), has(&store, "plain")), (EvictionOutcome::WithinLimit, true));
        store.set_state(state, false);
    }
    assert_eq!((attempt(), has(&store, "plain")), (EvictionOutcome::Blocked, false));
    assert!(keys.iter().all(|key| has(&store, key)));
    holder.acknowledge_recall(&store);
    assert_eq!((attempt(), has(&store, "lent")), (EvictionOutcome::Blocked, false));
}

#[test]
fn expired_keys_go_before_live_ones_and_before_a_refusal() {
    let policies = [Policy::NoEviction, Policy::AllKeys(Victim::Random)];
    for (policy, tag) in policies.into_iter().flat_map(|policy| [(policy, ""), (policy, "{a}")]) {
        let pools = Pools::default();
        let store = Store::new();
        let deadline = NOW + Duration::from_secs(1);
        for number in 0..4000 {
            let expiry = if number % 4 == 0 { Expiry::At(deadline) } else { Expiry::Never };
            set(&store, &format!("{tag}{number}"), 1000, expiry);
        }
        let config = limit(&store, store.totals().bytes / 5 * 4, policy);
        let outcome =
            pools.evict(&store, &config, Duration::MAX, deadline + Duration::from_secs(1));
        assert_eq!((outcome, store.eviction.evicted_keys()), (EvictionOutcome::WithinLimit, 0));
    }
}

#[test]
fn no_write_is_refused_while_even_a_few_keys_have_expired() {
    let pools = Pools::default();
    let store = Store::new();
    let deadline = NOW + Duration::from_secs(1);
    for number in 0..20_005 {
        let expiry = if number < 5 { Expiry::At(deadline) } else { Expiry::Never };
        set(&store, &format!("{{a}}{number}"), 1, expiry);
    }
    let tiny = limit(&store, 1, Policy::NoEviction);
    store.settle_used_memory(NOW);
    let evict = || pools.evict(&store, &tiny, Duration::MAX, deadline + Duration::from_secs(1));
    let held = lock(&store, "a");
    assert_eq!(evict(), EvictionOutcome::Blocked);
    drop(held);
    assert_eq!((evict(), store.totals().keys), (EvictionOutcome::Exhausted, 20_000));
}
