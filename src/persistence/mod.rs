//! The node's data on disk: snapshots and the append-only file, in Redis's formats.

mod error;
mod files;
mod image;
mod snapshot;

use std::fs::File;
use std::path::Path;

pub use self::error::Error;
use self::error::failed;
use self::image::Image;
pub use self::image::has_no_keys;
pub use self::snapshot::Snapshot;
use crate::command::Server;
use crate::feed::Bookmark;
use crate::store::Holds;

/// Replaces all data by a primary's snapshot, the state at `bookmark`. After a failure the node is
/// empty. Either way `file` is gone. Blocks, and the caller holds nothing, not even the relay turn.
pub fn adopt(server: &Server, file: &Path, bookmark: Bookmark) -> Result<(), Error> {
    let settings = server.settings.borrow().clone();
    server.store.set_holds(Holds::LOADING, true);
    image::clear(server);
    let opened = File::open(file).map_err(failed("open", file));
    let loaded =
        opened.and_then(|it| Image::read(&mut crate::rdb::Source::new(it), file, &settings));
    let outcome = loaded.map(|image| {
        server.store.stop_all(|locks| {
            image.install(server, locks);
            server.store.feed.restart_at(Some(bookmark));
        })
    });
    files::remove(file);
    server.store.set_holds(Holds::LOADING, false);
    outcome
}

pub fn finish(_: &Server, _: Option<bool>) -> Result<(), Error> {
    Ok(())
}
