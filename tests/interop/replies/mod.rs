//! Seeded random command sequences must give the same reply bytes as a real server.
//!
//! That server is Redis 8.8, unless a scenario names another, as for Valkey's own commands.

mod bitmaps;
mod hashes;
mod hyperloglogs;
mod lists;
mod scripts;
mod server;
mod sets;
mod sorted_sets;
mod streams;
mod strings;

use crate::support::template::Generator;
use crate::support::{Client, Node, Reply, ServerBinary};

/// The words that every scenario's templates may use, besides its own.
const WORDS: &[(&str, &[&str])] = &[
    ("key", &["{t}a", "{t}a", "{t}a", "{t}b", "{t}b", "{t}c", "{t}other"]),
    ("int", &["0", "1", "-1", "7", "-300", "70000", "9223372036854775807", "-9223372036854775808"]),
    ("float", &["0", "1.5", "-2.25", "0.1", "1e3", "3.0e-2", "inf", "17"]),
    ("count", &["0", "1", "1", "2", "3", "10", "400"]),
    (
        "index",
        &["0", "0", "1", "2", "5", "-1", "-1", "-2", "-7", "300", "-300", "100000", "-100000"],
    ),
    ("pattern", &["*", "1*", "m?", "*[0-4]"]),
];

pub struct Scenario {
    /// See [`crate::support::template`]. A leading `~` means that the reply's order does not matter, `~~` the same
    /// for pairs, and `#` that only its length does.
    pub commands: &'static [&'static str],
    pub words: &'static [(&'static str, &'static [&'static str])],
    /// Gives `{t}other` a value of another type, at the start of each round.
    pub other_type: &'static str,
}

impl Scenario {
    /// Compares the replies to random commands with those of Redis 8.8.
    pub fn compare(&self) {
        self.compare_with(&["redis8"]);
    }

    /// Checks that each reply to random commands equals that of one of `peers`, such as `valkey9`.
    /// Each round takes one protocol, and small or large values. `$SEEDS` asks for more rounds.
    pub fn compare_with(&self, peers: &[&str]) {
        let peers = peers.iter().map(|peer| ServerBinary::peer(peer).solo(&["--hz", "500"]));
        let nodes: Vec<_> = [Node::solo()].into_iter().chain(peers).collect();
        for seed in 0..std::env::var("SEEDS").map_or(8, |seeds| seeds.parse().unwrap()) {
            let connect =
                |node: &Node| if seed % 2 == 0 { node.client() } else { node.client().resp3() };
            let mut clients: Vec<_> = nodes.iter().map(connect).collect();
            for client in &mut clients {
                client.check("FLUSHALL", "+OK");
                client.run(self.other_type);
            }
            let mut generator = Generator::new(seed, [self.words, WORDS].concat(), seed % 4 >= 2);
            for step in 0..1000 {
                let command = self.commands[generator.random.usize(..self.commands.len())];
                let template = command.trim_start_matches(['~', '#']);
                let request = generator.request(template);
                let mark = &command[..command.len() - template.len()];
                assert_same_reply(&mut clients, &request, mark, seed);
                if step % 20 == 19 {
                    // Redis's DEBUG sees an expired key until something else has looked at it.
                    for command in ["EXISTS", "DEBUG DIGEST-VALUE"] {
                        let request =
                            generator.request(&format!("!{command} {{t}}a {{t}}b {{t}}c"));
                        assert_same_reply(&mut clients, &request, "", seed);
                    }
                }
            }
        }
    }
}

/// Checks that the first client, which is Evenkeel's, gets the same reply as one of the others.
fn assert_same_reply(clients: &mut [Client], request: &[String], mark: &str, seed: u64) {
    for client in clients.iter_mut() {
        client.send_args(request);
    }
    let replies: Vec<_> =
        clients.iter_mut().map(|client| comparable(client.receive_raw(), mark)).collect();
    let short = |text: String| text.chars().take(600).collect::<String>();
    assert!(
        replies[1..].contains(&replies[0]),
        "seed {seed}: {}\n  ours: {}\ntheirs: {}",
        short(format!("{request:?}")),
        short(replies[0].escape_ascii().to_string()),
        short(replies[replies.len() - 1].escape_ascii().to_string()),
    );
}

/// Returns a reply without what its template's `mark` says does not matter.
fn comparable(raw: Vec<u8>, mark: &str) -> Vec<u8> {
    let header_len = raw.iter().position(|&byte| byte == b'\n').unwrap() + 1;
    let (header, mut body) = raw.split_at(header_len);
    match (mark, header[0]) {
        ("#", b'$') if header != b"$-1\r\n" => b"$".to_vec(),
        ("#", _) => header.to_vec(),
        ("~" | "~~", b'*' | b'~' | b'%') => {
            let mut groups = Vec::new();
            while !body.is_empty() {
                let mut group = Vec::new();
                // RESP3 nests some of the pairs that RESP2 leaves flat.
                let size = if body[0] == b'*' { 1 } else { mark.len() };
                for _ in 0..size {
                    Reply::read(&mut body, &mut group).unwrap();
                }
                groups.push(group);
            }
            groups.sort();
            [header.to_vec(), groups.concat()].concat()
        }
        _ => raw,
    }
}
