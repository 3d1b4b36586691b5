//! A huge value that is arriving from MIGRATE in chunks.
//!
//! A thread decodes the payload as it arrives. The value belongs to the connection until the last
//! command stores it, so nobody sees a part of it, and it goes if the connection does.

use crate::value::Entry;
use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::thread::JoinHandle;

use crate::config::Settings;

use crate::rdb::{self, DecompressionLimit, RdbError};
use crate::util::paged_bytes::PagedBuf;
use crate::util::worker::block_in_place;

/// The version of SLOTMOVE BEGIN, PIECE and STORE.
pub const CHUNKED_RESTORE_VERSION: &str = "1";
/// While so many pieces wait for the decoder, the connection is not read.
const QUEUED_PIECES: usize = 4;

/// The state of a value between SLOTMOVE BEGIN and SLOTMOVE STORE.
pub struct ChunkedRestore {
    pub key: Box<[u8]>,
    pub replace: bool,
    /// The chunks so far. They are kept only for the feed, which shares their pages.
    pub payload: Option<PagedBuf>,
    decoder: Option<Decoder>,
    /// The value, after `finish_decoding`.
    pub decoded: Result<Entry, RdbError>,
}

struct Decoder {
    pieces: SyncSender<Vec<u8>>,
    thread: JoinHandle<Result<Entry, RdbError>>,
}

impl ChunkedRestore {
    /// Starts the thread that decodes the value of `key`.
    pub fn start(
        key: &[u8],
        replace: bool,
        keeps_payload: bool,
        settings: Arc<Settings>,
    ) -> io::Result<ChunkedRestore> {
        let (pieces, queue) = mpsc::sync_channel(QUEUED_PIECES);
        let name = Box::<[u8]>::from(key);
        let thread = std::thread::Builder::new().name("decoder".into()).spawn(move || {
            let input = Input { queue, piece: Cursor::default() };
            rdb::restore_from(
                input,
                &name,
                settings.encoding_limits(),
                DecompressionLimit::for_clients(settings.max_string_bytes()),
            )
        })?;
        Ok(ChunkedRestore {
            key: key.into(),
            replace,
            payload: keeps_payload.then(PagedBuf::default),
            decoder: Some(Decoder { pieces, thread }),
            decoded: Err(RdbError::EMPTY),
        })
    }

    /// Returns whether it takes more chunks.
    pub fn is_decoding(&self) -> bool {
        self.decoder.is_some()
    }

    /// Gives the decoder the next chunk. Returns false if that has stopped, which it does only at damage.
    pub fn push(&mut self, chunk: &[u8]) -> bool {
        let Some(Decoder { pieces, .. }) = &self.decoder else { return false };
        let is_taken = match pieces.try_send(chunk.to_vec()) {
            Err(TrySendError::Full(piece)) => block_in_place(|| pieces.send(piece).is_ok()),
            sent => sent.is_ok(),
        };
        if is_taken && let Some(payload) = &mut self.payload {
            payload.append(chunk);
        }
        is_taken
    }

    /// Waits for the decoder to end, and keeps what it made.
    pub fn finish_decoding(&mut self) {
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
