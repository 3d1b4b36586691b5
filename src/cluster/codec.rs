//! Encodes and decodes bus messages. Numbers are big-endian, and text is padded with zeros.
//!
//! ```text
//! frame      "RCmb" | length:4 | version:2 | port:2 | type:2 | gossip count:2
//! header     current epoch:8 | config epoch:8 | offset:8 | sender:40 | slots:2048 | primary:40 |
//!            ip:46 | extension count:2 | unused:30 | other port:2 | bus port:2 | flags:2 |
//!            state:1 | options:1 | unused:1 | our options:1
//! PING, PONG, MEET   gossip entries, then extensions
//!   gossip     id:40 | ping sent:4 | pong received:4 | ip:46 | port:2 | bus port:2 | flags:2 |
//!              other port:2 | unused:1 | our options:1
//!   extension  length:4 | type:2 | unused:2 | data, padded to a multiple of 8
//! FAIL       id:40
//! UPDATE     config epoch:8 | id:40 | slots:2048
//! PUBLISH, PUBLISHSHARD   channel length:4 | message length:4 | channel | message
//! ```
//!
//! A login's hello is a PING with a nonce at the start of the 30 unused bytes. Its other steps
//! have a frame but no header:
//!
//! ```text
//! CHALLENGE  nonce:16 | hash of the id:32
//! OFFER      id:40 | proof:32, up to twice
//! ACCEPTANCE id:40 | proof:32
//! NO_MATCH   nothing
//! ```

use std::time::Duration;

use bytes::BufMut;

use super::message::{
    Body, Claim, Extensions, Gossip, Header, Heartbeat, Login, Message, MessageType, NodeFlags,
};
use super::names::{Epoch, Host, NodeId, NodeName, ShardId};
use super::node::Address;

use super::proof::{Challenge, Nonce};
use super::publish::Publication;
use crate::slot::SlotSet;
use crate::util::time::UnixMillis;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const IP_LEN: usize = 46;
/// The longest message that is read whole. It is above the largest heartbeat that the 16-bit counts
/// allow.
const MAX_READ_LEN: usize = 16 << 20;

const OPTION_PAUSED: u8 = 1;
const OPTION_FORCED_VOTE: u8 = 1 << 1;
const OPTION_EXTENSIONS: u8 = 1 << 2;
/// Evenkeel's own options are in a byte that other servers send as zero and do not read.
const OUR_OPTION_LOADING: u8 = 1 << 7;
const OUR_OPTION_COPIES: u8 = 1 << 6;
const OUR_OPTION_PROMISE: u8 = 1 << 5;
const OUR_OPTION_HELLO: u8 = 1 << 4;
const OUR_GOSSIP_READMITTED: u8 = 1 << 7;

/// The offsets at which a login's hello differs from a PING, counted from the end of the frame.
const NONCE_AT: usize = 2200;
const OUR_OPTIONS_AT: usize = 2239;
/// The most proofs in one offer. A caller has two keys at most, so a connection is good for no more
/// guesses than that.
const MAX_PROOFS: usize = 2;

const EXTENSION_HEAD_LEN: usize = 8;
const EXTENSION_HOSTNAME: u16 = 0;
const EXTENSION_NAME: u16 = 1;
const EXTENSION_BAN: u16 = 2;
const EXTENSION_SHARD: u16 = 3;
/// The extensions for client addresses are Valkey's. Redis 8 uses the first number for its internal
/// secret.
const EXTENSION_CLIENT_IPV4: u16 = 4;
const EXTENSION_CLIENT_IPV6: u16 = 5;
const EXTENSION_CLIENT_PORT: u16 = 6;
const EXTENSION_CLIENT_TLS_PORT: u16 = 7;

/// The reason why a bus message is malformed.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("it does not start with the bus signature")]
    Signature,
    #[error("its protocol version is {0}, not {VERSION}")]
    Version(u16),
    #[error("its length of {0} bytes is impossible")]
    Length(usize),
    #[error("it ends before its contents do")]
    Truncated,
    #[error("it has {0} bytes after its contents")]
    Trailing(usize),
    #[error("it has an invalid {0}")]
    Invalid(&'static str),
}

