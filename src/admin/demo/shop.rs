//! The application whose data is skewed. It knows what each key must hold, and checks every reply.

use std::convert::Infallible;
use std::ops::Sub;
use std::time::Duration;

use crc_fast::crc32_iso_hdlc;
use tokio::sync::Mutex;
use tokio::time::{MissedTickBehavior, interval};

use super::cluster_client::{DemoClient, KeyRequest};
use crate::admin::Result;

pub const PRODUCTS: usize = 40_000;
pub const ORDERS: usize = 12_000;
pub const PROFILES: usize = 45_000;
pub const TENANT: &str = "acme";
pub const PROFILES_KEY: &str = "profiles";
pub const PRICE_KEY: &str = "price";
/// The percentage of the reads that ask for the price during a sale.
pub const SALE_PERCENT: usize = 80;

const ROUND: Duration = Duration::from_millis(20);
const READS_PER_ROUND: usize = 95;
const WRITES_PER_ROUND: usize = 5;
const ROUNDS_PER_PRICE: u64 = 50;

/// One of the values that the shop stores.
#[derive(Clone, Copy)]
pub enum Item {
    Product(usize),
    Order(usize),
    Profile(usize),
    Price,
}

/// The application. Its public fields are its settings, which the scenarios change.
pub struct Shop {
    pub has_orders: bool,
    /// Whether each order has a hash tag of its own, rather than the tenant's.
    pub has_fine_tags: bool,
    pub has_profiles: bool,
    /// The keys that the profiles are divided among.
    pub profile_keys: Vec<String>,
    pub has_sale: bool,
    /// The names that the price is read under.
    pub price_names: Vec<String>,
    pub traffic: TrafficCounts,
    pub first_error: Option<String>,
    product_versions: Vec<u32>,
    price_version: u32,
    client: DemoClient,
}

/// The counts of the shop's traffic.
#[derive(Clone, Copy, Default)]
pub struct TrafficCounts {
    pub requests: u64,
    /// The number of error replies and wrong values.
    pub errors: u64,
}

impl Shop {
    pub fn new(client: DemoClient) -> Shop {
        Shop {
            has_orders: false,
            has_fine_tags: false,
            has_profiles: false,
            profile_keys: vec![PROFILES_KEY.into()],
            has_sale: false,
            price_names: vec![PRICE_KEY.into()],
            traffic: TrafficCounts::default(),
            first_error: None,
            product_versions: vec![0; PRODUCTS],
            price_version: 0,
            client,
        }
    }

    /// Sends traffic until a node is out of reach. Whoever holds the lock has no request under way.
    pub async fn run_traffic(shop: &Mutex<Shop>) -> Result<Infallible> {
        let mut count = 0;
        let mut rounds = interval(ROUND);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            rounds.tick().await;
            count += 1;
            shop.lock().await.round(count % ROUNDS_PER_PRICE == 0).await?;
        }
    }

    /// Sends a few writes and then many reads. The reads follow the writes, so an old value is a
    /// wrong one, also in a copy.
    async fn round(&mut self, changes_price: bool) -> Result {
        let mut writes = Vec::new();
        for _ in 0..WRITES_PER_ROUND {
            let product = fastrand::usize(..PRODUCTS);
            self.product_versions[product] += 1;
            writes.push(self.write(Item::Product(product)));
        }
        if self.has_sale && changes_price {
            self.price_version += 1;
            writes.push(self.write(Item::Price));
        }
        self.expect(&writes, &vec!["OK".into(); writes.len()]).await?;
        self.check(&Vec::from_iter((0..READS_PER_ROUND).map(|_| self.pick()))).await
    }

    /// Picks an item to read. Orders and profiles are read too seldom to skew the load as well.
    fn pick(&self) -> Item {
        if self.has_sale && fastrand::usize(..100) < SALE_PERCENT {
            return Item::Price;
        }
        match fastrand::usize(..60) {
            0 if self.has_orders => Item::Order(fastrand::usize(..ORDERS)),
            1 if self.has_profiles => Item::Profile(fastrand::usize(..PROFILES)),
            _ => Item::Product(fastrand::usize(..PRODUCTS)),
        }
    }

    /// Reads the items, and counts each that is not as last written.
    pub async fn check(&mut self, items: &[Item]) -> Result {
        let (reads, values): (Vec<_>, Vec<_>) =
            items.iter().map(|&item| (self.read(item), self.value(item))).unzip();
        self.expect(&reads, &values).await
    }

    /// Sends the requests, and counts each reply that is not the expected one.
    async fn expect(&mut self, requests: &[KeyRequest], expected: &[String]) -> Result {
        let replies = self.client.try_call(requests).await?;
        self.traffic.requests += requests.len() as u64;
        for ((request, reply), expected) in requests.iter().zip(replies).zip(expected) {
            if reply.bytes() != expected {
                self.traffic.errors += 1;
                let what = reply.error().unwrap_or("a wrong value");
                self.first_error.get_or_insert_with(|| format!("{} gave {what}", request.label()));
            }
        }
        Ok(())
    }

    fn read(&self, item: Item) -> KeyRequest {
        match item {
            Item::Profile(user) => KeyRequest::new("HGET", &self.key(item), &[&field(user)]),
            Item::Price => {
                let name = &self.price_names[fastrand::usize(..self.price_names.len())];
                KeyRequest::new("GET", name, &[])
            }
            _ => KeyRequest::new("GET", &self.key(item), &[]),
        }
    }

    pub fn write(&self, item: Item) -> KeyRequest {
        let key = self.key(item);
        let value = self.value(item);
        match item {
            Item::Profile(user) => KeyRequest::new("HSET", &key, &[&field(user), &value]),
            _ => KeyRequest::new("SET", &key, &[&value]),
        }
    }

    fn key(&self, item: Item) -> String {
        match item {
            Item::Product(number) => format!("product:{number}"),
            Item::Order(number) => order_key(number, self.has_fine_tags),
            Item::Profile(user) => {
                let hash = crc32_iso_hdlc(field(user).as_bytes()) as usize;
                self.profile_keys[hash % self.profile_keys.len()].clone()
            }
            Item::Price => PRICE_KEY.into(),
        }
    }

    /// Returns what an item must hold now. No two items, or versions of one, are alike.
    fn value(&self, item: Item) -> String {
        match item {
            Item::Product(it) => format!("product {it} v{};", self.product_versions[it]).repeat(12),
            Item::Order(number) => format!("order {number};").repeat(100),
            Item::Profile(user) => format!("profile {user};").repeat(36),
            Item::Price => format!("{}.99", self.price_version),
        }
    }
}

pub fn order_key(number: usize, has_fine_tag: bool) -> String {
    if has_fine_tag {
        format!("{{{TENANT}:order:{number}}}")
    } else {
        format!("{{{TENANT}}}:order:{number}")
    }
}

fn field(user: usize) -> String {
    format!("user:{user}")
}

impl Sub for TrafficCounts {
    type Output = TrafficCounts;

    fn sub(self, earlier: TrafficCounts) -> TrafficCounts {
        TrafficCounts {
            requests: self.requests - earlier.requests,
            errors: self.errors - earlier.errors,
        }
    }
}
