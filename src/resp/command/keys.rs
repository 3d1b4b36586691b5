//! Where a command's keys are, and what it does to them.

use super::CommandSpec;
use super::flags::Flags;
use crate::resp::args::Args;
use crate::resp::parse::Parse;
use crate::slot::Slot;

/// A key specification: where some of a command's keys are, as COMMAND describes it.
#[derive(Clone, Copy)]
pub struct KeySpec {
    /// What the command does with them, such as `RW access update`.
    pub flags: &'static str,
    pub begin: BeginSearch,
    pub find: FindKeys,
}

/// The `begin_search` step of a key specification, which says where the keys start.
#[derive(Clone, Copy)]
pub enum BeginSearch {
    /// They start at this position.
    At(usize),
    /// They start after a keyword. That is sought from the given position on, or backward from the
    /// end if the position is negative.
    After(&'static str, i32),
    Unknown,
}

/// The `find_keys` step of a key specification, which says which arguments from there on are keys.
#[derive(Clone, Copy)]
pub enum FindKeys {
    /// The keys form a range. `last` is counted from the first key, or from the end if negative. A
    /// `limit` of 2 means that only the first half of the remaining arguments are keys.
    Range {
        last: i32,
        step: usize,
        limit: usize,
    },
    /// A `numkeys` argument is followed by that many keys, `step` arguments apart.
    Counted {
        step: usize,
    },
    Unknown,
}

/// The first key, last key and step, as COMMAND gives them.
#[derive(Clone, Copy)]
pub struct KeyRange {
    pub first: usize,
    /// The position of the last key, which is counted from the end if negative.
    pub last: i32,
    pub step: usize,
}

impl CommandSpec {
    /// Returns the positions of the keys in a request of the right arity. If the request is too
    /// malformed to tell, it returns none, and the handler must refuse the request.
    pub fn key_positions(&self, args: Args<'_>) -> impl Iterator<Item = usize> + Clone + use<> {
        let is_movable = self.flags.contains(Flags::MOVABLEKEYS) || self.key_finder.is_some();
        let movable = match self.key_finder {
            _ if !is_movable => Vec::new(),
            Some(find) => find(args),
            None => self.counted_key_positions(args),
        };
        let fixed = match self.key_range {
            Some(KeyRange { first, last, step }) if !is_movable => {
                let last = if last < 0 {
                    args.len() - last.unsigned_abs() as usize
                } else {
                    last as usize
                };
                (first..last + 1).step_by(step)
            }
            _ => (0..0).step_by(1),
        };
        fixed.chain(movable)
    }

    /// Returns whether the command takes keys, and not just channels or a cursor that name a slot.
    pub fn has_keys(&self) -> bool {
        self.key_specs.iter().any(|spec| spec.flags != "not_key")
    }

    /// Returns the keys of a request of the right arity.
    #[inline]
    pub fn keys<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        self.key_positions(args).map(move |position| args.bytes(position))
    }

    /// Returns the slot of a request's first key, if it has any.
    #[inline]
    pub fn first_slot(&self, args: Args<'_>) -> Option<Slot> {
        self.keys(args).next().map(Slot::of_key)
    }

    /// Returns what a request does to one of its keys, which `number` counts from 0. Only a
    /// command's last specification covers several keys.
    pub fn key_flags(&self, args: Args<'_>, number: usize) -> &'static str {
        match self.name {
            "set" if (3..args.len()).any(|position| args.is(position, "GET")) => "RW access update",
            "set" if has_comparison(args) => "RW update",
            "set" => "OW update",
            "delex" if args.len() == 2 => "RM delete",
            "delex" => "RW delete",
            "sort" if number == 1 => "OW update",
            "bitfield" if bitfield_only_reads(args) => "RO access",
            "bitfield" => "RW access update",
            _ => self.key_specs[number.min(self.key_specs.len() - 1)].flags,
        }
    }

    /// Returns whether a request reads keys that it does not name, as the patterns of SORT do.
    pub fn reads_unnamed_keys(&self, args: Args<'_>) -> bool {
        let is_pattern = |position| {
            (args.is(position - 1, "BY") || args.is(position - 1, "GET"))
                && args.paged(position).pieces().any(|piece| piece.contains(&b'*'))
        };
        matches!(self.name, "sort" | "sort_ro") && (3..args.len()).any(is_pattern)
    }

    /// Returns the positions of the keys after `numkeys`, and before them that of a destination
    /// key, as ZUNIONSTORE has.
    fn counted_key_positions(&self, args: Args<'_>) -> Vec<usize> {
        let Some(&KeySpec {
            begin: BeginSearch::At(position),
            find: FindKeys::Counted { step },
            ..
        }) = self.key_specs.last()
        else {
            return Vec::new();
        };
        let Ok(count) = args.count(position, 1, "") else { return Vec::new() };
        if count > (args.len() - position - 1) / step {
            return Vec::new();
        }
        let destination = self.key_range.map(|keys| keys.first);
        destination.into_iter().chain((position + 1..).step_by(step).take(count)).collect()
    }
}

/// Returns whether a SET request compares the key's string with something.
fn has_comparison(args: Args<'_>) -> bool {
    let options = ["IFEQ", "IFNE", "IFDEQ", "IFDNE"];
    (3..args.len()).any(|position| options.iter().any(|option| args.is(position, option)))
}

/// Returns whether a BITFIELD request has no operation but GET and OVERFLOW.
fn bitfield_only_reads(args: Args<'_>) -> bool {
    let mut position = 2;
    while let Ok(arg_count) = args.choice(position, &[("GET", 3), ("OVERFLOW", 2)]) {
        position += arg_count;
    }
    position == args.len()
}