/// The first bytes of a message, which give its type and the length of the rest.
pub struct Frame {
    pub kind: MessageType,
    pub rest_len: usize,
    port: u16,
    gossip_count: u16,
}

impl Frame {
    pub const LEN: usize = 16;

    pub fn parse(bytes: &[u8; Frame::LEN]) -> Result<Frame, DecodeError> {
        let mut reader = Reader(bytes);
        if reader.array()? != SIGNATURE {
            return Err(DecodeError::Signature);
        }
        let len = reader.u32()? as usize;
        let version = reader.u16()?;
        if version != VERSION {
            return Err(DecodeError::Version(version));
        }
        let frame = Frame {
            rest_len: len.checked_sub(Frame::LEN).ok_or(DecodeError::Length(len))?,
            port: reader.u16()?,
            kind: MessageType(reader.u16()?),
            gossip_count: reader.u16()?,
        };
        if frame.is_wanted() && len > MAX_READ_LEN {
            return Err(DecodeError::Length(len));
        }
        Ok(frame)
    }

    /// Returns whether this is a Pub/Sub message. Those may be huge, so they are read in parts,
    /// starting with a [`PublicationHead`].
    pub fn is_publication(&self) -> bool {
        matches!(self.kind, MessageType::PUBLISH | MessageType::PUBLISH_SHARD)
    }

    /// Returns whether the state machine needs the rest of the message. If not, it decodes as
    /// [`Message::Skipped`].
    pub fn is_wanted(&self) -> bool {
        self.kind <= MessageType::PAUSE_REQUEST && !self.is_publication() || self.is_login()
    }

    fn is_login(&self) -> bool {
        (MessageType::CHALLENGE..=MessageType::NO_MATCH).contains(&self.kind)
    }

    /// Decodes the `rest_len` bytes that follow the frame.
    pub fn decode(&self, rest: &[u8]) -> Result<Message, DecodeError> {
        if !self.is_wanted() {
            return Ok(Message::Skipped(self.kind));
        }
        let mut reader = Reader(rest);
        if self.is_login() {
            let login = reader.login(self.kind)?;
            return reader.finish(Message::Login(login));
        }
        let (header, options, extension_count) = reader.header(self.port)?;
        if self.kind == MessageType::PING && rest[OUR_OPTIONS_AT] & OUR_OPTION_HELLO != 0 {
            let nonce = *Reader(&rest[NONCE_AT..]).array()?;
            return reader
                .finish(Message::Login(Login::Hello { made_up_id: header.sender, nonce }));
        }
        let has_extensions = options & OPTION_EXTENSIONS != 0;
        let extension_count = has_extensions.then_some(extension_count);
        let body = match self.kind {
            MessageType::PING => Body::Ping(reader.heartbeat(self.gossip_count, extension_count)?),
            MessageType::PONG => Body::Pong(reader.heartbeat(self.gossip_count, extension_count)?),
            MessageType::MEET => Body::Meet(reader.heartbeat(self.gossip_count, extension_count)?),
            MessageType::FAIL => Body::Fail(reader.id()?),
            MessageType::UPDATE => {
                let epoch = Epoch(reader.u64()?);
                let owner = reader.id()?;
                Body::Update(owner, Claim { epoch, slots: SlotSet::from_bytes(reader.array()?) })
            }
            MessageType::VOTE => Body::Vote,
            MessageType::PAUSE_REQUEST => Body::PauseRequest,
            _ => Body::VoteRequest { forced: options & OPTION_FORCED_VOTE != 0 },
        };
        reader.finish(Message::Read(header.into(), body))
    }
}

/// The part of a Pub/Sub message between its frame and its channel.
#[derive(Debug, PartialEq, Eq)]
pub struct PublicationHead {
    pub sender: NodeId,
    pub sharded: bool,
    pub channel_len: usize,
    pub message_len: usize,
}

