//! Judges one key's history by what the key holds in the end. It knows nothing of the cluster.
//!
//! Each write's reply says which state it made, and each read shows which it saw. So there is only
//! one order that could explain them, and it is enough to compare that with real time.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use crate::history::{History, Read, Span, TAIL, Write};
use crate::network::HostId;
use crate::verdict::{Breach, Verdict};

/// How long a write may be on its way to a replica or a file, and a node may take to notice.
pub const SLACK: Duration = Duration::from_millis(500);

pub enum Promise {
    Linearizable,
    /// Reads of an original may be stale, and writes in these windows may be lost.
    LossOnlyIn(Vec<Window>),
}

/// The writes that a node acknowledged in this time, unless WAIT confirmed them.
#[derive(Debug)]
pub struct Window {
    pub node: HostId,
    pub span: Span,
    /// Only if they were among the last that it acknowledged, before it was replaced.
    pub only_last: bool,
}

pub struct Checker<'a> {
    pub key: &'a str,
    pub history: &'a History,
    pub promise: &'a Promise,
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
    pub fn check_list(&mut self, end: &[u64]) {
        let History { writes, reads } = self.history;
        let sent: HashMap<_, _> = writes.iter().map(|write| (write.value, write)).collect();
        let places: HashMap<_, _> = end.iter().copied().zip(1..).collect();
        self.check_one_past_each(end, &sent);

        let mut steps = Vec::new();
        for write in writes {
            match (places.get(&write.value), write.count) {
                (Some(&place), Some(count)) if place != count => {
                    self.breach(Breach::Reordered, format!("{write:?} ended in place {place}"))
                }
                (Some(&place), _) => steps.push(Step::write(write.span, place)),
                (None, Some(_)) => self.note_loss(write),
                (None, None) => {}
            }
        }
        for read in reads.iter().filter(|read| self.promise.covers(read)) {
            match read.seen.last().map_or(Some(&0), |last| places.get(last)) {
                Some(&place) => steps.push(Step::read(read.span, place)),
                None => self.check_read_of_lost(read, &sent, &places),
            }
        }
        self.check_real_time(steps);
    }

    pub fn check_counter(&mut self, end: u64) {
        let History { writes, reads } = self.history;
        let mut starts: Vec<_> = writes.iter().map(|write| write.span.began).collect();
        starts.sort();
        let told = writes.iter().filter_map(|write| Some(Step::write(write.span, write.count?)));
        let seen = |read: &Read| Step::read(read.span, read.seen.last().copied().unwrap_or(0));
        let last = Step::read(Span { began: Duration::MAX, ended: Duration::MAX }, end);
        for step in told.clone().chain(reads.iter().map(seen)).chain([last]) {
            if step.count > starts.partition_point(|&at| at <= step.span.ended) as u64 {
                self.breach(Breach::Invented, format!("{step:?} counts more than was sent"));
            }
        }

        let mut certain = BTreeMap::new();
        for write in writes.iter().filter(|write| !self.promise.excuses(write, writes)) {
            let Some(count) = write.count else { continue };
            if count > end || certain.insert(count, Step::write(write.span, count)).is_some() {
                self.breach(Breach::Lost, format!("{write:?} is not counted in {end}"));
            }
        }
        // A number that was given twice was lost once, but nothing tells which write it was.
        let kept: BTreeSet<_> = told.clone().map(|it| it.count).filter(|&it| it <= end).collect();
        self.verdict.lost += told.count() - kept.len();

        let mut steps: Vec<_> = certain.values().copied().collect();
        if let Promise::Linearizable = self.promise {
            // Writes without a reply fill the gaps. The earliest fits wherever a later one would.
            let mut open: Vec<_> = writes.iter().filter(|it| it.count.is_none()).collect();
            open.sort_by_key(|write| write.span.began);
            let gaps = (1..=end).filter(|count| !certain.contains_key(count));
            steps.extend(gaps.zip(open).map(|(count, write)| Step::write(write.span, count)));
            steps.extend(reads.iter().map(seen).chain([last]));
        }
        self.check_real_time(steps);
    }

    /// A loss makes the list branch. But an element has the same one before it wherever it is seen.
    fn check_one_past_each(&mut self, end: &[u64], sent: &HashMap<u64, &Write>) {
        let reads = self.history.reads.iter();
        let sights = reads.map(|read| (&read.seen[..], read.seen.len() < TAIL, read.span.ended));
        let mut before = HashMap::new();
        for (seen, is_whole, at) in sights.chain([(end, true, Duration::MAX)]) {
            let mut distinct = BTreeSet::new();
            for (index, &value) in seen.iter().enumerate() {
                if sent.get(&value).is_none_or(|write| write.span.began > at) {
                    self.breach(Breach::Invented, format!("{value} was seen at {at:?}"));
                }
                let earlier = index.checked_sub(1).map(|index| seen[index]);
                if !distinct.insert(value) {
                    self.breach(Breach::Duplicated, format!("{value} was seen twice at {at:?}"));
                } else if (earlier.is_some() || is_whole)
                    && *before.entry(value).or_insert(earlier) != earlier
                {
                    let text = format!("{value} followed {:?} and {earlier:?}", before[&value]);
                    self.breach(Breach::Reordered, text);
                }
            }
        }
    }

    fn note_loss(&mut self, write: &Write) {
        self.verdict.lost += 1;
        if !self.promise.excuses(write, &self.history.writes) {
            self.breach(Breach::Lost, format!("{write:?}"));
        }
    }

    /// A write may be seen before it is lost, but not once a later one has been kept.
    fn check_read_of_lost(
        &mut self,
        read: &Read,
        sent: &HashMap<u64, &Write>,
        places: &HashMap<u64, u64>,
    ) {
        let Some(lost) = read.seen.last().and_then(|last| sent.get(last)) else { return };
        let is_between = |kept: &Write| {
            places.contains_key(&kept.value)
                && lost.span.ended < kept.span.began
                && kept.span.ended < read.span.began
        };
        if let Promise::Linearizable = self.promise {
            self.breach(Breach::Lost, format!("{read:?} saw what is gone"));
        } else if let Some(kept) = self.history.writes.iter().find(|it| is_between(it)) {
            self.breach(Breach::Stale, format!("{read:?} missed {kept:?}"));
        }
    }

    /// No step may come in the order before one that had ended when it began.
    fn check_real_time(&mut self, mut steps: Vec<Step>) {
        steps.sort_by_key(|step| std::cmp::Reverse(step.rank()));
        let mut first_to_end: Option<Step> = None;
        for peers in steps.chunk_by(|one, other| one.rank() == other.rank()) {
            for step in peers {
                if let Some(later) = first_to_end.filter(|it| it.span.ended < step.span.began) {
                    let breach = if step.is_read { Breach::Stale } else { Breach::Reordered };
                    self.breach(breach, format!("{step:?} began after {later:?}"));
                }
            }
            first_to_end = peers.iter().copied().chain(first_to_end).min_by_key(|it| it.span.ended);
        }
    }

    fn breach(&mut self, breach: Breach, text: String) {
        self.verdict.add(breach, format!("{}: {text}", self.key));
    }
}

