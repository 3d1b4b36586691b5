//! What the commands of the SCAN family share.

use super::large_replies::write_from;
use crate::dispatch::{Ctx, QUICK_ELEMENTS};
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::util::glob;
use crate::util::worker::block_in_place;
use crate::value::{CURSOR_BITS, Collection};

pub struct Search {
    pub pattern: Vec<u8>,
    pub type_name: Option<Vec<u8>>,
    pub count: usize,
}

impl Search {
    pub fn parse(options: Args, takes_type: bool) -> Result<Search> {
        let mut search = Search { pattern: b"*".into(), type_name: None, count: 10 };
        for position in (0..options.len()).step_by(2) {
            let value = options.required(position + 1)?;
            if options.is(position, "COUNT") {
                let count = usize::try_from(options.integer(position + 1)?);
                search.count = count.ok().filter(|&count| count > 0).ok_or(Error::Syntax)?;
            } else if options.is(position, "MATCH") {
                search.pattern = value.into();
            } else if options.is(position, "TYPE") && takes_type {
                search.type_name = Some(value.into());
            } else {
                return Err(Error::Syntax);
            }
        }
        Ok(search)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        glob::matches(&self.pattern, name)
    }
}

/// Like C's `strtoul`, it takes a negative number for a large one, and nothing for 0.
pub fn parse_cursor(text: &[u8]) -> Result<u64> {
    let cursor = str::from_utf8(if text.is_empty() { b"0" } else { text })
        .ok()
        .and_then(|text| text.parse::<i128>().ok());
    let cursor = cursor.filter(|cursor| cursor.unsigned_abs() <= u64::MAX.into());
    cursor.map(|cursor| cursor as u64).ok_or(Error::new("invalid cursor"))
}

/// Scans a collection from a cursor, about so many elements. It passes on each element's name and
/// its value, if it has one, and returns the cursor of the rest.
pub type Scanner<T> = fn(&T, u64, usize, &mut dyn FnMut(&[u8], Option<&[u8]>)) -> Option<u64>;

/// HSCAN, SSCAN and ZSCAN.
pub fn scan_collection<T: Collection>(ctx: &mut Ctx, args: Args, scanner: Scanner<T>) -> Result {
    let cursor = parse_cursor(&args[2])? % (1 << CURSOR_BITS);
    let Some(collection) = ctx.db.get::<T>(&args[1])? else {
        write_page(ctx.reply, 0, |reply| reply.array(0));
        return Ok(());
    };
    let search = Search::parse(args.from(3), false)?;
    let is_slow = search.count > QUICK_ELEMENTS;
    let answer = move |reply: &mut Reply, collection: &T| {
        let (mark, mut len) = (reply.mark(), 0);
        let mut visit = |name: &[u8], value: Option<&[u8]>| {
            if search.matches(name) {
                for bytes in [Some(name), value].into_iter().flatten() {
                    reply.bulk(bytes);
                    reply.seal_if_full();
                    len += 1;
                }
            }
        };
        let next = scanner(collection, cursor, search.count, &mut visit);
        reply.insert(mark, |reply| write_page(reply, next.unwrap_or(0), |reply| reply.array(len)));
    };
    if is_slow {
        let view = collection.clone();
        ctx.reply.defer(0, move |reply| block_in_place(|| answer(reply, &view)));
    } else {
        write_from(ctx.reply, collection, answer);
    }
    Ok(())
}

pub fn write_page(reply: &mut Reply, next: u64, write_elements: impl FnOnce(&mut Reply)) {
    reply.array(2);
    reply.bulk(next.to_string());
    write_elements(reply);
}
