//! Identifiers and text that travel between nodes. Each is checked when it is made, so none can
//! break a line of `CLUSTER NODES` or `nodes.conf`.

use std::fmt;
use std::net::IpAddr;

/// The 40-character id that a node keeps for life.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId([u8; NodeId::LEN]);

impl NodeId {
    pub const LEN: usize = 40;

    pub fn parse(text: &[u8]) -> Option<NodeId> {
        let valid = text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'z'));
        if !valid {
            return None;
        }
        text.try_into().ok().map(NodeId)
    }

    pub(super) fn random(rng: &mut fastrand::Rng) -> NodeId {
        NodeId(std::array::from_fn(|_| rng.digit(16) as u8))
    }

    pub fn as_bytes(&self) -> &[u8; NodeId::LEN] {
        &self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The id of a primary together with its replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardId(NodeId);

impl ShardId {
    pub(super) fn parse(text: &[u8]) -> Option<ShardId> {
        NodeId::parse(text).map(ShardId)
    }

    pub(super) fn random(rng: &mut fastrand::Rng) -> ShardId {
        ShardId(NodeId::random(rng))
    }

    /// Returns the shard id to use for a node that has not announced one.
    pub(super) fn named_after(node: NodeId) -> ShardId {
        ShardId(node)
    }

    pub fn as_bytes(&self) -> &[u8; NodeId::LEN] {
        self.0.as_bytes()
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The cluster's logical clock. Of two claims on a slot, the one with the greater epoch wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub u64);

impl Epoch {
    /// Returns the next epoch, or `None` if a peer has used up the numbers.
    pub(super) fn next(self) -> Option<Epoch> {
        self.0.checked_add(1).map(Epoch)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An IP address or a DNS name. Redis lets a name stand even where the protocol says "IP".
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host(Box<str>);

impl Host {
    pub fn parse(text: &[u8]) -> Option<Host> {
        word(text, |byte| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte)).map(Host)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<IpAddr> for Host {
    fn from(ip: IpAddr) -> Host {
        Host(ip.to_canonical().to_string().into())
    }
}

/// The name that an operator gave a node (`cluster-announce-human-nodename`), for the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeName(Box<str>);

impl NodeName {
    pub fn parse(text: &[u8]) -> Option<NodeName> {
        word(text, |byte| byte.is_ascii_alphanumeric() || b".-_/".contains(byte)).map(NodeName)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

fn word(text: &[u8], allowed: impl Fn(&u8) -> bool) -> Option<Box<str>> {
    let valid = (1..=256).contains(&text.len()) && text.iter().all(allowed);
    valid.then(|| String::from_utf8_lossy(text).into())
}
