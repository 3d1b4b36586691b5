//! Debian's promtool and Redis exporter, against a node and the files in `deploy/`.

use std::fs;
use std::net::TcpStream;

use crate::support::{
    MetricsPort, Node, Process, ServerBinary, assert_contains, capture, run, wait_until,
};
use crate::tools::{key_count, project_file};

/// Returns a primary that has been used in many ways, and its replica.
fn used_shard(ports: &[MetricsPort; 2]) -> [Node; 2] {
    let settings = [ports[0].args(), ["--appendonly", "yes"], ["--latency-monitor-threshold", "1"]];
    let primary = Node::solo_with(&settings.concat());
    let replica = Node::start_with(&ports[1].args());
    replica.replicate(&primary);
    let mut client = primary.client();
    for number in 0..500 {
        client.check(&format!("SET {{t}}{number} x EX 1000"), "+OK");
    }
    for command in ["SETRANGE big 9000000 x", "HSET h f v", "INCR h", "DEBUG SLEEP 0.02", "SAVE"] {
        client.run(command);
    }
    replica.catch_up_with(&primary);
    [primary, replica]
}

#[test]
#[ignore = "needs prometheus-redis-exporter"]
fn the_redis_exporter_scrapes_without_error_and_counts_the_keys() {
    for node in &used_shard(&[(); 2].map(|()| MetricsPort::reserve())) {
        let port = MetricsPort::reserve();
        let address = format!("127.0.0.1:{}", port.number);
        let mut command = ServerBinary::peer("prometheus-redis-exporter").command();
        command.args(["-redis.addr", &format!("redis://{node}"), "-web.listen-address", &address]);
        command.args(["-include-config-metrics", "-include-system-metrics", "-export-client-list"]);
        let exporter = Process::spawn(command.env_clear());
        wait_until("the exporter listens", || TcpStream::connect(&address).is_ok());
        let (_, page) = port.get("/metrics");
        for line in [
            "redis_up 1\n",
            "redis_exporter_last_scrape_error{err=\"\"} 0\n",
            "redis_cluster_state 1\n",
            &format!("redis_db_keys{{db=\"db0\"}} {}\n", key_count(node)),
            "redis_commands_total{cmd=\"ping\"}",
            "redis_latency_percentiles_usec{cmd=\"ping\",quantile=\"99\"}",
        ] {
            assert_contains(&page, line);
        }
        assert_eq!(key_count(node), 502);
        assert!(!exporter.output().contains("level=error"), "{}", exporter.output());
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_rules() {
    let ports = [(); 2].map(|()| MetricsPort::reserve());
    let promtool = ServerBinary::peer("promtool");
    let nodes = used_shard(&ports);
    let pages = ports.each_ref().map(|port| port.get("/metrics").1);
    for page in &pages {
        let path = nodes[0].dir().join("metrics");
        fs::write(&path, page).unwrap();
        let input = fs::File::open(path).unwrap();
        let output = capture(promtool.command().args(["check", "metrics"]), input);
        assert!(output.status.success(), "{output:?}");
    }
    let rules = project_file("deploy/alerts.yml");
    run(promtool.command().args(["check", "rules", "--lint-fatal"]).arg(&rules));
    run(promtool.command().args(["test", "rules"]).arg(project_file("tests/interop/alerts.yml")));
    let rules = fs::read_to_string(rules).unwrap();
    let words = rules.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    for name in words.filter(|word| word.starts_with("evenkeel_")) {
        assert_contains(&pages[0], &format!("# TYPE {} ", name.trim_end_matches("_bucket")));
    }
}
