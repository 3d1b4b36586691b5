//! Where the slots lie, and all that can be done with one without holding its lock.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::big_keys::BigKeys;
use super::contention::Contention;
use super::copies::Copies;
use super::event::{EventClass, Listener};
use super::eviction::Evictor;
use super::feed::Feed;
use super::interests::Interests;
use super::locks::MultiSlotLock;
use super::open_slots::OpenSlotStates;
use super::refills::RefillCounts;
use super::route::Route;
use super::state::NodeState;
use super::tally::{Tally, Totals};
use super::tracking::Caches;
use crate::config::Settings;
use crate::memory::lazyfree::LazyFreeCounts;
use crate::slot::Slot;
use crate::util::time::UnixMillis;
use crate::value::KeyTable;

/// Each part of a slot has its own array, so that a read touches one cache line that is ever written.
pub struct Store {
    pub(super) contents: PerSlot<CacheLine<Mutex<Contents>>>,
    pub(super) flags: PerSlot<Flags>,
    pub(super) tallies: PerSlot<Tally>,
    /// No key of the slot expires earlier.
    pub(super) next_deadlines: PerSlot<AtomicU64>,
    routes: PerSlot<Mutex<Route>>,
    pub open_slots: OpenSlotStates,
    cluster_up: AtomicBool,
    pub(super) holds: AtomicU32,
    /// What writes are told under `NodeState::AOF_FAILING`.
    pub aof_refusal: Mutex<&'static str>,
    pub feed: Feed,
    pub big_keys: BigKeys,
    pub caches: Caches,
    pub copies: Copies,
    pub evictor: Evictor,
    /// Changes to what belongs to no slot.
    pub(super) node_changes: CacheLine<AtomicU64>,
    pub(super) multi_slot: CacheLine<MultiSlotLock>,
    pub lazyfree: Arc<LazyFreeCounts>,
    pub(super) refills: Arc<RefillCounts>,
    /// DEBUG SET-ACTIVE-EXPIRE turns this off.
    pub active_expiry: AtomicBool,
    pub expired_keys: CacheLine<AtomicU64>,
    /// The classes of event that the listener wants.
    pub(super) event_classes: AtomicU32,
    pub listener: OnceLock<Listener>,
}

/// What a slot's lock guards.
#[derive(Default)]
pub(super) struct Contents {
    pub keys: KeyTable,
    pub interests: Option<Box<Interests>>,
}

#[derive(Default)]
pub(super) struct Flags {
    /// The route is [`Route::Owned`].
    owned: AtomicBool,
    /// The route is [`Route::Withheld`].
    withheld: AtomicBool,
    /// Its keys are not this shard's yet, or no longer, so nothing counts, lists or announces them.
    concealed: AtomicBool,
    /// The slot was lost, and whoever locks it next drops its keys.
    pub forfeited: AtomicBool,
    /// The route changed, and whoever locks the slot next tells its blocked clients.
    pub rerouted: AtomicBool,
    /// With `rerouted`: the slot has left, even if it is back by now, so caches must drop its keys.
    pub has_left: AtomicBool,
    pub contention: Contention,
}

pub(super) struct PerSlot<T>(Box<[T; Slot::COUNT]>);

#[derive(Default)]
#[repr(align(64))]
pub struct CacheLine<T>(pub T);

const _: () = assert!(size_of::<CacheLine<Mutex<Contents>>>() == 64);

impl Store {
    /// What the slots take while they are empty.
    pub const FIXED_BYTES: usize =
        Slot::COUNT * size_of::<(Contents, Flags, Tally, AtomicU64, Mutex<Route>)>();

    pub fn new() -> Store {
        Store {
            contents: PerSlot::new(CacheLine::default),
            flags: PerSlot::new(Flags::default),
            tallies: PerSlot::new(Tally::default),
            next_deadlines: PerSlot::new(|| AtomicU64::new(UnixMillis::NEVER.0)),
            routes: PerSlot::new(Mutex::default),
            open_slots: OpenSlotStates::default(),
            cluster_up: AtomicBool::new(false),
            holds: AtomicU32::new(0),
            aof_refusal: Mutex::default(),
            feed: Feed::new(),
            big_keys: BigKeys::default(),
            caches: Caches::new(),
            copies: Copies::default(),
            evictor: Evictor::default(),
            node_changes: CacheLine::default(),
            multi_slot: CacheLine::default(),
            lazyfree: Arc::default(),
            refills: Arc::new(RefillCounts::new()),
            active_expiry: AtomicBool::new(true),
            expired_keys: CacheLine::default(),
            event_classes: AtomicU32::new(0),
            listener: OnceLock::new(),
        }
    }

    /// Takes up the settings that bear on the store.
    pub fn configure(&self, settings: &Settings) {
        self.evictor.configure(settings);
        self.big_keys.switch(settings.skew_tracking);
        self.caches.limit_keys(settings.tracking_table_max_keys);
        self.copies.shelf.lock().set_limit(settings.skew_copies_max_bytes);
        self.feed.set_backlog_size(settings.repl_backlog_size as u64);
    }

