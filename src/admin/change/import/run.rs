//! Takes an import through its steps, and starts it over when one of them asks for that.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::follow::Follower;
use super::inspect::inspect;
use super::link::Link;
use super::occupancy::Occupancy;
use super::progress::Progress;
use super::snapshot::{Item, Snapshot};
use super::source::{Layout, Server, Source};
use super::target::Target;
use super::verify::verify;
use super::{Halt, Import, ImportReport, Step, failure, source_has_restarted};
use crate::admin::change::{ChangeControl, ChangeEvent, ProgressUnit};
use crate::admin::topology::Topology;
use crate::admin::{Error, Result};
use crate::util::time::UnixMillis;

/// How often in a row the copy may start over without having got to its end.
const MAX_RESTARTS: u32 = 5;
/// For how long either side may be out of reach, as during a failover.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(60);
/// The pause between two looks at something that is awaited.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// For how long a source that has resharded must stay as it is before it is copied again.
const QUIET_TIME: Duration = Duration::from_secs(1);

struct Run<'a> {
    plan: &'a Import,
    progress: Progress<'a>,
    report: ImportReport,
    /// How often the copy has started over since it last got to its end.
    failed_copies: u32,
    /// Whether the target has been emptied, so that any other client's data came during this run.
    has_emptied: bool,
    /// The source's shards at the snapshot that was last copied.
    copied_layout: Option<Layout>,
}

pub async fn run(plan: &Import, control: &ChangeControl) -> Result {
    let progress = Progress { control, is_finishing: false };
    let mut run = Run {
        plan,
        progress,
        report: ImportReport::default(),
        failed_copies: 0,
        has_emptied: false,
        copied_layout: None,
    };
    let result = run.attempt_until_done().await;
    let state = if run.report.has_written {
        "the cluster has an unfinished copy, and repeating the command makes a new one, or says why that needs --replace"
    } else {
        "nothing was changed"
    };
    control.emit(ChangeEvent::Imported(Box::new(run.report)));
    result.map_err(|error| error.with_note(state))
}

