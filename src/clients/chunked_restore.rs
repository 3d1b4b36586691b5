//! A huge value that is arriving from MIGRATE in chunks.
//!
//! A thread decodes the payload as it arrives. The value belongs to the connection until the last
//! command stores it, so nobody sees a part of it, and it goes if the connection does.

use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::thread::JoinHandle;

use tokio::sync::OwnedSemaphorePermit;

use crate::config::Settings;
use crate::rdb::{self, DecompressionLimit, RdbError, Reserve};
use crate::util::paged_bytes::PagedBuf;
use crate::util::worker::block_in_place;
use crate::value::Entry;

/// The version of SLOTMOVE BEGIN, PIECE and STORE.
pub const CHUNKED_RESTORE_VERSION: &str = "1";
/// The most values that may arrive in chunks at once, since each has a thread.
pub const MAX_CHUNKED_RESTORES: usize = 8;
/// The most chunks that may wait for the decoder. While that many do, the connection is not read.
const MAX_QUEUED_CHUNKS: usize = 4;

/// The state of a value between SLOTMOVE BEGIN and SLOTMOVE STORE.
pub struct ChunkedRestore {
    pub key: Box<[u8]>,
    pub replace: bool,
    /// The chunks so far. They are kept only to be propagated, and the feed then shares their
    /// pages.
    pub payload: Option<PagedBuf>,
    /// Reserves memory for the value, which stays reserved for as long as this is kept. The decoder
    /// asks for all but the chunks' own bytes.
    pub reserve: Reserve,
    decoder: Option<Decoder>,
    /// The value, once `finish_decoding` has been called.
    pub decoded: Result<Entry, RdbError>,
}

struct Decoder {
    chunks: SyncSender<Vec<u8>>,
    thread: JoinHandle<Result<Entry, RdbError>>,
}

impl ChunkedRestore {
    /// Starts the thread that decodes the value of `key`, and that keeps `permit` until it ends.
    pub fn start(
        key: &[u8],
        replace: bool,
        keeps_payload: bool,
        settings: Arc<Settings>,
        reserve: Reserve,
        permit: OwnedSemaphorePermit,
    ) -> io::Result<ChunkedRestore> {
        let (chunks, queue) = mpsc::sync_channel(MAX_QUEUED_CHUNKS);
        let name = Box::<[u8]>::from(key);
        let decoder_reserve = reserve.clone();
        let thread = std::thread::Builder::new().name("decoder".into()).spawn(move || {
            let _permit = permit;
            let input = ChunkReader { queue, chunk: Cursor::default() };
            rdb::restore_from(
                input,
                &name,
                settings.encoding_limits(),
                DecompressionLimit::for_clients(settings.max_string_bytes()),
                decoder_reserve,
            )
        })?;
        Ok(ChunkedRestore {
            key: key.into(),
            replace,
            payload: keeps_payload.then(PagedBuf::default),
            reserve,
            decoder: Some(Decoder { chunks, thread }),
            decoded: Err(RdbError::EMPTY),
        })
    }

    /// Returns whether more chunks are accepted.
    pub fn is_decoding(&self) -> bool {
        self.decoder.is_some()
    }

    /// Gives the decoder the next chunk. Returns false if the decoder has stopped, which it does
    /// only if the payload is corrupt or does not fit.
    pub fn push(&mut self, chunk: &[u8]) -> bool {
        let Some(Decoder { chunks, .. }) = &self.decoder else { return false };
        let is_taken = match chunks.try_send(chunk.to_vec()) {
            Err(TrySendError::Full(unsent)) => block_in_place(|| chunks.send(unsent).is_ok()),
            sent => sent.is_ok(),
        };
        if is_taken && let Some(payload) = &mut self.payload {
            payload.append(chunk);
        }
        is_taken
    }

    /// Waits for the decoder to end, and stores its result in `decoded`.
    pub fn finish_decoding(&mut self) {
        if let Some(Decoder { chunks, thread }) = self.decoder.take() {
            drop(chunks);
            self.decoded = block_in_place(|| thread.join()).expect("a panic aborts the process");
        }
    }
}

/// Reads the chunks as one stream of bytes, which ends when their sender is dropped.
struct ChunkReader {
    queue: Receiver<Vec<u8>>,
    chunk: Cursor<Vec<u8>>,
}

impl Read for ChunkReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.position() == self.chunk.get_ref().len() as u64 {
            let Ok(next) = self.queue.recv() else { return Ok(0) };
            self.chunk = Cursor::new(next);
        }
        self.chunk.read(buffer)
    }
}