impl PublicationHead {
    pub const LEN: usize = 2248;

    pub fn parse(frame: &Frame, bytes: &[u8; Self::LEN]) -> Result<PublicationHead, DecodeError> {
        let sender = Reader(&bytes[24..]).id()?;
        let mut lengths = Reader(&bytes[Self::LEN - 8..]);
        let channel_len = lengths.u32()? as usize;
        let message_len = lengths.u32()? as usize;
        if Self::LEN + channel_len + message_len != frame.rest_len {
            return Err(DecodeError::Length(Frame::LEN + frame.rest_len));
        }
        let sharded = frame.kind == MessageType::PUBLISH_SHARD;
        Ok(PublicationHead { sender, sharded, channel_len, message_len })
    }
}

/// A cursor over the bytes of a message that have not been decoded yet.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn finish(self, message: Message) -> Result<Message, DecodeError> {
        match self.0.len() {
            0 => Ok(message),
            extra => Err(DecodeError::Trailing(extra)),
        }
    }

    fn login(&mut self, kind: MessageType) -> Result<Login, DecodeError> {
        Ok(match kind {
            MessageType::CHALLENGE => {
                Login::Challenge(Challenge { nonce: *self.array()?, id_hash: *self.array()? })
            }
            MessageType::OFFER => {
                let caller = self.id()?;
                let mut proofs = Vec::new();
                while !self.0.is_empty() && proofs.len() < MAX_PROOFS {
                    proofs.push(*self.array()?);
                }
                Login::Offer(caller, proofs)
            }
            MessageType::ACCEPTANCE => Login::Acceptance(self.id()?, *self.array()?),
            _ => Login::NoMatch,
        })
    }

    /// Reads the header. Also returns the options and the number of extensions, which describe the
    /// body.
    fn header(&mut self, port: u16) -> Result<(Header, u8, u16), DecodeError> {
        let current_epoch = Epoch(self.u64()?);
        let epoch = Epoch(self.u64()?);
        let replication_offset = self.u64()?;
        let sender = self.id()?;
        let claim = Claim { epoch, slots: SlotSet::from_bytes(self.array()?) };
        let primary = match self.array::<{ NodeId::LEN }>()? {
            [0, ..] => None,
            id => Some(Reader(id).id()?),
        };
        let ip = self.ip()?;
        let extension_count = self.u16()?;
        self.bytes(30)?;
        let address = Address { ip, port, other_port: self.u16()?, bus_port: self.u16()? };
        let flags = NodeFlags::from_bits_truncate(self.u16()?);
        let &[state, options, _, our_options] = self.array()?;
        let header = Header {
            sender,
            address,
            flags,
            primary,
            current_epoch,
            claim,
            replication_offset,
            cluster_is_up: state == 0,
            is_paused: options & OPTION_PAUSED != 0,
            is_loading: our_options & OUR_OPTION_LOADING != 0,
            serves_copies: our_options & OUR_OPTION_COPIES != 0,
            promise_flag: our_options & OUR_OPTION_PROMISE != 0,
        };
        Ok((header, options, extension_count))
    }

    fn heartbeat(
        &mut self,
        gossip: u16,
        extensions: Option<u16>,
    ) -> Result<Heartbeat, DecodeError> {
        Ok(Heartbeat {
            gossip: (0..gossip).map(|_| self.gossip()).collect::<Result<_, _>>()?,
            extensions: extensions.map(|count| self.extensions(count)).transpose()?,
        })
    }

    fn gossip(&mut self) -> Result<Gossip, DecodeError> {
        let mut gossip = Gossip {
            id: self.id()?,
            pong_awaited_since: UnixMillis(u64::from(self.u32()?) * 1000),
            pong_at: UnixMillis(u64::from(self.u32()?) * 1000),
            address: Address {
                ip: self.ip()?,
                port: self.u16()?,
                bus_port: self.u16()?,
                other_port: 0,
            },
            flags: NodeFlags::from_bits_truncate(self.u16()?),
            is_readmitted: false,
        };
        gossip.address.other_port = self.u16()?;
        let &[_, our_options] = self.array()?;
        gossip.is_readmitted = our_options & OUR_GOSSIP_READMITTED != 0;
        Ok(gossip)
    }

    fn extensions(&mut self, count: u16) -> Result<Extensions, DecodeError> {
        let mut extensions = Extensions::default();
        for _ in 0..count {
            let len = self.u32()? as usize;
            let kind = self.u16()?;
            let _unused = self.u16()?;
            let data_len = len.checked_sub(EXTENSION_HEAD_LEN).filter(|len| len % 8 == 0);
            let mut data =
                Reader(self.bytes(data_len.ok_or(DecodeError::Invalid("extension length"))?)?);
            match kind {
                EXTENSION_HOSTNAME => extensions.hostname = host(data.0, "hostname")?,
                // Redis accepts names that would corrupt its own `nodes.conf`. We ignore those.
                EXTENSION_NAME => extensions.name = NodeName::parse(unpadded(data.0)),
                EXTENSION_BAN => {
                    extensions.bans.push((data.id()?, Duration::from_secs(data.u64()?)));
                }
                EXTENSION_SHARD => {
                    let shard = ShardId::parse(data.bytes(NodeId::LEN)?);
                    extensions.shard = Some(shard.ok_or(DecodeError::Invalid("shard id"))?);
                }
                EXTENSION_CLIENT_IPV4 => {
                    extensions.client_address.ipv4 = ip_address(data.0);
                    extensions.has_conflicting_extensions =
                        extensions.client_address.ipv4.is_none();
                }
                EXTENSION_CLIENT_IPV6 => extensions.client_address.ipv6 = ip_address(data.0),
                EXTENSION_CLIENT_PORT => extensions.client_address.port = data.port()?,
                EXTENSION_CLIENT_TLS_PORT => extensions.client_address.tls_port = data.port()?,
                _ => {}
            }
        }
        Ok(extensions)
    }

    fn id(&mut self) -> Result<NodeId, DecodeError> {
        NodeId::parse(self.bytes(NodeId::LEN)?).ok_or(DecodeError::Invalid("node id"))
    }

    fn ip(&mut self) -> Result<Option<Host>, DecodeError> {
        host(self.bytes(IP_LEN)?, "IP address")
    }

    fn port(&mut self) -> Result<Option<u16>, DecodeError> {
        Ok(Some(self.u16()?).filter(|&port| port != 0))
    }

    fn u16(&mut self) -> Result<u16, DecodeError> {
        self.array().copied().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32, DecodeError> {
        self.array().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, DecodeError> {
        self.array().copied().map(u64::from_be_bytes)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], DecodeError> {
        let (array, rest) = self.0.split_first_chunk().ok_or(DecodeError::Truncated)?;
        self.0 = rest;
        Ok(array)
    }

    fn bytes(&mut self, len: usize) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..len).ok_or(DecodeError::Truncated)
    }
}

