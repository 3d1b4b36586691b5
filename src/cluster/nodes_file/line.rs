//! Parses one node's line of `nodes.conf` or `CLUSTER NODES`, for nodes and admin tools alike.
//!
//! This checks only the syntax. Ids, host names and unknown flags are left as text for the caller to
//! judge, since a node must refuse a damaged file, while a tool must read what any server replies.

use std::ops::RangeInclusive;

use super::FLAG_NAMES;
use crate::cluster::message::NodeFlags;
use crate::slot::Slot;

/// The fields of one node's line.
pub struct NodeLine<'a> {
    pub id: &'a str,
    /// The whole field that starts with the address.
    pub(super) location: &'a str,
    /// The IP address, which is empty if it is not known. An IPv6 address has no brackets.
    pub ip: &'a str,
    pub port: u16,
    pub bus_port: u16,
    pub(super) flags: NodeFlags,
    /// The first flag that Evenkeel does not know, if any.
    pub(super) unknown_flag: Option<&'a str>,
    /// The id of the node's primary, if it is a replica that knows one.
    pub primary: Option<&'a str>,
    pub config_epoch: u64,
    /// Whether the writer of the line has a link to the node.
    pub is_connected: bool,
    pub slot_ranges: Vec<RangeInclusive<Slot>>,
    /// The slots that are migrating or importing. A node lists them only on its own line.
    pub open_slots: Vec<OpenSlotField<'a>>,
}

/// A field such as `[300->-id]` (migrating) or `[300-<-id]` (importing).
pub struct OpenSlotField<'a> {
    /// The whole field, for error messages.
    pub(super) text: &'a str,
    pub slot: Slot,
    pub is_importing: bool,
    /// The id of the node at the other end of the move.
    pub partner: &'a str,
}

/// Why a line cannot be read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LineError {
    #[error("a node needs at least 8 fields")]
    TooFewFields,
    #[error("invalid {0} {1:?}")]
    Invalid(&'static str, String),
}

impl<'a> NodeLine<'a> {
    pub fn parse(line: &'a str) -> Result<NodeLine<'a>, LineError> {
        let fields: Vec<&str> = line.split_ascii_whitespace().collect();
        let &[id, location, flags, primary, _ping, _pong, epoch, link, ref slots @ ..] = &*fields
        else {
            return Err(LineError::TooFewFields);
        };
        let (ip, port, bus_port) =
            parse_address(location).ok_or_else(|| invalid("address", location))?;
        let mut node = NodeLine {
            id,
            location,
            ip,
            port,
            bus_port,
            flags: NodeFlags::empty(),
            unknown_flag: None,
            primary: if primary == "-" { None } else { Some(primary) },
            config_epoch: epoch.parse().map_err(|_| invalid("epoch", epoch))?,
            is_connected: link == "connected",
            slot_ranges: Vec::new(),
            open_slots: Vec::new(),
        };
        for name in flags.split(',').filter(|&name| name != "noflags") {
            match FLAG_NAMES.iter().find(|(_, known)| *known == name) {
                Some(&(flag, _)) => node.flags |= flag,
                None => node.unknown_flag = node.unknown_flag.or(Some(name)),
            }
        }
        for &field in slots {
            if field.starts_with('[') {
                let open =
                    OpenSlotField::parse(field).ok_or_else(|| invalid("open slot", field))?;
                node.open_slots.push(open);
            } else {
                node.slot_ranges.push(parse_slot_range(field)?);
            }
        }
        Ok(node)
    }

    pub fn is_myself(&self) -> bool {
        self.flags.contains(NodeFlags::MYSELF)
    }

    pub fn is_replica(&self) -> bool {
        self.flags.contains(NodeFlags::REPLICA)
    }

    pub fn has_failed(&self) -> bool {
        self.flags.contains(NodeFlags::FAILED)
    }

    pub fn is_in_handshake(&self) -> bool {
        self.flags.contains(NodeFlags::HANDSHAKE)
    }

    pub fn has_address(&self) -> bool {
        !self.flags.contains(NodeFlags::NO_ADDRESS)
    }
}

impl<'a> OpenSlotField<'a> {
    pub(super) fn parse(text: &'a str) -> Option<OpenSlotField<'a>> {
        let (number, rest) = text.strip_prefix('[')?.strip_suffix(']')?.split_once('-')?;
        let (arrow, partner) = rest.split_once('-')?;
        let is_importing = match arrow {
            "<" => true,
            ">" => false,
            _ => return None,
        };
        Some(OpenSlotField { text, slot: parse_slot(number)?, is_importing, partner })
    }
}

/// Parses the `ip:port@bus-port` with which a location starts.
fn parse_address(location: &str) -> Option<(&str, u16, u16)> {
    let (endpoint, bus_port) = location.split(',').next()?.split_once('@')?;
    let (ip, port) = endpoint.rsplit_once(':')?;
    Some((ip, port.parse().ok()?, bus_port.parse().ok()?))
}

/// Parses `300` or `1000-2000`.
pub(super) fn parse_slot_range(text: &str) -> Result<RangeInclusive<Slot>, LineError> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (parse_slot(first), parse_slot(last)) {
        (Some(first), Some(last)) if first <= last => Ok(first..=last),
        _ => Err(invalid("slot range", text)),
    }
}

fn parse_slot(text: &str) -> Option<Slot> {
    Slot::new(text.parse::<u16>().ok()?)
}

/// Returns an error that quotes the start of `text`.
pub(super) fn invalid(what: &'static str, text: &str) -> LineError {
    LineError::Invalid(what, text.chars().take(80).collect())
}
