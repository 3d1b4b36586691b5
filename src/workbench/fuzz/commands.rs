//! Fuzzes the commands. Each request must get one well-formed reply, what is propagated must bring
//! a replica to the same keys, and each key must survive DUMP and RESTORE.

use std::sync::LazyLock;

use super::client::FuzzClient;
use super::contents::{assert_restorable, assert_same};
use super::dice::{Dice, random_steps};
use super::grammar::{FORMS, Form, Request, request};
use super::keys::KEYS;
use super::node::{FuzzNode, settings, with_nodes};
use crate::clients::REPLAY_LIMITS;
use crate::resp::{QueryBuffer, RespBuf};
use crate::value::Entry;

pub fn on_keys(input: &[u8]) -> bool {
    static CHOICE: LazyLock<Vec<&Form>> =
        LazyLock::new(|| FORMS.iter().filter(|form| form.has_keys).collect());
    play(&KEYS, steps(input, &CHOICE))
}

pub fn of_any_kind(input: &[u8]) -> bool {
    play(&KEYS, steps(input, &FORMS.iter().collect::<Vec<_>>()))
}

/// Runs commands of `groups` on a value that came from outside. `seed` chooses them.
pub fn exercise(entry: Entry, groups: &[&str], seed: u64) {
    let forms: Vec<_> =
        FORMS.iter().filter(|form| form.has_keys && groups.contains(&form.group)).collect();
    let mut steps = steps(&random_steps(seed, 12), &forms);
    for (_, words) in &mut steps {
        let keys =
            words.iter_mut().filter(|word| word.starts_with(b"{k}") && !word.ends_with(b":0"));
        keys.for_each(|key| *key = entry.key().into());
    }
    play(&[entry], steps);
}

/// Turns the input into requests, each with the number of the client that sends it.
fn steps(input: &[u8], forms: &[&Form]) -> Vec<(usize, Request)> {
    let mut steps = Vec::new();
    for mut dice in Dice::for_each_step(input) {
        let form = dice.pick(forms);
        let client = dice.pick(&[0, 0, 0, 1]);
        let before = match dice.below(32) {
            28 => "hello 3",
            29 => "multi",
            30 | 31 => "exec",
            _ => "",
        };
        if !before.is_empty() {
            steps.push((client, before.split(' ').map(Vec::from).collect()));
        }
        steps.extend(request(&mut dice, form).map(|words| (client, words)));
    }
    steps
}

/// Runs the requests on a node that has `keys`, and checks the outcome. Returns whether any
/// succeeded.
fn play(keys: &[Entry], steps: Vec<(usize, Request)>) -> bool {
    let _transcript = Transcript(&steps);
    with_nodes(|node, replica| {
        node.fill(keys);
        node.node().store.feed.start_aof_buffer();
        let mut clients = [&node.local; 2].map(FuzzClient::connect);
        let served = steps.iter().filter(|(client, words)| clients[*client].call(words)).count();
        for client in &mut clients {
            client.call(&["exec"]);
        }
        drop(clients);

        let propagated = node.node().store.feed.drain_aof_buffer().0;
        // The loss of a slot is propagated only later, and this setting shapes a value's bytes.
        let is_comparable = !node.has_changed_cluster()
            && node.node().settings.borrow().hll_sparse_max_bytes
                == settings().hll_sparse_max_bytes;
        let entries = node.reset();
        entries
            .iter()
            .filter(|entry| !keys.iter().any(|old| old.ptr_eq(entry)))
            .for_each(assert_restorable);
        if is_comparable {
            assert_same(&entries, &replay(replica, keys, &propagated));
        }
        served > 0
    })
}

fn replay(replica: &mut FuzzNode, keys: &[Entry], propagated: &RespBuf) -> Vec<Entry> {
    let mut query_buffer = QueryBuffer::default();
    replica.fill(keys);
    propagated.slices().for_each(|bytes| query_buffer.room().0.extend_from_slice(bytes));
    query_buffer.parse(REPLAY_LIMITS).expect("the journal is sound");
    let applied =
        replica.executor().drain(&mut query_buffer, |replayer, args| replayer.apply(args));
    let entries = replica.reset();
    applied.expect("a replica applies what was recorded");
    entries
}

/// Shows the requests after a panic, since the input does not.
struct Transcript<'a>(&'a [(usize, Request)]);

impl Drop for Transcript<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        for (client, words) in self.0 {
            let words =
                words.iter().map(|word| crate::util::quoting::quote(&word[..word.len().min(60)]));
            eprintln!("client {client}: {}", words.collect::<Vec<_>>().join(" "));
        }
    }
}
