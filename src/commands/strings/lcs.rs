//! LCS, the longest common subsequence of two strings.

use super::string_of;
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::util::paged_bytes::PagedBytes;

/// A dynamic-programming table with more cells than this is filled after the slot's lock is
/// released.
const QUICK_CELLS: usize = 100_000;

#[derive(Clone, Copy, Default)]
struct LcsOptions {
    len: bool,
    idx: bool,
    with_match_len: bool,
    min_match_len: i64,
}

/// A stretch of the subsequence that is contiguous in both strings.
struct Match {
    /// Its offset in each of the two strings.
    starts: [usize; 2],
    len: usize,
}

/// LCS key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]
pub fn lcs(ctx: &mut Ctx, args: Args) -> Result {
    let read = |position: usize| match string_of(ctx.db.read(&args[position])) {
        Ok(string) => Ok(string.unwrap_or(PagedBytes::EMPTY)),
        Err(_) => Err(Error::new("The specified keys must contain string values")),
    };
    let a = read(1)?;
    let b = read(2)?;
    let options = parse_options(args)?;
    let cells = (a.len() + 1).saturating_mul(b.len() + 1);
    let max_bytes = ctx.settings.proto_max_bulk_len.min(super::MAX_STRING_BYTES);
    // Redis's table has four bytes a cell. Ours is smaller, but the same limit bounds the time.
    if cells > max_bytes / size_of::<u32>() {
        return Err(Error::new(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    if cells > QUICK_CELLS {
        ctx.path.slow_read(cells / 8 + a.len() + b.len())?;
    }
    write_result(ctx.reply, a, b, options);
    Ok(())
}

fn parse_options(args: Args) -> Result<LcsOptions> {
    let mut options = LcsOptions::default();
    let mut position = 3;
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

fn write_result(reply: &mut Reply, a: PagedBytes, b: PagedBytes, options: LcsOptions) {
    let a = a.contiguous();
    let mut matches = matches_from_the_end(&a, &b.contiguous());
    let total: usize = matches.iter().map(|found| found.len).sum();
    if options.len {
        return reply.integer(total);
    }
    if !options.idx {
        let parts = matches.iter().rev().map(|found| &a[found.starts[0]..][..found.len]);
        return reply.bulk(parts.collect::<Vec<_>>().concat());
    }
    matches.retain(|found| found.len as i64 >= options.min_match_len);
    reply.map(2);
    reply.bulk("matches");
    reply.array(matches.len());
    for found in matches {
        reply.array(2 + usize::from(options.with_match_len));
        for start in found.starts {
            reply.array(2);
            reply.integer(start);
            reply.integer(start + found.len - 1);
        }
        if options.with_match_len {
            reply.integer(found.len);
        }
    }
    reply.bulk("len");
    reply.integer(total);
}

/// Finds a longest common subsequence, and returns its matches, the last one first.
fn matches_from_the_end(a: &[u8], b: &[u8]) -> Vec<Match> {
    let table = Table::new(a, b);
    let mut matches = Vec::new();
    let (mut i, mut j) = (a.len(), b.len());
    while i > 0 && j > 0 {
        let len = a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(x, y)| x == y).count();
        if len > 0 {
            i -= len;
            j -= len;
            matches.push(Match { starts: [i, j], len });
        } else if table.should_skip_in_a(i - 1, j - 1) {
            i -= 1;
        } else {
            // Of equally long answers, this picks the one that Redis gives.
            j -= 1;
        }
    }
    matches
}

/// The dynamic-programming table, with one bit for each pair of offsets in the two strings.
struct Table {
    bits: Vec<u64>,
    /// The distance between the bits of neighbouring offsets, in each of the strings.
    strides: [usize; 2],
}

impl Table {
    /// Fills the table a row at a time. Only one row of lengths is kept, so the rows run along the
    /// shorter string.
    fn new(a: &[u8], b: &[u8]) -> Table {
        let is_a_longer = a.len() > b.len();
        let (longer, shorter) = if is_a_longer { (a, b) } else { (b, a) };
        let mut bits = vec![0u64; (a.len() * b.len()).div_ceil(64)];
        let mut lengths = vec![0u32; shorter.len()];
        let mut cell = 0;
        for from_longer in longer {
            let mut left = 0;
            let mut above_left = 0;
            for (from_shorter, length) in shorter.iter().zip(&mut lengths) {
                let above = *length;
                let skips_in_a = if is_a_longer { above > left } else { left > above };
                bits[cell / 64] |= u64::from(skips_in_a) << (cell % 64);
                cell += 1;
                *length =
                    if from_longer == from_shorter { above_left + 1 } else { above.max(left) };
                left = *length;
                above_left = above;
            }
        }
        let strides = if is_a_longer { [b.len(), 1] } else { [1, a.len()] };
        Table { bits, strides }
    }

    /// Returns whether `a[..=i]` and `b[..=j]` have more in common without `a[i]` than without `b[j]`.
    fn should_skip_in_a(&self, i: usize, j: usize) -> bool {
        let cell = i * self.strides[0] + j * self.strides[1];
        self.bits[cell / 64] >> (cell % 64) & 1 == 1
    }
}
