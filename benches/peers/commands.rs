//! Requests per second of the server's CPU time, command by command.

use std::time::{Duration, Instant};

use crate::Options;
use crate::data::{SMALL, VALUE, each_small, empty, fill, fill_strings};
use crate::report::Figure;
use crate::rig::{Load, Rig};

const LARGE_VALUE_BYTES: usize = 16 * 1024;
const SCRIPT: &str = "return redis.call('SET', KEYS[1], ARGV[1])";

pub fn measure_strings(rig: &Rig, options: &Options) -> Vec<Figure> {
    fill_strings(&rig.node, 0..options.keys);
    let mut figures = Vec::new();
    let set = format!("SET key:@ {VALUE}");
    for (pipeline, goal) in [(64, 2.0), (16, 1.5), (1, 1.0)] {
        for (name, template) in [("GET", "GET key:@"), ("SET", &set)] {
            figures.push(rate(rig, name, goal, Load::new(template, pipeline, options)));
        }
    }
    let digest = rig.node.client().call(&["SCRIPT", "LOAD", SCRIPT]).text();
    let script = format!("EVALSHA {digest} 1 key:@ {VALUE}");
    for pipeline in [64, 1] {
        figures.push(rate(
            rig,
            "EVALSHA",
            1.0,
            Load::new(&script, pipeline, options).divided_by(4),
        ));
    }
    // SET would have added keys if the load named any that were not there.
    rig.node.check("DBSIZE", &format!(":{}", options.keys));
    figures
}

pub fn measure_large_values(rig: &Rig, options: &Options) -> Vec<Figure> {
    let set = format!("SET key:@ {}", VALUE.repeat(LARGE_VALUE_BYTES / VALUE.len()));
    let mut figures = Vec::new();
    let keys = options.keys / 50;
    fill(&mut rig.node.client(), &set, 0..keys);
    for (pipeline, divisor) in [(16, 16), (1, 2)] {
        for (name, template) in [("GET of 16 KB", "GET key:@"), ("SET of 16 KB", &set)] {
            let load = Load { keys, ..Load::new(template, pipeline, options).divided_by(divisor) };
            figures.push(rate(rig, name, 1.0, load));
        }
    }
    figures
}

/// Measures SET with the append-only file, which a node keeps by default and writes before it
/// replies.
pub fn measure_with_aof(rig: &Rig, options: &Options) -> Vec<Figure> {
    enable_aof(rig);
    fill_strings(&rig.node, 0..options.keys);
    let set = format!("SET key:@ {VALUE}");
    let measure = |pipeline| rate(rig, "SET with a log", 1.0, Load::new(&set, pipeline, options));
    [64, 1].map(measure).into()
}

/// Measures PUBLISH on one core, and on both, where a node has a second worker to wait for.
pub fn measure_publish(rig: &Rig, options: &Options) -> Vec<Figure> {
    let publish = format!("PUBLISH channel:@ {VALUE}");
    let loads = [64, 1].map(|pipeline| Load::new(&publish, pipeline, options).divided_by(2));
    let mut figures = Vec::from(loads.map(|load| rate(rig, "PUBLISH", 1.0, load)));
    let unpinned = rig.another_on_both_cores();
    for load in loads {
        let name = format!("PUBLISH on both cores, pipeline {}: thousands a second", load.pipeline);
        let mut took = Duration::ZERO;
        for _ in 0..2 {
            unpinned.turn.pass();
            let started = Instant::now();
            unpinned.run(load);
            took += started.elapsed();
        }
        let per_second = 2.0 * load.requests as f64 / took.as_secs_f64();
        figures.push(Figure::more_is_better(name, per_second / 1000.0).with_goal(1.0));
    }
    figures
}

fn enable_aof(rig: &Rig) {
    // The peers rewrite in a child process, whose time the server's clock would miss.
    rig.node.check("CONFIG SET auto-aof-rewrite-percentage 0 appendfsync everysec", "+OK");
    rig.node.rewrite_aof("CONFIG SET appendonly yes");
}

