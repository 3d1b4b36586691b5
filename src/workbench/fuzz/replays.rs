//! Fuzzes the replay of writes: from the append-only file, and from the stream of a slot move.

use std::fs;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use tokio::net::TcpStream;
use tokio::runtime::Handle;

use super::Seeds;
use super::contents::assert_restorable;
use super::dice::{Dice, random_steps};
use super::grammar::{FORMS, request};
use super::keys::{self, KEYS, home};
use super::machine::id;
use super::node::with_nodes;
use super::requests::encode;
use super::values::write_snapshot;
use super::vocabulary::{LIBRARY, SCRIPTS};
use crate::clients::ImportRequest;
use crate::cluster::{NodeId, SlotMoveId};
use crate::dispatch::Dispatcher;
use crate::migration::serve_import;
use crate::net::tls::Stream;
use crate::persistence::{LoadProgress, replay};
use crate::rdb::{self, as_commands};
use crate::resp::RespBuf;
use crate::slot::Slot;
use crate::util::worker::RETRY_PAUSE;
use crate::value::Entry;

/// Loads the input as an append-only file. A file that loaded must load again as it was left.
pub fn append_only_file(input: &[u8]) -> bool {
    if may_make_huge_string(input) {
        return false;
    }
    let folder = tempfile::tempdir().expect("a temporary folder");
    let paths = [folder.path().join("appendonly.aof")];
    fs::write(&paths[0], input).expect("a temporary file");
    let keys = &*KEYS;
    let load = || {
        with_nodes(|_, node| {
            node.fill(keys);
            let is_loaded = replay(
                &node.node().persistence.data,
                &mut *node.executor(),
                &LoadProgress::default(),
                &paths,
            )
            .is_ok();
            let is_changed = |entry: &&Entry| !keys.iter().any(|old| old.ptr_eq(entry));
            node.reset().iter().filter(is_changed).for_each(assert_restorable);
            is_loaded
        })
    };
    let is_loaded = load();
    let left = fs::read(&paths[0]).expect("the file stays");
    assert!(if is_loaded { input.starts_with(&left) } else { input == left });
    if left != input {
        load();
        assert!(fs::read(&paths[0]).is_ok_and(|it| it == left), "it was cut again");
    }
    is_loaded
}

pub fn file_seeds() -> Seeds {
    let write = || encode(&["SET", "{k}a", "1"]);
    let transaction = [encode(&["MULTI"]), write(), encode(&["EXEC"])].concat();
    let others = [
        [&b"#TS:1\r\n"[..], &encode(&["SELECT", "0"]), &transaction].concat(),
        [write_snapshot(&KEYS[..1], None), write()].concat(),
        encode(&["FUNCTION", "LOAD", LIBRARY]),
        encode(&["HSETEX", "{k}a", "KEEPTTL", "FIELDS", "1", "a", "b"]),
    ];
    let keys = keys::small().map(|it| as_commands(&it.copy_as(b"{k}new", it.deadline())));
    let writes = FORMS.iter().filter(|it| it.writes).zip(0..).filter_map(|(form, seed)| {
        request(&mut Dice(&random_steps(seed, 1)), form).map(|words| encode(&words))
    });
    keys.chain(writes).chain(others).collect()
}

/// Imports the input as a slot move. Keys may stay only if the slot was taken, and only in that
/// slot.
pub fn slot_stream(input: &[u8]) -> bool {
    let (mut source, target) = UnixStream::pair().expect("a pair of sockets");
    source.write_all(input).and_then(|()| source.shutdown(Shutdown::Write)).expect("it fits");
    !may_make_huge_string(input)
        && with_nodes(|_, node| {
            Handle::current()
                .block_on(import(&node.local.dispatcher, target))
                .expect("the link holds");
            let mut answers = Vec::new();
            source.read_to_end(&mut answers).expect("the link holds");
            let is_taken = answers.ends_with(b"+TAKEN\r\n");
            let entries = node.reset();
            assert!(entries.iter().all(|it| is_taken && Slot::of_key(it.key()) == home()));
            entries.iter().for_each(assert_restorable);
            is_taken
        })
}

async fn import(dispatcher: &Dispatcher, socket: UnixStream) -> io::Result<()> {
    let node = &dispatcher.node;
    let dispatcher = dispatcher.clone();
    let new_executor = move |client| dispatcher.executor(client);
    socket.set_nonblocking(true)?;
    let stream = Stream::Plain(TcpStream::from_std(OwnedFd::from(socket).into())?);
    let request = ImportRequest {
        id: SlotMoveId::parse(id('1').as_bytes()).expect("an id"),
        source: NodeId::parse(id('a').as_bytes()).expect("an id"),
        slots: home().into(),
        bytes: 0,
        may_evict: false,
    };
    // This stands in for the mover and the bus, which would wait for the disk.
    let mark_durable = async {
        loop {
            node.cluster.change(|machine| machine.mark_durable(machine.checkpoint()));
            let revision = node.cluster.view().revision();
            node.cluster.mark_saved(revision);
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    };
    tokio::select! {
        outcome = serve_import(node.migration.clone(), node.clients.add_unconnected(), stream, request, new_executor) => outcome,
        never = mark_durable => never,
    }
}

pub fn stream_seeds() -> Seeds {
    let control = |words: &[&[u8]]| encode(&[&[&b"EVENKEEL"[..]], words].concat());
    let keys = keys::small().map(|entry| {
        let times = rdb::consumer_times(entry).map(|it| control(&[b"TIMES", entry.key(), &it]));
        [as_commands(entry), times.unwrap_or_default()].concat()
    });
    let controls = [
        control(&[b"SCRIPT", SCRIPTS[2].as_bytes()]),
        control(&[b"LIBRARY", LIBRARY.as_bytes()]),
        control(&[b"CLEAR", home().to_string().as_bytes()]),
    ];
    let offered = keys.chain(controls).map(|start| [start, control(&[b"OFFER"])].concat());
    offered.chain([control(&[b"SYNC"]), control(&[b"READY"])]).collect()
}

/// Returns whether the input may allocate a huge string. As in Redis, replayed commands are exempt
/// from `proto-max-bulk-len`.
fn may_make_huge_string(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input).to_ascii_lowercase();
    ["setrange", "setbit", "bitfield"].iter().any(|name| text.contains(name))
        && input.split(|byte| !byte.is_ascii_digit()).any(|digits| digits.len() > 6)
}

/// Encodes a key as the commands that a slot move or an AOF rewrite sends.
fn as_commands(entry: &Entry) -> Vec<u8> {
    let mut buffer = RespBuf::default();
    if let Some(mut push_next) = as_commands::write(entry, &mut buffer) {
        while push_next(&mut buffer) {}
    }
    buffer.slices().collect::<Vec<_>>().concat()
}
