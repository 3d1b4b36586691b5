//! Applies the streams of the source's shards, and measures how far the target is behind.
//!
//! The streams have no order among each other, and need none while each slot stays with one shard.
//! Once a slot or a shard has another owner, the copy starts over.

use std::collections::VecDeque;
use std::time::Duration;

use indicatif::HumanBytes;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::apply::Applier;
use super::link::{Link, TEMPORARY_FILE};
use super::snapshot::Snapshot;
use super::source::{Layout, Server};
use super::target::Target;
use super::{Halt, ImportOptions, Step, failure};
use crate::admin::Context;
use crate::admin::change::{ChangeControl, ChangeEvent};
use crate::clients::REPLAY_LIMITS;
use crate::resp::QueryBuffer;

/// How often the source is asked for its shards and their offsets.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after the spools have run empty.
const IDLE_PAUSE: Duration = Duration::from_millis(10);
/// How many reads of one spool come before the next spool's turn.
const READS_PER_TURN: usize = 16;
/// For how long the source may not answer before the lag counts as unknown.
const MAX_SILENCE: Duration = Duration::from_secs(5);

pub struct Follower {
    /// The shards at the time of the snapshot.
    layout: Layout,
    streams: Vec<Stream>,
    /// The latest answer of the source, with the time of the question.
    polled: watch::Receiver<(Instant, Layout)>,
    _poller: JoinSet<()>,
    /// The sums of the source's offsets that have not been reached yet, with the time of each.
    unreached: VecDeque<(Instant, u64)>,
}

struct Stream {
    link: Link,
    commands: QueryBuffer,
    applier: Applier,
}

impl Follower {
    /// Prepares to follow the `links` that began with `snapshot`.
    pub fn new(
        server: &Server,
        layout: Layout,
        snapshot: &Snapshot,
        links: Vec<Link>,
        options: ImportOptions,
    ) -> Follower {
        let mut streams = Vec::new();
        for ((link, part), shard) in links.into_iter().zip(&snapshot.parts).zip(&layout.shards) {
            let applier = Applier {
                database: part.stream_database(),
                slots: shard.slots.clone(),
                is_only_shard: layout.shards.len() == 1,
                skips_unknown: options.skip_unsupported,
            };
            streams.push(Stream { link, commands: QueryBuffer::default(), applier });
        }
        let (sender, polled) = watch::channel((Instant::now(), layout.clone()));
        let server = server.clone();
        let mut poller = JoinSet::new();
        poller.spawn(async move {
            loop {
                let asked_at = Instant::now();
                // If the source stays out of reach, the links end the import.
                if let Ok(layout) = server.layout().await {
                    sender.send_replace((asked_at, layout));
                }
                sleep(POLL_INTERVAL).await;
            }
        });
        Follower { layout, streams, polled, _poller: poller, unreached: VecDeque::new() }
    }

    /// Applies the streams until the user asks to stop.
    pub async fn follow(&mut self, target: &mut Target, control: &ChangeControl) -> Step {
        let unlimited = vec![u64::MAX; self.streams.len()];
        while control.check_stop().is_ok() {
            self.step(target, &unlimited, control).await?;
        }
        Ok(())
    }

    /// Applies each stream exactly up to its offset in `ends`, unless it is beyond that already.
    pub async fn catch_up(
        &mut self,
        target: &mut Target,
        ends: &[u64],
        control: &ChangeControl,
    ) -> Step {
        while self.streams.iter().zip(ends).any(|(stream, &end)| stream.applied() < end) {
            self.step(target, ends, control).await?;
        }
        Ok(())
    }

    /// Returns the offset up to which each stream has been applied.
    pub fn offsets(&self) -> Vec<u64> {
        self.streams.iter().map(Stream::applied).collect()
    }

    /// Has the copy start over unless the source's slots are where they were.
    pub fn check_owners(&self, layout: &Layout) -> Step {
        if !self.layout.has_same_owners(layout) {
            return Err(Halt::Restart("the source has moved slots or failed over".into()));
        }
        Ok(())
    }

    /// Gives each stream a turn, or waits a moment if none has anything.
    async fn step(&mut self, target: &mut Target, ends: &[u64], control: &ChangeControl) -> Step {
        let before = self.applied();
        for (stream, &end) in self.streams.iter_mut().zip(ends) {
            stream.apply_some(target, end).await?;
        }
        target.flush().await?;
        let is_idle = self.applied() == before;
        if self.polled.has_changed().unwrap_or(false) {
            let (asked_at, layout) = self.polled.borrow_and_update().clone();
            self.check_owners(&layout)?;
            self.unreached.push_back((asked_at, layout.offsets().iter().sum()));
            control.emit(ChangeEvent::Status(self.describe_lag()));
        } else if self.polled.borrow().0.elapsed() > MAX_SILENCE {
            control.emit(ChangeEvent::Status("Lag: unknown, as the source does not answer".into()));
        }
        if is_idle {
            sleep(IDLE_PAUSE).await;
        }
        Ok(())
    }

    /// Returns the sum of the offsets that have been applied.
    fn applied(&self) -> u64 {
        self.streams.iter().map(Stream::applied).sum()
    }

    /// Says how many bytes of the streams are missing, and how old the oldest of them is.
    fn describe_lag(&mut self) -> String {
        let applied = self.applied();
        self.unreached.retain(|&(_, offset)| offset > applied);
        match (self.unreached.front(), self.unreached.back()) {
            (Some((since, _)), Some((_, offset))) => {
                format!("Lag: {}, {} s", HumanBytes(offset - applied), since.elapsed().as_secs())
            }
            _ => "Lag: none".into(),
        }
    }
}

impl Stream {
    fn applied(&self) -> u64 {
        self.link.spool.lock().taken()
    }

    /// Applies some of what has arrived before the offset `end`. Fails if that is nothing, and nothing
    /// more will come.
    async fn apply_some(&mut self, target: &mut Target, end: u64) -> Step {
        for _ in 0..READS_PER_TURN {
            let wanted = end.saturating_sub(self.applied());
            let (buffer, room) = self.commands.room();
            let taken = self.link.spool.lock().take(buffer, wanted.min(room as u64));
            if taken.context(TEMPORARY_FILE)? == 0 {
                return self.link.halt().map_or(Ok(()), Err);
            }
            self.commands.grow_reads();
            let parsed = self.commands.parse(REPLAY_LIMITS);
            parsed.map_err(|error| failure(format!("cannot read the source's stream: {error}")))?;
            let count = self.commands.request_count();
            for number in 0..count {
                self.applier.apply(target, self.commands.request(number)).await?;
            }
            self.commands.consume(count);
        }
        Ok(())
    }
}
