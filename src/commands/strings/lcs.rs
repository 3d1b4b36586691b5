//! LCS, the longest common subsequence of two strings.

use super::string_of;
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::util::paged_bytes::PagedBytes;
use crate::util::worker::block_in_place;

/// A larger table is filled after the slot's lock is released.
const QUICK_CELLS: usize = 100_000;

#[derive(Clone, Copy, Default)]
struct Options {
    len: bool,
    idx: bool,
    with_match_len: bool,
    min_match_len: i64,
}

/// A stretch of the subsequence that is unbroken in both strings.
struct Run {
    starts: [usize; 2],
    len: usize,
}

pub fn lcs(ctx: &mut Ctx, args: Args) -> Result {
    let read = |position: usize| match string_of(ctx.db.read(&args[position])) {
        Ok(text) => Ok(text.unwrap_or(PagedBytes::EMPTY)),
        Err(_) => Err(Error::new("The specified keys must contain string values")),
    };
    let (a, b, options) = (read(1)?, read(2)?, parse_options(args)?);
    let cells = (a.len() + 1).saturating_mul(b.len() + 1);
    if cells > ctx.settings.proto_max_bulk_len.min(super::MAX_STRING_BYTES) / size_of::<u32>() {
        return Err(Error::new(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    if cells <= QUICK_CELLS {
        answer(ctx.reply, a, b, options);
    } else {
        let (a, b) = (a.to_pages(), b.to_pages());
        ctx.reply.defer(0, move |reply| {
            block_in_place(|| answer(reply, PagedBytes::Paged(&a), PagedBytes::Paged(&b), options))
        });
    }
    Ok(())
}

fn parse_options(args: Args) -> Result<Options> {
    let (mut options, mut position) = (Options::default(), 3);
    while position < args.len() {
        if args.is(position, "LEN") {
            options.len = true;
        } else if args.is(position, "IDX") {
            options.idx = true;
        } else if args.is(position, "WITHMATCHLEN") {
            options.with_match_len = true;
        } else if args.is(position, "MINMATCHLEN") {
            position += 1;
            options.min_match_len = args.integer(position)?;
        } else {
            return Err(Error::Syntax);
        }
        position += 1;
    }
    if options.len && options.idx {
        return Err(Error::new("If you want both the length and indexes, please just use IDX."));
    }
    Ok(options)
}

fn answer(reply: &mut Reply, a: PagedBytes, b: PagedBytes, options: Options) {
    let a = a.contiguous();
    let mut runs = runs_from_the_end(&a, &b.contiguous());
    let total: usize = runs.iter().map(|run| run.len).sum();
    if options.len {
        return reply.integer(total);
    }
    if !options.idx {
        return reply.bulk(
            runs.iter()
                .rev()
                .map(|run| &a[run.starts[0]..][..run.len])
                .collect::<Vec<_>>()
                .concat(),
        );
    }
    runs.retain(|run| run.len as i64 >= options.min_match_len);
    reply.map(2);
    reply.bulk("matches");
    reply.array(runs.len());
    for run in runs {
        reply.array(2 + usize::from(options.with_match_len));
        for start in run.starts {
            reply.array(2);
            reply.integer(start);
            reply.integer(start + run.len - 1);
        }
        if options.with_match_len {
            reply.integer(run.len);
        }
    }
    reply.bulk("len");
    reply.integer(total);
}

fn runs_from_the_end(a: &[u8], b: &[u8]) -> Vec<Run> {
    // The cell for (i, j) holds the length of the answer for the first i of a and the first j of b.
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut longest = vec![0u32; cell(a.len(), b.len()) + 1];
    for (i, from_a) in a.iter().enumerate() {
        for (j, from_b) in b.iter().enumerate() {
            longest[cell(i + 1, j + 1)] = match from_a == from_b {
                true => longest[cell(i, j)] + 1,
                false => longest[cell(i, j + 1)].max(longest[cell(i + 1, j)]),
            };
        }
    }
    let (mut runs, mut i, mut j) = (Vec::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        let len = a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(x, y)| x == y).count();
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run { starts: [i, j], len });
        } else if longest[cell(i - 1, j)] > longest[cell(i, j - 1)] {
            i -= 1;
        } else {
            // Of equally long answers, this picks the one that Redis gives.
            j -= 1;
        }
    }
    runs
}
