//! Where a command's keys are, and what it does to them.

use super::CommandSpec;
use super::flags::Flags;
use crate::resp::args::Args;
use crate::resp::parse::Parse;
use crate::slot::Slot;

/// Where some of a command's keys are, as COMMAND describes it.
#[derive(Clone, Copy)]
pub struct KeySpec {
    /// What the command does with them, such as `RW access update`.
    pub flags: &'static str,
    pub begin: Begin,
    pub find: Find,
}

#[derive(Clone, Copy)]
pub enum Begin {
    At(usize),
    /// After a word that is sought from a position on, or backward from the end if that is negative.
    After(&'static str, i32),
    Unknown,
}

#[derive(Clone, Copy)]
pub enum Find {
    /// The last key is counted from the first, or from the end if negative. A `limit` of 2 means
    /// that only the first half of what remains is keys.
    Range {
        last: i32,
        step: usize,
        limit: usize,
    },
    /// A number, and then so many keys.
    Counted,
    Unknown,
}

#[derive(Clone, Copy)]
pub struct KeyRange {
    pub first: usize,
    /// From the end if negative.
    pub last: i32,
    pub step: usize,
}

impl CommandSpec {
    /// The positions of the keys, in a request of the right arity. A request for which they cannot
    /// be told has none, and its handler must refuse it.
    pub fn key_positions(&self, args: Args<'_>) -> impl Iterator<Item = usize> + Clone + use<> {
        let is_movable = self.flags.contains(Flags::MOVABLEKEYS);
        let found = is_movable.then(|| {
            self.key_finder.map_or_else(|| self.counted_key_positions(args), |find| find(args))
        });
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
        fixed.chain(found.unwrap_or_default())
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

    /// What a request does to its key of this number. Only a command's last spec covers several keys.
    pub fn key_flags(&self, args: Args<'_>, number: usize) -> &'static str {
        match self.name {
            "set" if (3..args.len()).any(|position| args.is(position, "GET")) => "RW access update",
            "set" => "OW update",
            "sort" if number == 1 => "OW update",
            "bitfield" if has_only_reads(args) => "RO access",
            "bitfield" => "RW access update",
            _ => self.key_specs[number.min(self.key_specs.len() - 1)].flags,
        }
    }

    fn counted_key_positions(&self, args: Args<'_>) -> Vec<usize> {
        let Some(&KeySpec { begin: Begin::At(position), .. }) = self.key_specs.last() else {
            return Vec::new();
        };
        let count = args.count(position, 1, "").ok().filter(|&count| count < args.len() - position);
        let destination = self.key_range.map(|keys| keys.first);
        count.map_or(Vec::new(), |count| {
            destination.into_iter().chain(position + 1..=position + count).collect()
        })
    }
}

/// Of a request to BITFIELD.
fn has_only_reads(args: Args<'_>) -> bool {
    let mut position = 2;
    while let Ok(words) = args.choice(position, &[("GET", 3), ("OVERFLOW", 2)]) {
        position += words;
    }
    position == args.len()
}