fn host(field: &[u8], what: &'static str) -> Result<Option<Host>, DecodeError> {
    match unpadded(field) {
        [] => Ok(None),
        text => Host::parse(text).map(Some).ok_or(DecodeError::Invalid(what)),
    }
}

fn ip_address(field: &[u8]) -> Option<Host> {
    str::from_utf8(unpadded(field)).ok()?.parse::<std::net::IpAddr>().ok().map(Host::from)
}

fn unpadded(field: &[u8]) -> &[u8] {
    &field[..memchr::memchr(0, field).unwrap_or(field.len())]
}

pub(super) fn encode(header: &Header, body: &Body) -> Vec<u8> {
    let heartbeat = body.heartbeat();
    let gossip = heartbeat.map_or(&[][..], |heartbeat| &heartbeat.gossip);
    let gossip = &gossip[..gossip.len().min(u16::MAX.into())];
    let extensions = heartbeat.and_then(|heartbeat| heartbeat.extensions.as_ref());
    let options = match body {
        Body::VoteRequest { forced: true } => OPTION_FORCED_VOTE,
        _ if extensions.is_some() => OPTION_EXTENSIONS,
        _ => 0,
    };
    let mut extensions = extensions.map(extension_data).unwrap_or_default();
    extensions.truncate(u16::MAX.into());

    let mut out = start_frame(header.address.port, body.kind(), gossip.len() as u16);
    put_header(&mut out, header, options, extensions.len() as u16);
    for entry in gossip {
        put_gossip(&mut out, entry);
    }
    for (kind, data) in extensions {
        let padded_len = data.len().next_multiple_of(8);
        out.put_u32((EXTENSION_HEAD_LEN + padded_len) as u32);
        out.put_u16(kind);
        out.put_u16(0);
        put_padded(&mut out, &data, padded_len);
    }
    match body {
        Body::Fail(id) => out.put_slice(id.as_bytes()),
        Body::Update(owner, claim) => {
            out.put_u64(claim.epoch.0);
            out.put_slice(owner.as_bytes());
            out.put_slice(&claim.slots.to_bytes());
        }
        _ => {}
    }
    end_frame(out, 0)
}

