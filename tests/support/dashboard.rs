//! A running `evenkeel dashboard`, and requests to it.

use std::fmt::Display;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Process, TIMEOUT, admin, wait_for};

pub struct Dashboard {
    pub process: Process,
    pub port: u16,
    /// The token of its link, which requests carry. It is empty if the dashboard has a password.
    pub token: String,
}

/// An HTTP response.
pub struct Response {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Dashboard {
    pub fn command(seed: impl Display) -> Command {
        admin::command(&format!("dashboard {seed} --listen 127.0.0.1:0"))
    }

    #[track_caller]
    pub fn start(seed: impl Display) -> Dashboard {
        Dashboard::from_process(Process::spawn(&mut Dashboard::command(seed)))
    }

    /// Takes any process that prints a dashboard's link, such as `evenkeel up`.
    #[track_caller]
    pub fn from_process(mut process: Process) -> Dashboard {
        let link = Dashboard::link(&mut process);
        let (address, rest) = link.trim_start_matches("http://").split_once('/').unwrap();
        let port = address.rsplit(':').next().unwrap().parse().unwrap();
        Dashboard { process, port, token: rest.trim_start_matches("?token=").into() }
    }

    /// Waits for the link that a process prints.
    #[track_caller]
    pub fn link(process: &mut Process) -> String {
        const START: &str = "The dashboard is at ";
        process.wait_for_output(START);
        wait_for("the link is whole", || {
            Some(process.output().split_once(START)?.1.split_once('\n')?.0.into())
        })
    }

    /// Sends an HTTP request. `request` is a method and a path. A `Host`, a `Content-Type` and the
    /// token are added unless `headers` has them.
    #[track_caller]
    pub fn send(&self, request: &str, headers: &[&str], body: &str) -> Response {
        let host = format!("Host: 127.0.0.1:{}", self.port);
        let token = format!("X-Dashboard-Token: {}", self.token);
        let is_missing = |default: &&str| {
            headers.iter().all(|it| it.split(':').next() != default.split(':').next())
        };
        let defaults =
            [&host, &token, "Content-Type: application/json"].into_iter().filter(is_missing);
        let headers: String =
            defaults.chain(headers.iter().copied()).map(|it| format!("{it}\r\n")).collect();
        let request =
            format!("{request} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len());
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).unwrap();
        let mut response = String::new();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").expect("a response");
        Response {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            head: head.into(),
            body: body.into(),
        }
    }

    /// Polls `/api/ROUTE` until its JSON is as wanted, and returns that.
    #[track_caller]
    pub fn wait_for(&self, route: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
        wait_for(&format!("{route} is as wanted"), || {
            let response = self.send(&format!("GET /api/{route}"), &[], "");
            if response.status == 200 {
                let value = response.json(200);
                if is_wanted(&value) {
                    return Some(value);
                }
            }
            thread::sleep(Duration::from_millis(200));
            None
        })
    }

    #[track_caller]
    pub fn post(&self, route: &str, body: Value) -> Response {
        self.send(&format!("POST /api/{route}"), &[], &body.to_string())
    }

    /// Returns the preview of an action, once the dashboard has a fresh view of the cluster.
    #[track_caller]
    pub fn preview(&self, action: Value) -> Value {
        self.wait_for("cluster", |it| it["stale"] == false);
        self.post("preview", action).json(200)
    }

    /// Starts the action of a preview.
    #[track_caller]
    pub fn run(&self, preview: &Value) -> Response {
        self.post("run", json!({ "id": preview["id"] }))
    }

    /// Starts the action of a preview, waits until it has succeeded, and returns its run.
    #[track_caller]
    pub fn run_to_end(&self, preview: &Value) -> Value {
        self.run(preview).json(200);
        let run = self.wait_for("run", |it| it["state"] != "running");
        assert_eq!((&run["state"], &run["id"]), (&"done".into(), &preview["id"]), "{run}");
        run
    }
}

impl Response {
    /// Checks the status, and parses the body.
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub fn check_error(&self, status: u16, part: &str) {
        super::assert_contains(self.json(status)["error"].as_str().unwrap(), part);
    }
}
