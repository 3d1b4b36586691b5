//! Causes each kind of skew under traffic, and relieves it.
//!
//! Every figure is read from the nodes. It fails if a diagnosis does not come, if a remedy does not
//! help, or if the traffic meets an error.

mod acts;
mod router;
mod shop;
mod stage;

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

pub use acts::Act;
pub use shop::Tally;
pub use stage::Stage;

use self::router::Router;
use self::shop::{Item, ORDERS, PRODUCTS, PROFILES, Shop};
use super::access::Access;
use super::skew::{Skew, Standing};
use super::{Result, fail};
use crate::skew::WINDOW;
use crate::skew::plan::Dimension;

/// How long a diagnosis, or the effect of a remedy, may take to show.
const PATIENCE: Duration = Duration::from_secs(60);
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A remedy has helped if it leaves no node above this many times the mean.
const LEVEL: f64 = 1.15;
/// How many requests are sent at once. It is few enough that the traffic, which shares the thread,
/// goes on between batches.
const BATCH: usize = 500;

/// What the demo has its caller show.
pub enum Scene<'a> {
    /// The shop has stored its products, and its traffic starts.
    Opening { products: usize },
    /// A scenario begins.
    Act(Act),
    /// A sentence that says what is being done.
    Narration(&'a str),
    /// The report that shows the skew.
    Diagnosis(&'a Skew),
    /// The report after the remedy.
    Relief(&'a Skew, &'a Score),
    /// All scenarios have run, and all values have been read back.
    Ending { scores: &'a [Score], values: usize, total: Tally },
}

/// The fullest node's ratio to the mean before and after a scenario's remedy, and the traffic
/// meanwhile.
pub struct Score {
    pub act: Act,
    pub before: f64,
    pub after: f64,
    pub tally: Tally,
}

struct Demo<'a> {
    access: &'a Access,
    seed: &'a str,
    folder: &'a Path,
    pause: Duration,
    show: &'a dyn Fn(Scene),
    shop: &'a Mutex<Shop>,
    router: Router,
}

/// Runs every scenario. `seed` is a node of an empty cluster, and `pause` is the time to read each step.
pub async fn play(
    access: &Access,
    seed: SocketAddr,
    folder: &Path,
    pause: Duration,
    show: &dyn Fn(Scene),
) -> Result {
    let shop = Mutex::new(Shop::new(Router::new(access, seed)));
    let router = Router::new(access, seed);
    let mut demo =
        Demo { access, seed: &seed.to_string(), folder, pause, show, shop: &shop, router };
    demo.store((0..PRODUCTS).map(Item::Product)).await?;
    show(Scene::Opening { products: PRODUCTS });
    tokio::select! {
        Err(error) = Shop::trade(&shop) => Err(error),
        outcome = demo.play() => outcome,
    }
}

impl Demo<'_> {
    /// Runs the scenarios in turn, and then reads every value back.
    async fn play(&mut self) -> Result {
        let mut scores = Vec::new();
        for act in Act::ALL {
            sleep(self.pause).await;
            scores.push(self.play_act(act).await?);
        }
        let items = (0..PRODUCTS).map(Item::Product).chain((0..ORDERS).map(Item::Order));
        let items = Vec::from_iter(items.chain((0..PROFILES).map(Item::Profile)));
        self.shop.lock().await.check(&items).await?;
        let total = self.clean_tally().await?;
        (self.show)(Scene::Ending { scores: &scores, values: items.len(), total });
        Ok(())
    }

    /// Causes one kind of skew, waits for its diagnosis, applies the remedy, and waits for its
    /// effect.
    async fn play_act(&mut self, act: Act) -> Result<Score> {
        let start = self.clean_tally().await?;
        let dimension = act.dimension();
        let finding = |skew: &Skew| skew.findings.iter().position(|it| act.is_found_in(it));
        (self.show)(Scene::Act(act));
        self.cause(act).await?;
        let is_skewed = |skew: &Skew| finding(skew).is_some() && peak(skew, dimension) > LEVEL;
        let skewed = self.examine_until(is_skewed).await?;
        (self.show)(Scene::Diagnosis(&skewed));
        let found = match finding(&skewed) {
            Some(index) if is_skewed(&skewed) => index,
            _ => fail!("the diagnosis did not come within {} s", PATIENCE.as_secs()),
        };

        sleep(self.pause).await;
        self.relieve(act, &skewed.findings[found]).await?;
        let is_relieved = |skew: &Skew| finding(skew).is_none() && peak(skew, dimension) <= LEVEL;
        let relieved = self.examine_until(is_relieved).await?;
        let before = peak(&skewed, dimension);
        let after = peak(&relieved, dimension);
        if !is_relieved(&relieved) {
            (self.show)(Scene::Diagnosis(&relieved));
            fail!(
                "the remedy did not help: the fullest node had {before:.2} times the mean {}, and has {after:.2}",
                dimension.name()
            );
        }
        let score = Score { act, before, after, tally: self.clean_tally().await? - start };
        (self.show)(Scene::Relief(&relieved, &score));
        Ok(score)
    }

    /// Returns the first report that passes, or the last one before the timeout.
    async fn examine_until(&self, passes: impl Fn(&Skew) -> bool) -> Result<Skew> {
        // Until then, the rates still hold what came before.
        sleep(WINDOW + LOOK_INTERVAL).await;
        let deadline = Instant::now() + PATIENCE;
        loop {
            self.clean_tally().await?;
            let skew = Skew::examine(self.access, self.seed, |_| {}).await?;
            if passes(&skew) || Instant::now() > deadline {
                return Ok(skew);
            }
            sleep(LOOK_INTERVAL).await;
        }
    }

    /// Returns the traffic's counts so far, and fails if it has met an error.
    async fn clean_tally(&self) -> Result<Tally> {
        let Shop { tally, first_error, .. } = &*self.shop.lock().await;
        let Tally { requests, errors } = tally;
        match first_error {
            Some(first) => fail!("client errors: {errors} in {requests} requests; first, {first}"),
            None => Ok(*tally),
        }
    }

    /// Writes the items' current values.
    async fn store(&mut self, items: impl IntoIterator<Item = Item>) -> Result {
        for items in Vec::from_iter(items).chunks(BATCH) {
            let shop = self.shop.lock().await;
            let writes: Vec<_> = items.iter().map(|&item| shop.write(item)).collect();
            drop(shop);
            self.router.call(&writes).await?;
        }
        Ok(())
    }
}

/// Returns the fullest node's ratio to the mean.
fn peak(skew: &Skew, dimension: Dimension) -> f64 {
    let ratio = |node: &Standing| match dimension {
        Dimension::Load => node.load_ratio,
        _ => node.bytes_ratio,
    };
    skew.nodes.iter().map(ratio).fold(0.0, f64::max)
}
