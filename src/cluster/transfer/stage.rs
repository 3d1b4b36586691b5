//! The stages of a whole-slot move, and what each means for the slots.

/// How far a whole-slot move has come. The source goes from `Connecting` to `Given`, the target
/// from `Receiving` to `Kept`, and both end in one of the last three.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stage {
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
pub enum Verdict {
    Taken,
    Dropped,
}

impl Stage {
    /// Parses the name of a stage in which a successful move waits to be durable.
    pub fn parse_waiting(name: &[u8]) -> Option<Stage> {
        [Stage::Announcing, Stage::Flushing, Stage::Taking, Stage::Taken, Stage::Given]
            .into_iter()
            .find(|stage| format!("{stage:?}").as_bytes().eq_ignore_ascii_case(name))
    }

    pub fn has_ended(&self) -> bool {
        matches!(self, Stage::Succeeded | Stage::Cancelled | Stage::Failed(_))
    }

    /// Returns whether the source waits for the outcome, and so serves nothing of the slots.
    pub fn withholds(&self) -> bool {
        matches!(self, Stage::Offered | Stage::InDoubt)
    }

    /// Returns the outcome that the source may be told of an import in this stage.
    pub fn verdict(&self) -> Option<Verdict> {
        match self {
            Stage::Taken | Stage::Kept | Stage::Succeeded => Some(Verdict::Taken),
            Stage::Dropping(_) => Some(Verdict::Dropped),
            _ => None,
        }
    }

    /// Returns the reason why the move has failed, or is failing.
    pub fn failure(&self) -> Option<&str> {
        match self {
            Stage::Dropping(why) | Stage::Revoking(why) | Stage::Failed(why) => Some(why),
            _ => None,
        }
    }

    /// Returns the stage that follows once this one is durable, if it waits for that.
    pub(super) fn after_securing(&self) -> Option<Stage> {
        Some(match self {
            Stage::Announcing => Stage::Announced,
            Stage::Given => Stage::Succeeded,
            Stage::Flushing => Stage::Taking,
            Stage::Taking => Stage::Taken,
            Stage::Taken => Stage::Kept,
            Stage::Dropping(why) | Stage::Revoking(why) => Stage::Failed(why.clone()),
            _ => return None,
        })
    }

    pub(super) fn is_before_offer(&self) -> bool {
        use Stage::*;
        matches!(self, Connecting | Sending | Settling | Announcing | Announced)
    }

    /// Returns whether the node keeps keys of slots that are not its own yet.
    pub(super) fn conceals(&self) -> bool {
        matches!(self, Stage::Receiving | Stage::Flushing | Stage::Taking)
    }
}

impl Verdict {
    /// Returns the word that stands for the outcome between nodes.
    pub fn word(self) -> &'static str {
        if self == Verdict::Taken { "TAKEN" } else { "DROPPED" }
    }

    pub fn parse(word: &str) -> Option<Verdict> {
        [Verdict::Taken, Verdict::Dropped].into_iter().find(|outcome| outcome.word() == word)
    }
}
