//! The queues in which requests wait for a lock, for keys, or for the node's state to change.
//!
//! A request that cannot run fails with its [`WaitReason`], and takes a [`Place`] in that reason's
//! queue. Whoever ends the cause wakes the queue, oldest request first, and each tries again.
//!
//! **No wake-up is lost.** The cause may end after a request has failed and before it has its
//! place. So each wake-up advances a [`Version`], which a request reads before it tries. If that
//! has changed by the time that it takes its place, it counts as woken.
//!
//! **No request starves.** A woken request is *due* until it has come back for its next try. Work
//! that may keep a lock for long, such as a script, does not start while an older request is due
//! for that lock. It waits for its turn instead. Quick commands ignore the queues: they starve
//! nobody, and sending them through a queue would make a hot slot several times slower.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::resp::{Lock, WaitReason};

/// All of a node's queues.
#[derive(Default)]
pub struct WaitQueues {
    version: AtomicU64,
    /// Whether any request is due. It spares most scripts and transactions the mutex.
    has_due: AtomicBool,
    tickets: AtomicU64,
    waiters: Mutex<Waiters>,
}

#[derive(Default)]
struct Waiters {
    asleep: BTreeMap<(WaitReason, Ticket), Waker>,
    due: BTreeSet<(Lock, Ticket)>,
}

/// The age of a request that has had to wait. It keeps its ticket until it runs, whatever it waits
/// for meanwhile.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// A count of wake-ups.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Version(u64);

/// A request's place in a queue, which is ready once the request should try again.
///
/// Dropping it leaves the queue. Others may wait for that, so it must be awaited, and dropped
/// before the next try.
pub struct Place {
    queues: Arc<WaitQueues>,
    reason: WaitReason,
    ticket: Ticket,
}

impl Ticket {
    const OLDEST: Ticket = Ticket(0);
    /// The ticket of a request that has not waited.
    pub const NEWEST: Ticket = Ticket(u64::MAX);

    /// Returns the ticket of a request that has to wait, and draws it if this is its first wait.
    pub fn or_new(&mut self, queues: &WaitQueues) -> Ticket {
        if *self == Ticket::NEWEST {
            *self = queues.new_ticket();
        }
        *self
    }
}

impl WaitQueues {
    #[inline]
    pub fn version(&self) -> Version {
        Version(self.version.load(SeqCst))
    }

    pub fn new_ticket(&self) -> Ticket {
        Ticket(self.tickets.fetch_add(1, Relaxed))
    }

    /// Queues a request that has failed for `reason`. `tried_at` was read before that try.
    pub fn join(self: &Arc<Self>, reason: WaitReason, ticket: Ticket, tried_at: Version) -> Place {
        let mut waiters = self.waiters.lock();
        let must_sleep = match reason {
            WaitReason::Turn(lock) => waiters.has_older_due(lock, ticket),
            _ => self.version() == tried_at,
        };
        if must_sleep {
            waiters.asleep.insert((reason, ticket), Waker::noop().clone());
        } else {
            self.make_due(&mut waiters, reason, ticket);
        }
        Place { queues: self.clone(), reason, ticket }
    }

    /// Fails if the request with `ticket` may not take `lock` for long, because an older request
    /// has yet to try for it.
    #[inline]
    pub fn check_turn(&self, ticket: Ticket, lock: Lock) -> Result<(), WaitReason> {
        if self.has_due.load(Relaxed) && self.waiters.lock().has_older_due(lock, ticket) {
            return Err(WaitReason::Turn(lock));
        }
        Ok(())
    }

    /// Calls `attempt` until it succeeds or `timeout` has passed. In between, it blocks the thread
    /// in the queue for the reason that `attempt` has given.
    pub fn block_until<T>(
        self: &Arc<Self>,
        timeout: Duration,
        mut attempt: impl FnMut() -> Result<T, WaitReason>,
    ) -> Option<T> {
        let mut waiting = None;
        loop {
            let tried_at = self.version();
            let reason = match attempt() {
                Ok(result) => return Some(result),
                Err(reason) => reason,
            };
            let (ticket, since) =
                *waiting.get_or_insert_with(|| (self.new_ticket(), Instant::now()));
            let time_left = timeout.checked_sub(since.elapsed())?;
            self.join(reason, ticket, tried_at).block_for(time_left);
        }
    }

    /// Returns a place that is ready after the next `wake_all`, if not before.
    pub fn next_change(self: &Arc<Self>) -> Place {
        self.join(WaitReason::AnyChange, self.new_ticket(), self.version())
    }

    /// Returns whether any request waits for `reason`.
    pub fn is_awaited(&self, reason: WaitReason) -> bool {
        self.waiters.lock().asleep.range(queue_of(reason)).next().is_some()
    }

    /// Wakes the requests that wait for `reason`, whose cause has ended.
    #[cold]
    pub fn wake(&self, reason: WaitReason) {
        let mut waiters = self.waiters.lock();
        let woken = waiters.take_queue(reason);
        self.wake_each(&mut waiters, woken);
    }

    /// Wakes every request, after a change that may give any of them another outcome.
    #[cold]
    pub fn wake_all(&self) {
        let mut waiters = self.waiters.lock();
        let mut woken = Vec::from_iter(std::mem::take(&mut waiters.asleep));
        woken.sort_by_key(|((_, ticket), _)| *ticket);
        self.wake_each(&mut waiters, woken);
    }

