//! Seeded streams that are too large to travel in one piece, after every kind of change.

use super::{Client, Reply};

/// Writes one stream for each seed, and returns the keys, which all have the tag `{b}`.
pub fn write_random_streams(client: &mut Client, seeds: u64) -> Vec<String> {
    let write = |seed| {
        let key = format!("{{b}}stream{seed}");
        let commands = history(seed, &key);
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
fn history(seed: u64, key: &str) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut last_id = 0;
    let mut commands = vec![format!("XGROUP CREATE {key} g0 0 MKSTREAM")];
    for _ in 0..[0, 30, 150, 400][seed as usize % 4] {
        let group = random.u8(..3);
        let consumer = random.u8(..4);
        let id = random.u64(..=last_id);
        let reader = format!("g{group} c{consumer}");
        let count = random.u8(1..9);
        let command = match random.u8(..40) {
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
            _ => {
                last_id += 1;
                format!("XADD {key} {last_id} f{} {id} name{consumer} text", count / 8)
            }
        };
        commands.push(command);
    }
    commands.push(match seed % 7 {
        2 => format!("XTRIM {key} MAXLEN 0"),
        3 => format!("XSETID {key} {}-5 ENTRIESADDED 9000", last_id + 400),
        _ => format!("PEXPIREAT {key} 99999999999999"),
    });
    commands
}