    /// Does not wait for the slot's lock, so the bus is never held up. A command that is running
    /// counts as having come first.
    pub fn set_route(&self, slot: Slot, route: Route) {
        let mut current = self.routes[slot].lock();
        self.flags[slot].owned.store(route == Route::Owned, Release);
        self.flags[slot].withheld.store(route == Route::Withheld, Release);
        if route.is_away() && !current.is_away() {
            self.flags[slot].has_left.store(true, SeqCst);
        }
        self.open_slots.follow(slot, &current, &route);
        *current = route;
        self.ask_for_visit(slot, &self.flags[slot].rerouted);
    }

    pub fn route(&self, slot: Slot) -> Route {
        self.routes[slot].lock().clone()
    }

    pub fn is_withheld(&self, slot: Slot) -> bool {
        self.flags[slot].withheld.load(Acquire)
    }

    pub fn set_concealed(&self, slot: Slot, concealed: bool) {
        self.flags[slot].concealed.store(concealed, Release);
    }

    pub fn is_concealed(&self, slot: Slot) -> bool {
        self.flags[slot].concealed.load(Acquire)
    }

    /// The common case, in which a request needs no look at the route.
    #[inline]
    pub fn serves_plainly(&self, slot: Slot) -> bool {
        self.flags[slot].owned.load(Acquire) && self.is_cluster_up()
    }

    pub fn set_cluster_up(&self, up: bool) {
        if self.cluster_up.swap(up, Release) && !up {
            Slot::all().for_each(|slot| self.ask_for_visit(slot, &self.flags[slot].rerouted));
        }
    }

    #[inline]
    pub fn is_cluster_up(&self) -> bool {
        self.cluster_up.load(Acquire)
    }

    /// Drops the keys of a slot that went to another node. Does not wait: the keys are gone for
    /// everyone who locks the slot from now on.
    pub fn discard_keys(&self, slot: Slot) {
        self.ask_for_visit(slot, &self.flags[slot].forfeited);
    }

    /// Raises one of the slot's flags, and has the next round of expiry lock it if nobody else does.
    fn ask_for_visit(&self, slot: Slot, flag: &AtomicBool) {
        flag.store(true, SeqCst);
        self.ask_for_sweep(slot);
    }

    pub(super) fn ask_for_sweep(&self, slot: Slot) {
        self.next_deadlines[slot].store(0, SeqCst);
    }

    pub fn set_event_classes(&self, classes: EventClass) {
        self.event_classes.store(classes.bits(), Relaxed);
    }

    /// Whether commands that write publish keyspace notifications.
    #[inline]
    pub fn announces_writes(&self) -> bool {
        let unasked = EventClass::EXPIRED | EventClass::EVICTED | EventClass::KEY_MISS;
        self.event_classes.load(Relaxed) & !unasked.bits() != 0
    }

    pub fn slot_totals(&self, slot: Slot) -> Totals {
        if self.flags[slot].forfeited.load(Relaxed) {
            Totals::default()
        } else if self.is_concealed(slot) {
            self.tallies[slot].read().only_bytes()
        } else {
            self.tallies[slot].read()
        }
    }

    pub fn totals(&self) -> Totals {
        Slot::all().fold(Totals::default(), |sum, slot| sum + self.slot_totals(slot))
    }

    /// How many commands have changed keys or functions, and how many keys were flushed.
    pub fn changes(&self) -> u64 {
        let of_slots: u64 = Slot::all().map(|slot| self.tallies[slot].changes()).sum();
        of_slots + self.node_changes.0.load(Relaxed)
    }

    /// Grows by about what each write leaves to frozen views alone.
    pub fn diverged_bytes(&self, slot: Slot) -> u64 {
        self.tallies[slot].diverged_bytes.load(Relaxed)
    }

    /// The journal has the slot's last change before this place.
    pub fn aof_offset_of_last_change(&self, slot: Slot) -> u64 {
        self.tallies[slot].aof_offset_of_last_change.load(Relaxed)
    }

    /// Puts off so many of the slot's writes in 256, under `NodeState::SNAPSHOT_BEHIND`.
    pub fn set_write_throttle(&self, slot: Slot, drag: u8) {
        self.tallies[slot].drag.store(drag, Relaxed);
    }

    pub fn throttles_write(&self, slot: Slot) -> bool {
        self.state().contains(NodeState::SNAPSHOT_BEHIND)
            && fastrand::u8(..) < self.tallies[slot].drag.load(Relaxed)
    }
}

impl Flags {
    #[inline]
    pub fn want_visit(&self) -> bool {
        self.forfeited.load(SeqCst) | self.rerouted.load(SeqCst)
    }
}

impl<T> PerSlot<T> {
    fn new(make: impl FnMut() -> T) -> PerSlot<T> {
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
