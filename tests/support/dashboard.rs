//! A running `evenkeel dashboard`, and requests to it.

use std::fmt::Display;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use serde_json::{Value, json};

use super::{PATIENCE, Process, admin, wait_for};

pub struct Dashboard {
    pub process: Process,
    pub port: u16,
    /// The token of its link, which requests carry. It is empty if the dashboard has a password.
    pub token: String,
}

pub struct Answer {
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
        Dashboard::of(Process::spawn(&mut Dashboard::command(seed)))
    }

    /// That of any process that prints its address.
    #[track_caller]
    pub fn of(mut process: Process) -> Dashboard {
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

    /// `request` is a method and a path. A `Host`, a `Content-Type` and the token are added unless
    /// given.
    #[track_caller]
    pub fn send(&self, request: &str, headers: &[&str], body: &str) -> Answer {
        let host = format!("Host: 127.0.0.1:{}", self.port);
        let is_missing =
            |usual: &&str| headers.iter().all(|it| it.split(':').next() != usual.split(':').next());
        let token = format!("X-Dashboard-Token: {}", self.token);
        let usual =
            [&host, &token, "Content-Type: application/json"].into_iter().filter(is_missing);
        let headers: String =
            usual.chain(headers.iter().copied()).map(|it| format!("{it}\r\n")).collect();
        let request =
            format!("{request} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len());
        let (mut stream, mut answer) =
            (TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).unwrap(), String::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").expect("an answer");
        Answer {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            head: head.into(),
            body: body.into(),
        }
    }

    /// Waits for a reply from `/api/route` that passes a test.
    #[track_caller]
    pub fn see(&self, route: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
        wait_for(&format!("{route} is as wanted"), || {
            let answer = self.send(&format!("GET /api/{route}"), &[], "");
            let wanted = (answer.status == 200).then(|| answer.json(200)).filter(&is_wanted);
            wanted.or_else(|| {
                std::thread::sleep(std::time::Duration::from_millis(200));
                None
            })
        })
    }

    #[track_caller]
    pub fn post(&self, route: &str, body: Value) -> Answer {
        self.send(&format!("POST /api/{route}"), &[], &body.to_string())
    }

    #[track_caller]
    pub fn preview(&self, order: Value) -> Value {
        self.see("cluster", |it| it["stale"] == false);
        self.post("preview", order).json(200)
    }

    #[track_caller]
    pub fn run(&self, preview: &Value) -> Answer {
        self.post("run", json!({ "id": preview["id"] }))
    }

    /// Runs a preview, and returns the run once it has ended well.
    #[track_caller]
    pub fn carry_out(&self, preview: &Value) -> Value {
        self.run(preview).json(200);
        let run = self.see("run", |it| it["state"] != "running");
        assert_eq!((&run["state"], &run["id"]), (&"done".into(), &preview["id"]), "{run}");
        run
    }
}

impl Answer {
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
