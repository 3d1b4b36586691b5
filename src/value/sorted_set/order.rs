//! The order of a sorted set: by score, and among equal scores by name.

use std::cmp::Ordering;
use std::ops::Deref;

/// A point between two members, given by a score, a name or both. A part that is left out compares
/// as equal.
#[derive(Clone, Copy)]
pub struct Boundary<'a> {
    pub score: Option<f64>,
    /// Without a score, the name is meaningful only if all scores are equal, as in ZRANGEBYLEX.
    pub name: Option<&'a [u8]>,
    /// Whether the boundary comes after the members that equal it, rather than before them.
    pub after_equals: bool,
}

impl<'a> Boundary<'a> {
    pub const START: Boundary<'static> = Boundary { score: None, name: None, after_equals: false };
    pub const END: Boundary<'static> = Boundary { after_equals: true, ..Boundary::START };

    /// Returns the boundary just before the member with this name and score.
    pub(in crate::value) fn before(name: &'a [u8], score: f64) -> Boundary<'a> {
        Boundary { score: Some(score), name: Some(name), after_equals: false }
    }

    /// Returns whether the boundary comes after a member. It asks for the name only if the score
    /// does not decide, to save a cache miss.
    #[inline]
    pub(super) fn is_after<N: Deref<Target = [u8]>>(
        self,
        score: f64,
        name: impl FnOnce() -> N,
    ) -> bool {
        let by_score = self.score.and_then(|own| own.partial_cmp(&score));
        let by_name = || self.name.map_or(Ordering::Equal, |own| own.cmp(&*name()));
        match by_score.unwrap_or(Ordering::Equal).then_with(by_name) {
            Ordering::Equal => self.after_equals,
            order => order.is_gt(),
        }
    }
}
