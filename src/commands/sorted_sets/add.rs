//! ZADD and ZINCRBY.

use crate::dispatch::{Command, Ctx, QUICK_ELEMENTS};
use crate::resp::{Arg, Args, Error, Flags, Parse, Result, cmd};
use crate::store::EventClass;
use crate::util::number::Double;
use crate::util::worker::block_in_place_if;
use crate::value::SortedSet;

pub fn commands() -> Vec<Command> {
    let flags = Flags::WRITE | Flags::DENYOOM | Flags::FAST | Flags::PREFETCH_MEMBER;
    vec![
        Command::on_slot("zadd", -4, |ctx, args| zadd(ctx, args, AddOptions::empty()))
            .flags(flags)
            .key(1, "RW update")
            .doc(
                "key [NX | XX] [GT | LT] [CH] [INCR] <score member>...",
                "Adds members or changes their scores.",
            ),
        Command::on_slot("zincrby", 4, |ctx, args| zadd(ctx, args, AddOptions::INCR))
            .flags(flags)
            .key(1, "RW access update")
            .doc("key increment member", "Adds to a member's score."),
    ]
}

bitflags::bitflags! {
    /// Named as the words that ask for them.
    #[derive(Clone, Copy)]
    pub struct AddOptions: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const CH = 1 << 2;
        const GT = 1 << 3;
        const LT = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl AddOptions {
    /// Reads those of `allowed` that follow the key. Returns them and the arguments after them.
    pub fn parse(args: Args<'_>, allowed: AddOptions) -> (AddOptions, Args<'_>) {
        let (mut options, mut rest) = (AddOptions::empty(), args.from(2));
        while rest.get(0).and_then(<[u8]>::first).is_some_and(u8::is_ascii_alphabetic)
            && let Some((_, option)) = allowed.iter_names().find(|(word, _)| rest.is(0, word))
        {
            (options, rest) = (options | option, rest.from(1));
        }
        (options, rest)
    }

    /// The score that a member gets, unless a condition forbids it. A sum may be NaN.
    fn new_score(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.contains(AddOptions::XX)).then_some(given) };
        let new = if self.contains(AddOptions::INCR) { old + given } else { given };
        let is_forbidden = self.contains(AddOptions::NX)
            || (self.contains(AddOptions::GT) && new <= old)
            || (self.contains(AddOptions::LT) && new >= old);
        (!is_forbidden).then_some(new)
    }
}

fn zadd(ctx: &mut Ctx, args: Args, implied: AddOptions) -> Result {
    let (options, pairs) = AddOptions::parse(args, AddOptions::all());
    let options = options | implied;
    if pairs.is_empty() || pairs.len() % 2 == 1 {
        return Err(Error::Syntax);
    }
    if options.contains(AddOptions::NX | AddOptions::XX) {
        return Err(Error::new("XX and NX options at the same time are not compatible"));
    }
    if (options & (AddOptions::NX | AddOptions::GT | AddOptions::LT)).bits().count_ones() > 1 {
        return Err(Error::new("GT, LT, and/or NX options at the same time are not compatible"));
    }
    if pairs.len() == 2 {
        return add(ctx, &args[1], options, &[(&pairs[1], pairs.double(0)?)]);
    }
    if options.contains(AddOptions::INCR) {
        return Err(Error::new("INCR option supports a single increment-element pair"));
    }
    let members = (0..pairs.len()).step_by(2).map(|at| Ok((&pairs[at + 1], pairs.double(at)?)));
    add(ctx, &args[1], options, &members.collect::<Result<Vec<_>>>()?)
}

/// Changes the set and replies as ZADD does. With `INCR` there is one member.
pub fn add(ctx: &mut Ctx, key: &[u8], options: AddOptions, members: &[(&[u8], f64)]) -> Result {
    let increments = options.contains(AddOptions::INCR);
    let (mut added, mut changed, mut last_score) = (0, 0, None);
    let add_all = |set: &mut SortedSet| {
        set.reserve(members.len(), ctx.settings.sorted_set_limits());
        for &(name, given) in members {
            set.update(name, ctx.settings.sorted_set_limits(), |old| {
                last_score = options.new_score(old, given);
                let new = last_score.filter(|score| !score.is_nan() && Some(*score) != old)?;
                added += usize::from(old.is_none());
                changed += 1;
                Some(new)
            });
        }
        ((), EventClass::ZSET.event(if increments { "zincr" } else { "zadd" }).when(changed > 0))
    };
    block_in_place_if(members.len() > QUICK_ELEMENTS, || ctx.db.edit(key, add_all))?;
    // Newer servers refuse some spellings of a score.
    ctx.db.propagate(|| {
        let mut command = Vec::with_capacity(2 * members.len() + 4);
        command.extend(cmd!["ZADD", key]);
        command.extend(options.iter_names().map(|(word, _)| Arg::from(word)));
        command.extend(members.iter().flat_map(|&(name, score)| cmd![Double(score), name]));
        command
    });
    match last_score {
        _ if !increments => {
            ctx.reply.integer(if options.contains(AddOptions::CH) { changed } else { added })
        }
        Some(score) if score.is_nan() => {
            return Err(Error::new("resulting score is not a number (NaN)"));
        }
        Some(score) => ctx.reply.double(score),
        None => ctx.reply.null(),
    }
    Ok(())
}
