//! ZADD and ZINCRBY.

use crate::dispatch::{Command, Ctx};
use crate::resp::{Arg, Args, Error, Flags, Parse, Result, cmd};
use crate::store::EventClass;
use crate::util::number::Double;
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
    /// The options of ZADD. Each flag's name is its keyword, which parsing and propagation rely on.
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
    /// Parses those of the `allowed` options that follow the key. Returns them and the arguments
    /// after them.
    pub fn parse(args: Args<'_>, allowed: AddOptions) -> (AddOptions, Args<'_>) {
        let mut options = AddOptions::empty();
        let mut rest = args.from(2);
        // A score seldom starts with a letter, so the first test saves trying each keyword on it.
        while rest.get(0).and_then(<[u8]>::first).is_some_and(u8::is_ascii_alphabetic)
            && let Some((_, option)) = allowed.iter_names().find(|(keyword, _)| rest.is(0, keyword))
        {
            options |= option;
            rest = rest.from(1);
        }
        (options, rest)
    }

    /// Returns the score that a member gets, or `None` if NX, XX, GT or LT forbids the change. With
    /// INCR the sum may be NaN.
    fn new_score(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else {
            return if self.contains(AddOptions::XX) { None } else { Some(given) };
        };
        let new = if self.contains(AddOptions::INCR) { old + given } else { given };
        let is_forbidden = self.contains(AddOptions::NX)
            || (self.contains(AddOptions::GT) && new <= old)
            || (self.contains(AddOptions::LT) && new >= old);
        if is_forbidden { None } else { Some(new) }
    }
}

/// ZADD key [NX | XX] [GT | LT] [CH] [INCR] <score member>...
/// ZINCRBY key increment member
///
/// ZINCRBY is ZADD with INCR `implied`.
fn zadd(ctx: &mut Ctx, args: Args, implied: AddOptions) -> Result {
    let (options, pairs) = AddOptions::parse(args, AddOptions::all());
    let options = options | implied;
    if pairs.is_empty() || pairs.len() % 2 == 1 {
        return Err(Error::Syntax);
    }
    if options.contains(AddOptions::NX | AddOptions::XX) {
        return Err(Error::new("XX and NX options at the same time are not compatible"));
    }
    let exclusive = options & (AddOptions::NX | AddOptions::GT | AddOptions::LT);
    if exclusive.bits().count_ones() > 1 {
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

/// Adds or updates `members`, and replies as ZADD does. With INCR there must be just one member.
pub fn add(ctx: &mut Ctx, key: &[u8], options: AddOptions, members: &[(&[u8], f64)]) -> Result {
    let increments = options.contains(AddOptions::INCR);
    let mut added = 0;
    let mut changed = 0;
    let mut last_score = None;
    let add_all = |set: &mut SortedSet| {
        set.reserve(members.len(), ctx.settings.sorted_set_limits());
        for &(member, given) in members {
            set.update(member, ctx.settings.sorted_set_limits(), |old| {
                last_score = options.new_score(old, given);
                let new = last_score.filter(|score| !score.is_nan() && Some(*score) != old)?;
                added += usize::from(old.is_none());
                changed += 1;
                Some(new)
            });
        }
        let event = EventClass::ZSET.event(if increments { "zincr" } else { "zadd" });
        ((), event.when(changed > 0))
    };
    ctx.db.edit(key, add_all)?;
    // The scores are formatted anew, since newer Redis and Valkey refuse some spellings.
    ctx.db.propagate(|| {
        let mut command = Vec::with_capacity(2 * members.len() + 4);
        command.extend(cmd!["ZADD", key]);
        command.extend(options.iter_names().map(|(keyword, _)| Arg::from(keyword)));
        command.extend(members.iter().flat_map(|&(member, score)| cmd![Double(score), member]));
        command
    });
    if !increments {
        ctx.reply.integer(if options.contains(AddOptions::CH) { changed } else { added });
        return Ok(());
    }
    match last_score {
        Some(score) if score.is_nan() => {
            return Err(Error::new("resulting score is not a number (NaN)"));
        }
        Some(score) => ctx.reply.double(score),
        None => ctx.reply.null(),
    }
    Ok(())
}