pub(super) fn encode_login(login: &Login) -> Vec<u8> {
    let (kind, parts): (MessageType, [&[u8]; 2]) = match login {
        Login::Hello { made_up_id, nonce } => return encode_hello(*made_up_id, nonce),
        Login::Challenge(challenge) => {
            (MessageType::CHALLENGE, [&challenge.nonce, &challenge.id_hash])
        }
        Login::Offer(caller, proofs) => {
            (MessageType::OFFER, [caller.as_bytes(), proofs.as_flattened()])
        }
        Login::Acceptance(callee, proof) => (MessageType::ACCEPTANCE, [callee.as_bytes(), proof]),
        Login::NoMatch => (MessageType::NO_MATCH, [&[], &[]]),
    };
    let mut out = start_frame(0, kind, 0);
    out.extend(parts.concat());
    end_frame(out, 0)
}

/// Encodes a login's hello, which is a PING that says nothing about its sender.
fn encode_hello(made_up_id: NodeId, nonce: &Nonce) -> Vec<u8> {
    let header = Header {
        sender: made_up_id,
        address: Address::default(),
        flags: NodeFlags::PRIMARY,
        primary: None,
        current_epoch: Epoch(0),
        claim: Claim { epoch: Epoch(0), slots: SlotSet::default() },
        replication_offset: 0,
        cluster_is_up: false,
        is_paused: false,
        is_loading: false,
        serves_copies: false,
        promise_flag: false,
    };
    let mut out = encode(&header, &Body::Ping(Heartbeat { gossip: Vec::new(), extensions: None }));
    let rest = &mut out[Frame::LEN..];
    rest[NONCE_AT..][..nonce.len()].copy_from_slice(nonce);
    rest[OUR_OPTIONS_AT] = OUR_OPTION_HELLO;
    out
}

/// Encodes the frame and the header of a Pub/Sub message, which a whole batch can share.
pub(super) fn publication_start(header: &Header) -> Vec<u8> {
    let mut out = start_frame(header.address.port, MessageType::PUBLISH, 0);
    put_header(&mut out, header, 0, 0);
    out
}

/// Encodes all of a Pub/Sub message but its channel and its payload. `start` comes from
/// [`publication_start`].
pub(super) fn publication_head(start: &[u8], publication: &Publication) -> Vec<u8> {
    let channel_len = publication.channel.as_paged().len() as u32;
    let message_len = publication.message.as_paged().len() as u32;
    let mut out = [start, &channel_len.to_be_bytes(), &message_len.to_be_bytes()].concat();
    out[12..14].copy_from_slice(&publication.kind().0.to_be_bytes());
    end_frame(out, channel_len + message_len)
}

