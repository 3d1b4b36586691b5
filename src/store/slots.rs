//! The [`Store`], and all that can be done with a slot without holding its lock.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::big_keys::BigKeys;
use super::contention::Contention;
use super::copies::Copies;
use super::counters::{OtherDatabases, SlotCounters};
use super::event::{EventClass, Listener};
use super::eviction::EvictionState;
use super::expiry::ExpiryState;
use super::feed::Feed;
use super::formats::FormatCounters;
use super::import_mode::{ImportMode, OtherWrites};
use super::locks::MultiSlotLock;
use super::open_slots::OpenSlotStates;
use super::refills::RefillCounts;
use super::route::Route;
use super::side_tables::SideTables;
use super::slot_lock::Cleanup;
use super::state::NodeState;
use super::tables::SlotTables;
use super::tracking::ClientCaches;
use super::wait_queues::WaitQueues;
use super::waiters::BlockingKeyCounts;
use crate::config::Settings;
use crate::memory::lazyfree::LazyFreeCounts;
use crate::rdb::PeerImport;
use crate::slot::Slot;
use crate::util::stripes::CacheLine;
use crate::util::time::UnixMillis;

/// The keyspace of a node: the keys of all slots, and what writes must keep up to date with them.
///
/// Each part of a slot's state has its own array. So a read touches only one cache line that is
/// ever written, which is the one with the slot's lock.
pub struct Store {
    /// Each slot's lock, with the keys that it guards.
    pub(super) contents: PerSlot<CacheLine<Mutex<SlotContents>>>,
    pub(super) flags: PerSlot<SlotFlags>,
    pub(super) counters: PerSlot<SlotCounters>,
    pub(super) other_databases: OtherDatabases,
    /// For each slot, a time before which none of its keys, fields or refill tokens expires. Active expiry
    /// visits the slots whose time has passed.
    pub(super) next_deadlines: PerSlot<AtomicU64>,
    routes: PerSlot<Mutex<Route>>,
    pub open_slots: OpenSlotStates,
    pub(super) peer_imports: Mutex<Vec<PeerImport>>,
    cluster_up: AtomicBool,
    /// The bits of the [`NodeState`].
    pub(super) state: AtomicU32,
    /// The error text that writes get while `NodeState::AOF_FAILING` is set.
    pub aof_refusal: Mutex<&'static str>,
    pub feed: Feed,
    pub formats: FormatCounters,
    pub big_keys: BigKeys,
    pub(super) blocking_keys: CacheLine<BlockingKeyCounts>,
    /// The clients that have CLIENT TRACKING on.
    pub client_caches: ClientCaches,
    pub copies: Copies,
    pub eviction: EvictionState,
    pub expiry: ExpiryState,
    pub(super) import_mode: Mutex<ImportMode>,
    pub other_writes: OtherWrites,
    /// The number of changes that belong to no slot, such as FUNCTION LOAD.
    pub(super) node_changes: CacheLine<AtomicU64>,
    pub(super) multi_slot: CacheLine<MultiSlotLock>,
    pub waits: Arc<WaitQueues>,
    /// The work that is left for each slot's next locker.
    pub(super) cleanups: Mutex<BTreeMap<Slot, Vec<Cleanup>>>,
    pub lazyfree: Arc<LazyFreeCounts>,
    pub(super) refills: Arc<RefillCounts>,
    /// Whether active expiry runs. DEBUG SET-ACTIVE-EXPIRE turns it off.
    pub active_expiry: AtomicBool,
    pub expired_keys: CacheLine<AtomicU64>,
    pub expired_fields: CacheLine<AtomicU64>,
    /// The bits of the [`EventClass`]es that `listener` wants, from `notify-keyspace-events`.
    pub(super) event_classes: AtomicU32,
    /// The receiver of keyspace events.
    pub listener: OnceLock<Listener>,
}

/// The data that a slot's lock guards.
#[derive(Default)]
pub(super) struct SlotContents {
    pub tables: SlotTables,
    /// The slot's state besides its keys. It is `None` while all of that is empty.
    pub side_tables: Option<Box<SideTables>>,
}