impl Promise {
    fn covers(&self, read: &Read) -> bool {
        read.is_of_copy || matches!(self, Promise::Linearizable)
    }

    fn excuses(&self, write: &Write, all: &[Write]) -> bool {
        let Promise::LossOnlyIn(windows) = self else { return false };
        let shows_it_went_on = |later: &Write| {
            let gap = later.span.ended.saturating_sub(write.span.ended);
            later.node == write.node && (SLACK..=2 * SLACK).contains(&gap)
        };
        let holds = |Window { node, span, only_last }: &Window| {
            *node == write.node
                && (span.began..=span.ended).contains(&write.span.ended)
                && !(*only_last && all.iter().any(shows_it_went_on))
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
            let (mut rest, longer) = (history.clone(), [list, &[write.value]].concat());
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

    /// What a list gives that now and then drops, repeats or swaps something, or answers late.
    fn sloppy_history(random: &mut Rng, is_list: bool) -> (History, Vec<u64>) {
        let shown = |list: &[u64]| if is_list { list.to_vec() } else { count(list.len()) };
        let (mut history, mut list) = (History::default(), Vec::new());
        for value in 1..=random.u64(1..=5) {
            let began = 10 * value + 25 - random.u64(..25) + random.u64(..2) * random.u64(..20);
            let [began, ended] = [began, began + random.u64(1..30)].map(Duration::from_millis);
            let mut span = Span { began, ended };
            if random.bool() {
                history.reads.push(Read { span, node: 0, is_of_copy: false, seen: shown(&list) });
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
            let (verdict, promise) = (&mut Verdict::default(), &Promise::Linearizable);
            let mut checker = Checker { key: "key", history: &history, promise, verdict };
            match is_list {
                true => checker.check_list(&end),
                false => checker.check_counter(end.iter().sum()),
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
        let promise =
            &Promise::LossOnlyIn(vec![Window { node: 1, span: span(10, 20), only_last: false }]);
        let cases = [(1, 15, false), (1, 15, true), (2, 15, false), (1, 9, false), (1, 21, false)];
        let excused = cases.map(|(node, at, is_confirmed)| {
            let write = Write { span: span(at, at), node, value: 7, count: Some(1), is_confirmed };
            let history = &History { writes: vec![write], reads: Vec::new() };
            let (of_list, of_counter) = &mut <(Verdict, Verdict)>::default();
            Checker { key: "list", history, promise, verdict: of_list }.check_list(&[]);
            Checker { key: "counter", history, promise, verdict: of_counter }.check_counter(0);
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
        let promise = &Promise::LossOnlyIn(vec![window]);
        let excused = [2, 1].map(|next_node| {
            let write = |node, at, value| Write {
                span: span(at, at),
                node,
                value,
                count: Some(1),
                is_confirmed: false,
            };
            let writes = vec![write(1, 15, 7), write(next_node, 16, 8)];
            let (history, verdict) =
                (&History { writes, reads: Vec::new() }, &mut Verdict::default());
            Checker { key: "list", history, promise, verdict }.check_list(&[8]);
            verdict.is_clean()
        });
        assert_eq!(excused, [true, false]);
    }
}
