//! The options, cursors and replies that SCAN, HSCAN, SSCAN and ZSCAN share.

use super::large_replies::{estimate_bytes, write_whole};
use crate::dispatch::{Ctx, QUICK_ELEMENTS};
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::util::glob::Glob;
use crate::value::{CURSOR_BITS, Collection, Entry, Hash, SortedSet};

/// The options that leave out the values, each with the type that takes it and the error for others.
const NAMES_ONLY: &[(&str, (&str, &str))] = &[
    ("NOVALUES", (Hash::NAME, "NOVALUES option can only be used in HSCAN")),
    ("NOSCORES", (SortedSet::NAME, "NOSCORES option can only be used in ZSCAN")),
];

/// The MATCH, TYPE, COUNT and NOVALUES options of a scan.
pub struct ScanOptions {
    pub pattern: Glob,
    pub type_name: Option<Vec<u8>>,
    pub count: usize,
    pub omits_values: bool,
}

impl Default for ScanOptions {
    fn default() -> ScanOptions {
        ScanOptions { pattern: Glob::new(b"*"), type_name: None, count: 10, omits_values: false }
    }
}

impl ScanOptions {
    /// Parses the arguments after the cursor. Only SCAN itself allows TYPE.
    pub fn parse(args: Args, allows_type: bool) -> Result<ScanOptions> {
        ScanOptions::parse_allowing(args, allows_type, "")
    }

    /// `scanned` is the name of the collection's type, which decides the other options.
    fn parse_allowing(args: Args, allows_type: bool, scanned: &str) -> Result<ScanOptions> {
        let mut options = ScanOptions::default();
        let mut position = 0;
        while position < args.len() {
            if let Ok((type_name, misuse)) = args.choice(position, NAMES_ONLY) {
                if scanned != type_name {
                    return Err(Error::new(misuse));
                }
                options.omits_values = true;
                position += 1;
                continue;
            }
            let value = args.required(position + 1)?;
            if args.is(position, "COUNT") {
                let count = usize::try_from(args.integer(position + 1)?);
                options.count = count.ok().filter(|&count| count > 0).ok_or(Error::Syntax)?;
            } else if args.is(position, "MATCH") {
                options.pattern = Glob::new(value);
            } else if args.is(position, "TYPE") && allows_type {
                options.type_name = Some(value.into());
            } else {
                return Err(Error::Syntax);
            }
            position += 2;
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.matches(name)
    }
}

pub fn parse_cursor(text: &[u8]) -> Result<u64> {
    let cursor = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    cursor.ok_or(Error::new("invalid cursor"))
}

/// A function that is given each element's name, and its value if it has one.
type Visitor<'a> = &'a mut dyn FnMut(&[u8], Option<&[u8]>);

/// Runs HSCAN, SSCAN or ZSCAN. `scanner` is given a cursor and a rough count of elements to visit,
/// and returns the next cursor.
pub fn scan_collection<T: Collection>(
    ctx: &mut Ctx,
    args: Args,
    scanner: impl Fn(&T, u64, usize, Visitor) -> Option<u64>,
) -> Result {
    let cursor = parse_cursor(&args[2])? % (1 << CURSOR_BITS);
    let Some(collection) = ctx.db.read_as::<T>(&args[1])? else {
        write_page(ctx.reply, 0, |reply| reply.array(0));
        return Ok(());
    };
    let options = ScanOptions::parse_allowing(args.from(3), false, T::NAME)?;
    let len = ctx.db.peek(&args[1]).map_or(0, Entry::elements);
    let count = options.count.min(len);
    if count > QUICK_ELEMENTS {
        ctx.path.slow_read(estimate_bytes(collection, count, len))?;
    }
    write_whole(ctx.reply, ctx.path, |reply| {
        let mark = reply.mark();
        let mut len = 0;
        let mut visit = |name: &[u8], value: Option<&[u8]>| {
            if options.matches(name) {
                let value = if options.omits_values { None } else { value };
                for bytes in [Some(name), value].into_iter().flatten() {
                    reply.bulk(bytes);
                    reply.seal_if_full();
                    len += 1;
                }
            }
        };
        let next = scanner(collection, cursor, options.count, &mut visit);
        reply.insert(mark, |reply| write_page(reply, next.unwrap_or(0), |reply| reply.array(len)));
    })
}

/// Writes a scan's reply: the next cursor, and then the array that `write_elements` writes.
pub fn write_page(reply: &mut Reply, next: u64, write_elements: impl FnOnce(&mut Reply)) {
    reply.array(2);
    reply.bulk(next.to_string());
    write_elements(reply);
}
