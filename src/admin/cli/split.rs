//! `evenkeel split`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::Bytes;
use indicatif::HumanCount;

use super::Outcome;
use super::changes::{EvictionFlag, survey};
use super::dialogue::{Flags, conduct};
use crate::admin::access::Access;
use crate::admin::change::Split;
use crate::admin::wording::{Page, Proposal};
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
    flags: Flags,
}

impl Options {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let plan = async || {
            let (key, survey) = (self.key()?, survey(access, &self.addr).await?);
            let (journal, eviction) = (self.journal.as_deref(), self.eviction.choice());
            Split::plan(&survey, key, self.parts.into(), self.follow, journal, eviction).await
        };
        conduct(access, &self.flags, plan).await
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

impl Proposal for Split {
    const QUESTION: &str = "Split it?";
    const CUT_OFF: &str =
        "the parts and the journal are kept, and repeating the command goes on from them";

    fn describe(&self, page: &mut Page) {
        let Split { key, prefix, suffix, first, journal, .. } = self;
        if self.settled {
            return page.line(format!(
                "{key} no longer exists, so nothing is left to carry over. The parts stay as they are, and {journal} will be removed."
            ));
        }
        let (noun, count) = (self.kind.noun(), self.parts.len());
        page.line(format!(
            "The {} {noun}s of {key} will be copied into {count} parts:",
            HumanCount(self.elements)
        ));
        let rows =
            self.parts.iter().map(|it| [it.name.clone(), it.slot.to_string(), it.node.to_string()]);
        page.table(["PART", ">SLOT", "NODE"], rows);
        page.line("");
        page.line(format!(
            "A {noun} belongs to {prefix}N{suffix}, where N = {first} + crc32({noun}) % {count}."
        ));
        if self.resumes {
            page.line(format!("This goes on from an earlier run, as recorded in {journal}."));
        }
        for warning in &self.warnings {
            page.line(format!("{warning}, so it will evict other keys."));
        }
    }

    fn conclusion(&self) -> Option<String> {
        if self.settled {
            return Some("The split is finished.".into());
        }
        Some(format!("{} is still there. UNLINK it once no application uses it.", self.key))
    }
}
