//! Uses the dashboard's page in a real browser.

use std::process::Command;
use std::time::Duration;

use crate::browser::{Browser, DOWN, ENTER, RIGHT};
use crate::support::skew::{Traffic, slot_of};
use crate::support::{Cluster, Dashboard, Node, Process, admin, wait_until};

const SCRIPT: &str = "<script>alert(1)</script>";
const IMAGE: &str = "<img/src=x/onerror=alert(2)>";

fn dashboard(seed: &Node) -> Command {
    admin::command(&format!("dashboard {seed} --listen 127.0.0.1:0"))
}

/// Returns the server and its page's address.
fn serve(command: &mut Command) -> (Process, String) {
    let mut server = Process::spawn(command);
    let url = Dashboard::link(&mut server);
    (server, url)
}

fn row(node: &Node) -> String {
    format!("tr[data-key='{}']", node.id())
}

/// Returns each bar's length divided by the distance to its mark of the mean, as drawn.
fn bars(browser: &Browser, cells: &str) -> Vec<f64> {
    let script = format!(
        "return [...document.querySelectorAll('{cells} .bar')].map(bar =>
            bar.querySelector('.fill').getBBox().width / bar.querySelector('.mean').getBBox().x)"
    );
    serde_json::from_value(browser.evaluate(&script)).unwrap()
}

fn are_level(bars: &[f64]) -> bool {
    bars.len() == 3 && bars.iter().all(|it| (0.85..1.1).contains(it))
}

