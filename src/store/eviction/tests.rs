use super::*;
use crate::store::event::Event;
use crate::store::write::Expiry;
use crate::util::paged_bytes::PagedBytes;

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

#[test]
fn the_used_memory_agrees_with_the_slots_whenever_it_is_switched_on() {
    let store = Store::new();
    std::thread::scope(|scope| {
        for seed in 0..3 {
            let store = &store;
            let mut random = fastrand::Rng::with_seed(seed);
            scope.spawn(move || {
                for _ in 0..5000 {
                    let key = format!("{{{}}}{}", random.u8(..20), random.u8(..));
                    match random.u16(..1000) {
                        0 => lock(store, &key).clear(None),
                        1 => _ = limit(store, random.u64(..2) << 40, Policy::NoEviction),
                        2..10 => store.settle_used_memory(NOW),
                        10..300 => _ = lock(store, &key).delete(key.as_bytes()),
                        _ => set(store, &key, random.usize(..3000), Expiry::Never),
                    }
                }
            });
        }
    });
    for (bytes, expected) in [(1 << 40, store.totals().bytes), (0, 0)] {
        limit(&store, bytes, Policy::NoEviction);
        store.settle_used_memory(NOW);
        store.eviction.used_memory.flush_all();
        assert_eq!(store.eviction.used_memory.read(), expected);
    }
}
