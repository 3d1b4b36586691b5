//! LATENCY, and INFO latencystats.

use crate::support::{Node, assert_contains};

#[test]
fn spikes_are_recorded_once_there_is_a_threshold() {
    let node = Node::solo();
    let mut client = node.client();
    client.check("DEBUG SLEEP 0.03", "+OK");
    client.check("LATENCY LATEST", "[]");
    client.check("LATENCY GRAPH command", "-ERR No samples available for event 'command'");
    assert_contains(&client.run("LATENCY DOCTOR").text(), "not being recorded");

    client.check("CONFIG SET latency-monitor-threshold 20", "+OK");
    client.check("DEBUG SLEEP 0.03", "+OK");
    client.check("CONFIG SET latency-monitor-threshold 1000000", "+OK");
    let latest = client.run("LATENCY LATEST");
    let history = client.run("LATENCY HISTORY command");
    assert_eq!(latest[0][0].text(), "command");
    assert!(latest[0][3].integer() >= 29, "{latest}");
    assert_eq!(
        history.items().iter().map(|it| it[1].integer()).max(),
        Some(latest[0][3].integer())
    );
    assert_contains(&client.run("LATENCY GRAPH command").text(), "command - high ");
    assert_contains(&client.run("LATENCY DOCTOR").text(), "SLOWLOG GET");
    client.check("LATENCY RESET nothing", ":0");
    client.check("LATENCY RESET command command", ":1");
    client.check("LATENCY HISTORY command", "[]");
}

#[test]
fn every_call_is_in_its_commands_histogram() {
    let node = Node::solo_with(&["--workers", "2"]);
    let mut client = node.client();
    for command in ["SET k 1", "EVAL \"for i = 1, 99 do redis.call('SET', 'k', i) end\" 1 k"] {
        client.run(command);
    }
    client.check("DEBUG SLEEP 0.02", "+OK");
    client
        .check("CONFIG SET latency-tracking no latency-tracking-info-percentiles '0 99.5'", "+OK");
    client.check("SET k 2", "+OK");
    client.check("CONFIG SET latency-tracking yes", "+OK");

    let found = client.run("LATENCY HISTOGRAM SET nothing set debug");
    assert_eq!(found.items().len(), 4, "{found}");
    let steps = found.get("set").get("histogram_usec").items();
    assert_eq!(
        (found.get("set").get("calls").integer(), steps.last().unwrap().integer()),
        (100, 100)
    );
    assert!(found.get("debug").get("histogram_usec")[0].integer() >= 32_768, "{found}");
    let line = client.run("INFO latencystats").field("latency_percentiles_usec_debug");
    let (least, most) = line.strip_prefix("p0=").unwrap().split_once(",p99.5=").unwrap();
    assert!(least == most && least.parse::<f64>().unwrap() >= 20_000.0, "{line}");
    assert!(!client.run("INFO").text().contains("Latencystats"));

    client.check("CONFIG RESETSTAT", "+OK");
    client.check("LATENCY HISTOGRAM set debug", "[]");
}
