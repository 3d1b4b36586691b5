//! Causes each kind of skew under traffic, and relieves it.
//!
//! Every figure is read from the nodes. It fails if a diagnosis does not come, if a remedy does not
//! help, or if the traffic meets an error.

mod cluster;
mod cluster_client;
mod scenarios;
mod shop;

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

pub use cluster::DemoCluster;
pub use scenarios::Scenario;
pub use shop::TrafficCounts;

use self::cluster_client::DemoClient;
use self::shop::{Item, ORDERS, PRODUCTS, PROFILES, Shop};
use super::access::Access;
use super::skew::{NodeShare, Skew};
use super::{Result, fail};
use crate::skew::TRAFFIC_WINDOW;
use crate::skew::plan::Dimension;

/// How long a diagnosis, or the effect of a remedy, may take to show.
const TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A remedy has helped if it leaves no node above this many times the mean.
const MAX_RATIO: f64 = 1.15;
/// How many requests are sent at once. It is few enough that the traffic, which shares the thread,
/// goes on between batches.
const BATCH: usize = 500;

/// What the demo has its caller show.
pub enum DemoEvent<'a> {
    /// The shop has stored its products, and its traffic starts.
    Opening { products: usize },
    /// A scenario begins.
    Scenario(Scenario),
    /// A sentence that says what is being done.
    Narration(&'a str),
    /// The report that shows the skew.
    Diagnosis(&'a Skew),
    /// The report after the remedy.
    Relieved(&'a Skew, &'a ScenarioResult),
    /// All scenarios have run, and all values have been read back.
    Ending { results: &'a [ScenarioResult], values: usize, total: TrafficCounts },
}

/// The fullest node's ratio to the mean before and after a scenario's remedy, and the traffic
/// meanwhile.
pub struct ScenarioResult {
    pub scenario: Scenario,
    pub before: f64,
    pub after: f64,
    pub traffic: TrafficCounts,
}

struct Demo<'a> {
    access: &'a Access,
    seed: &'a str,
    folder: &'a Path,
    pause: Duration,
    show: &'a dyn Fn(DemoEvent),
    shop: &'a Mutex<Shop>,
    client: DemoClient,
}

/// Runs every scenario. `seed` is a node of an empty cluster, and `pause` is the time to read each step.
pub async fn run(
    access: &Access,
    seed: SocketAddr,
    folder: &Path,
    pause: Duration,
    show: &dyn Fn(DemoEvent),
) -> Result {
    let shop = Mutex::new(Shop::new(DemoClient::new(access, seed)));
    let client = DemoClient::new(access, seed);
    let mut demo =
        Demo { access, seed: &seed.to_string(), folder, pause, show, shop: &shop, client };
    demo.store((0..PRODUCTS).map(Item::Product)).await?;
    show(DemoEvent::Opening { products: PRODUCTS });
    tokio::select! {
        Err(error) = Shop::run_traffic(&shop) => Err(error),
        outcome = demo.run() => outcome,
    }
}

impl Demo<'_> {
    /// Runs the scenarios in turn, and then reads every value back.
    async fn run(&mut self) -> Result {
        let mut results = Vec::new();
        for scenario in Scenario::ALL {
            sleep(self.pause).await;
            results.push(self.run_scenario(scenario).await?);
        }
        let items = (0..PRODUCTS).map(Item::Product).chain((0..ORDERS).map(Item::Order));
        let items = Vec::from_iter(items.chain((0..PROFILES).map(Item::Profile)));
        self.shop.lock().await.check(&items).await?;
        let total = self.check_traffic().await?;
        (self.show)(DemoEvent::Ending { results: &results, values: items.len(), total });
        Ok(())
    }

    /// Causes one kind of skew, waits for its diagnosis, applies the remedy, and waits for its
    /// effect.
    async fn run_scenario(&mut self, scenario: Scenario) -> Result<ScenarioResult> {
        let start = self.check_traffic().await?;
        let dimension = scenario.dimension();
        let finding = |skew: &Skew| skew.findings.iter().position(|it| scenario.is_found_in(it));
        (self.show)(DemoEvent::Scenario(scenario));
        self.cause(scenario).await?;
        let is_skewed = |skew: &Skew| finding(skew).is_some() && peak(skew, dimension) > MAX_RATIO;
        let skewed = self.wait_for_report(is_skewed).await?;
        (self.show)(DemoEvent::Diagnosis(&skewed));
        let found = match finding(&skewed) {
            Some(index) if is_skewed(&skewed) => index,
            _ => fail!("the diagnosis did not come within {} s", TIMEOUT.as_secs()),
        };

        sleep(self.pause).await;
        self.apply_remedy(scenario, &skewed.findings[found]).await?;
        let is_relieved =
            |skew: &Skew| finding(skew).is_none() && peak(skew, dimension) <= MAX_RATIO;
        let relieved = self.wait_for_report(is_relieved).await?;
        let before = peak(&skewed, dimension);
        let after = peak(&relieved, dimension);
        if !is_relieved(&relieved) {
            (self.show)(DemoEvent::Diagnosis(&relieved));
            fail!(
                "the remedy did not help: the fullest node had {before:.2} times the mean {}, and has {after:.2}",
                dimension.name()
            );
        }
        let result = ScenarioResult {
            scenario,
            before,
            after,
            traffic: self.check_traffic().await? - start,
        };
        (self.show)(DemoEvent::Relieved(&relieved, &result));
        Ok(result)
    }

    /// Returns the first report that passes, or the last one before the timeout.
    async fn wait_for_report(&self, passes: impl Fn(&Skew) -> bool) -> Result<Skew> {
        // For one window, the rates still include the earlier traffic.
        sleep(TRAFFIC_WINDOW + POLL_INTERVAL).await;
        let deadline = Instant::now() + TIMEOUT;
        loop {
            self.check_traffic().await?;
            let skew = Skew::fetch(self.access, self.seed, |_| {}).await?;
            if passes(&skew) || Instant::now() > deadline {
                return Ok(skew);
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Returns the traffic's counts so far, and fails if it has met an error.
    async fn check_traffic(&self) -> Result<TrafficCounts> {
        let Shop { traffic, first_error, .. } = &*self.shop.lock().await;
        let TrafficCounts { requests, errors } = traffic;
        match first_error {
            Some(first) => fail!("client errors: {errors} in {requests} requests; first, {first}"),
            None => Ok(*traffic),
        }
    }

    /// Writes the items' current values.
    async fn store(&mut self, items: impl IntoIterator<Item = Item>) -> Result {
        for items in Vec::from_iter(items).chunks(BATCH) {
            let shop = self.shop.lock().await;
            let writes: Vec<_> = items.iter().map(|&item| shop.write(item)).collect();
            drop(shop);
            self.client.call(&writes).await?;
        }
        Ok(())
    }
}

/// Returns the fullest node's ratio to the mean.
fn peak(skew: &Skew, dimension: Dimension) -> f64 {
    let ratio = |node: &NodeShare| match dimension {
        Dimension::Load => node.load_ratio,
        _ => node.bytes_ratio,
    };
    skew.nodes.iter().map(ratio).fold(0.0, f64::max)
}