/// The state of a slot that is read and written without its lock.
#[derive(Default)]
pub(super) struct SlotFlags {
    /// Whether the route is [`Route::Owned`].
    owned: AtomicBool,
    /// Whether the route is [`Route::Withheld`].
    withheld: AtomicBool,
    /// Whether the keys are not this shard's yet, or no longer. They are then left out of counts,
    /// listings and keyspace events.
    concealed: AtomicBool,
    /// Whether the slot has gone to another node. Whoever locks it next drops its keys.
    pub must_discard: AtomicBool,
    /// Whether the route has changed. Whoever locks the slot next wakes its blocked clients.
    pub rerouted: AtomicBool,
    /// Whether the slot left this node in one of those changes. Clients' caches must then drop its
    /// keys, even if it is back by now.
    pub has_left: AtomicBool,
    /// Whether the store has cleanups for the slot.
    pub has_cleanups: AtomicBool,
    pub contention: Contention,
}

/// An array with one item for each slot.
pub(super) struct PerSlot<T>(Box<[T; Slot::COUNT]>);

const _: () = assert!(size_of::<CacheLine<Mutex<SlotContents>>>() == 64);

impl Store {
    /// The memory that the slots take while they are empty.
    pub const FIXED_BYTES: usize =
        Slot::COUNT * size_of::<(SlotContents, SlotFlags, SlotCounters, AtomicU64, Mutex<Route>)>();

    pub fn new() -> Store {
        Store {
            contents: PerSlot::new(CacheLine::default),
            flags: PerSlot::new(SlotFlags::default),
            counters: PerSlot::new(SlotCounters::default),
            other_databases: OtherDatabases::default(),
            next_deadlines: PerSlot::new(|| AtomicU64::new(UnixMillis::NEVER.0)),
            routes: PerSlot::new(Mutex::default),
            open_slots: OpenSlotStates::default(),
            peer_imports: Mutex::default(),
            cluster_up: AtomicBool::new(false),
            state: AtomicU32::new(0),
            aof_refusal: Mutex::default(),
            feed: Feed::new(),
            formats: FormatCounters::default(),
            big_keys: BigKeys::default(),
            blocking_keys: CacheLine::default(),
            client_caches: ClientCaches::new(),
            copies: Copies::default(),
            eviction: EvictionState::default(),
            expiry: ExpiryState::default(),
            node_changes: CacheLine::default(),
            multi_slot: CacheLine::default(),
            waits: Arc::default(),
            cleanups: Mutex::default(),
            lazyfree: Arc::default(),
            refills: Arc::new(RefillCounts::new()),
            import_mode: Mutex::default(),
            other_writes: OtherWrites::default(),
            active_expiry: AtomicBool::new(true),
            expired_keys: CacheLine::default(),
            expired_fields: CacheLine::default(),
            event_classes: AtomicU32::new(0),
            listener: OnceLock::new(),
        }
    }

    /// Applies the settings that concern the store.
    pub fn configure(&self, settings: &Settings) {
        self.eviction.configure(settings);
        self.configure_import_mode(settings.import_mode);
        self.big_keys.switch(settings.skew_tracking);
        self.client_caches.limit_keys(settings.tracking_table_max_keys);
        self.copies.cache.lock().set_limit(settings.skew_copies_max_bytes);
        self.feed.set_backlog_size(settings.repl_backlog_size as u64);
    }

    /// Changes who serves a slot, and reveals it if that is this node.
    ///
    /// It does not wait for the slot's lock, so the cluster bus is never held up. A command that is
    /// running counts as having come before the change.
    pub fn set_route(&self, slot: Slot, route: Route) {
        let mut current = self.routes[slot].lock();
        if !route.is_away() {
            self.set_concealed(slot, false);
        }
        self.flags[slot].owned.store(route == Route::Owned, Release);
        self.flags[slot].withheld.store(route == Route::Withheld, Release);
        if route.is_away() && !current.is_away() {
            self.flags[slot].has_left.store(true, SeqCst);
        }
        self.open_slots.route_changed(slot, &current, &route);
        *current = route;
        self.request_catch_up(slot, &self.flags[slot].rerouted);
        self.waits.wake_all();
    }

    pub fn route(&self, slot: Slot) -> Route {
        self.routes[slot].lock().clone()
    }

    pub fn is_withheld(&self, slot: Slot) -> bool {
        self.flags[slot].withheld.load(Acquire)
    }

    /// Hides a slot's keys from counts, listings and keyspace events, or shows them again. A slot
    /// is concealed while it is being imported, for example.
    pub fn set_concealed(&self, slot: Slot, concealed: bool) {
        self.flags[slot].concealed.store(concealed, Release);
    }

    /// Conceals a slot unless it is served here. The route stays locked, so that it cannot change
    /// in between.
    pub(super) fn conceal_if_away(&self, slot: Slot) {
        let route = self.routes[slot].lock();
        if route.is_away() {
            self.set_concealed(slot, true);
        }
    }

