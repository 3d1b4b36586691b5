//! The stages of a whole-slot move, and what each means for the slots.

/// How far a whole-slot move has come. The source goes from `Connecting` to `Given`, the target
/// from `Receiving` to `Kept`, and both end in one of the last three.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MoveStage {
    Connecting,
    /// The source serves the slots and streams them.
    Sending,
    /// The source waits for the end of any earlier move that brought the slots to it.
    Settling,
    /// The source's shard learns that an offer may follow.
    Announcing,
    /// That announcement is durable, so the offer may be made.
    Announced,
    /// The source has stopped serving the slots, and waits for the target's decision.
    Offered,
    /// The offer may have been made, and the source must ask for the outcome.
    InDoubt,
    /// The source has given up the slots.
    Given,

    Receiving,
    /// The target has all the data, but its replicas may not.
    Flushing,
    /// The target has decided to take the slots. Nobody outside its shard is told until that is
    /// durable.
    Taking,
    /// The target serves the slots.
    Taken,
    /// The target remembers the move until the source has given up the slots.
    Kept,
    /// The target deletes what it has received, for this reason.
    Dropping(String),
    /// Like `Dropping`, though a replica may have heard of a decision to take the slots.
    Revoking(String),

    Succeeded,
    Cancelled,
    Failed(String),
}

/// The target's decision on a whole-slot move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoveOutcome {
    Taken,
    Dropped,
}

impl MoveStage {
    /// Parses the name of a stage in which a successful move waits to be durable.
    pub fn parse_waiting(name: &[u8]) -> Option<MoveStage> {
        [
            MoveStage::Announcing,
            MoveStage::Flushing,
            MoveStage::Taking,
            MoveStage::Taken,
            MoveStage::Given,
        ]
        .into_iter()
        .find(|stage| format!("{stage:?}").as_bytes().eq_ignore_ascii_case(name))
    }

    pub fn has_ended(&self) -> bool {
        matches!(self, MoveStage::Succeeded | MoveStage::Cancelled | MoveStage::Failed(_))
    }

    /// Returns whether the source waits for the outcome, and so serves nothing of the slots.
    pub fn awaits_outcome(&self) -> bool {
        matches!(self, MoveStage::Offered | MoveStage::InDoubt)
    }

    /// Returns the outcome that the source may be told of an import in this stage.
    pub fn outcome(&self) -> Option<MoveOutcome> {
        match self {
            MoveStage::Taken | MoveStage::Kept | MoveStage::Succeeded => Some(MoveOutcome::Taken),
            MoveStage::Dropping(_) => Some(MoveOutcome::Dropped),
            _ => None,
        }
    }

    /// Returns the reason why the move has failed, or is failing.
    pub fn failure(&self) -> Option<&str> {
        match self {
            MoveStage::Dropping(why) | MoveStage::Revoking(why) | MoveStage::Failed(why) => {
                Some(why)
            }
            _ => None,
        }
    }

    /// Returns the stage that follows once this one is durable, if it waits for that.
    pub(super) fn next_once_durable(&self) -> Option<MoveStage> {
        Some(match self {
            MoveStage::Announcing => MoveStage::Announced,
            MoveStage::Given => MoveStage::Succeeded,
            MoveStage::Flushing => MoveStage::Taking,
            MoveStage::Taking => MoveStage::Taken,
            MoveStage::Taken => MoveStage::Kept,
            MoveStage::Dropping(why) | MoveStage::Revoking(why) => MoveStage::Failed(why.clone()),
            _ => return None,
        })
    }

    pub(super) fn is_before_offer(&self) -> bool {
        use MoveStage::*;
        matches!(self, Connecting | Sending | Settling | Announcing | Announced)
    }

    /// Returns whether the node keeps keys of slots that are not its own yet.
    pub(super) fn holds_unowned_keys(&self) -> bool {
        matches!(self, MoveStage::Receiving | MoveStage::Flushing | MoveStage::Taking)
    }
}

impl MoveOutcome {
    /// Returns the word that stands for the outcome between nodes.
    pub fn word(self) -> &'static str {
        if self == MoveOutcome::Taken { "TAKEN" } else { "DROPPED" }
    }

    pub fn parse(word: &str) -> Option<MoveOutcome> {
        [MoveOutcome::Taken, MoveOutcome::Dropped]
            .into_iter()
            .find(|outcome| outcome.word() == word)
    }
}
