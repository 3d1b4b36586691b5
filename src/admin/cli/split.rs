//! `evenkeel split`, which copies a big key into parts.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::Bytes;

use super::Outcome;
use super::changes::{EvictionFlag, fetch_topology};
use super::run_change::{ChangeFlags, run_change};
use crate::admin::access::Access;
use crate::admin::change::Split;

use crate::admin::{Result, fail};
use crate::util::quoting;

#[derive(clap::Args)]
pub struct Options {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// A hash, set or sorted set. It is only read
    key: OsString,
    /// Read the key in Redis's quoting, as redis-cli does: '"a\x00b"'
    #[arg(long)]
    quoted_input: bool,
    /// The database of the key and of its parts
    #[arg(long, short = 'n', value_name = "N", default_value_t = 0)]
    db: u64,
    /// How many parts to make
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(2..=1024))]
    parts: u16,
    /// Keep the parts in step with writes to the original, until Ctrl-C
    #[arg(long)]
    follow: bool,
    /// The file that lets an interrupted split go on [default: one in the current folder]
    #[arg(long, value_name = "FILE")]
    journal: Option<PathBuf>,
    #[command(flatten)]
    eviction: EvictionFlag,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl Options {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let plan = async || {
            let key = self.key()?;
            let topology = fetch_topology(access, &self.addr).await?;
            let journal = self.journal.as_deref();
            let eviction = self.eviction.choice();
            Split::plan(&topology, key, self.db, self.parts.into(), self.follow, journal, eviction)
                .await
        };
        run_change(access, &self.flags, plan).await
    }

    fn key(&self) -> Result<Bytes> {
        if !self.quoted_input {
            return Ok(Bytes::copy_from_slice(self.key.as_bytes()));
        }
        match quoting::split(self.key.as_bytes()).as_deref() {
            Ok([key]) => Ok(Bytes::copy_from_slice(key)),
            _ => fail!("with --quoted-input, the key must be one quoted string"),
        }
    }
}
