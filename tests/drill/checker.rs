//! Checks one key's history against what the key holds in the end. It knows nothing of the cluster.
//!
//! Each write's reply says which state it made, and each read shows which it saw. So there is only
//! one order that could explain them, and it is enough to compare that with real time.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use crate::history::{History, Read, Span, TAIL, Write};
use crate::network::HostId;
use crate::verdict::{Verdict, Violation};

/// How long a write may be on its way to a replica or a file, and a node may take to notice.
pub const SLACK: Duration = Duration::from_millis(500);

/// What a phase of the drill must keep to.
pub enum Guarantee {
    Linearizable,
    /// Reads of an original may be stale, and writes in these windows may be lost.
    LossOnlyIn(Vec<Window>),
}

/// A time in which a node may lose the writes that it acknowledges, unless WAIT confirms them.
#[derive(Debug)]
pub struct Window {
    pub node: HostId,
    pub span: Span,
    /// Whether only the last writes that it acknowledged before it was replaced may be lost.
    pub only_last: bool,
}

/// Adds to a verdict each way in which a key's history breaks a guarantee.
pub struct Checker<'a> {
    pub key: &'a str,
    pub history: &'a History,
    pub guarantee: &'a Guarantee,
    pub verdict: &'a mut Verdict,
}

/// A request's place in the only possible order: the write that made a state, then its reads.
#[derive(Clone, Copy, Debug)]
struct Step {
    span: Span,
    count: u64,
    is_read: bool,
}

impl Checker<'_> {
    /// Checks the history of a list whose final elements are `end`.
    pub fn check_list(&mut self, end: &[u64]) {
        let History { writes, reads } = self.history;
        let sent: HashMap<_, _> = writes.iter().map(|write| (write.value, write)).collect();
        let positions: HashMap<_, _> = end.iter().copied().zip(1..).collect();
        self.check_predecessors(end, &sent);

        let mut steps = Vec::new();
        for write in writes {
            match (positions.get(&write.value), write.count) {
                (Some(&position), Some(count)) if position != count => self.report(
                    Violation::Reordered,
                    format!("{write:?} ended at position {position}"),
                ),
                (Some(&position), _) => steps.push(Step::write(write.span, position)),
                (None, Some(_)) => self.note_loss(write),
                (None, None) => {}
            }
        }
        for read in reads.iter().filter(|read| self.guarantee.covers(read)) {
            match read.seen.last().map_or(Some(&0), |last| positions.get(last)) {
                Some(&position) => steps.push(Step::read(read.span, position)),
                None => self.check_read_of_lost(read, &sent, &positions),
            }
        }
        self.check_real_time(steps);
    }

    /// Checks the history of a counter whose final value is `end`.
    pub fn check_counter(&mut self, end: u64) {
        let History { writes, reads } = self.history;
        let mut starts: Vec<_> = writes.iter().map(|write| write.span.began).collect();
        starts.sort();
        let acknowledged =
            writes.iter().filter_map(|write| Some(Step::write(write.span, write.count?)));
        let seen = |read: &Read| Step::read(read.span, read.seen.last().copied().unwrap_or(0));
        let last = Step::read(Span { began: Duration::MAX, ended: Duration::MAX }, end);
        for step in acknowledged.clone().chain(reads.iter().map(seen)).chain([last]) {
            if step.count > starts.partition_point(|&at| at <= step.span.ended) as u64 {
                self.report(Violation::Invented, format!("{step:?} counts more than was sent"));
            }
        }

        let mut must_keep = BTreeMap::new();
        for write in writes.iter().filter(|write| !self.guarantee.excuses(write, writes)) {
            let Some(count) = write.count else { continue };
            if count > end || must_keep.insert(count, Step::write(write.span, count)).is_some() {
                self.report(Violation::Lost, format!("{write:?} is not counted in {end}"));
            }
        }
        // A number that was given twice was lost once, but nothing tells which write it was.
        let kept: BTreeSet<_> =
            acknowledged.clone().map(|it| it.count).filter(|&it| it <= end).collect();
        self.verdict.lost += acknowledged.count() - kept.len();

        let mut steps: Vec<_> = must_keep.values().copied().collect();
        if let Guarantee::Linearizable = self.guarantee {
            // Writes without a reply fill the gaps. The earliest fits wherever a later one would.
            let mut unanswered: Vec<_> = writes.iter().filter(|it| it.count.is_none()).collect();
            unanswered.sort_by_key(|write| write.span.began);
            let gaps = (1..=end).filter(|count| !must_keep.contains_key(count));
            steps.extend(gaps.zip(unanswered).map(|(count, write)| Step::write(write.span, count)));
            steps.extend(reads.iter().map(seen).chain([last]));
        }
        self.check_real_time(steps);
    }

    /// Checks that each element was sent, is seen once, and always follows the same one. That holds
    /// even where a loss has made the list branch.
    fn check_predecessors(&mut self, end: &[u64], sent: &HashMap<u64, &Write>) {
        let reads = self.history.reads.iter();
        let observations =
            reads.map(|read| (&read.seen[..], read.seen.len() < TAIL, read.span.ended));
        let mut before = HashMap::new();
        for (seen, is_whole, at) in observations.chain([(end, true, Duration::MAX)]) {
            let mut distinct = BTreeSet::new();
            for (index, &value) in seen.iter().enumerate() {
                if sent.get(&value).is_none_or(|write| write.span.began > at) {
                    self.report(Violation::Invented, format!("{value} was seen at {at:?}"));
                }
                let earlier = index.checked_sub(1).map(|index| seen[index]);
                if !distinct.insert(value) {
                    self.report(Violation::Duplicated, format!("{value} was seen twice at {at:?}"));
                } else if (earlier.is_some() || is_whole)
                    && *before.entry(value).or_insert(earlier) != earlier
                {
                    let text = format!("{value} followed {:?} and {earlier:?}", before[&value]);
                    self.report(Violation::Reordered, text);
                }
            }
        }
    }

    fn note_loss(&mut self, write: &Write) {
        self.verdict.lost += 1;
        if !self.guarantee.excuses(write, &self.history.writes) {
            self.report(Violation::Lost, format!("{write:?}"));
        }
    }

    /// Checks a read that saw a lost write. It may, but not once a later write has been kept.
    fn check_read_of_lost(
        &mut self,
        read: &Read,
        sent: &HashMap<u64, &Write>,
        positions: &HashMap<u64, u64>,
    ) {
        let Some(lost) = read.seen.last().and_then(|last| sent.get(last)) else { return };
        let is_between = |kept: &Write| {
            positions.contains_key(&kept.value)
                && lost.span.ended < kept.span.began
                && kept.span.ended < read.span.began
        };
        if let Guarantee::Linearizable = self.guarantee {
            self.report(Violation::Lost, format!("{read:?} saw what is gone"));
        } else if let Some(kept) = self.history.writes.iter().find(|it| is_between(it)) {
            self.report(Violation::Stale, format!("{read:?} missed {kept:?}"));
        }
    }

    /// Checks that no step comes in the order before one that had ended when it began.
    fn check_real_time(&mut self, mut steps: Vec<Step>) {
        steps.sort_by_key(|step| std::cmp::Reverse(step.rank()));
        let mut first_to_end: Option<Step> = None;
        for same_rank in steps.chunk_by(|one, other| one.rank() == other.rank()) {
            for step in same_rank {
                if let Some(later) = first_to_end.filter(|it| it.span.ended < step.span.began) {
                    let violation =
                        if step.is_read { Violation::Stale } else { Violation::Reordered };
                    self.report(violation, format!("{step:?} began after {later:?}"));
                }
            }
            first_to_end =
                same_rank.iter().copied().chain(first_to_end).min_by_key(|it| it.span.ended);
        }
    }

    fn report(&mut self, violation: Violation, text: String) {
        self.verdict.add(violation, format!("{}: {text}", self.key));
    }
}

