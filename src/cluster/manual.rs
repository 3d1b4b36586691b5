//! Manual failover (CLUSTER FAILOVER), which does not wait for the primary to fail.
//!
//! ```text
//! replica   MFSTART ->                    reaches the offset, asks for forced votes, wins ->
//! primary      stops writes, PAUSED + offset ->                                  follows, resumes
//! ```
//!
//! The primary's pause lasts twice as long as the replica's attempt, so no write falls between them.

use std::time::Duration;

use tracing::Level;

use super::Cluster;
use super::admin::AdminError;
use super::desired_role::Data;
use super::message::{Body, Header};
use super::names::NodeId;
use crate::util::time::UnixMillis;

/// How long the replica tries.
const ATTEMPT: Duration = Duration::from_secs(5);
/// How long the primary stops writes at most.
const PAUSE: Duration = Duration::from_secs(10);

/// The option of CLUSTER FAILOVER.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failover {
    /// No option: the primary stops writes until the replica has caught up, so none is lost.
    Orderly,
    /// FORCE: needs the votes of a majority, but not the primary.
    Force,
    /// TAKEOVER: needs no other node.
    Takeover,
}

/// The replica's side of a manual failover.
pub(super) struct Attempt {
    stage: Stage,
    ends: UnixMillis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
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
pub(super) struct Pause {
    replica: NodeId,
    ends: UnixMillis,
}

impl Cluster {
    /// CLUSTER FAILOVER [FORCE | TAKEOVER].
    pub fn fail_over(&mut self, how: Failover) -> Result<(), AdminError> {
        if !self.me().is_replica() {
            return Err(AdminError::FailoverOnPrimary);
        }
        let primary = self.my_primary().ok_or(AdminError::PrimaryUnknown)?;
        match how {
            Failover::Orderly => {
                let link = primary.outbound.ok_or(AdminError::PrimaryDown)?;
                if !self.links[&link].has_answered || primary.has_failed() {
                    return Err(AdminError::PrimaryDown);
                }
                self.send(link, Body::PauseRequest);
                self.begin_attempt(Stage::AwaitingPause);
            }
            Failover::Force => self.begin_attempt(Stage::Electing),
            Failover::Takeover if self.progress.data == Data::Loading => {
                return Err(AdminError::Loading);
            }
            Failover::Takeover => {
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
        if self.manual.is_some() {
            return;
        }
        let Some(primary) = self.my_primary() else { return };
        if !primary.keeps_copies || self.config.replica_no_failover {
            self.begin_attempt(Stage::Rescuing);
        } else if let Some(link) = primary.outbound {
            self.send(link, Body::PauseRequest);
            self.begin_attempt(Stage::AwaitingRescuePause);
        }
    }

    fn begin_attempt(&mut self, stage: Stage) {
        self.note(Level::INFO, "Starting a manual failover".into());
        self.manual = Some(Attempt { stage, ends: self.now + ATTEMPT });
        self.election = None;
        self.review_role();
    }

    /// Returns whether we ask for votes even though the primary may be up.
    pub(super) fn is_forcing_election(&self) -> bool {
        self.manual
            .as_ref()
            .is_some_and(|attempt| matches!(attempt.stage, Stage::Electing | Stage::Rescuing))
    }

    /// Returns whether an operator asked for this election, which overrides the checks on our data.
    pub(super) fn is_operators_choice(&self) -> bool {
        self.manual.as_ref().is_some_and(|attempt| attempt.stage == Stage::Electing)
    }

    /// Ends a manual failover that has timed out, and starts its election once we have caught up.
    pub(super) fn review_manual_failover(&mut self) {
        let now = self.now;
        if self.pause.as_ref().is_some_and(|pause| now >= pause.ends) {
            self.pause = None;
            self.note(Level::WARN, "The manual failover timed out, so writes resume".into());
        }
        if self.manual.as_ref().is_some_and(|attempt| now >= attempt.ends) {
            self.manual = None;
            self.election = None;
            self.note(Level::WARN, "The manual failover timed out".into());
        }
        if let Some(Attempt { stage, .. }) = &mut self.manual
            && matches!(*stage, Stage::CatchingUp(offset) if self.progress.offset >= offset)
            && self.progress.data == Data::Following
        {
            *stage = Stage::Electing;
        }
    }

    /// Handles MFSTART.
    pub(super) fn hear_pause_request(&mut self, replica: NodeId) {
        let node = &self.nodes[&replica];
        if node.primary() == Some(self.my_id) && !self.me().is_replica() {
            self.note(Level::INFO, format!("Stopping writes, to hand over to {node}"));
            self.pause = Some(Pause { replica, ends: self.now + PAUSE });
            self.announce_pause();
        }
    }

    /// Returns whether writes have stopped for a manual failover, so that our offset is final.
    pub(super) fn is_paused(&self) -> bool {
        self.pause.is_some() && self.progress.writes_stopped
    }

    /// Tells the replica the final offset, once there is one.
    pub(super) fn announce_pause(&mut self) {
        if let Some(Pause { replica, .. }) = self.pause
            && self.is_paused()
            && self.nodes.contains_key(&replica)
        {
            self.send_heartbeat(replica);
        }
    }

    /// Handles a header with the PAUSED flag, which gives our primary's final offset.
    pub(super) fn hear_pause(&mut self, header: &Header) {
        if self.me().primary() == Some(header.sender)
            && let Some(Attempt { stage, .. }) = &mut self.manual
        {
            *stage = match *stage {
                Stage::AwaitingPause | Stage::CatchingUp(_) => {
                    Stage::CatchingUp(header.replication_offset)
                }
                Stage::AwaitingRescuePause => Stage::Rescuing,
                later => later,
            };
        }
    }
}
