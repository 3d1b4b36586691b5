//! A cluster client with no more patience than a stock one, so that it hides no error.

use std::collections::{BTreeMap, HashMap};

use tokio::time::sleep;

use crate::admin::client::{Client, RETRY_PAUSE, Reply};
use crate::admin::{Result, fail};
use crate::slot::Slot;

/// For a request that gets MOVED or TRYAGAIN.
const ATTEMPTS: usize = 16;

pub struct Request {
    slot: Slot,
    pub words: Vec<String>,
}

impl Request {
    pub fn new(command: &str, key: &str, rest: &[&str]) -> Request {
        let words = command.split(' ').chain([key]).chain(rest.iter().copied());
        Request { slot: Slot::of_key(key.as_bytes()), words: words.map(String::from).collect() }
    }
}

pub struct Router {
    seed: String,
    owners: HashMap<Slot, String>,
    clients: HashMap<String, Client>,
}

impl Router {
    pub fn new(seed: &str) -> Router {
        Router { seed: seed.into(), owners: HashMap::new(), clients: HashMap::new() }
    }

    /// Fails if any request is refused.
    pub async fn call(&mut self, requests: &[Request]) -> Result<Vec<Reply>> {
        let replies = self.ask(requests).await?;
        for (request, reply) in requests.iter().zip(&replies) {
            if let Some(refusal) = reply.refusal() {
                fail!("{} failed: {refusal}", request.words[..2].join(" "));
            }
        }
        Ok(replies)
    }

    /// Gives refusals as replies. Requests for one slot run in their order.
    pub async fn ask(&mut self, requests: &[Request]) -> Result<Vec<Reply>> {
        let (mut replies, mut open) = (BTreeMap::new(), Vec::from_iter(0..requests.len()));
        for attempt in 0..ATTEMPTS {
            let mut by_node: BTreeMap<String, Vec<usize>> = BTreeMap::new();
            for at in open.drain(..) {
                let owner = self.owners.get(&requests[at].slot).unwrap_or(&self.seed);
                by_node.entry(owner.clone()).or_default().push(at);
            }
            for (node, places) in by_node {
                let batch: Vec<_> = places.iter().map(|&at| requests[at].words.clone()).collect();
                let answers = self.client(node).await?.pipeline(&batch).await?;
                for (at, reply) in places.into_iter().zip(answers) {
                    match reply.refusal().unwrap_or("").split(' ').collect::<Vec<_>>()[..] {
                        ["MOVED", _, owner] => {
                            self.owners.insert(requests[at].slot, owner.into());
                            open.push(at);
                        }
                        ["TRYAGAIN", ..] => open.push(at),
                        _ => {}
                    }
                    replies.insert(at, reply);
                }
            }
            if open.is_empty() {
                break;
            }
            if attempt > 1 {
                sleep(RETRY_PAUSE).await;
            }
        }
        Ok(replies.into_values().collect())
    }

    async fn client(&mut self, node: String) -> Result<&mut Client> {
        if !self.clients.contains_key(&node) {
            self.clients.insert(node.clone(), Client::connect(&node).await?);
        }
        Ok(self.clients.get_mut(&node).expect("it was just added"))
    }
}
