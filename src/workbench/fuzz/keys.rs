//! Keys of every type and encoding, all in one slot. `{k}list:40` is a list of 40 elements.

use std::sync::LazyLock;

use super::client::FuzzClient;
use super::node::with_nodes;
use crate::slot::Slot;
use crate::value::Entry;

pub const KINDS: &str = "string hyperloglog hash expiring list set integers scores places stream";
/// The sizes of each kind of key: one element, the most that stay packed, more, and several chunks.
const SIZES: [usize; 4] = [1, 8, 40, 600];

/// All the keys. The nodes must not be in use when this is first read.
pub static KEYS: LazyLock<Vec<Entry>> = LazyLock::new(|| {
    with_nodes(|node, _| {
        let mut client = FuzzClient::connect(&node.local);
        for request in recipes() {
            assert!(client.call(&request.split(' ').collect::<Vec<_>>()), "{request}");
        }
        drop(client);
        node.reset()
    })
});

/// Returns the slot of all the keys.
pub fn home() -> Slot {
    Slot::of_key(b"k")
}

pub fn name(kind: &str, size: usize) -> String {
    format!("{{k}}{kind}:{size}")
}

/// Returns the keys that are short enough to be seeds.
pub fn small() -> impl Iterator<Item = &'static Entry> {
    KEYS.iter().filter(|entry| !entry.key().ends_with(b":600"))
}

fn recipes() -> impl Iterator<Item = String> {
    KINDS.split(' ').flat_map(|kind| SIZES.into_iter().flat_map(move |size| recipe(kind, size)))
}

/// Returns the requests that create one key.
fn recipe(kind: &str, size: usize) -> Vec<String> {
    let key = name(kind, size);
    let add = |n: usize| match kind {
        "string" if size == 600 => format!("SETRANGE {key} {} m{n}", n * 120),
        "string" => format!("APPEND {key} {n}"),
        "hyperloglog" => format!("PFADD {key} m{n}"),
        "hash" => format!("HSET {key} m{n} {n}"),
        "expiring" if n.is_multiple_of(3) => format!("HSET {key} m{n} {n}"),
        "expiring" => format!("HSETEX {key} PXAT 900000000000{} FIELDS 1 m{n} {n}", n % 4),
        "list" => format!("RPUSH {key} {}{}", ["m", ""][n % 2], n % 7),
        "set" => format!("SADD {key} m{n}"),
        "integers" => format!("SADD {key} {}", n * n * n),
        "scores" => format!("ZADD {key} {} m{n}", (n / 2) as f64 / 2.0),
        "places" => format!("GEOADD {key} {} {} m{n}", n % 180, n % 85),
        _ => format!("XADD {key} {}-{} m{} {n}", n / 2 + 1, n % 2, n / 3),
    };
    let mut requests: Vec<_> = (1..=size).map(add).collect();
    if kind == "stream" {
        requests.extend([
            format!("XGROUP CREATE {key} first 0"),
            format!("XGROUP CREATE {key} second $"),
            format!("XREADGROUP GROUP first first COUNT {} STREAMS {key} >", size / 2 + 1),
            format!("XDEL {key} 2-0"),
        ]);
    }
    if size == 8 {
        requests.push(format!("PEXPIREAT {key} 9000000000000"));
    }
    requests
}
