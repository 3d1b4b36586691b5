//! How far a save or a load has come, for INFO.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::watch;

use super::error::{Error, failed};
use crate::rdb::Source;
use crate::util::time::UnixMillis;

/// A load of at most this size ends so soon that clients can simply wait for it.
const SHORT_LOAD_BYTES: u64 = 2 << 20;

/// The progress of one snapshot that is being written, and the flag that cancels it.
#[derive(Default)]
pub struct SaveProgress {
    pub is_cancelled: AtomicBool,
    pub total_keys: AtomicU64,
    pub written_keys: AtomicU64,
    /// An estimate of the memory that only the snapshot's frozen views keep alive.
    pub cow_bytes: AtomicU64,
    pub peak_cow_bytes: AtomicU64,
}

/// The progress of the latest load.
#[derive(Default)]
pub struct LoadProgress {
    /// The time at which it began, in Unix milliseconds.
    pub started: AtomicU64,
    pub total_bytes: AtomicU64,
    pub read_bytes: watch::Sender<u64>,
    /// The number of keys at the end of the last load that succeeded.
    pub keys: AtomicU64,
}

/// A file that counts the bytes read from it as loaded.
pub struct CountingReader<'a> {
    file: File,
    progress: &'a LoadProgress,
}

impl LoadProgress {
    /// Starts counting a new load of `total_bytes`.
    pub fn begin(&self, total_bytes: u64) {
        self.started.store(UnixMillis::now().0, Relaxed);
        self.total_bytes.store(total_bytes, Relaxed);
        self.read_bytes.send_replace(0);
    }

    /// Opens a file whose bytes count toward this load.
    pub fn open(&self, path: &Path) -> Result<Source<CountingReader<'_>>, Error> {
        let file = File::open(path).map_err(failed("open", path))?;
        Ok(self.read_from(file))
    }

    /// Wraps an open file whose bytes count toward this load.
    pub fn read_from(&self, file: File) -> Source<CountingReader<'_>> {
        Source::new(CountingReader { file, progress: self })
    }

    /// Waits until so much has been read that clients should be told LOADING, and not kept waiting.
    pub async fn wait_until_long(&self) {
        _ = self.read_bytes.subscribe().wait_for(|&bytes| bytes > SHORT_LOAD_BYTES).await;
    }
}

impl Read for CountingReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.progress.read_bytes.send_modify(|bytes| *bytes += count as u64);
        Ok(count)
    }
}
