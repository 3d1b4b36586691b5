//! A data set with every way in which DUMP encodes a string, with and without deadlines.

use crate::support::{Client, Cluster, Reply};
use crate::tools::key_count;

pub const COUNT: usize = 20_000;
const FAR_FUTURE_MS: i64 = 4_000_000_000_000;
/// Few enough requests that their replies fit the socket's buffers.
const BATCH: usize = 200;

fn key(index: usize) -> Vec<u8> {
    [format!("key:{index}").as_bytes(), b" \xff\r\n"].concat()
}

fn value(index: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(index as u64);
    match index % 5 {
        0 => (random.i64(..) >> random.u32(..64)).to_string().into(),
        1 => format!("value {index}").into(),
        2 => format!("compressible {index} ").repeat(random.usize(2..40)).into(),
        3 => (0..random.usize(..300)).map(|_| random.u8(..)).collect(),
        _ => Vec::new(),
    }
}

fn has_deadline(index: usize) -> bool {
    index.is_multiple_of(3)
}

pub fn write(cluster: &Cluster) {
    let request = |index| {
        let mut args = vec![b"SET".into(), key(index), value(index)];
        if has_deadline(index) {
            args.extend([b"PXAT".into(), FAR_FUTURE_MS.to_string().into()]);
        }
        args
    };
    ask_owners(cluster, request, |_, reply| assert_eq!(reply.to_string(), "+OK"));
}

pub fn assert_intact(cluster: &Cluster) {
    assert_eq!(cluster.nodes.iter().map(key_count).sum::<i64>(), COUNT as i64);
    let command = |name: &'static str| move |index| vec![name.into(), key(index)];
    ask_owners(cluster, command("GET"), |index, reply| assert_eq!(reply.bytes(), value(index)));
    ask_owners(cluster, command("PEXPIRETIME"), |index, reply| {
        // MIGRATE sends the time left, so a deadline drifts by the time in transit.
        let is_kept = (reply.integer() - FAR_FUTURE_MS).abs() < 60_000;
        assert!(if has_deadline(index) { is_kept } else { reply.integer() == -1 }, "{reply}");
    });
}

/// Sends each key's request to every node. Exactly one must serve it.
fn ask_owners(
    cluster: &Cluster,
    request: impl Fn(usize) -> Vec<Vec<u8>>,
    check: impl Fn(usize, &Reply),
) {
    let mut clients: Vec<_> = cluster.nodes.iter().map(|node| node.client()).collect();
    for batch in (0..COUNT).step_by(BATCH).map(|first| first..first + BATCH) {
        let bytes: Vec<u8> =
            batch.clone().flat_map(|index| Client::encode(&request(index))).collect();
        for client in clients.iter_mut() {
            client.send_raw(&bytes);
        }
        for index in batch {
            let mut replies: Vec<_> = clients.iter_mut().map(Client::receive).collect();
            replies
                .retain(|reply| !matches!(reply, Reply::Error(text) if text.starts_with("MOVED ")));
            assert_eq!(replies.len(), 1, "key {index} got {replies:?}");
            check(index, &replies[0]);
        }
    }
}
