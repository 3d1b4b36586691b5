//! Failovers that do not wait for a failure.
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

const ATTEMPT: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failover {
    /// Loses no write, and needs the primary.
    Orderly,
    /// Needs only the votes.
    Force,
    /// Needs nobody.
    Takeover,
}

/// The replica's side.
pub(super) struct Attempt {
    stage: Stage,
    ends: UnixMillis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    AwaitingPause,
    CatchingUp(u64),
    Electing,
    /// Before `Rescuing`, so that the primary has no keys on lease when it is replaced.
    AwaitingRescuePause,
    /// Electing, on no operator's word: the primary has lost its data.
    Rescuing,
}

/// The primary's side.
pub(super) struct Pause {
    replica: NodeId,
    ends: UnixMillis,
}

impl Cluster {
    /// CLUSTER FAILOVER
    pub fn fail_over(&mut self, how: Failover) -> Result<(), AdminError> {
        if !self.me().is_replica() {
            return Err(AdminError::FailoverOnPrimary);
        }
        let primary = self.my_primary().ok_or(AdminError::PrimaryUnknown)?;
        match how {
            Failover::Orderly => {
                let is_usable = |link: &_| self.links[link].has_answered && !primary.has_failed();
                let link = primary.outbound.filter(is_usable).ok_or(AdminError::PrimaryDown)?;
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

    /// Our primary came back empty and offered to wipe us, which the data side refused.
    pub fn refuse_empty_primary(&mut self) {
        let Some(primary) = self.my_primary().filter(|_| self.manual.is_none()) else { return };
        if !primary.keeps_copies || self.config.replica_no_failover {
            self.begin_attempt(Stage::Rescuing);
        } else if let Some(link) = primary.outbound {
            self.send(link, Body::PauseRequest);
            self.begin_attempt(Stage::AwaitingRescuePause);
        }
    }

    fn begin_attempt(&mut self, stage: Stage) {
        self.note(Level::INFO, "Starting a manual failover".into());
        (self.manual, self.election) = (Some(Attempt { stage, ends: self.now + ATTEMPT }), None);
        self.review_role();
    }

    /// Whether we ask for votes even though the primary may be up.
    pub(super) fn is_forcing_election(&self) -> bool {
        self.manual.as_ref().is_some_and(|it| matches!(it.stage, Stage::Electing | Stage::Rescuing))
    }

    pub(super) fn is_operators_choice(&self) -> bool {
        self.manual.as_ref().is_some_and(|attempt| attempt.stage == Stage::Electing)
    }

    pub(super) fn review_manual_failover(&mut self) {
        let now = self.now;
        if self.pause.take_if(|pause| now >= pause.ends).is_some() {
            self.note(Level::WARN, "The manual failover timed out, so writes resume".into());
        }
        if self.manual.take_if(|attempt| now >= attempt.ends).is_some() {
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

    pub(super) fn hear_pause_request(&mut self, replica: NodeId) {
        let node = &self.nodes[&replica];
        if node.primary() == Some(self.my_id) && !self.me().is_replica() {
            self.note(Level::INFO, format!("Stopping writes, to hand over to {node}"));
            self.pause = Some(Pause { replica, ends: self.now + PAUSE });
            self.announce_pause();
        }
    }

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
