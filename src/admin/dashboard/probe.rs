//! The connection to one node, and what is asked over it how often. This is all that an open
//! dashboard costs a node, so the more a question costs, the less often it is asked.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::metrics::{Counters, Metrics};
use crate::admin::access::Access;
use crate::admin::connection::Connection;
use crate::admin::skew::{list, parse_row, thresholds};
use crate::admin::topology::{NodeReport, Peer};
use crate::admin::{Error, Result, weights};
use crate::config::Settings;

use crate::skew::{Row, Subject, Weights};

/// How long a node may take over the cheap questions. A busy node may take longer over the rest,
/// and does not count as unreachable for that.
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// How many rounds lie between two readings of the weights, the hot keys and the counters.
pub const WEIGHTS_PERIOD: u64 = 2;
/// How many rounds lie between two readings of the [`Lists`].
const LISTS_PERIOD: u64 = 10;
/// How many keys and tags are fetched from each node, by each measure.
const ROWS: usize = 50;
const HISTORY_ROWS: &str = "20";
pub const SUBJECTS: [Subject; 3] = [Subject::HotKeys, Subject::BigKeys, Subject::Tags];

/// What is kept of one node from one round to the next.
#[derive(Default)]
pub struct NodeProbe {
    connection: Option<Connection>,
    counters: Option<Counters>,
    last: Option<Reading>,
}

/// What one node reported in a round. What was not due is kept from an earlier round.
#[derive(Clone)]
pub struct Reading {
    pub at: Instant,
    pub report: NodeReport,
    pub metrics: Option<Metrics>,
    /// The slots' weights, or why the node does not report them.
    pub weights: Result<Arc<Weights>>,
    pub hot_keys: Arc<Vec<Row>>,
    pub lists: Option<Arc<Lists>>,
}

/// The lists that cost a node most, and are therefore read seldom.
pub struct Lists {
    pub at: Instant,
    round: u64,
    pub thresholds: Settings,
    pub big_keys: Vec<Row>,
    pub tags: Vec<Row>,
    /// The past peaks.
    pub history: Vec<Peak>,
}

/// An entry of SKEW HISTORY.
pub struct Peak {
    pub subject: Subject,
    pub row: Row,
    pub unix_time: u64,
}

impl NodeProbe {
    /// Reads the node. After an error, the next round starts over with a new connection.
    pub async fn visit(&mut self, access: &Access, peer: &Peer, round: u64) -> Result<Reading> {
        let reading = self.read(access, peer, round).await;
        match &reading {
            Ok(reading) => self.last = Some(reading.clone()),
            Err(_) => *self = NodeProbe::default(),
        }
        reading
    }

    async fn read(&mut self, access: &Access, peer: &Peer, round: u64) -> Result<Reading> {
        let timed_out = |_| Error::Unreachable(format!("no reply from {peer} in time"));
        let connection = match &mut self.connection {
            Some(connection) => connection,
            None => {
                let connecting = timeout(PROBE_TIMEOUT, peer.connect(access));
                self.connection.insert(connecting.await.map_err(timed_out)??)
            }
        };
        let at = Instant::now();
        let report =
            timeout(PROBE_TIMEOUT, NodeReport::fetch(connection)).await.map_err(timed_out)??;
        let me = report.view.me();
        if me.id != peer.id {
            return Err(Error::Unreachable(format!("{peer} is now node {}", me.id)));
        }
        let mut metrics = self.last.as_ref().and_then(|it| it.metrics.clone());
        let is_due = round.is_multiple_of(WEIGHTS_PERIOD);
        if is_due {
            let counters = Counters::read(connection, &report).await?;
            metrics = self.counters.take().map(|earlier| counters.since(&earlier, &report));
            self.counters = Some(counters);
        }

        let has_same_role = |last: &Reading| {
            let was = last.report.view.me();
            was.is_replica == me.is_replica && was.slots() == me.slots()
        };
        let last = self.last.take().filter(has_same_role);
        if !is_due && let Some(last) = &last {
            return Ok(Reading { at, report, metrics, ..last.clone() });
        }
        let is_weighed = !me.is_replica && report.server.is_evenkeel();
        let weights = Err(Error::Failed(format!("it runs {}", report.server)));
        let mut reading =
            Reading { at, report, metrics, weights, hot_keys: Arc::default(), lists: None };
        if is_weighed {
            reading.lists =
                last.and_then(|it| it.lists).filter(|it| round < it.round + LISTS_PERIOD);
            match reading.fetch_weights(connection, round).await {
                // Its user may lack the rights, which leaves the rest worth showing.
                Err(refusal @ Error::Failed(_)) => reading.weights = Err(refusal),
                other => other?,
            }
        }
        Ok(reading)
    }
}

impl Reading {
    /// Reads the weights and the hot keys, and the lists if they are missing.
    async fn fetch_weights(&mut self, connection: &mut Connection, round: u64) -> Result {
        let weights = Arc::new(weights::fetch_from_node(connection).await?);
        if weights.sees_load {
            self.hot_keys = Arc::new(list(connection, Subject::HotKeys, ROWS, None).await?);
            if self.lists.is_none() {
                self.lists = Some(Arc::new(Lists::read(connection, round).await?));
            }
        }
        self.weights = Ok(weights);
        Ok(())
    }

    /// Returns the node's hot keys, big keys or tags.
    pub fn rows(&self, subject: Subject) -> &[Row] {
        match (subject, &self.lists) {
            (Subject::HotKeys, _) => &self.hot_keys,
            (Subject::BigKeys, Some(lists)) => &lists.big_keys,
            (Subject::Tags, Some(lists)) => &lists.tags,
            _ => &[],
        }
    }
}

impl Lists {
    async fn read(connection: &mut Connection, round: u64) -> Result<Lists> {
        let mut history = Vec::new();
        for subject in SUBJECTS {
            let peaks = connection
                .call(&["SKEW", "HISTORY", subject.command(), "COUNT", HISTORY_ROWS])
                .await?;
            for entry in peaks.items() {
                if let Some(row) = parse_row(subject, entry)
                    && let Some(unix_time) = entry.get("time").number()
                {
                    history.push(Peak { subject, row, unix_time });
                }
            }
        }
        Ok(Lists {
            at: Instant::now(),
            round,
            thresholds: thresholds(connection).await?,
            big_keys: list(connection, Subject::BigKeys, ROWS, None).await?,
            tags: list(connection, Subject::Tags, ROWS, None).await?,
            history,
        })
    }
}
