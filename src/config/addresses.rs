//! The values of `bind`, `metrics-bind` and `cluster-announce-ip`, which are IP addresses or host
//! names.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs, UdpSocket};

use super::Settings;
use super::syntax::{Names, OneOf, Syntax};

/// One address of the `bind` setting.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// The host name, if it was given as one.
    name: Option<String>,
    /// The IP address. A name has none until it is resolved, and an optional one may never have.
    pub ip: Option<IpAddr>,
    /// Whether the node starts even if the machine has no such address.
    pub optional: bool,
}

/// The syntax of `bind`.
pub struct Addresses;

const WILDCARDS: Names<IpAddr> =
    &[("*", IpAddr::V4(Ipv4Addr::UNSPECIFIED)), ("::*", IpAddr::V6(Ipv6Addr::UNSPECIFIED))];

impl Syntax<Vec<BindAddress>> for Addresses {
    fn parse(&self, text: &str) -> Result<Vec<BindAddress>, String> {
        if text.trim_ascii().is_empty() {
            return Err("at least one address is needed".into());
        }
        text.split_ascii_whitespace().map(BindAddress::parse).collect()
    }

    fn show(&self, value: &Vec<BindAddress>) -> String {
        value.iter().map(BindAddress::show).collect::<Vec<_>>().join(" ")
    }

    fn is_list(&self) -> bool {
        true
    }
}

impl BindAddress {
    fn parse(word: &str) -> Result<BindAddress, String> {
        let optional = word.starts_with('-');
        let host = word.strip_prefix('-').unwrap_or(word);
        if let Ok(ip) = OneOf(WILDCARDS).parse(host).or_else(|_| host.parse()) {
            return Ok(BindAddress { name: None, ip: Some(ip), optional });
        }
        check_host_name(host)?;
        Ok(BindAddress { name: Some(host.into()), ip: None, optional })
    }

    fn show(&self) -> String {
        let host = match (&self.name, self.ip) {
            (None, Some(ip)) if ip.is_unspecified() => OneOf(WILDCARDS).show(&ip),
            (None, Some(ip)) => ip.to_string(),
            (name, _) => name.clone().unwrap_or_default(),
        };
        if self.optional { format!("-{host}") } else { host }
    }

    /// Looks up the address of a host name. It blocks.
    fn resolve(&mut self) -> Result<(), String> {
        let Some(name) = &self.name else { return Ok(()) };
        match own_address_named(name) {
            Ok(ip) => self.ip = Some(ip),
            Err(_) if self.optional => {}
            Err(why) => return Err(why),
        }
        Ok(())
    }
}

impl Settings {
    /// Looks up the host names in `bind` and `metrics-bind`, which is done once, at start. An error
    /// has a setting's name and the reason.
    pub(super) fn resolve_bind(&mut self) -> Result<(), (&'static str, String)> {
        let lists = [("bind", &mut self.bind), ("metrics-bind", &mut self.metrics_bind)];
        for (setting, addresses) in lists {
            for address in addresses {
                address.resolve().map_err(|why| (setting, why))?;
            }
        }
        Ok(())
    }
}

/// Returns an address of this machine that `name` stands for. It is an IPv4 address if there is
/// one, as in Redis.
fn own_address_named(name: &str) -> Result<IpAddr, String> {
    // A small container may have no hosts file.
    if name.eq_ignore_ascii_case("localhost") {
        return Ok(Ipv4Addr::LOCALHOST.into());
    }
    let found = (name, 0).to_socket_addrs();
    let found = found.map_err(|cause| format!("cannot resolve '{name}': {cause}"))?;
    let own = found.filter(|address| UdpSocket::bind(address).is_ok()).map(|address| address.ip());
    own.min_by_key(IpAddr::is_ipv6).ok_or(format!("'{name}' is not a name of this machine"))
}

/// The syntax of `cluster-announce-ip`.
pub struct AnnouncedHost;

impl Syntax<String> for AnnouncedHost {
    fn parse(&self, text: &str) -> Result<String, String> {
        /// The size of the bus's field for an IP address, which ends in a NUL.
        const FIELD_BYTES: usize = 46;
        if let Ok(ip) = text.parse::<IpAddr>() {
            return Ok(ip.to_canonical().to_string());
        }
        if text.len() >= FIELD_BYTES {
            return Err(format!(
                "Hostnames for cluster-announce-ip must be less than {FIELD_BYTES} characters"
            ));
        }
        check_host_name(text)?;
        Ok(text.into())
    }

    fn show(&self, host: &String) -> String {
        host.clone()
    }
}

/// Returns whether `text` may be a host name. A mistyped IP address, such as `10.0.1`, is not.
/// Underscores are allowed, since Docker Compose puts them in names.
pub fn is_host_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    text.len() < 256
        && text.bytes().all(is_allowed)
        && text.bytes().any(|byte| byte.is_ascii_alphabetic())
}

fn check_host_name(text: &str) -> Result<(), String> {
    if is_host_name(text) {
        return Ok(());
    }
    Err(format!("'{}' is neither an IP address nor a host name", text.escape_debug()))
}
