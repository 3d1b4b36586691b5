//! Drives a headless Chromium through WebDriver. Elements are named by CSS selectors.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Ports, Process, TIMEOUT, wait_for, wait_until};

pub const ENTER: &str = "\u{e007}";
pub const RIGHT: &str = "\u{e014}";
pub const DOWN: &str = "\u{e015}";

pub struct Browser {
    /// The path of the session, once there is one.
    session: String,
    _driver: Process,
    ports: Ports,
    _home: TempDir,
}

impl Browser {
    #[track_caller]
    pub fn open(url: &str) -> Browser {
        let ports = Ports::reserve(1);
        let home = tempfile::tempdir().unwrap();
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={}", ports.first));
        let mut driver =
            Process::spawn(command.envs(["HOME", "TMPDIR"].map(|it| (it, home.path()))));
        driver.wait_for_output("started successfully");
        let mut browser =
            Browser { session: "/session".into(), _driver: driver, ports, _home: home };
        let args = [
            "--headless",
            // The sandbox does not start as root, which CI is.
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--disable-gpu",
            "--window-size=1400,1000",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let wanted = json!({"goog:chromeOptions": {"args": args}, "goog:loggingPrefs": {"browser": "WARNING"}});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({"url": url}));
        browser
    }

    /// Runs the body of a JavaScript function, and returns its result.
    #[track_caller]
    pub fn evaluate(&self, script: &str) -> Value {
        self.post("/execute/sync", json!({"script": script, "args": []}))
    }

    #[track_caller]
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        serde_json::from_value(self.evaluate(&format!("return {all}.map(it => it.textContent)")))
            .unwrap()
    }

    #[track_caller]
    pub fn wait_for_text(&self, selector: &str, text: &str) {
        wait_until(&format!("{selector} shows {text:?}"), || {
            self.texts(selector).iter().any(|it| it.contains(text))
        });
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    #[track_caller]
    pub fn press(&self, selector: &str, keys: &str) {
        self.act(selector, "value", json!({"text": keys}));
    }

    /// Covers the page with another tab while `meanwhile` runs.
    #[track_caller]
    pub fn hide_during(&self, meanwhile: impl FnOnce()) {
        let page = self.request("GET", "/window", &json!({})).unwrap();
        self.post("/window", self.post("/window/new", json!({"type": "tab"})));
        meanwhile();
        self.post("/window", json!({"handle": page}));
    }

    /// Checks that no error or warning has reached the console, which is also told of broken
    /// security policies.
    #[track_caller]
    pub fn check_console(&self) {
        assert_eq!(self.post("/se/log", json!({"type": "browser"})), json!([]));
    }

    /// Waits until the element is there and takes the action.
    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: Value) {
        let query = json!({"using": "css selector", "value": selector});
        wait_for(&format!("{selector} can be used"), || {
            let found = self.request("POST", "/element", &query).ok()?;
            let id = found.as_object()?.values().next()?.as_str()?;
            self.request("POST", &format!("/element/{id}/{action}"), &body).ok()
        });
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        self.request("POST", path, &body).unwrap()
    }

    fn request(&self, method: &str, path: &str, body: &Value) -> io::Result<Value> {
        let session = &self.session;
        let body = body.to_string();
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.ports.first))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let head = format!("{method} {session}{path} HTTP/1.1\r\nHost: localhost");
        stream.write_all(
            format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
        )?;

        let mut reader = BufReader::new(stream);
        reader.by_ref().lines().map_while(Result::ok).find(String::is_empty);
        // The driver keeps the connection open, so the reply ends where its JSON does.
        let reply = serde_json::Deserializer::from_reader(reader).into_iter::<Value>().next();
        let value = reply.ok_or(io::ErrorKind::UnexpectedEof)??["value"].take();
        match value.get("error") {
            Some(_) => Err(io::Error::other(value["message"].to_string())),
            None => Ok(value),
        }
    }
}

impl Drop for Browser {
    /// Ends the session, since killing the driver would leave Chromium running.
    fn drop(&mut self) {
        if std::thread::panicking() {
            let script = json!({"script": "return document.body.innerText", "args": []});
            eprintln!("--- the page\n{:?}", self.request("POST", "/execute/sync", &script));
            let log = self.request("POST", "/se/log", &json!({"type": "browser"}));
            eprintln!("--- its console\n{log:?}");
        }
        _ = self.request("DELETE", "", &json!({}));
    }
}
