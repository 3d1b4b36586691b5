//! What one node's CLUSTER NODES says.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use crate::admin::client::Client;
use crate::admin::{Result, fail, slots};
use crate::slot::{Slot, SlotSet};

#[derive(Clone)]
pub struct View {
    /// The node itself comes first. Nodes that are still in their handshake are left out.
    pub rows: Vec<Row>,
}

#[derive(Clone)]
pub struct Row {
    pub id: String,
    /// A node that has met no other may not know its own.
    pub address: Option<SocketAddr>,
    pub bus_port: u16,
    pub is_replica: bool,
    pub primary: Option<String>,
    pub has_failed: bool,
    pub epoch: u64,
    /// Not a bitmap, since a survey holds a row for every pair of nodes.
    ranges: Vec<RangeInclusive<Slot>>,
    /// Only in the node's own row.
    pub marks: Vec<Mark>,
}

/// One side of a classic move.
#[derive(Clone)]
pub struct Mark {
    pub slot: Slot,
    pub is_importing: bool,
    pub partner: String,
}

impl View {
    pub async fn fetch(client: &mut Client) -> Result<View> {
        let text = client.call(&["CLUSTER", "NODES"]).await?.text();
        View::read(client, &text)
    }

    /// Fails if the node is loading, rather than wait.
    pub async fn fetch_now(client: &mut Client) -> Result<View> {
        let text = client.call_now(&["CLUSTER", "NODES"]).await?.text();
        View::read(client, &text)
    }

    fn read(client: &Client, text: &str) -> Result<View> {
        let Some(view) = View::parse(text) else {
            fail!("cannot read CLUSTER NODES of {}", client.address)
        };
        Ok(view)
    }

    pub fn parse(text: &str) -> Option<View> {
        let (mut myself, mut others) = (None, Vec::new());
        for line in text.lines() {
            let words: Vec<_> = line.split_whitespace().collect();
            if has_flag(words.get(2)?, "myself") {
                myself = Some(Row::parse(&words)?);
            } else if !has_flag(words[2], "handshake") {
                others.push(Row::parse(&words)?);
            }
        }
        others.insert(0, myself?);
        Some(View { rows: others })
    }

    pub fn me(&self) -> &Row {
        &self.rows[0]
    }

    pub fn row(&self, id: &str) -> Option<&Row> {
        self.rows.iter().find(|row| row.id == id)
    }

    pub fn knows(&self, id: &str) -> bool {
        self.row(id).is_some()
    }

    pub fn slots_of(&self, id: &str) -> SlotSet {
        self.row(id).map(Row::slots).unwrap_or_default()
    }

    pub fn has_replica(&self, replica: &str, primary: &str) -> bool {
        self.row(replica).is_some_and(|row| row.primary.as_deref() == Some(primary))
    }
}

impl Row {
    fn parse(words: &[&str]) -> Option<Row> {
        let [id, address, flags, primary, _, _, epoch, _, rest @ ..] = words else { return None };
        let (address, bus_port) = address.split(',').next()?.split_once('@')?;
        let address = parse_address(address);
        let (marks, ranges): (Vec<&str>, _) = rest.iter().partition(|word| word.starts_with('['));
        Some(Row {
            id: id.to_string(),
            address: address.filter(|_| !has_flag(flags, "noaddr")),
            bus_port: bus_port.parse().ok()?,
            is_replica: has_flag(flags, "slave"),
            primary: (*primary != "-").then(|| primary.to_string()),
            has_failed: has_flag(flags, "fail"),
            epoch: epoch.parse().ok()?,
            ranges: ranges.into_iter().map(slots::parse_range).collect::<Result<_, _>>().ok()?,
            marks: marks.into_iter().map(Mark::parse).collect::<Option<_>>()?,
        })
    }

    pub fn slots(&self) -> SlotSet {
        slots::collect(&self.ranges)
    }

    pub fn has_slots(&self) -> bool {
        !self.ranges.is_empty()
    }

    /// Whether it neither owns any of these slots nor has one open.
    pub fn is_rid_of(&self, slots: &SlotSet) -> bool {
        (&self.slots() & slots).is_empty() && !self.has_open(slots)
    }

    pub fn has_open(&self, slots: &SlotSet) -> bool {
        self.marks.iter().any(|mark| slots.contains(mark.slot))
    }
}

impl Mark {
    /// `[300->-id]` or `[300-<-id]`.
    fn parse(word: &str) -> Option<Mark> {
        let (slot, rest) = word.strip_prefix('[')?.strip_suffix(']')?.split_once('-')?;
        let (arrow, partner) = rest.split_once('-')?;
        let slot = Slot::new(slot.parse::<u16>().ok()?)?;
        Some(Mark { slot, is_importing: arrow == "<", partner: partner.into() })
    }
}

/// An IPv6 address has no brackets here.
pub(super) fn parse_address(text: &str) -> Option<SocketAddr> {
    let (ip, port) = text.rsplit_once(':')?;
    ip.parse::<IpAddr>().ok().zip(port.parse().ok()).map(SocketAddr::from)
}

fn has_flag(flags: &str, flag: &str) -> bool {
    flags.split(',').any(|it| it == flag)
}
