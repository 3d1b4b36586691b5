//! BGSAVE under constant overwrites.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::Options;
use crate::report::Figure;
use crate::rig::Rig;
use crate::strings::fill;
use crate::support::{Client, Process, wait_until};

const VALUE_BYTES: usize = 256;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

pub fn measure(rig: &Rig, options: &Options) -> Vec<Figure> {
    // A value that compressed well would make for a short save.
    let mut random = fastrand::Rng::with_seed(1);
    let value: String = (0..VALUE_BYTES).map(|_| random.alphanumeric()).collect();
    let client = &mut rig.node.client();
    fill(client, options.keys, value.as_bytes());

    let mut load = Command::new("redis-benchmark");
    load.args([
        "-q",
        "-c",
        "50",
        "-P",
        "16",
        "-n",
        "1000000000",
        "-p",
        &rig.node.port().to_string(),
    ]);
    load.args(["-r", &options.keys.to_string(), "SET", "key:__rand_int__", &value]);
    let (filled, _load) = (commands(client), Process::spawn(&mut load));
    wait_until("the load runs", || commands(client) > filled + options.keys / 2);

    let (before, commands_before, started) = (rig.family_bytes(), commands(client), Instant::now());
    client.check("BGSAVE", "+Background saving started");
    let mut peak = before;
    while client.run("INFO persistence").field("rdb_bgsave_in_progress") == "1" {
        peak = peak.max(rig.family_bytes());
        std::thread::sleep(SAMPLE_INTERVAL);
    }
    let (took, writes) = (started.elapsed().as_secs_f64(), commands(client) - commands_before);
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
