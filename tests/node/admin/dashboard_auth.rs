//! Who may use the dashboard, and what it keeps to itself.

use std::io::ErrorKind;
use std::net::TcpListener;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use crate::support::{Dashboard, Node, Process, admin, assert_contains};

const VARIABLE: &str = "EVENKEEL_DASHBOARD_PASSWORD";
const ANONYMOUS: &str = "X-Dashboard-Token: ";
const ACTION: &str = r#"{"action": "auto", "mode": "on"}"#;

#[test]
fn other_sites_can_neither_look_nor_act() {
    let node = Node::solo();
    let dashboard = Dashboard::start(&node);
    let run = json!({ "id": dashboard.preview(ACTION.parse().unwrap())["id"] }).to_string();
    for headers in [
        &["Origin: http://other.test"][..],
        &["Origin: null"],
        &["Origin: http://127.0.0.1:1"],
        &["Sec-Fetch-Site: cross-site"],
        &["Host: other.test", "Origin: http://other.test"],
        &["Host: localhost.other.test"],
        &["Host: 127.0.0.1.other.test"],
    ] {
        dashboard.send("GET /api/skew", headers, "").check_error(403, "");
        dashboard.send("POST /api/run", headers, &run).check_error(403, "");
    }
    dashboard
        .send("POST /api/run", &["Content-Type: text/plain"], &run)
        .check_error(400, "Content-Type");
    assert_eq!(node.info("rebalance_auto"), "off");

    dashboard.send("GET /api/run", &["Host: [::1]:80"], "").json(200);
    dashboard
        .send("POST /api/run", &["Host: localhost:9", "Origin: http://localhost:9"], &run)
        .json(200);
    let page = dashboard.send("GET /", &["Sec-Fetch-Site: cross-site"], "");
    assert_eq!(page.status, 200);
    for part in ["text/html", "default-src 'none'; script-src 'self';", "frame-ancestors 'none'"] {
        assert_contains(&page.head, part);
    }
}

#[test]
fn on_loopback_anybody_may_look_at_an_open_cluster_but_acting_takes_the_token() {
    let node = Node::solo();
    let dashboard = Dashboard::start(&node);
    assert_ne!(dashboard.token, Dashboard::start(&node).token);
    let run = json!({ "id": dashboard.preview(ACTION.parse().unwrap())["id"] }).to_string();
    for stranger in [ANONYMOUS, "X-Dashboard-Token: 00000000000000000000000000000000"] {
        dashboard.send("GET /api/cluster", &[stranger], "").json(200);
        for (route, body) in [("preview", ACTION), ("run", &run), ("stop", &run)] {
            let answer = dashboard.send(&format!("POST /api/{route}"), &[stranger], body);
            answer.check_error(401, "token");
        }
    }
    assert_eq!(node.info("rebalance_auto"), "off");

    let login = BASE64_STANDARD.encode(format!("script:{}", dashboard.token));
    let login = format!("Authorization: Basic {login}");
    dashboard.send("POST /api/run", &[ANONYMOUS, &login], &run).json(200);
}

#[test]
fn without_the_token_nobody_gets_the_password_or_the_keys_of_a_protected_cluster() {
    let node = Node::solo();
    node.check("CONFIG SET requirepass made-up", "+OK");
    let mut command = Dashboard::command(&node);
    let dashboard =
        Dashboard::from_process(Process::spawn(command.env("REDISCLI_AUTH", "made-up")));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();

    let add = json!({ "action": "add", "address": listener.local_addr().unwrap() }).to_string();
    dashboard.send("POST /api/preview", &[ANONYMOUS], &add).check_error(401, "token");
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    for route in ["cluster", "skew", "slots", "slots/0", "timeline", "run"] {
        dashboard.send(&format!("GET /api/{route}"), &[ANONYMOUS], "").check_error(401, "token");
        dashboard.wait_for(route, |_| true);
    }
    assert_eq!(dashboard.send("GET /", &[ANONYMOUS], "").status, 200);
}

#[test]
fn beyond_loopback_it_needs_a_password_and_then_asks_for_it() {
    let node = Node::solo();
    assert_contains(&admin::run(&format!("dashboard {node} --listen 0.0.0.0:0"), 1), VARIABLE);
    for short in ["", "short"] {
        assert_contains(
            &Process::spawn(Dashboard::command(&node).env(VARIABLE, short)).fail(),
            "at least 12",
        );
    }
    let (password, file) = ("a long: pässword", node.dir().join("password"));
    std::fs::write(&file, format!("{password}\n")).unwrap();
    let login = |text: &str| format!("Authorization: Basic {}", BASE64_STANDARD.encode(text));
    for process in [
        Process::spawn(Dashboard::command(&node).env(VARIABLE, password)),
        Process::spawn(Dashboard::command(&node).arg("--password-file").arg(&file)),
    ] {
        let dashboard = Dashboard::from_process(process);
        for request in ["GET /", "GET /api/cluster", "POST /api/preview"] {
            assert_contains(&dashboard.send(request, &[], "").head, "www-authenticate: Basic");
            for wrong in [login("me:a long"), login("me:"), "Authorization: Basic !".into()] {
                dashboard.send(request, &[&wrong], "").check_error(401, "password");
            }
        }
        let right = login(&format!("me:{password}"));
        dashboard.send("GET /api/run", &[&right, "Host: dashboard.test"], "").json(200);
        dashboard
            .send("POST /api/preview", &[&right, "Origin: http://other.test"], ACTION)
            .check_error(403, "other sites");
    }
}

#[test]
fn a_read_only_viewer_changes_nothing_and_cannot_get_at_the_clusters_password() {
    const PASSWORD: &str = "the-clusters-own";
    let node = Node::solo();
    let stranger = Node::start();
    node.check(&format!("CONFIG SET requirepass {PASSWORD} masterauth {PASSWORD}"), "+OK");
    assert_contains(&Process::spawn(&mut Dashboard::command(&node)).fail(), "NOAUTH");
    let dashboard = Dashboard::from_process(Process::spawn(Dashboard::command(&node).args([
        "--read-only",
        "--pass",
        PASSWORD,
    ])));
    dashboard.wait_for("cluster", |it| it["read_only"] == true && it["nodes"][0]["bytes"].is_u64());
    for route in ["cluster", "skew", "slots", "slots/0", "timeline", "run"] {
        assert!(!dashboard.wait_for(route, |_| true).to_string().contains(PASSWORD));
    }

    let mut client = stranger.client();
    let connections = client.run("INFO").field("total_connections_received");
    let add = json!({ "action": "add", "address": stranger.to_string() });
    for (route, body) in
        [("preview", add), ("run", json!({ "id": "" })), ("stop", json!({ "id": "" }))]
    {
        dashboard.post(route, body).check_error(403, "read-only");
    }
    assert_eq!(client.run("INFO").field("total_connections_received"), connections);
}
