//! Seeded streams that are too large to travel in one piece, after every kind of change.

use super::{Client, Reply};

/// Writes one stream for each seed, and returns the keys, which all have the tag `{b}`.
pub fn write_random_streams(client: &mut Client, seeds: u64) -> Vec<String> {
    write_streams(client, seeds, false)
}

/// Does the same, with nacked entries and idempotent XADDs too, which only Redis 8.8 has.
pub fn write_random_streams_with_extras(client: &mut Client, seeds: u64) -> Vec<String> {
    write_streams(client, seeds, true)
}

/// Returns XINFO STREAM FULL without what is each server's own: the layout of the radix tree, and
/// the times at which consumers were seen or active.
pub fn describe(client: &mut Client, key: &str) -> String {
    fn without_own(reply: &Reply) -> String {
        let Reply::Array(items) = reply else { return reply.to_string() };
        let is_own = |name: &Reply| matches!(name, Reply::Bulk(it) if it.starts_with(b"radix-") || it.ends_with(b"-time"));
        let pairs = items.chunks(2).filter(|pair| !is_own(&pair[0]));
        format!("[{}]", pairs.flatten().map(without_own).collect::<Vec<_>>().join(", "))
    }
    without_own(&client.run(&format!("XINFO STREAM {key} FULL COUNT 0")))
}

fn write_streams(client: &mut Client, seeds: u64, has_extras: bool) -> Vec<String> {
    let write = |seed| {
        let key = format!("{{b}}stream{seed}");
        let commands = history(seed, &key, has_extras);
        client.send_raw(commands.join("\r\n") + "\r\n");
        // Some are refused, such as an ID that is too low.
        for _ in &commands {
            client.receive();
        }
        let padding = ["XGROUP", "CREATECONSUMER", &key, "g0", &"x".repeat(70_000)];
        assert_eq!(client.call(&padding), Reply::Integer(1));
        key
    };
    (0..seeds).map(write).collect()
}

/// Returns the commands that build one stream.
fn history(seed: u64, key: &str, has_extras: bool) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut last_id = 0;
    let mut commands = vec![format!("XGROUP CREATE {key} g0 0 MKSTREAM")];
    for _ in 0..[0, 30, 150, 400][seed as usize % 4] {
        let group = random.u8(..3);
        let consumer = random.u8(..4);
        let id = random.u64(..=last_id);
        let reader = format!("g{group} c{consumer}");
        let count = random.u8(1..9);
        let command = match random.u8(..43) {
            0..3 => format!("XGROUP CREATE {key} g{group} {id}"),
            3 => format!("XGROUP SETID {key} g{group} {id} ENTRIESREAD {}", count % 2),
            4 => format!("XGROUP CREATECONSUMER {key} {reader}"),
            5..12 => format!("XREADGROUP GROUP {reader} COUNT {count} STREAMS {key} >"),
            12..14 => format!("XCLAIM {key} {reader} 0 {id} TIME {id} RETRYCOUNT {count} FORCE"),
            14 => format!("XACK {key} g{group} {id}"),
            // Without XDEL, the greatest deleted ID stays zero.
            15..18 if !seed.is_multiple_of(3) => format!("XDEL {key} {id}"),
            18 => format!("XTRIM {key} MINID {}", id / 2),
            19 if seed.is_multiple_of(5) => {
                last_id = id;
                commands.push(format!("XTRIM {key} MAXLEN 0"));
                format!("XSETID {key} {id}")
            }
            40.. if has_extras => {
                format!("XNACK {key} g{group} FAIL IDS 2 {last_id} {id} RETRYCOUNT {count} FORCE")
            }
            _ => {
                last_id += 1;
                format!("XADD {key} {last_id} f{} {id} name{consumer} text", count / 8)
            }
        };
        commands.push(command);
    }
    if has_extras {
        commands.push(format!("XCFGSET {key} IDMP-DURATION 9000 IDMP-MAXSIZE 3"));
        for _ in 0..seed {
            commands.push(format!("XADD {key} IDMP p{} i{} * f v", random.u8(..3), random.u8(..5)));
        }
    }
    commands.push(match seed % 7 {
        2 => format!("XTRIM {key} MAXLEN 0"),
        3 => format!("XSETID {key} {}-5 ENTRIESADDED 9000", last_id + 400),
        _ => format!("PEXPIREAT {key} 99999999999999"),
    });
    commands
}
