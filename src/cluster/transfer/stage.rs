//! The stages of a transfer, and what each means for the slots.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stage {
    Connecting,
    Sending,
    /// Waits for the last word on any move that brought the slots here.
    Settling,
    Announcing,
    Announced,
    Offered,
    /// The offer may have been made, and no answer will come unasked.
    InDoubt,
    Given,

    Receiving,
    /// All the data is here, but perhaps not on the replicas.
    Flushing,
    /// The decision, of which nobody outside the shard hears until it is secured.
    Taking,
    /// The slots are served here.
    Taken,
    /// Remembered until the source has let go.
    Kept,
    Dropping(String),
    /// Dropping, though a replica may have heard of a decision to take.
    Revoking(String),

    Succeeded,
    Cancelled,
    Failed(String),
}

/// The target's last word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Taken,
    Dropped,
}

impl Stage {
    /// The stage of a move that goes well which waits to be secured, and has this name.
    pub fn parse_waiting(name: &[u8]) -> Option<Stage> {
        [Stage::Announcing, Stage::Flushing, Stage::Taking, Stage::Taken, Stage::Given]
            .into_iter()
            .find(|stage| format!("{stage:?}").as_bytes().eq_ignore_ascii_case(name))
    }

    pub fn has_ended(&self) -> bool {
        matches!(self, Stage::Succeeded | Stage::Cancelled | Stage::Failed(_))
    }

    /// Whether the source waits for a verdict, and so serves nothing of the slots.
    pub fn withholds(&self) -> bool {
        matches!(self, Stage::Offered | Stage::InDoubt)
    }

    /// What the source may be told of an import in this stage.
    pub fn verdict(&self) -> Option<Verdict> {
        match self {
            Stage::Taken | Stage::Kept | Stage::Succeeded => Some(Verdict::Taken),
            Stage::Dropping(_) => Some(Verdict::Dropped),
            _ => None,
        }
    }

    pub fn failure(&self) -> Option<&str> {
        match self {
            Stage::Dropping(why) | Stage::Revoking(why) | Stage::Failed(why) => Some(why),
            _ => None,
        }
    }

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

    /// Whether the node keeps keys of slots that are not its own yet.
    pub(super) fn conceals(&self) -> bool {
        matches!(self, Stage::Receiving | Stage::Flushing | Stage::Taking)
    }
}

impl Verdict {
    pub fn word(self) -> &'static str {
        if self == Verdict::Taken { "TAKEN" } else { "DROPPED" }
    }

    pub fn parse(word: &str) -> Option<Verdict> {
        [Verdict::Taken, Verdict::Dropped].into_iter().find(|it| it.word() == word)
    }
}
