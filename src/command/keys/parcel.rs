//! RESTORE-ASKING in pieces, which is how MIGRATE sends a huge value to another Evenkeel node.
//!
//! A thread decodes the payload as it arrives. The value belongs to the connection until the last
//! command stores it, so nobody sees a part of it, and it goes if the connection does.

use std::io::{self, Cursor, Read};
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::thread::JoinHandle;

use super::dump::{self, Options};
use crate::command::context::NodeCtx;
use crate::command::error::{Error, Result};
use crate::command::spec::{Command, Flags};
use crate::rdb::{self, Damage, Expansion};
use crate::resp::Args;
use crate::util::paged_bytes::PagedBuf;
use crate::util::worker::block_in_place;
use crate::value::Entry;

/// That of these commands.
pub const PARCEL_VERSION: &str = "1";
/// While so many pieces wait for the decoder, the connection is not read.
const QUEUED_PIECES: usize = 4;

pub struct Parcel {
    key: Box<[u8]>,
    replace: bool,
    /// Kept only for the feed, which shares its pages.
    payload: Option<PagedBuf>,
    decoder: Option<Decoder>,
    decoded: std::result::Result<Entry, Damage>,
}

struct Decoder {
    pieces: SyncSender<Vec<u8>>,
    thread: JoinHandle<std::result::Result<Entry, Damage>>,
}

pub fn commands() -> [Command; 3] {
    let command = |name, arity, handler| {
        Command::on_node(name, arity, handler)
            .flags(Flags::WRITE | Flags::DENYOOM | Flags::ASKING)
            .flags(Flags::NOSCRIPT | Flags::NO_MULTI | Flags::INTERNAL)
    };
    [
        command("slotmove|begin", -4, begin)
            .key(3, "OW update")
            .doc("version key [REPLACE]", "Is how MIGRATE begins to send a huge value."),
        command("slotmove|piece", 3, piece)
            .flags(Flags::SKIP_MONITOR | Flags::SKIP_SLOWLOG)
            .doc("bytes", "Is the next piece of that value's DUMP payload."),
        command("slotmove|store", 4, store)
            .key(2, "OW update")
            .doc("key ttl", "Stores that value, as RESTORE-ASKING would."),
    ]
}

fn begin(ctx: &mut NodeCtx, args: Args) -> Result {
    if !args.is(2, PARCEL_VERSION) {
        return Err(Error::new(format!("only version {PARCEL_VERSION} is known here")));
    }
    let (key, replace) = (Box::<[u8]>::from(&args[3]), args.is(4, "REPLACE"));
    if args.len() != 4 + usize::from(replace) {
        return Err(Error::Syntax);
    }
    // What would be refused at the end is not worth sending.
    let slot = ctx.enter_slot(args)?.expect("it has a key");
    ctx.change_slot(slot, |db| dump::check_vacant(db, &key, replace))?;
    ctx.leave_slots();
    let (pieces, queue) = mpsc::sync_channel(QUEUED_PIECES);
    let (name, settings) = (key.clone(), ctx.session.settings.clone());
    let thread = std::thread::Builder::new().name("decoder".into()).spawn(move || {
        let input = Input { queue, piece: Cursor::default() };
        rdb::restore_from(input, &name, &settings, Expansion::for_clients(&settings))
    });
    let thread = thread.map_err(|error| Error::new(format!("cannot start a thread: {error}")))?;
    ctx.session.parcel = Some(Box::new(Parcel {
        key,
        replace,
        payload: ctx.server.store.feed.has_readers().then(PagedBuf::default),
        decoder: Some(Decoder { pieces, thread }),
        decoded: Err(Damage::EMPTY),
    }));
    ctx.reply.ok();
    Ok(())
}

fn piece(ctx: &mut NodeCtx, args: Args) -> Result {
    let mut parcel = ctx.session.parcel.take().ok_or_else(not_begun)?;
    let pieces = &parcel.decoder.as_ref().ok_or_else(not_begun)?.pieces;
    let is_taken = match pieces.try_send(args[2].to_vec()) {
        Err(TrySendError::Full(piece)) => block_in_place(|| pieces.send(piece).is_ok()),
        sent => sent.is_ok(),
    };
    if !is_taken {
        // The decoder stops early only at damage.
        parcel.finish_decoding();
        return Err(parcel.decoded.err().map_or_else(not_begun, Error::from));
    }
    parcel.payload.iter_mut().for_each(|payload| payload.append(&args[2]));
    ctx.session.parcel = Some(parcel);
    ctx.reply.ok();
    Ok(())
}

fn store(ctx: &mut NodeCtx, args: Args) -> Result {
    let mut parcel = ctx.session.parcel.take().filter(|it| *it.key == args[2]);
    parcel.as_mut().ok_or_else(not_begun)?.finish_decoding();
    if let Some(Parcel { decoded: Ok(entry), payload, .. }) = parcel.as_deref_mut()
        && ctx.server.store.feed.has_readers()
        && let Some(portable) = dump::dump_if_needed(payload.as_ref().map(PagedBuf::text), entry)
    {
        *payload = Some(portable);
    }
    let slot = match ctx.enter_slot(args) {
        Err(Error::Busy) => {
            ctx.session.parcel = parcel;
            return Err(Error::Busy);
        }
        entered => entered?.expect("it has a key"),
    };
    let Parcel { replace, payload, decoded, .. } = *parcel.ok_or_else(not_begun)?;
    let options = Options { replace, ..Options::default() };
    dump::store(ctx, slot, args.from(1), options, decoded, payload.as_ref().map(PagedBuf::text))
}

fn not_begun() -> Error {
    Error::new("no such value is arriving: send SLOTMOVE BEGIN first")
}

impl Parcel {
    fn finish_decoding(&mut self) {
        if let Some(Decoder { pieces, thread }) = self.decoder.take() {
            drop(pieces);
            self.decoded = block_in_place(|| thread.join()).expect("a panic aborts the process");
        }
    }
}

/// The pieces as one run of bytes, which ends when their sender is dropped.
struct Input {
    queue: Receiver<Vec<u8>>,
    piece: Cursor<Vec<u8>>,
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.position() == self.piece.get_ref().len() as u64 {
            let Ok(next) = self.queue.recv() else { return Ok(0) };
            self.piece = Cursor::new(next);
        }
        self.piece.read(buffer)
    }
}
