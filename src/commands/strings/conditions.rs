//! The conditions of SET and DELEX, which compare a key's string or its digest, and the commands
//! that exist for their sake.

use xxhash_rust::xxh3::Xxh3Default;

use super::string_of;
use crate::dispatch::{Command, Ctx, Path, is_slow};
use crate::resp::{Args, Error, Flags, Parse, Result, cmd};
use crate::util::paged_bytes::{PAGE_BYTES, PagedBytes};

/// The length of a digest, in hexadecimal digits.
const DIGEST_DIGITS: usize = 16;

pub fn commands() -> [Command; 3] {
    let write = Flags::WRITE | Flags::FAST;
    [
        Command::on_slot("delex", -2, delex).flags(write).key(1, "RW delete variable_flags").doc(
            "key [IFEQ value | IFNE value | IFDEQ digest | IFDNE digest]",
            "Deletes a key, if its string meets a condition.",
        ),
        Command::on_slot("delifeq", 3, delifeq)
            .flags(write)
            .key(1, "RM delete")
            .doc("key value", "Deletes a key if it has this string."),
        Command::on_slot("digest", 2, digest)
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, "RO access")
            .doc("key", "Returns a string's XXH3 hash, for IFDEQ and IFDNE."),
    ]
}

/// A comparison of a key's string with an argument.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    DigestEqual,
    DigestNotEqual,
}

impl Comparison {
    pub const OPTIONS: &[(&str, Comparison)] = &[
        ("IFEQ", Comparison::Equal),
        ("IFNE", Comparison::NotEqual),
        ("IFDEQ", Comparison::DigestEqual),
        ("IFDNE", Comparison::DigestNotEqual),
    ];

    /// Returns whether a write may go ahead. A missing key is equal to nothing.
    pub fn holds(self, path: Path, string: Option<PagedBytes>, given: PagedBytes) -> Result<bool> {
        use Comparison::*;
        let is_equal = match (self, string) {
            (_, None) => false,
            // If the lengths are equal and large, the request is on the slow path already.
            (Equal | NotEqual, Some(string)) => are_equal(string, given),
            (DigestEqual | DigestNotEqual, Some(string)) => {
                if given.len() != DIGEST_DIGITS {
                    return Err(Error::new("must be exactly 16 hexadecimal characters"));
                }
                if is_slow(0, string.len()) {
                    path.slow_write(0)?;
                }
                given.contiguous().eq_ignore_ascii_case(digest_of(string).as_bytes())
            }
        };
        Ok(is_equal == matches!(self, Equal | DigestEqual))
    }
}

fn are_equal(one: PagedBytes, other: PagedBytes) -> bool {
    let len = one.len();
    let mut pages = (0..len).step_by(PAGE_BYTES).map(|start| start..len.min(start + PAGE_BYTES));
    len == other.len() && pages.all(|page| one.piece(page.clone()) == other.piece(page))
}

fn digest_of(string: PagedBytes) -> String {
    let mut hasher = Xxh3Default::new();
    string.pieces().for_each(|piece| hasher.update(piece));
    format!("{:0DIGEST_DIGITS$x}", hasher.digest())
}

/// DIGEST key
fn digest(ctx: &mut Ctx, args: Args) -> Result {
    let string = string_of(ctx.db.read(&args[1]))?;
    if string.is_some_and(|string| is_slow(0, string.len())) {
        ctx.path.slow_read(0)?;
    }
    ctx.reply.bulk_or_null(string.map(digest_of));
    Ok(())
}

/// DELEX key [IFEQ value | IFNE value | IFDEQ digest | IFDNE digest]
fn delex(ctx: &mut Ctx, args: Args) -> Result {
    let allowed = match (args.len(), ctx.db.peek(&args[1])) {
        (2, _) => true,
        (4, None) => false,
        (4, Some(entry)) => {
            let not_string = Error::new("Key should be of string type if conditions are specified");
            let string = entry.string().ok_or(not_string)?;
            let comparison = args
                .choice(2, Comparison::OPTIONS)
                .map_err(|_| Error::new("Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"))?;
            comparison.holds(ctx.path, Some(string), args.paged(3))?
        }
        _ => return Err(Error::Arity),
    };
    delete_if(ctx, &args[1], allowed);
    Ok(())
}

/// DELIFEQ key value
fn delifeq(ctx: &mut Ctx, args: Args) -> Result {
    let string = string_of(ctx.db.peek(&args[1]))?;
    let allowed = Comparison::Equal.holds(ctx.path, string, args.paged(2))?;
    delete_if(ctx, &args[1], allowed);
    Ok(())
}

/// Deletes a key if that is `allowed`, and replies with whether it did.
fn delete_if(ctx: &mut Ctx, key: &[u8], allowed: bool) {
    let is_deleted = allowed && ctx.db.delete(key);
    ctx.db.propagate(|| cmd!["UNLINK", key]);
    ctx.reply.flag(is_deleted);
}
