//! GET, SET and memory with small string values.

use crate::Options;
use crate::report::Figure;
use crate::rig::Rig;
use crate::support::Client;

const VALUE_BYTES: usize = 32;
const PIPELINE: u64 = 64;

pub fn measure(rig: &Rig, options: &Options) -> Vec<Figure> {
    let empty = rig.resident_bytes();
    fill(&mut rig.node.client(), options.keys, &[b'x'; VALUE_BYTES]);
    let (full, keys) = (rig.resident_bytes(), options.keys as f64);

    let throughput = |command: &str| {
        let workload = ["-t", command, "-d", &VALUE_BYTES.to_string()];
        let name = format!(
            "{command}, {VALUE_BYTES} bytes, pipeline {PIPELINE}: thousand requests per CPU-second"
        );
        Figure::more_is_better(name, rig.throughput(options, PIPELINE, &workload) / 1000.0)
    };
    let figures = vec![
        throughput("GET"),
        throughput("SET"),
        Figure::less_is_better(
            "Resident bytes per key, above the empty node",
            (full - empty) / keys,
        ),
        Figure::less_is_better("Resident bytes per key, in all", full / keys),
    ];
    // SET would have added keys if the load named any that `fill` did not write.
    rig.node.check("DBSIZE", &format!(":{}", options.keys));
    figures
}

/// Writes each key that redis-benchmark can choose.
pub fn fill(client: &mut Client, keys: u64, value: &[u8]) {
    let set = |index| Client::encode(&[b"SET", format!("key:{index:012}").as_bytes(), value]);
    for first in (0..keys).step_by(PIPELINE as usize) {
        let batch = first..keys.min(first + PIPELINE);
        client.send_raw(batch.clone().flat_map(set).collect::<Vec<_>>());
        batch.for_each(|_| client.expect("+OK"));
    }
}
