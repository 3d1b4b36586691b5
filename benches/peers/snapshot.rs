//! Saving and loading a snapshot, and BGSAVE under constant overwrites.

use std::time::{Duration, Instant};

use crate::Options;
use crate::data::{SMALL, VALUE, each_small, empty, fill};
use crate::report::Figure;
use crate::rig::{Load, Rig};
use crate::support::{Client, Process, wait_until};

const VALUE_BYTES: usize = 256;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

/// Times SAVE and a restart. Each server loads the file that it wrote.
pub fn measure_at_rest(rig: &Rig, options: &Options) -> Vec<Figure> {
    let keys = options.keys;
    let small = options.keys / SMALL;
    let strings = vec![(format!("SET key:@ {VALUE}"), 4 * keys)];
    let small_keys = vec![
        (format!("HSET hash:@ {}", each_small("field:% value:#")), 2 * small),
        (format!("RPUSH list:@ {}", each_small("element:%:#")), 2 * small),
        (format!("SADD set:@ {}", each_small("member:%:#")), 2 * small),
        (format!("ZADD zset:@ {}", each_small("% member:%:#")), 2 * small),
    ];
    let large_keys = [
        "HSET hash field:# value:#",
        "RPUSH list element:#",
        "SADD set member:#",
        "ZADD zset # member:#",
        "XADD stream * field value:#",
    ];
    let large_keys = large_keys.map(|template| (template.into(), keys)).into();
    let mut rig = rig.another();
    let mut figures = Vec::new();
    for (name, data) in
        [("strings", strings), ("small keys", small_keys), ("large keys", large_keys)]
    {
        for (it, count) in &data {
            fill(&mut rig.node.client(), it, 0..*count);
        }
        rig.turn.pass();
        let size = rig.node.run("DBSIZE").to_string();
        let started = Instant::now();
        rig.node.check("SAVE", "+OK");
        for (verb, took) in [("Saving", started.elapsed()), ("Loading", rig.time_restart())] {
            let name = format!("{verb} {name}: ms");
            figures.push(Figure::less_is_better(name, 1000.0 * took.as_secs_f64()).with_goal(1.0));
        }
        rig.node.check("DBSIZE", &size);
        rig.node.wait_until_ok();
        empty(&rig.node);
    }
    figures
}

pub fn measure_under_writes(rig: &Rig, options: &Options) -> Vec<Figure> {
    // A value that compressed well would make for a short save.
    let mut random = fastrand::Rng::with_seed(1);
    let value: String = (0..VALUE_BYTES).map(|_| random.alphanumeric()).collect();
    let client = &mut rig.node.client();
    let set = format!("SET key:@ {value}");
    fill(client, &set, 0..options.keys);

    let load = Load { requests: 1_000_000_000, ..Load::new(&set, 16, options) };
    let filled = commands(client);
    let _load = Process::spawn(&mut load.command(&rig.node));
    wait_until("the load runs", || commands(client) > filled + options.keys / 2);

    let before = rig.bytes_with_children();
    let commands_before = commands(client);
    let started = Instant::now();
    client.check("BGSAVE", "+Background saving started");
    let mut peak = before;
    while client.run("INFO persistence").field("rdb_bgsave_in_progress") == "1" {
        peak = peak.max(rig.bytes_with_children());
        std::thread::sleep(SAMPLE_INTERVAL);
    }
    let took = started.elapsed().as_secs_f64();
    let writes = commands(client) - commands_before;
    assert_eq!(client.run("INFO persistence").field("rdb_last_bgsave_status"), "ok");
    let name = |what| format!("BGSAVE of {VALUE_BYTES}-byte values under overwrites: {what}");
    vec![
        Figure::less_is_better(
            name("peak memory, in percent of that before"),
            100.0 * peak / before,
        ),
        Figure::less_is_better(name("milliseconds"), 1000.0 * took),
        Figure::more_is_better(name("thousand writes a second"), writes as f64 / took / 1000.0),
    ]
}

fn commands(client: &mut Client) -> u64 {
    client.run("INFO stats").field("total_commands_processed").parse().unwrap()
}
