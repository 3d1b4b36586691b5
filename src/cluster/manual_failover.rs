//! Manual failover (CLUSTER FAILOVER), which does not wait for the primary to fail.
//!
//! ```text
//! replica   MFSTART ->                    reaches the offset, asks for forced votes, wins ->
//! primary      stops writes, PAUSED + offset ->                                  follows, resumes
//! ```
//!
//! The primary's pause lasts twice as long as the replica's attempt, so no write falls between
//! them.

use std::time::Duration;

use tracing::Level;

use super::Cluster;
use super::admin::AdminError;
use super::desired_role::DataState;
use super::message::{Body, Header};
use super::names::NodeId;
use crate::util::time::UnixMillis;

/// How long the replica tries.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the primary stops writes at most.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(10);

/// The option of CLUSTER FAILOVER.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// No option: the primary stops writes until the replica has caught up, so none is lost.
    Coordinated,
    /// FORCE: needs the votes of a majority, but not the primary.
    Force,
    /// TAKEOVER: needs no other node.
    Takeover,
}

/// The replica's side of a manual failover.
pub(super) struct ManualFailover {
    stage: FailoverStage,
    ends: UnixMillis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FailoverStage {
    /// MFSTART is sent, and the primary has not given its final offset yet.
    AwaitingPause,
    /// The replica has yet to reach this final offset.
    CatchingUp(u64),
    Electing,
    /// Comes before `Rescuing`, so that the primary has no keys on lease when it is replaced.
    AwaitingRescuePause,
    /// Like `Electing`, but no operator asked for it: the primary has lost its data.
    Rescuing,
}

/// The primary's side of a manual failover, during which it takes no writes.
pub(super) struct WritePause {
    replica: NodeId,
    ends: UnixMillis,
}

impl Cluster {
    /// CLUSTER FAILOVER [FORCE | TAKEOVER].
    pub fn fail_over(&mut self, mode: FailoverMode) -> Result<(), AdminError> {
        if !self.me().is_replica() {
            return Err(AdminError::FailoverOnPrimary);
        }
        let primary = self.my_primary().ok_or(AdminError::PrimaryUnknown)?;
        match mode {
            FailoverMode::Coordinated => {
                let link = primary.outbound.ok_or(AdminError::PrimaryDown)?;
                if !self.links[&link].has_answered || primary.has_failed() {
                    return Err(AdminError::PrimaryDown);
                }
                self.send(link, Body::PauseRequest);
                self.begin_manual_failover(FailoverStage::AwaitingPause);
            }
            FailoverMode::Force => self.begin_manual_failover(FailoverStage::Electing),
            FailoverMode::Takeover if self.data_status.data == DataState::Loading => {
                return Err(AdminError::Loading);
            }
            FailoverMode::Takeover => {
                let epoch = self.current_epoch.next().ok_or(AdminError::NoEpochLeft)?;
                self.observe_epoch(epoch);
                self.replace_primary(epoch);
            }
        }
        Ok(())
    }

    /// Starts a failover because our primary restarted empty. Replication has refused its full
    /// sync, which would have wiped this node.
    pub fn refuse_empty_primary(&mut self) {
        if self.manual_failover.is_some() {
            return;
        }
        let Some(primary) = self.my_primary() else { return };
        if !primary.serves_copies || self.config.replica_no_failover {
            self.begin_manual_failover(FailoverStage::Rescuing);
        } else if let Some(link) = primary.outbound {
            self.send(link, Body::PauseRequest);
            self.begin_manual_failover(FailoverStage::AwaitingRescuePause);
        }
    }

    fn begin_manual_failover(&mut self, stage: FailoverStage) {
        self.log(Level::INFO, "Starting a manual failover".into());
        self.manual_failover = Some(ManualFailover { stage, ends: self.now + FAILOVER_TIMEOUT });
        self.election = None;
        self.update_role();
    }

    /// Returns whether we ask for votes even though the primary may be up.
    pub(super) fn is_forcing_election(&self) -> bool {
        self.manual_failover.as_ref().is_some_and(|failover| {
            matches!(failover.stage, FailoverStage::Electing | FailoverStage::Rescuing)
        })
    }

    /// Returns whether an operator asked for this election, which overrides the checks on our data.
    pub(super) fn is_requested_by_operator(&self) -> bool {
        self.manual_failover
            .as_ref()
            .is_some_and(|failover| failover.stage == FailoverStage::Electing)
    }

    /// Ends a manual failover that has timed out, and starts its election once we have caught up.
    pub(super) fn update_manual_failover(&mut self) {
        let now = self.now;
        if self.write_pause.as_ref().is_some_and(|pause| now >= pause.ends) {
            self.write_pause = None;
            self.log(Level::WARN, "The manual failover timed out, so writes resume".into());
        }
        if self.manual_failover.as_ref().is_some_and(|failover| now >= failover.ends) {
            self.manual_failover = None;
            self.election = None;
            self.log(Level::WARN, "The manual failover timed out".into());
        }
        if let Some(ManualFailover { stage, .. }) = &mut self.manual_failover
            && let FailoverStage::CatchingUp(offset) = *stage
            && self.data_status.offset >= offset
            && self.data_status.data == DataState::LinkUp
        {
            *stage = FailoverStage::Electing;
        }
    }

    /// Handles MFSTART.
    pub(super) fn handle_pause_request(&mut self, replica: NodeId) {
        let node = &self.nodes[&replica];
        if node.primary() == Some(self.my_id) && !self.me().is_replica() {
            self.log(Level::INFO, format!("Stopping writes, to hand over to {node}"));
            self.write_pause = Some(WritePause { replica, ends: self.now + PAUSE_TIMEOUT });
            self.announce_pause();
        }
    }

    /// Returns whether writes have stopped for a manual failover, so that our offset is final.
    pub(super) fn is_paused(&self) -> bool {
        self.write_pause.is_some() && self.data_status.writes_stopped
    }

    /// Tells the replica the final offset, once there is one.
    pub(super) fn announce_pause(&mut self) {
        if let Some(WritePause { replica, .. }) = self.write_pause
            && self.is_paused()
            && self.nodes.contains_key(&replica)
        {
            self.send_heartbeat(replica);
        }
    }

    /// Handles a header with the PAUSED flag, which gives our primary's final offset.
    pub(super) fn handle_pause(&mut self, header: &Header) {
        if self.me().primary() == Some(header.sender)
            && let Some(ManualFailover { stage, .. }) = &mut self.manual_failover
        {
            *stage = match *stage {
                FailoverStage::AwaitingPause | FailoverStage::CatchingUp(_) => {
                    FailoverStage::CatchingUp(header.replication_offset)
                }
                FailoverStage::AwaitingRescuePause => FailoverStage::Rescuing,
                later => later,
            };
        }
    }
}
