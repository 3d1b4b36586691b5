//! The cluster's state machine, as handlers and the bus thread share it.
//!
//! Its lock comes after the token and the slots, and is never held across a syscall. Each change
//! reaches the store's routes before the lock is released, so routes change in the machine's order.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};

use super::admission::BusAccess;
use super::arrivals::{Arrival, Arrivals};
use super::desired_role::{DataStatus, DesiredRole};
use super::endpoints::ClientConnection;
use super::links::LinkId;
use super::message::Message;
use super::names::NodeId;
use super::node::ClusterNode;
use super::open_slots::OpenSlots;
use super::publish::Publication;
use super::slot_move::{MoveCheckpoint, MoveStage, SlotMoveId};
use super::{Cluster, Revision, RouteChanges};
use crate::config::SharedSettings;
use crate::net::{Endpoints, Transport};
use crate::resp::WaitReason;
use crate::slot::Slot;
use crate::store::{NodeState, Route, Store};
use crate::util::time::UnixMillis;

/// The cluster's state machine behind a lock, and the channels that tell of its changes.
pub struct SharedCluster {
    machine: Mutex<Cluster>,
    store: Arc<Store>,
    work: Notify,
    saved: watch::Sender<Revision>,
    published: Notify,
    duty: watch::Sender<DesiredRole>,
    open_slots: watch::Sender<OpenSlots>,
    checkpoint: watch::Sender<MoveCheckpoint>,
    pub arrivals: Arrivals,
}

impl SharedCluster {
    pub fn new(machine: Cluster, store: Arc<Store>) -> SharedCluster {
        let (work, saved, published, arrivals) = Default::default();
        let (duty, open_slots) = (machine.desired_role(), watch::Sender::new(machine.open_slots()));
        hold_for(&store, &duty);
        let duty = watch::Sender::new(duty);
        SharedCluster {
            machine: Mutex::new(machine),
            store,
            work,
            saved,
            published,
            duty,
            open_slots,
            checkpoint: watch::Sender::default(),
            arrivals,
        }
    }

    pub fn view(&self) -> impl Deref<Target = Cluster> {
        self.machine.lock()
    }

    /// Changes before the routes do, except that writes resume only after them.
    pub fn duty(&self) -> watch::Receiver<DesiredRole> {
        self.duty.subscribe()
    }

    pub fn open_slots(&self) -> watch::Receiver<OpenSlots> {
        self.open_slots.subscribe()
    }

    /// Changes when a whole-slot move changes its stage.
    pub fn transfer_news(&self) -> watch::Receiver<MoveCheckpoint> {
        self.checkpoint.subscribe()
    }

    /// Waits for a move to be in a stage that passes `test`.
    pub async fn stage_after(
        &self,
        id: SlotMoveId,
        test: impl Fn(&MoveStage) -> bool,
    ) -> MoveStage {
        let mut news = self.transfer_news();
        loop {
            let stage = self.view().slot_move(id).map(|transfer| transfer.stage.clone());
            match stage {
                Some(stage) if test(&stage) => return stage,
                Some(_) => _ = news.changed().await,
                None => return MoveStage::Failed("it has been forgotten".into()),
            }
        }
    }

    /// Drops the concealed keys that no import is going to bring to light.
    pub fn discard_stray_keys(&self) {
        let (machine, store) = (self.machine.lock(), &self.store);
        let has_hidden =
            |&slot: &Slot| store.is_concealed(slot) && store.slot_totals(slot).bytes > 0;
        for slot in Slot::all().filter(has_hidden) {
            if !machine.me().is_replica() && !machine.is_receiving(slot) {
                store.discard_keys(slot);
            }
        }
    }

    pub fn is_replica(&self) -> bool {
        self.duty.borrow().primary.is_some()
    }

