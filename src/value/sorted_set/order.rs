//! The order of a sorted set: by score, and among equal scores by name.

use std::cmp::Ordering;
use std::ops::Deref;

/// A place between two members, given by a score, a name or both. What is left out counts as equal.
#[derive(Clone, Copy)]
pub struct Boundary<'a> {
    pub score: Option<f64>,
    /// Alone, it has a meaning only while all scores are equal.
    pub name: Option<&'a [u8]>,
    /// Whether it lies after the members that equal it, or before them.
    pub after_equals: bool,
}

impl<'a> Boundary<'a> {
    pub const START: Boundary<'static> = Boundary { score: None, name: None, after_equals: false };
    pub const END: Boundary<'static> = Boundary { after_equals: true, ..Boundary::START };

    pub(super) fn before(name: &'a [u8], score: f64) -> Boundary<'a> {
        Boundary { score: Some(score), name: Some(name), after_equals: false }
    }

    /// Asks for the member's name only if its score does not decide, to save a cache miss.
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
