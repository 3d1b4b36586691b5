//! A node's port for metrics and probes.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use super::{Ports, TIMEOUT, wait_until};

/// A free port to give a node as `metrics-port`, and an HTTP client for it.
pub struct MetricsPort {
    pub number: String,
    ports: Ports,
}

impl MetricsPort {
    pub fn reserve() -> MetricsPort {
        let ports = Ports::reserve(1);
        MetricsPort { number: ports.first.to_string(), ports }
    }

    pub fn args(&self) -> [&str; 2] {
        ["--metrics-port", &self.number]
    }

    #[track_caller]
    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.ports.first)).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream
    }

    /// Returns the status and the body of a GET.
    #[track_caller]
    pub fn get(&self, path: &str) -> (u16, String) {
        let mut stream = self.connect();
        let mut response = String::new();
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: test\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").expect("a response");
        (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
    }

    /// Returns the value of each series by its name and labels, without `evenkeel_`.
    #[track_caller]
    pub fn scrape(&self) -> BTreeMap<String, f64> {
        let (_, page) = self.get("/metrics");
        let series =
            page.lines().filter_map(|line| line.strip_prefix("evenkeel_")?.split_once(' '));
        series.map(|(name, value)| (name.into(), value.parse().unwrap())).collect()
    }

    #[track_caller]
    pub fn wait_for_readiness(&self, text: &str) {
        let status = if text == "ready" { 200 } else { 503 };
        let expected = (status, format!("{text}\n"));
        wait_until(&format!("/readyz says {text}"), || self.get("/readyz") == expected);
    }
}
