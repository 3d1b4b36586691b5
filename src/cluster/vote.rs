//! A voter's side of a failover election. `election` has the replica's side.

use tracing::Level;

use super::Cluster;
use super::links::LinkId;
use super::message::{Body, Header};
use super::names::NodeId;

/// The reason why a replica does not get our vote, for the log.
#[derive(Debug, thiserror::Error)]
enum VoteRefusal {
    #[error("its election is for a past epoch")]
    PastEpoch,
    #[error("we have voted in this epoch")]
    AlreadyVoted,
    #[error("it is not the replica of a primary that we know")]
    NoPrimary,
    #[error("it has failed, and its primary may have gone on without it")]
    CandidateFailed,
    #[error("its primary has not failed")]
    PrimaryIsUp,
    #[error("its primary may still have copies of keys on lease")]
    Promised,
    #[error("we voted for another replica of its primary only a moment ago")]
    TooSoon,
    #[error("some of the slots that it asks for have a newer owner")]
    StaleClaim,
}

impl Cluster {
    /// Handles FAILOVER_AUTH_REQUEST. The vote is saved before the driver sends it.
    pub(super) fn handle_vote_request(&mut self, link: LinkId, request: &Header, forced: bool) {
        self.node_mut(request.sender).requested_votes_at = Some(self.now);
        if !self.me().is_voter() {
            return;
        }
        let decision = if !forced && self.send_fail_to_failed_node(request.sender, link) {
            Err(VoteRefusal::CandidateFailed)
        } else {
            self.primary_to_replace(request, forced)
        };
        let candidate = &self.nodes[&request.sender];
        let epoch = request.current_epoch;
        match decision {
            Ok(primary) => {
                self.log(Level::INFO, format!("Voting for {candidate} in epoch {epoch}"));
                self.last_vote_epoch = epoch;
                self.node_mut(primary).last_vote = Some((request.sender, self.now));
                self.node_mut(request.sender).promises.voted_for_at = Some(self.now);
                self.request_save();
                self.send(link, Body::Vote);
            }
            Err(why) => {
                self.log(Level::WARN, format!("No vote for {candidate} in epoch {epoch}: {why}"));
                // The newer owner may be its own primary, which can no longer tell it so.
                self.send_update(link, &request.claim);
            }
        }
    }

    /// Checks the rules for a vote, and returns the primary that the candidate would replace.
    fn primary_to_replace(&self, request: &Header, forced: bool) -> Result<NodeId, VoteRefusal> {
        if request.current_epoch < self.current_epoch {
            return Err(VoteRefusal::PastEpoch);
        }
        if self.last_vote_epoch >= request.current_epoch {
            return Err(VoteRefusal::AlreadyVoted);
        }
        let primary = self.nodes[&request.sender].primary().ok_or(VoteRefusal::NoPrimary)?;
        let primary = &self.nodes[&primary];
        let awaits_replacement = primary.id == self.my_id && self.awaits_replacement();
        if !primary.has_failed() && !forced && !awaits_replacement {
            return Err(VoteRefusal::PrimaryIsUp);
        }
        if !forced && self.has_promised(primary) {
            return Err(VoteRefusal::Promised);
        }
        // For twice the node timeout, no other replica of this primary gets our vote, since it would
        // undo the first one's win.
        let is_recent_rival = |(replica, at)| {
            replica != request.sender && (self.now - at) / 2 < self.config.node_timeout
        };
        if primary.last_vote.is_some_and(is_recent_rival) {
            return Err(VoteRefusal::TooSoon);
        }
        if self.outranking_owner(&request.claim).is_some() {
            return Err(VoteRefusal::StaleClaim);
        }
        Ok(primary.id)
    }
}
