//! Reads what `evenkeel demo` prints, and asks its dashboard.

use std::io::{Read, Write};
use std::net::TcpStream;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::PATIENCE;

/// The rest of the last line that starts so.
#[track_caller]
pub fn words_after(output: &str, start: &str) -> Vec<String> {
    let rest = output.lines().rev().find_map(|line| line.strip_prefix(start)).expect(start);
    rest.split_whitespace().map(String::from).collect()
}

/// The whole answer of the dashboard that the output names.
#[track_caller]
pub fn ask_dashboard(output: &str, path: &str, password: &str) -> String {
    let url = &words_after(output, "Dashboard:")[0];
    let host = url.trim_start_matches("http://").split('/').next().unwrap();
    let login = BASE64_STANDARD.encode(format!("anyone:{password}"));
    let (mut stream, mut answer) = (TcpStream::connect(host).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\nHost: {host}\r\nAuthorization: Basic {login}\r\n\r\n")
        .unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}