fn start_frame(port: u16, kind: MessageType, gossip_count: u16) -> Vec<u8> {
    let mut out = Vec::with_capacity(3 << 10);
    out.put_slice(SIGNATURE);
    out.put_u32(0);
    out.put_u16(VERSION);
    out.put_u16(port);
    out.put_u16(kind.0);
    out.put_u16(gossip_count);
    out
}

/// Fills in the frame's length, which covers `out` and the `following` bytes that are sent after
/// it.
fn end_frame(mut out: Vec<u8>, following: u32) -> Vec<u8> {
    let len = out.len() as u32 + following;
    out[4..8].copy_from_slice(&len.to_be_bytes());
    out
}

fn put_header(out: &mut Vec<u8>, header: &Header, options: u8, extension_count: u16) {
    out.put_u64(header.current_epoch.0);
    out.put_u64(header.claim.epoch.0);
    out.put_u64(header.replication_offset);
    out.put_slice(header.sender.as_bytes());
    out.put_slice(&header.claim.slots.to_bytes());
    out.put_slice(&header.primary.map_or([0; NodeId::LEN], |primary| *primary.as_bytes()));
    put_ip(out, &header.address);
    out.put_u16(extension_count);
    out.put_bytes(0, 30);
    out.put_u16(header.address.other_port);
    out.put_u16(header.address.bus_port);
    out.put_u16(header.flags.bits());
    let options = options | if header.is_paused { OPTION_PAUSED } else { 0 };
    let our_options = (u8::from(header.is_loading) * OUR_OPTION_LOADING)
        | (u8::from(header.serves_copies) * OUR_OPTION_COPIES)
        | (u8::from(header.promise_flag) * OUR_OPTION_PROMISE);
    out.put_slice(&[u8::from(!header.cluster_is_up), options, 0, our_options]);
}

fn put_gossip(out: &mut Vec<u8>, gossip: &Gossip) {
    out.put_slice(gossip.id.as_bytes());
    out.put_u32(gossip.pong_awaited_since.seconds() as u32);
    out.put_u32(gossip.pong_at.seconds() as u32);
    put_ip(out, &gossip.address);
    out.put_u16(gossip.address.port);
    out.put_u16(gossip.address.bus_port);
    out.put_u16(gossip.flags.bits());
    out.put_u16(gossip.address.other_port);
    out.put_slice(&[0, u8::from(gossip.is_readmitted) * OUR_GOSSIP_READMITTED]);
}

/// Writes the IP field. It always ends in a zero, which peers rely on.
fn put_ip(out: &mut Vec<u8>, address: &Address) {
    let ip = address.ip_text().as_bytes();
    put_padded(out, &ip[..ip.len().min(IP_LEN - 1)], IP_LEN);
}

fn put_padded(out: &mut Vec<u8>, data: &[u8], len: usize) {
    out.put_slice(data);
    out.put_bytes(0, len - data.len());
}