    pub fn report(&self, progress: DataStatus) {
        self.change(|machine| machine.report_data_status(progress));
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Cluster) -> T) -> T {
        let mut machine = self.machine.lock();
        let revision = machine.open_slots_revision();
        let outcome = change(&mut machine);
        let duty = machine.desired_role();
        let stop_writes = duty.stop_writes || self.duty.borrow().stop_writes;
        self.assign(DesiredRole { stop_writes, ..duty.clone() });
        self.store.set_state(NodeState::UNSYNCED, machine.is_unsynced());
        if let Some(changes) = machine.take_route_changes() {
            self.reroute(&machine, &changes);
        }
        // Every request reads this flag, so its cache line is written only when it changes.
        if self.store.is_cluster_up() != machine.is_up() {
            self.store.set_cluster_up(machine.is_up());
        }
        self.assign(duty);
        let has_note = revision != machine.open_slots_revision()
            && self
                .open_slots
                .send_if_modified(|known| std::mem::replace(known, machine.open_slots()) != *known);
        let checkpoint = machine.checkpoint();
        if *self.checkpoint.borrow() != checkpoint {
            self.checkpoint.send_replace(checkpoint);
        }
        let has_work = machine.has_work();
        drop(machine);
        if has_note {
            self.store.mark_note();
        }
        if has_work {
            self.work.notify_one();
        }
        outcome
    }

    fn assign(&self, duty: DesiredRole) {
        if *self.duty.borrow() != duty {
            hold_for(&self.store, &duty);
            self.duty.send_replace(duty);
        }
    }

    /// Reads the settings under the lock, so that of two racing changes the later one stays.
    pub fn follow(&self, settings: &SharedSettings) {
        self.change(|machine| machine.reconfigure(settings.borrow().as_ref().into()));
    }

    /// Gives the state machine a message from the bus. Before a stranger is heard, `access` is
    /// asked who may join, so that a new password holds at once.
    pub fn receive(
        &self,
        now: UnixMillis,
        link: LinkId,
        message: &Message,
        access: impl Fn() -> BusAccess,
    ) {
        let has_keys = |slot| self.store.slot_totals(slot).keys > 0;
        if matches!(message, Message::Read(..)) && !self.view().is_member_link(link) {
            let access = access();
            self.machine.lock().set_access(access);
        }
        self.change(|machine| machine.receive(now, link, message, &has_keys));
    }

    /// Returns whether a message that `sender` publishes on `link` is delivered. `access` is as for
    /// `receive`.
    pub fn may_publish(
        &self,
        link: LinkId,
        sender: NodeId,
        access: impl Fn() -> BusAccess,
    ) -> bool {
        let mut machine = self.machine.lock();
        if !machine.is_member_link(link) {
            let access = MutexGuard::unlocked(&mut machine, access);
            machine.set_access(access);
        }
        machine.may_publish(link, sender)
    }

    /// Queues a message for the other nodes. A publisher that `can_wait` is turned away while the
    /// bus is behind.
    pub fn broadcast(
        &self,
        sharded: bool,
        make: impl Fn() -> Publication,
        can_wait: bool,
    ) -> Result<(), WaitReason> {
        let mut machine = self.machine.lock();
        if can_wait && machine.is_congested(sharded) {
            return Err(WaitReason::Bus);
        }
        let any_was_idle = machine.publish(sharded, make);
        drop(machine);
        if any_was_idle {
            self.published.notify_waiters();
        }
        Ok(())
    }

    /// Waits for [`Cluster::take_publications`] to have some. Loses none if it is cancelled.
    pub async fn next_publications(&self, link: LinkId) -> Vec<(Vec<u8>, Arc<Publication>)> {
        loop {
            let published = self.published.notified();
            let batch = self.machine.lock().take_publications(link);
            if !batch.is_empty() {
                return batch;
            }
            published.await;
        }
    }

    fn reroute(&self, machine: &Cluster, changes: &RouteChanges) {
        let mut addresses = BTreeMap::new();
        let mut address = |node: &ClusterNode| -> Arc<Endpoints> {
            let text = |transport: Transport| {
                let viewer = ClientConnection { transport, reached_at: None };
                let port = machine.port_of(node, transport.is_secure);
                format!("{}:{port}", machine.endpoint(node, &viewer))
            };
            Arc::clone(addresses.entry(node.id).or_insert_with(|| Endpoints::new(text).into()))
        };
        for slot in changes.changed.iter() {
            let route = match machine.route(slot) {
                super::Route::Unassigned => Route::Unassigned,
                super::Route::Owned => Route::Owned,
                super::Route::Withheld => Route::Withheld,
                super::Route::Migrating { to } => Route::Migrating { to: address(to) },
                super::Route::Importing { owner } => Route::Importing { owner: address(owner) },
                super::Route::Replicated { owner } => Route::Replicated {
                    owner: address(owner),
                    migrating_to: machine.primary_migration_target(slot).map(&mut address),
                },
                super::Route::Elsewhere { owner } => Route::Elsewhere { owner: address(owner) },
            };
            let old = self.store.route(slot);
            let leaves = route.is_away() && !old.is_away();
            // It stays so until the slot is served here, since the keys go only by and by.
            if !route.is_away() {
                self.store.set_concealed(slot, false);
            } else if machine.is_receiving(slot)
                || matches!((&old, &route), (Route::Replicated { .. }, Route::Elsewhere { .. }))
            {
                self.store.set_concealed(slot, true);
            }
            self.store.set_route(slot, route);
            if leaves {
                self.arrivals.add(Arrival::SlotLeft(slot));
            }
        }
        // Until the feed is its own, a new primary could not tell its replicas. It leaves concealed
        // keys to `discard_stray_keys`.
        let is_following = self.store.state().contains(NodeState::FOLLOWING);
        let is_due = |&slot: &Slot| !(is_following && self.store.is_concealed(slot));
        // After the routes, or a write could slip in behind the discard.
        changes.lost.iter().filter(is_due).for_each(|slot| self.store.discard_keys(slot));
    }

    /// Returns when the machine may have something ready for the bus.
    pub async fn wait_for_work(&self) {
        self.work.notified().await;
    }

    pub fn mark_saved(&self, revision: Revision) {
        self.saved.send_if_modified(|saved| std::mem::replace(saved, revision) != revision);
    }

    /// Ends once every change made before this call is on disk.
    pub fn all_saved(&self) -> impl Future<Output = ()> + use<> {
        let (revision, mut saved) = (self.view().revision(), self.saved.subscribe());
        async move { drop(saved.wait_for(|&saved| saved >= revision).await) }
    }
}

/// `FOLLOWING` is lowered only once the old primary's stream has been stopped.
fn hold_for(store: &Store, duty: &DesiredRole) {
    match duty.primary {
        Some(_) => store.set_state(NodeState::REPLICA | NodeState::FOLLOWING, true),
        None => store.set_state(NodeState::REPLICA, false),
    }
    store.set_state(NodeState::FAILING_OVER, duty.stop_writes);
}