    fn wake_each(&self, waiters: &mut Waiters, woken: Vec<((WaitReason, Ticket), Waker)>) {
        self.version.fetch_add(1, SeqCst);
        for ((reason, ticket), waker) in woken {
            self.make_due(waiters, reason, ticket);
            waker.wake();
        }
    }

    /// Makes a request due, if it has waited for a lock. One that has only waited for its turn does
    /// not become due, or the scripts of a busy slot would never stop queueing behind each other.
    fn make_due(&self, waiters: &mut Waiters, reason: WaitReason, ticket: Ticket) {
        if let Some(lock) = reason.lock() {
            waiters.due.insert((lock, ticket));
            self.has_due.store(true, Relaxed);
        }
    }
}

impl Waiters {
    fn has_older_due(&self, lock: Lock, ticket: Ticket) -> bool {
        self.due.range((lock, Ticket::OLDEST)..(lock, ticket)).next().is_some()
    }

    fn take_queue(&mut self, reason: WaitReason) -> Vec<((WaitReason, Ticket), Waker)> {
        let places: Vec<_> = self.asleep.range(queue_of(reason)).map(|(place, _)| *place).collect();
        places.iter().filter_map(|place| self.asleep.remove_entry(place)).collect()
    }
}

fn queue_of(reason: WaitReason) -> std::ops::RangeInclusive<(WaitReason, Ticket)> {
    (reason, Ticket::OLDEST)..=(reason, Ticket::NEWEST)
}

impl Place {
    /// Blocks the thread until it is woken, or for `timeout`.
    pub fn block_for(mut self, timeout: Duration) {
        let waker = Waker::from(Arc::new(Unparker(std::thread::current())));
        let started = Instant::now();
        while Pin::new(&mut self).poll(&mut Context::from_waker(&waker)).is_pending() {
            let Some(time_left) = timeout.checked_sub(started.elapsed()) else { return };
            std::thread::park_timeout(time_left);
        }
    }
}

impl Future for Place {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        match self.queues.waiters.lock().asleep.get_mut(&(self.reason, self.ticket)) {
            Some(waker) => {
                waker.clone_from(cx.waker());
                Poll::Pending
            }
            None => Poll::Ready(()),
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut waiters = self.queues.waiters.lock();
        waiters.asleep.remove(&(self.reason, self.ticket));
        let Some(lock) = self.reason.lock() else { return };
        waiters.due.remove(&(lock, self.ticket));
        self.queues.has_due.store(!waiters.due.is_empty(), Relaxed);
        if !waiters.has_older_due(lock, Ticket::NEWEST) {
            for (_, waker) in waiters.take_queue(WaitReason::Turn(lock)) {
                waker.wake();
            }
        }
    }
}

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOCK: Lock = Lock::MultiSlot;
    const LOCKED: WaitReason = WaitReason::Lock(LOCK);

    /// Notes a request's number when it is woken.
    struct Recorder(usize, Arc<Mutex<Vec<usize>>>);

    impl Wake for Recorder {
        fn wake(self: Arc<Self>) {
            self.1.lock().push(self.0);
        }
    }

    fn is_ready(place: &mut Place, waker: &Waker) -> bool {
        Pin::new(place).poll(&mut Context::from_waker(waker)).is_ready()
    }

    #[test]
    fn requests_are_woken_by_their_age_and_only_for_their_reason() {
        let queues = Arc::<WaitQueues>::default();
        let woken = Arc::new(Mutex::new(Vec::new()));
        let tickets = [(); 4].map(|()| queues.new_ticket());
        let _places = [(2, LOCKED), (3, WaitReason::Pause), (0, LOCKED), (1, LOCKED)].map(
            |(number, reason)| {
                let mut place = queues.join(reason, tickets[number], queues.version());
                assert!(!is_ready(&mut place, &Arc::new(Recorder(number, woken.clone())).into()));
                place
            },
        );
        queues.wake(LOCKED);
        assert_eq!(*woken.lock(), [0, 1, 2]);
        queues.wake_all();
        assert_eq!(*woken.lock(), [0, 1, 2, 3]);
    }

    #[test]
    fn a_wake_up_between_the_try_and_the_queue_is_not_lost() {
        let queues = Arc::<WaitQueues>::default();
        let tried_at = queues.version();
        queues.wake(LOCKED);
        assert!(is_ready(&mut queues.join(LOCKED, queues.new_ticket(), tried_at), Waker::noop()));
    }

    #[test]
    fn long_work_waits_until_older_requests_have_tried_again_or_left() {
        let queues = Arc::<WaitQueues>::default();
        let [oldest, older, newer] = [(); 3].map(|()| queues.new_ticket());
        let waiting = queues.join(LOCKED, older, queues.version());
        queues.wake(LOCKED);
        assert_eq!(queues.check_turn(oldest, LOCK), Ok(()));
        assert_eq!(queues.check_turn(newer, LOCK), Err(WaitReason::Turn(LOCK)));
        assert_eq!(queues.check_turn(newer, Lock::Library), Ok(()));

        let mut behind = queues.join(WaitReason::Turn(LOCK), newer, queues.version());
        assert!(!is_ready(&mut behind, Waker::noop()));
        drop(waiting);
        assert!(is_ready(&mut behind, Waker::noop()));
        assert_eq!(queues.check_turn(Ticket::NEWEST, LOCK), Ok(()));
    }
}