/// Returns the type and the unpadded data of each extension to send.
fn extension_data(extensions: &Extensions) -> Vec<(u16, Vec<u8>)> {
    let terminated = |text: &str| [text.as_bytes(), b"\0"].concat();
    let Extensions { hostname, name, shard, client_address, bans, .. } = extensions;
    let mut all = Vec::new();
    if let Some(hostname) = hostname {
        all.push((EXTENSION_HOSTNAME, terminated(hostname.as_str())));
    }
    if let Some(name) = name {
        all.push((EXTENSION_NAME, terminated(name.as_str())));
    }
    if let Some(shard) = shard {
        all.push((EXTENSION_SHARD, shard.as_bytes().to_vec()));
    }
    if let Some(ip) = &client_address.ipv4 {
        all.push((EXTENSION_CLIENT_IPV4, terminated(ip.as_str())));
    }
    if let Some(ip) = &client_address.ipv6 {
        all.push((EXTENSION_CLIENT_IPV6, terminated(ip.as_str())));
    }
    if let Some(port) = client_address.port {
        all.push((EXTENSION_CLIENT_PORT, port.to_be_bytes().into()));
    }
    if let Some(port) = client_address.tls_port {
        all.push((EXTENSION_CLIENT_TLS_PORT, port.to_be_bytes().into()));
    }
    for (id, remaining) in bans {
        let data = [&id.as_bytes()[..], &remaining.as_secs().to_be_bytes()].concat();
        all.push((EXTENSION_BAN, data));
    }
    all
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::cluster::endpoints::ClientAddress;
    use crate::slot::Slot;

    const HEADER_END: usize = 2256;
    const GOSSIP_END: usize = HEADER_END + 104;

    pub fn decode(bytes: &[u8]) -> Result<Message, DecodeError> {
        let (frame, rest) = bytes.split_first_chunk().ok_or(DecodeError::Truncated)?;
        Frame::parse(frame)?.decode(rest)
    }

    fn id(letter: u8) -> NodeId {
        NodeId::parse(&[letter; 40]).unwrap()
    }

    fn header() -> Header {
        Header {
            sender: id(b'a'),
            address: Address {
                ip: Host::parse(b"::1"),
                port: 7000,
                other_port: 7100,
                bus_port: 17000,
            },
            flags: NodeFlags::REPLICA,
            primary: Some(id(b'b')),
            current_epoch: Epoch(9),
            claim: Claim { epoch: Epoch(5), slots: Slot::new(9).unwrap().into() },
            replication_offset: 77,
            cluster_is_up: false,
            is_paused: true,
            is_loading: false,
            serves_copies: false,
            promise_flag: false,
        }
    }

    fn heartbeat() -> Heartbeat {
        let gossip = Gossip {
            id: id(b'c'),
            address: Address { ip: Host::parse(b"10.0.0.3"), port: 1, other_port: 3, bus_port: 2 },
            flags: NodeFlags::PRIMARY | NodeFlags::SUSPECTED,
            pong_awaited_since: UnixMillis(3000),
            pong_at: UnixMillis(2000),
            is_readmitted: true,
        };
        let extensions = Extensions {
            hostname: Host::parse(b"a.example"),
            name: NodeName::parse(b"alpha"),
            shard: ShardId::parse(&[b'd'; 40]),
            client_address: ClientAddress::default(),
            has_conflicting_extensions: false,
            bans: vec![(id(b'e'), Duration::from_secs(59))],
        };
        Heartbeat { gossip: vec![gossip], extensions: Some(extensions) }
    }

    fn ping_with(at: usize, patch: &[u8]) -> Result<Message, DecodeError> {
        let mut bytes = encode(&header(), &Body::Ping(heartbeat()));
        bytes[at..at + patch.len()].copy_from_slice(patch);
        decode(&bytes)
    }

    #[test]
    fn every_message_survives_the_wire_and_no_prefix_of_it_passes() {
        for body in [
            Body::Ping(heartbeat()),
            Body::Pong(Heartbeat { gossip: vec![], extensions: None }),
            Body::Meet(heartbeat()),
            Body::Fail(id(b'f')),
            Body::Update(id(b'f'), header().claim),
            Body::VoteRequest { forced: true },
            Body::Vote,
            Body::PauseRequest,
        ] {
            let bytes = encode(&header(), &body);
            assert!((0..bytes.len()).all(|len| decode(&bytes[..len]).is_err()));
            assert_eq!(decode(&bytes), Ok(Message::Read(header().into(), body)));
        }
    }

    #[test]
    fn every_step_of_a_login_survives_the_wire() {
        for login in [
            Login::Hello { made_up_id: id(b'a'), nonce: [1; 16] },
            Login::Challenge(Challenge::new([2; 16], id(b'b'))),
            Login::Offer(id(b'a'), vec![]),
            Login::Offer(id(b'a'), vec![[3; 32], [4; 32]]),
            Login::Acceptance(id(b'b'), [5; 32]),
            Login::NoMatch,
        ] {
            assert_eq!(decode(&encode_login(&login)), Ok(Message::Login(login)));
        }
        let guesses = encode_login(&Login::Offer(id(b'a'), vec![[0; 32]; 3]));
        assert_eq!(decode(&guesses), Err(DecodeError::Trailing(32)));
    }

    #[test]
    fn addresses_for_clients_survive_the_wire() {
        let ipv4 = Host::parse(b"192.0.2.1");
        let ipv6 = Host::parse(b"2001:db8::1");
        let client_address = ClientAddress { ipv4, ipv6, port: Some(1), tls_port: Some(2) };
        let extensions = Some(Extensions { client_address, ..Extensions::default() });
        let body = Body::Ping(Heartbeat { gossip: vec![], extensions });
        assert_eq!(decode(&encode(&header(), &body)), Ok(Message::Read(header().into(), body)));
    }

    #[test]
    fn the_secret_of_redis_8_is_not_taken_for_an_address() {
        let ping =
            |extensions| Body::Ping(Heartbeat { gossip: vec![], extensions: Some(extensions) });
        let client_address =
            ClientAddress { ipv4: Host::parse(&[b'a'; 40]), ..ClientAddress::default() };
        let sent = ping(Extensions { client_address, ..Extensions::default() });
        let heard = ping(Extensions { has_conflicting_extensions: true, ..Extensions::default() });
        assert_eq!(decode(&encode(&header(), &sent)), Ok(Message::Read(header().into(), heard)));
    }

    #[test]
    fn fields_lie_where_redis_puts_them() {
        let bytes = encode(&header(), &Body::Meet(heartbeat()));
        assert_eq!(bytes[8..16], [0, 1, 0x1b, 0x58, 0, 2, 0, 1]);
        assert_eq!((bytes[40], bytes[81], bytes[2128]), (b'a', 0b10, b'b'));
        assert_eq!((&bytes[2168..2172], bytes[2215]), (&b"::1\0"[..], 4));
        assert_eq!(bytes[2248..2257], [0x42, 0x68, 0, 2, 1, 5, 0, 0, b'c']);
        assert_eq!(bytes[GOSSIP_END..][..9], [0, 0, 0, 24, 0, 0, 0, 0, b'a']);
    }

    #[test]
    fn damage_is_refused_with_its_cause() {
        use DecodeError::*;
        assert_eq!(ping_with(0, b"GET "), Err(Signature));
        assert_eq!(ping_with(4, &[0, 0, 0, 15]), Err(Length(15)));
        assert_eq!(ping_with(4, &[0xff; 4]), Err(Length(u32::MAX as usize)));
        assert_eq!(ping_with(8, &[0, 2]), Err(Version(2)));
        assert_eq!(ping_with(40, b" "), Err(Invalid("node id")));
        assert_eq!(ping_with(2168, b"\n"), Err(Invalid("IP address")));
        assert_eq!(ping_with(2214, &[0, 5]), Err(Truncated));
        assert_eq!(ping_with(2214, &[0, 3]), Err(Trailing(56)));
        assert_eq!(ping_with(GOSSIP_END, &[0; 4]), Err(Invalid("extension length")));
        assert_eq!(ping_with(GOSSIP_END + 9, b","), Err(Invalid("hostname")));
    }

    #[test]
    fn what_later_versions_add_is_skipped() {
        assert_eq!(ping_with(12, &[0x80, 4]), Ok(Message::Skipped(MessageType(0x8004))));
        assert_eq!(
            ping_with(2250, &[0xf8]),
            Ok(Message::Read(header().into(), Body::Ping(heartbeat())))
        );
        let mut nameless = heartbeat();
        nameless.extensions.as_mut().unwrap().hostname = None;
        let expected = Message::Read(header().into(), Body::Ping(nameless));
        assert_eq!(ping_with(GOSSIP_END + 4, &[0, 99]), Ok(expected));
    }
}