/// Confirms the preview, and waits for the end of its run.
#[track_caller]
fn confirm(browser: &Browser, title: &str) {
    browser.click("dialog .primary:enabled");
    browser.wait_for_text(".notice.good", title);
    browser.click("body:not(:has(dialog[open])) .notice.good button");
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_finds_a_hot_key_and_levels_the_bars() {
    let cluster = Cluster::start(3);
    cluster.fill_unevenly(15_000);
    cluster.fill([SCRIPT, IMAGE].map(String::from).into_iter(), 10_000);
    let traffic = Traffic::start(&cluster.nodes, |_| format!("GET {SCRIPT}"));
    let (_server, url) = serve(&mut dashboard(&cluster[0]));
    let browser = Browser::open(&url);
    browser.wait_for_text("#health", "Healthy");

    browser.click("nav [href='#diagnosis']");
    browser.wait_for_text("[data-key^=hot_reads] h3", SCRIPT);
    browser.click("nav [href='#keys']");
    browser.wait_for_text("[data-key='Big keys'] .name", IMAGE);
    browser.wait_for_text("[data-key='Hot keys'] .name", SCRIPT);
    browser.click("[data-key='Hot keys'] a");
    browser.wait_for_text(&format!("[data-key='Slot {}'] .sample", slot_of(SCRIPT)), SCRIPT);
    assert!(browser.texts("main script, main img").is_empty());
    drop(traffic);

    browser.click("nav [href='#overview']");
    wait_until("a bar stands out", || bars(&browser, ".bytes").iter().any(|&it| it > 2.0));
    let slots = cluster[0].run("CLUSTER SLOTS").items().len();
    browser.click("header [data-key=rebalance]");
    browser.click("dialog [value=memory]");
    browser.click("dialog [type=submit]");
    // Bars of load follow those of bytes for as long as the traffic is remembered.
    wait_until("the preview is level", || {
        bars(&browser, "dialog .after").get(..3).is_some_and(are_level)
    });
    assert!(bars(&browser, "dialog .before")[0] > 2.0);
    assert_eq!(cluster[0].run("CLUSTER SLOTS").items().len(), slots, "a preview moves nothing");
    confirm(&browser, "Rebalance");
    wait_until("the bars are level", || are_level(&bars(&browser, ".bytes")));
    assert_eq!(cluster.key_count(), 15_002);
    browser.check_console();
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_moves_adds_promotes_drains_and_switches() {
    let cluster = Cluster::start(3);
    let spare = Node::start();
    let (_server, url) = serve(&mut dashboard(&cluster[0]));
    let browser = Browser::open(&url);

    browser.click("header [data-key=move]");
    browser.click(&format!("dialog [value='{}']", cluster[1].id()));
    browser.press("dialog [name=slots]", &format!("330{ENTER}"));
    browser.wait_for_text("dialog pre", "330");
    browser.press("dialog [name=slots]", "0");
    assert!(browser.texts("dialog .primary:enabled").is_empty(), "an edit voids the preview");
    browser.press("dialog [name=slots]", ENTER);
    confirm(&browser, "Move slots");
    cluster[1].check("SET {b} 1", "+OK");

    browser.click("header [data-key=add]");
    browser.click(&format!("dialog [value='{}']", cluster[1].id()));
    browser.press("dialog [name=address]", &format!("{spare}{ENTER}"));
    confirm(&browser, "Add a node");
    browser.click(&format!("{} [data-key=failover]", row(&spare)));
    confirm(&browser, "Fail over");
    spare.check("GET {b}", r#""1""#);

    browser.click(&format!("{} [data-key=drain]", row(&cluster[2])));
    confirm(&browser, "Drain");
    browser.wait_for_text(&row(&cluster[2]), "Remove");

    browser.click("header [data-key=auto]");
    browser.click("dialog [type=submit]");
    confirm(&browser, "Automatic");
    browser.wait_for_text("header button", "Automatic: on");
    browser.check_console();
}

#[test]
#[ignore = "needs Chromium"]
fn a_viewer_logs_in_uses_the_keyboard_and_sees_what_is_missing() {
    const PASSWORD: &str = "only-for-looking";
    let mut cluster = Cluster::start(3);
    let mut command = dashboard(&cluster[0]);
    command.arg("--read-only").env("EVENKEEL_DASHBOARD_PASSWORD", PASSWORD);
    let (server, url) = serve(&mut command);
    let browser = Browser::open(&url.replace("://", &format!("://viewer:{PASSWORD}@")));
    browser.wait_for_text("header", "Read-only");
    assert!(!browser.texts("button").iter().any(|it| it.ends_with('…')), "an action is offered");

    browser.click("nav [href='#slots']");
    browser.press("canvas", &[DOWN, DOWN, RIGHT, ENTER].concat());
    browser.wait_for_text("[data-key='Slot 257']", "0 keys");
    let key = (0..).map(|it| format!("k{it}")).find(|it| slot_of(it) == 257).unwrap();
    cluster[0].check(&format!("SET {key} 1"), "+OK");
    browser.wait_for_text("[data-key='Slot 257'] .sample", &key);
    assert_eq!(browser.evaluate("return document.activeElement.tagName"), "CANVAS");

    browser.evaluate(
        "const send = fetch;
         Object.assign(window, { hidings: 0, hiddenRequests: 0 });
         document.addEventListener('visibilitychange', () => hidings += document.hidden);
         window.fetch = (...all) => (hiddenRequests += document.hidden, send(...all));",
    );
    browser.hide_during(|| std::thread::sleep(Duration::from_secs(3)));
    assert_eq!(browser.evaluate("return [hidings, hiddenRequests]").to_string(), "[1,0]");

    let lost = row(&cluster[2]);
    browser.click("nav [href='#overview']");
    cluster.nodes[2].kill();
    browser.wait_for_text(&lost, "Unreachable");
    browser.check_console();
    drop(server);
    browser.wait_for_text(".notice.bad", "server does not answer");
    browser.wait_for_text("#health", "Stale");
}

#[test]
#[ignore = "needs Chromium"]
fn only_the_printed_link_logs_in_and_its_token_leaves_the_address_bar() {
    let node = Node::solo();
    let (_server, url) = serve(&mut dashboard(&node));
    let browser = Browser::open(url.split_once('?').unwrap().0);
    browser.click("header [data-key=auto]");
    browser.click("dialog [type=submit]");
    browser.wait_for_text("dialog .refusal", "open the link with a token");
    drop(browser);

    let browser = Browser::open(&url);
    browser.click("header [data-key=auto]");
    browser.click("dialog [type=submit]");
    confirm(&browser, "Automatic");
    assert_eq!(node.info("rebalance_auto"), "on");
    assert_eq!(browser.evaluate("return location.search"), "");
}
