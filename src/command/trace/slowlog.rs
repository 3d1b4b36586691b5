//! SLOWLOG.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Call;
use crate::command::client::Client;
use crate::command::context::NodeCtx;
use crate::command::error::{Error, Result};
use crate::command::parse::Parse;
use crate::command::spec::{Command, Flags};
use crate::resp::Args;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;

const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

pub fn command() -> Command {
    let subcommands = [
        Command::on_node("slowlog|get", -2, get)
            .tips("request_policy:all_nodes nondeterministic_output")
            .doc("[count]", "Returns the latest slow commands: 10, or so many, or all for -1."),
        Command::on_node("slowlog|len", 2, len)
            .tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
            .doc("", "Counts the entries."),
        Command::on_node("slowlog|reset", 2, reset)
            .tips("request_policy:all_nodes response_policy:all_succeeded")
            .doc("", "Deletes the entries."),
    ];
    let flags = Flags::ADMIN | Flags::LOADING | Flags::STALE;
    Command::container("slowlog", subcommands.map(|command| command.flags(flags)))
        .doc("", "Shows the commands that took long.")
}

#[derive(Default)]
pub struct SlowLog(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<(u64, Arc<Entry>)>,
    next_id: u64,
}

struct Entry {
    time: UnixMillis,
    micros: u64,
    words: Vec<Vec<u8>>,
    address: SocketAddr,
    client_name: String,
}

impl SlowLog {
    #[cold]
    pub(super) fn add(&self, call: Call, client: &Client, micros: u64, max_len: usize) {
        let count = call.args.len();
        let kept = if count > MAX_WORDS { MAX_WORDS - 1 } else { count };
        let mut words: Vec<_> = call.public_words().take(kept).map(shortened).collect();
        if kept < count {
            words.push(format!("... ({} more arguments)", count - kept).into());
        }
        let (address, client_name) = (client.address, client.details.lock().name.clone());
        let entry = Entry { time: UnixMillis::now(), micros, words, address, client_name };
        let Entries { newest_first, next_id } = &mut *self.0.lock();
        newest_first.push_front((*next_id, Arc::new(entry)));
        newest_first.truncate(max_len);
        *next_id += 1;
    }
}

fn shortened(word: PagedBytes) -> Vec<u8> {
    let mut kept = word.piece(0..word.len().min(MAX_WORD_BYTES)).to_vec();
    if kept.len() < word.len() {
        kept.extend(format!("... ({} more bytes)", word.len() - kept.len()).bytes());
    }
    kept
}

fn get(ctx: &mut NodeCtx, args: Args) -> Result {
    let count = match args.len() {
        2 => 10,
        3 => match args.integer(2) {
            Ok(count @ -1..) => count.try_into().unwrap_or(usize::MAX),
            _ => return Err(Error::new("count should be greater than or equal to -1")),
        },
        _ => return Err(Error::SubcommandSyntax),
    };
    let entries: Vec<_> =
        ctx.server.slowlog.0.lock().newest_first.iter().take(count).cloned().collect();
    ctx.reply.array(entries.len());
    ctx.reply.stream_items(entries, |reply, (id, entry)| {
        reply.array(6);
        [id, entry.time.seconds(), entry.micros].into_iter().for_each(|it| reply.integer(it));
        reply.bulks(&entry.words);
        reply.bulk(entry.address.to_string());
        reply.bulk(&entry.client_name);
    });
    Ok(())
}

fn len(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(ctx.server.slowlog.0.lock().newest_first.len());
    Ok(())
}

fn reset(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.server.slowlog.0.lock().newest_first.clear();
    ctx.reply.ok();
    Ok(())
}