/// Measures SET with a replica. That runs on the load's core, and only the primary's time is
/// counted.
pub fn measure_replicated(rig: &Rig, options: &Options) -> Vec<Figure> {
    rig.node.check("CONFIG SET repl-diskless-sync-delay 0", "+OK");
    // A replica that shares its core falls behind, and must not be dropped for that.
    rig.node.check("CONFIG SET client-output-buffer-limit 'replica 0 0 0'", "+OK");
    enable_aof(rig);
    let replica = rig.server.start(&[]);
    replica.replicate(&rig.node);
    fill_strings(&rig.node, 0..options.keys);
    let set = format!("SET key:@ {VALUE}");
    let measure = |pipeline| {
        replica.catch_up_with(&rig.node);
        let load = Load::new(&set, pipeline, options).divided_by(2);
        let rate = rig.throughput_with(load, || replica.catch_up_with(&rig.node));
        figure("SET with a replica and a log", 1.0, load, rate)
    };
    let figures = [64, 1].map(measure).into();
    assert_eq!(rig.node.info("sync_full"), "1");
    figures
}

/// Measures the other types as many small keys, each with ten elements.
pub fn measure_small_keys(rig: &Rig, options: &Options) -> Vec<Figure> {
    let small = |command: &str, element: &str| format!("{command} {}", each_small(element));
    let cases = [
        (
            small("HSET key:@", "field:% value:%"),
            vec!["HSET key:@ field:5 @", "HGET key:@ field:5"],
        ),
        (small("RPUSH key:@", "element:%"), vec!["LPUSH key:@ element:@", "LPOP key:@"]),
        (small("SADD key:@", "member:%"), vec!["SADD key:@ member:@"]),
        (small("ZADD key:@", "% member:%"), vec!["ZADD key:@ @ member:5", "ZRANGE key:@ 0 9"]),
        ("XADD key:@ * field value:#".into(), vec!["XADD key:@ * field value:@"]),
    ];
    let mut figures = Vec::new();
    let keys = options.keys / SMALL;
    for (setup, templates) in cases {
        fill(&mut rig.node.client(), &setup, 0..keys);
        for template in templates {
            let load = Load { keys, ..Load::new(template, 64, options).divided_by(2) };
            figures.push(rate(rig, &format!("{}, small keys", command_of(template)), 1.5, load));
        }
        empty(&rig.node);
    }

    fill(&mut rig.node.client(), "SET key:@ #", 0..options.keys);
    figures.push(rate(rig, "INCR", 1.5, Load::new("INCR key:@", 64, options)));
    figures
}

/// Measures the other types as one key with a million elements, as redis-benchmark's own tests have
/// them.
pub fn measure_large_keys(rig: &Rig, options: &Options) -> Vec<Figure> {
    let mget = format!("MGET {}", each_small("{tag}:@"));
    let cases = [
        ("HSET big field:@ value:#", vec!["HSET big field:@ @", "HGET big field:@"]),
        ("RPUSH big element:@", vec!["LPUSH big element:@", "LPOP big"]),
        ("SADD big member:@", vec!["SADD big other:@"]),
        (
            "ZADD big # member:@",
            vec!["ZADD big @ member:@", "ZRANGE big @ +inf BYSCORE LIMIT 0 10"],
        ),
        ("XADD big * field value:#", vec!["XADD big * field value:@"]),
        (&format!("SET {{tag}}:@ {VALUE}"), vec![&mget]),
    ];
    let mut figures = Vec::new();
    for (setup, templates) in cases {
        fill(&mut rig.node.client(), setup, 0..options.keys);
        for template in templates {
            let (name, divisor) = match command_of(template) {
                "MGET" => ("MGET of 10 keys".into(), 8),
                slow @ ("ZADD" | "ZRANGE") => (format!("{slow}, one large key"), 8),
                quick => (format!("{quick}, one large key"), 2),
            };
            figures.push(rate(
                rig,
                &name,
                1.5,
                Load::new(template, 64, options).divided_by(divisor),
            ));
        }
        empty(&rig.node);
    }
    figures
}

fn command_of(template: &str) -> &str {
    template.split(' ').next().unwrap()
}

fn rate(rig: &Rig, name: &str, goal: f64, load: Load) -> Figure {
    figure(name, goal, load, rig.throughput(load))
}

fn figure(name: &str, goal: f64, load: Load, per_cpu_second: f64) -> Figure {
    let name = format!("{name}, pipeline {}: thousands per CPU-second", load.pipeline);
    Figure::more_is_better(name, per_cpu_second / 1000.0).with_goal(goal)
}
