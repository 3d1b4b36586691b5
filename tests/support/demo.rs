//! Reads what `evenkeel demo` prints, and asks its dashboard.

use std::io::{Read, Write};
use std::net::TcpStream;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::TIMEOUT;

/// Returns the remaining words of the last line that begins with `start`.
#[track_caller]
pub fn words_after(output: &str, start: &str) -> Vec<String> {
    let rest = output.lines().rev().find_map(|line| line.strip_prefix(start)).expect(start);
    rest.split_whitespace().map(String::from).collect()
}

/// Sends a GET to the dashboard that `output` names, and returns the whole response.
#[track_caller]
pub fn ask_dashboard(output: &str, path: &str, password: &str) -> String {
    let url = &words_after(output, "Dashboard:")[0];
    let host = url.trim_start_matches("http://").split('/').next().unwrap();
    let login = BASE64_STANDARD.encode(format!("anyone:{password}"));
    let mut stream = TcpStream::connect(host).unwrap();
    let mut response = String::new();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\nHost: {host}\r\nAuthorization: Basic {login}\r\n\r\n")
        .unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}
