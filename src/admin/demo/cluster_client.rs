//! The demo's cluster client. It retries no more than a stock client does, so it hides no error.

use std::net::SocketAddr;

use bytes::Bytes;

use crate::admin::access::Access;
use crate::admin::connection::Connection;
use crate::admin::{Error, Result, fail};
use crate::net::RespValue;
use crate::net::router::{self, Connector, SlotRouter};
use crate::slot::Slot;

/// A request for one key.
pub struct KeyRequest {
    slot: Slot,
    words: router::Request,
}

impl KeyRequest {
    pub fn new(command: &'static str, key: &str, rest: &[&str]) -> KeyRequest {
        let key = Bytes::copy_from_slice(key.as_bytes());
        KeyRequest { slot: Slot::of_key(&key), words: router::request(command, &key, rest) }
    }

    /// Returns the first two words, for an error message.
    pub fn label(&self) -> String {
        String::from_utf8_lossy(&self.words[..2].join(&b' ')).into_owned()
    }
}

pub struct DemoClient(SlotRouter<DemoConnector>);

struct DemoConnector(Access);

impl DemoClient {
    pub fn new(access: &Access, seed: SocketAddr) -> DemoClient {
        DemoClient(SlotRouter::new(DemoConnector(access.clone()), vec![seed]))
    }

    /// Runs the requests, and fails if any reply is an error.
    pub async fn call(&mut self, requests: &[KeyRequest]) -> Result<Vec<RespValue>> {
        let replies = self.try_call(requests).await?;
        for (request, reply) in requests.iter().zip(&replies) {
            if let Some(error) = reply.error() {
                fail!("{} failed: {error}", request.label());
            }
        }
        Ok(replies)
    }

    /// Runs the requests, and returns their replies even if those are errors.
    pub async fn try_call(&mut self, requests: &[KeyRequest]) -> Result<Vec<RespValue>> {
        let routed: Vec<_> =
            requests.iter().map(|request| (request.slot, &request.words)).collect();
        self.0.call_all(&routed).await
    }
}

impl Connector for DemoConnector {
    type Connection = Connection;
    type Error = Error;

    async fn connect(&mut self, node: SocketAddr) -> Result<Connection> {
        Connection::connect(&self.0, &node.to_string()).await
    }

    async fn pipeline(
        connection: &mut Connection,
        requests: &[router::Request],
    ) -> Result<Vec<RespValue>> {
        connection.pipeline(requests).await
    }
}