impl Guarantee {
    /// Returns whether a read must be up to date.
    fn covers(&self, read: &Read) -> bool {
        read.is_copy || matches!(self, Guarantee::Linearizable)
    }

    /// Returns whether a write may be lost.
    fn excuses(&self, write: &Write, all: &[Write]) -> bool {
        let Guarantee::LossOnlyIn(windows) = self else { return false };
        let shows_it_kept_serving = |later: &Write| {
            let gap = later.span.ended.saturating_sub(write.span.ended);
            later.node == write.node && (SLACK..=2 * SLACK).contains(&gap)
        };
        let holds = |Window { node, span, only_last }: &Window| {
            *node == write.node
                && (span.began..=span.ended).contains(&write.span.ended)
                && !(*only_last && all.iter().any(shows_it_kept_serving))
        };
        !write.is_confirmed && windows.iter().any(holds)
    }
}

impl Step {
    fn write(span: Span, count: u64) -> Step {
        Step { span, count, is_read: false }
    }

    fn read(span: Span, count: u64) -> Step {
        Step { span, count, is_read: true }
    }

    fn rank(&self) -> (u64, bool) {
        (self.count, self.is_read)
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// Tries every order of the requests on a plain list. A counter is that list's length.
    fn has_an_order(history: &History, list: &[u64], end: &[u64], is_list: bool) -> bool {
        let shown = |list: &[u64]| if is_list { list.to_vec() } else { count(list.len()) };
        let History { writes, reads } = history;
        let spans = writes.iter().map(|it| it.span).chain(reads.iter().map(|it| it.span));
        let first_end = spans.map(|span| span.ended).min().unwrap_or(Duration::MAX);
        let write_next = |(index, write): (usize, &Write)| {
            let mut rest = history.clone();
            let longer = [list, &[write.value]].concat();
            rest.writes.remove(index);
            write.span.began <= first_end
                && write.count.is_none_or(|count| count == longer.len() as u64)
                && has_an_order(&rest, &longer, end, is_list)
        };
        let read_next = |(index, read): (usize, &Read)| {
            let mut rest = history.clone();
            rest.reads.remove(index);
            read.span.began <= first_end
                && read.seen == shown(list)
                && has_an_order(&rest, list, end, is_list)
        };
        first_end == Duration::MAX && shown(list) == end
            || writes.iter().enumerate().any(write_next)
            || reads.iter().enumerate().any(read_next)
    }

    fn count(length: usize) -> Vec<u64> {
        (length > 0).then_some(length as u64).into_iter().collect()
    }

    /// Returns the history and the end of a list that now and then drops, repeats or swaps
    /// something, or answers late.
    fn sloppy_history(random: &mut Rng, is_list: bool) -> (History, Vec<u64>) {
        let shown = |list: &[u64]| if is_list { list.to_vec() } else { count(list.len()) };
        let mut history = History::default();
        let mut list = Vec::new();
        for value in 1..=random.u64(1..=5) {
            let began = 10 * value + 25 - random.u64(..25) + random.u64(..2) * random.u64(..20);
            let [began, ended] = [began, began + random.u64(1..30)].map(Duration::from_millis);
            let mut span = Span { began, ended };
            if random.bool() {
                history.reads.push(Read { span, node: 0, is_copy: false, seen: shown(&list) });
                continue;
            }
            list.push(value);
            let count = (random.u8(..4) > 0).then_some(list.len() as u64);
            span.ended = count.map_or(Duration::MAX, |_| ended);
            history.writes.push(Write { span, node: 0, value, count, is_confirmed: false });
            match random.u8(..16) {
                0 | 1 => _ = list.remove(random.usize(..list.len())),
                2 if list.len() < 4 => list.push(value),
                3 => list.reverse(),
                _ => {}
            }
        }
        (history, shown(&list))
    }

    #[test]
    fn it_agrees_with_a_search_of_every_order() {
        let mut sound = 0;
        for seed in 0..20_000 {
            let is_list = seed % 2 == 0;
            let (history, end) = sloppy_history(&mut Rng::with_seed(seed), is_list);
            let verdict = &mut Verdict::default();
            let guarantee = &Guarantee::Linearizable;
            let mut checker = Checker { key: "key", history: &history, guarantee, verdict };
            if is_list {
                checker.check_list(&end);
            } else {
                checker.check_counter(end.iter().sum());
            }
            let expected = has_an_order(&history, &[], &end, is_list);
            assert_eq!(verdict.is_clean(), expected, "seed {seed}: {history:#?} {end:?} {verdict}");
            sound += usize::from(expected);
        }
        assert!((4000..16_000).contains(&sound), "{sound} histories were sound");
    }

    #[test]
    fn a_window_excuses_only_its_nodes_unconfirmed_writes() {
        let span = |began, ended| Span {
            began: Duration::from_secs(began),
            ended: Duration::from_secs(ended),
        };
        let guarantee =
            &Guarantee::LossOnlyIn(vec![Window { node: 1, span: span(10, 20), only_last: false }]);
        let cases = [(1, 15, false), (1, 15, true), (2, 15, false), (1, 9, false), (1, 21, false)];
        let excused = cases.map(|(node, at, is_confirmed)| {
            let write = Write { span: span(at, at), node, value: 7, count: Some(1), is_confirmed };
            let history = &History { writes: vec![write], reads: Vec::new() };
            let (of_list, of_counter) = &mut <(Verdict, Verdict)>::default();
            Checker { key: "list", history, guarantee, verdict: of_list }.check_list(&[]);
            Checker { key: "counter", history, guarantee, verdict: of_counter }.check_counter(0);
            assert_eq!((of_list.lost, of_counter.lost), (1, 1));
            [of_list.is_clean(), of_counter.is_clean()]
        });
        assert_eq!(excused, [[true; 2], [false; 2], [false; 2], [false; 2], [false; 2]]);
    }

    #[test]
    fn a_late_failover_excuses_only_the_last_writes_of_the_node_that_it_replaces() {
        let span = |began, ended| Span {
            began: Duration::from_secs(began),
            ended: Duration::from_secs(ended),
        };
        let window = Window { node: 1, span: span(10, 20), only_last: true };
        let guarantee = &Guarantee::LossOnlyIn(vec![window]);
        let excused = [2, 1].map(|next_node| {
            let write = |node, at, value| Write {
                span: span(at, at),
                node,
                value,
                count: Some(1),
                is_confirmed: false,
            };
            let writes = vec![write(1, 15, 7), write(next_node, 16, 8)];
            let history = &History { writes, reads: Vec::new() };
            let verdict = &mut Verdict::default();
            Checker { key: "list", history, guarantee, verdict }.check_list(&[8]);
            verdict.is_clean()
        });
        assert_eq!(excused, [true, false]);
    }
}