    pub fn is_concealed(&self, slot: Slot) -> bool {
        self.flags[slot].concealed.load(Acquire)
    }

    /// Returns whether the cluster is up and the route is [`Route::Owned`]. This is the common
    /// case, in which a request need not lock and read the route.
    #[inline]
    pub fn is_owned_and_up(&self, slot: Slot) -> bool {
        self.flags[slot].owned.load(Acquire) && self.is_cluster_up()
    }

    /// Sets whether the cluster is up. When it goes down, all blocked clients are woken.
    pub fn set_cluster_up(&self, up: bool) {
        let was_up = self.cluster_up.swap(up, Release);
        if was_up && !up {
            for slot in Slot::all() {
                self.request_catch_up(slot, &self.flags[slot].rerouted);
            }
        }
        self.waits.wake_all();
    }

    #[inline]
    pub fn is_cluster_up(&self) -> bool {
        self.cluster_up.load(Acquire)
    }

    /// Drops the keys of a slot that has gone to another node. It does not wait for the lock, but
    /// the keys are gone for everyone who locks the slot from now on.
    pub fn discard_keys(&self, slot: Slot) {
        self.request_catch_up(slot, &self.flags[slot].must_discard);
    }

    /// Sets one of the flags on which the slot's next locker acts. If no command locks the slot,
    /// the next round of active expiry does.
    pub(super) fn request_catch_up(&self, slot: Slot, flag: &AtomicBool) {
        flag.store(true, SeqCst);
        self.request_sweep(slot);
    }

    /// Makes the next round of active expiry lock the slot.
    pub(super) fn request_sweep(&self, slot: Slot) {
        self.next_deadlines[slot].store(0, SeqCst);
    }

    pub fn set_event_classes(&self, classes: EventClass) {
        self.event_classes.store(classes.bits(), Relaxed);
    }

    /// Returns whether write commands publish keyspace notifications.
    #[inline]
    pub fn notifies_writes(&self) -> bool {
        let not_from_writes = EventClass::EXPIRED | EventClass::EVICTED | EventClass::KEY_MISS;
        self.event_classes.load(Relaxed) & !not_from_writes.bits() != 0
    }

    /// Returns the number of commands that have changed keys or functions, plus the number of keys
    /// that were flushed. It is the basis of Redis's `dirty` count.
    pub fn changes(&self) -> u64 {
        let of_slots: u64 = Slot::all().map(|slot| self.counters[slot].changes()).sum();
        of_slots + self.node_changes.0.load(Relaxed)
    }

    /// Returns a running estimate of the memory that writes to the slot have left to frozen views
    /// alone. Its growth during a snapshot is the cost of copy-on-write.
    pub fn total_cow_bytes(&self, slot: Slot) -> u64 {
        self.counters[slot].total_cow_bytes.load(Relaxed)
    }

    /// Returns the AOF offset up to which the file must be written to include the slot's last
    /// change.
    pub fn aof_offset_of_last_change(&self, slot: Slot) -> u64 {
        self.counters[slot].aof_offset_of_last_change.load(Relaxed)
    }

    /// Sets how many of every 256 writes to the slot are delayed while `NodeState::SNAPSHOT_BEHIND`
    /// is set.
    pub fn set_write_throttle(&self, slot: Slot, delayed_per_256: u8) {
        self.counters[slot].write_throttle.store(delayed_per_256, Relaxed);
    }

    /// Decides at random whether the write throttle delays this write to the slot.
    pub fn throttles_write(&self, slot: Slot) -> bool {
        self.state().contains(NodeState::SNAPSHOT_BEHIND)
            && fastrand::u8(..) < self.counters[slot].write_throttle.load(Relaxed)
    }
}

impl SlotFlags {
    /// Returns whether the slot's next locker has work to do first.
    #[inline]
    pub fn needs_catch_up(&self) -> bool {
        self.has_route_changes() | self.has_cleanups.load(SeqCst)
    }

    #[inline]
    pub fn has_route_changes(&self) -> bool {
        self.must_discard.load(SeqCst) | self.rerouted.load(SeqCst)
    }
}

impl<T> PerSlot<T> {
    pub fn new(make: impl FnMut() -> T) -> PerSlot<T> {
        let items: Box<[T]> = std::iter::repeat_with(make).take(Slot::COUNT).collect();
        PerSlot(items.try_into().ok().expect("one for each slot"))
    }
}

impl<T> std::ops::Index<Slot> for PerSlot<T> {
    type Output = T;

    #[inline]
    fn index(&self, slot: Slot) -> &T {
        &self.0[slot.index() % Slot::COUNT]
    }
}
