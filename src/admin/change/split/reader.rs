//! Reads a key in rounds, and a round in pages.
//!
//! A round lists either the whole key or, if the node can tell, only what changed since the last.

use bytes::Bytes;

use super::cluster_client::SplitClient;
use super::key_type::{Element, KeyType, field_deadline};
use crate::admin::{Result, fail};
use crate::net::RespValue;
use crate::net::router::{Request, request};

/// The most elements, and the most bytes, that a page of a scan aims at.
const PAGE_ELEMENTS: usize = 1000;
const PAGE_BYTES: usize = 1 << 20;

/// A cursor over one key.
pub struct KeyReader {
    key: Bytes,
    kind: KeyType,
    /// Whether to ask for SKEW CHANGES, rather than scan.
    asks_for_changes: bool,
    /// The connection on which the next page continues from the last, or `None` if a new listing
    /// must start.
    connection_id: Option<u64>,
    cursor: String,
    /// The COUNT of the next scan command, which adapts to the elements' size.
    count: usize,
}

/// The elements from one reply, and the key's state at that time.
pub struct ScanPage {
    /// Whether a listing of the whole key starts here. Any listing that was under way is then void.
    pub starts_listing: bool,
    /// Whether this is the round's last page.
    pub ends_round: bool,
    pub elements: Vec<Element>,
    pub removed: Vec<Bytes>,
    pub key_exists: bool,
    /// The key's deadline, in Unix milliseconds.
    pub deadline: Option<u64>,
}

impl KeyReader {
    /// Returns a reader that lists the whole key in every round.
    pub fn scanning(key: Bytes, kind: KeyType) -> KeyReader {
        KeyReader {
            key,
            kind,
            asks_for_changes: false,
            connection_id: None,
            cursor: "0".into(),
            count: 10,
        }
    }

    /// Returns a reader that gets only the changes after its first round, if the node can tell
    /// them.
    pub fn following(key: Bytes, kind: KeyType) -> KeyReader {
        KeyReader { asks_for_changes: true, ..KeyReader::scanning(key, kind) }
    }

    /// Reads the next page. If the connection has changed, a new listing starts, since the cursor
    /// is then void.
    pub async fn next(&mut self, client: &mut SplitClient<'_>) -> Result<ScanPage> {
        loop {
            // A scan must not take a key that vanishes for one that has ended, so TYPE comes last.
            let requests = [
                self.page_request(),
                request("PEXPIRETIME", &self.key, &[]),
                request("TYPE", &self.key, &[]),
            ];
            let group = client.read(&self.key, &requests).await?;
            let type_name = group.replies[2].text();
            if !["", "none"].contains(&&*type_name) && KeyType::parse(&type_name) != Some(self.kind)
            {
                fail!("{} is now a {type_name}", String::from_utf8_lossy(&self.key));
            }
            let connection_id = self.connection_id.take();
            if self.asks_for_changes && group.replies[0].error().is_some() {
                self.asks_for_changes = false;
            } else if connection_id.is_none_or(|id| id == group.connection_id) {
                let group = group.accept(&self.key)?;
                let items = group.replies[0].items();
                let list = |at: usize| items.get(at).map(RespValue::items).unwrap_or_default();
                self.cursor = items.first().map_or("0".into(), RespValue::text);
                let mut page = ScanPage {
                    starts_listing: connection_id.is_none(),
                    ends_round: self.cursor == "0",
                    elements: self.kind.elements(list(1)),
                    removed: list(2).iter().map(RespValue::bytes).collect(),
                    key_exists: type_name != "none" && !items.is_empty(),
                    deadline: group.replies[1].number(),
                };
                if self.asks_for_changes || !page.ends_round {
                    self.connection_id = Some(group.connection_id);
                }
                let bytes: usize =
                    page.elements.iter().map(|it| it.name.len() + it.content.value.len()).sum();
                self.count = (self.count * PAGE_BYTES / bytes.max(1)).clamp(1, PAGE_ELEMENTS);
                if self.asks_for_changes {
                    for (field, deadline) in page.elements.iter_mut().zip(list(3)) {
                        field.content.deadline = field_deadline(deadline);
                    }
                } else if self.kind == KeyType::Hash {
                    read_deadlines(client, &self.key, &mut page.elements).await?;
                }
                return Ok(page);
            }
        }
    }

    fn page_request(&self) -> Request {
        if self.asks_for_changes {
            let step = if self.connection_id.is_some() { "NEXT" } else { "START" };
            return request("SKEW CHANGES 1", &self.key, &[step]);
        }
        let cursor = if self.connection_id.is_some() { &self.cursor } else { "0" };
        request(self.kind.scan_command(), &self.key, &[cursor, "COUNT", &self.count.to_string()])
    }
}

/// Gives each field the deadline that it has now, and drops those that no longer exist.
pub async fn read_deadlines(
    client: &mut SplitClient<'_>,
    key: &Bytes,
    fields: &mut Vec<Element>,
) -> Result {
    if fields.is_empty() {
        return Ok(());
    }
    let mut ask = request("HPEXPIRETIME", key, &["FIELDS", &fields.len().to_string()]);
    ask.extend(fields.iter().map(|field| field.name.clone()));
    let group = client.read(key, &[ask]).await?;
    // The fields of an older server have no deadlines.
    if group.replies[0].error().is_some_and(|error| error.starts_with("ERR unknown command")) {
        return Ok(());
    }
    let group = group.accept(key)?;
    let mut replies = group.replies[0].items().iter();
    fields.retain_mut(|field| {
        let reply = replies.next();
        field.content.deadline = reply.and_then(field_deadline);
        !matches!(reply, Some(RespValue::Integer(-2)))
    });
    Ok(())
}