impl Run<'_> {
    async fn attempt_until_done(&mut self) -> Result {
        loop {
            let reason = match self.attempt().await {
                Ok(()) => return Ok(()),
                Err(Halt::Error(error)) => return Err(error),
                Err(Halt::Restart(reason)) => reason,
            };
            self.failed_copies += 1;
            if self.failed_copies > MAX_RESTARTS {
                return Err(Error::Failed(reason));
            }
            self.report.restarts += 1;
            self.progress.note(format!("{reason}, so the copy starts over"));
            sleep(QUIET_TIME).await;
            self.progress.check_stop()?;
        }
    }

    async fn attempt(&mut self) -> Step {
        let options = self.plan.options;
        let follows = options.follow && !options.dry_run && !self.progress.is_finishing;
        let (mut snapshot, layout, follower) = match &self.plan.source {
            Source::Files(paths) => (Snapshot::of_files(paths)?, None, None),
            Source::Server(server) => {
                let (layout, snapshot, links) = self.take_snapshot(server, follows, None).await?;
                let follower = follows
                    .then(|| Follower::new(server, layout.clone(), &snapshot, links, options));
                (snapshot, Some(layout), follower.map(|follower| (server, follower)))
            }
        };
        if !follows {
            snapshot.skips_expired_by = Some(UnixMillis::now());
        }
        self.inspect(&snapshot).await?;
        if options.dry_run {
            return Ok(());
        }
        let mut target = self.empty_target(layout).await?;
        self.copy(&snapshot, &mut target).await?;
        if let Some((server, mut follower)) = follower {
            self.failed_copies = 0;
            // That frees its disk space.
            drop(snapshot);
            snapshot = match self.follow(server, &mut follower, &mut target).await {
                Ok(last) => last,
                // A stream need not make sense once its shard has changed.
                Err(Halt::Error(error)) => {
                    if let Ok(layout) = server.layout().await {
                        follower.check_owners(&layout)?;
                    }
                    return Err(error.into());
                }
                Err(restart) => return Err(restart),
            };
        }
        if options.verify {
            self.verify(&snapshot, &mut target).await?;
        }
        for node in target.finish().await? {
            self.progress.note(format!("a replica of {node} has not confirmed the copy yet"));
        }
        Ok(())
    }

    /// Takes a snapshot of all shards during which no slot has moved, so that it has each key once.
    /// It keeps the connections to `target` alive meanwhile.
    async fn take_snapshot(
        &self,
        server: &Server,
        follows: bool,
        mut target: Option<&mut Target>,
    ) -> Step<(Layout, Snapshot, Vec<Link>)> {
        let received = Arc::new(AtomicU64::new(0));
        let mut taking = pin!(async {
            let layout = self.settled_layout(server).await?;
            self.progress.control.step(format!("Receiving a snapshot of {}", self.plan.source));
            let outcome = Snapshot::receive(server, &layout, follows, &received).await;
            let after = self.reachable_layout(server).await?;
            if after.has_open_slots || !after.has_same_owners(&layout) {
                return Err(Halt::Restart("the source has moved slots or failed over".into()));
            }
            let (snapshot, links) = outcome?;
            for note in &snapshot.notes {
                self.progress.note(note.clone());
            }
            Ok((layout, snapshot, links))
        });
        loop {
            if let Ok(outcome) = timeout(POLL_INTERVAL, &mut taking).await {
                return outcome;
            }
            self.progress.advance(received.load(Relaxed), 0, ProgressUnit::Bytes)?;
            if let Some(target) = &mut target {
                target.flush().await?;
            }
        }
    }

    /// Returns the source's shards once no slot is open. After a restart it also waits for a quiet
    /// moment, since a resharding moves one slot after the other.
    async fn settled_layout(&self, server: &Server) -> Result<Layout> {
        let mut layout = self.reachable_layout(server).await?;
        let is_suspect = self.failed_copies > 0 && server.is_cluster;
        if !layout.has_open_slots && !is_suspect {
            return Ok(layout);
        }
        self.progress.control.step("Waiting until the source moves no slots");
        let mut quiet_since = Instant::now();
        while quiet_since.elapsed() < QUIET_TIME || layout.has_open_slots {
            sleep(POLL_INTERVAL).await;
            let next = self.reachable_layout(server).await?;
            if next.has_open_slots || !next.has_same_owners(&layout) {
                quiet_since = Instant::now();
            }
            layout = next;
        }
        Ok(layout)
    }

    /// Returns the source's shards, and waits out a failover.
    async fn reachable_layout(&self, server: &Server) -> Result<Layout> {
        let deadline = Instant::now() + OUTAGE_TIMEOUT;
        loop {
            match server.layout().await {
                Err(Error::Unreachable(_)) if server.is_cluster && Instant::now() < deadline => {
                    sleep(POLL_INTERVAL).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Returns the target's nodes, and waits out a failover.
    async fn target_topology(&self) -> Result<Topology> {
        let others = self.plan.primaries.iter().filter_map(|it| Some(it.contact?.to_string()));
        let seeds: Vec<_> = [self.plan.seed.clone()].into_iter().chain(others).collect();
        let deadline = Instant::now() + OUTAGE_TIMEOUT;
        let mut attempts = 0;
        loop {
            let seed = &seeds[attempts % seeds.len()];
            let fetched = Topology::fetch(self.progress.access(), seed).await;
            match fetched.and_then(|topology| topology.require_owners().map(|()| topology)) {
                Err(_) if Instant::now() < deadline => {}
                outcome => return outcome,
            }
            attempts += 1;
            self.progress.check_stop()?;
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Fails if the target cannot hold all of the snapshot.
    async fn inspect(&mut self, snapshot: &Snapshot) -> Step {
        self.progress.control.step("Checking that the cluster can hold it");
        let topology = self.target_topology().await?;
        inspect(snapshot, &topology, self.plan.options, &self.progress, &mut self.report).await?;
        if self.report.obstacles.count > 0 {
            let message = "the cluster cannot hold all of the source; raise the settings that are named, or pass --skip-unsupported to leave out the types that it lacks";
            return Err(failure(message.into()));
        }
        Ok(())
    }

    /// Connects to the target, and deletes all that it holds. `layout` is that of the snapshot which
    /// is to be copied, unless the source is files.
    async fn empty_target(&mut self, layout: Option<Layout>) -> Step<Target> {
        let Import { source, options, .. } = self.plan;
        if let (Some(layout), Some(earlier)) = (&layout, &self.copied_layout)
            && let Some(shard) = layout.restarted_since(earlier)
        {
            return Err(source_has_restarted(&shard.address));
        }
        let identity = match &layout {
            Some(layout) => layout.identity(),
            None => source.identity().await?,
        };
        let topology = self.target_topology().await?;
        if !self.report.has_written {
            // Somebody may have begun to use the cluster since the plan was made.
            Occupancy::check(&topology, &identity, options.replace).await?;
        }
        let mut target = Target::connect(&topology, identity).await?;
        target.stops_at_other_writes = self.has_emptied;
        self.report.has_written = true;
        self.copied_layout = layout;
        target.clear(None).await?;
        self.has_emptied = true;
        target.stops_at_other_writes = true;
        target.call_all(0, &[b"FUNCTION", b"FLUSH"]).await?;
        Ok(target)
    }

    async fn copy(&mut self, snapshot: &Snapshot, target: &mut Target) -> Step {
        self.progress.control.step("Copying");
        let mut libraries = HashSet::new();
        let mut keys = 0;
        let mut batches = snapshot.read()?;
        while let Some(batch) = batches.next().await? {
            for item in batch.items {
                match item {
                    Item::Key { database, entry } => {
                        target.create(database, &entry).await?;
                        keys += 1;
                    }
                    // Each shard of a source has the same libraries.
                    Item::Library(source) if libraries.contains(&source) => {}
                    Item::Library(source) => {
                        target.call_all(0, &[b"FUNCTION", b"LOAD", b"REPLACE", &source]).await?;
                        libraries.insert(source);
                    }
                    // The inspection has let it pass.
                    Item::Refused(_) => {}
                }
            }
            self.progress.advance(keys, self.report.keys, ProgressUnit::Keys)?;
        }
        target.flush().await
    }

    /// Follows the source until the user asks to stop, and then catches up. If the result is to be
    /// verified, it returns a new snapshot, at whose very offsets the streams have been left.
    async fn follow(
        &mut self,
        server: &Server,
        follower: &mut Follower,
        target: &mut Target,
    ) -> Step<Snapshot> {
        let control = self.progress.control;
        control.step("Following. To finish, stop the source's writers, and press Ctrl-C once");
        let outcome = follower.follow(target, control).await;
        self.progress.is_finishing = control.check_stop().is_err();
        outcome?;
        let layout = self.settled_layout(server).await?;
        follower.check_owners(&layout)?;
        control.step("Catching up");
        follower.catch_up(target, &layout.offsets(), control).await?;
        if !self.plan.options.verify {
            return Ok(Snapshot::default());
        }
        let (layout, snapshot, _) = self.take_snapshot(server, false, Some(target)).await?;
        follower.check_owners(&layout)?;
        let ends: Vec<_> = snapshot.parts.iter().map(|part| part.offset).collect();
        follower.catch_up(target, &ends, control).await?;
        if follower.offsets() != ends {
            // It has restarted, or has handed out a snapshot that it had begun for another replica.
            return Err(failure("the source's second snapshot is older than its stream".into()));
        }
        Ok(snapshot)
    }

    async fn verify(&mut self, snapshot: &Snapshot, target: &mut Target) -> Step {
        self.progress.control.step("Verifying");
        verify(snapshot, target, self.plan.options, &self.progress, &mut self.report).await?;
        if self.report.differences.as_ref().is_some_and(|differences| differences.count > 0) {
            return Err(failure("the cluster differs from the source".into()));
        }
        Ok(())
    }
}
