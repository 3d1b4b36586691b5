//! SORT and SORT_RO. As in Redis Cluster 7.2, they refuse the patterns that would name other keys.

use crate::commands::common::propagate::propagate_value;
use crate::dispatch::{Command, Ctx, QUICK_ELEMENTS, is_slow};
use crate::resp::{
    Args, BeginSearch, Categories, Error, FindKeys, Flags, KeySpec, Parse, Reply, Result,
};
use crate::store::EventClass;
use crate::util::number::{is_decimal, parse_double};
use crate::util::worker::{block_in_place, block_in_place_if};
use crate::value::{Item, List, Payload, Value};

pub fn commands() -> [Command; 2] {
    let sorting = |command: Command, finder| {
        let categories =
            Categories::SET | Categories::SORTEDSET | Categories::LIST | Categories::DANGEROUS;
        command
            .key(1, "RO access")
            .movable_keys(unknown_key_spec("RO access"), finder)
            .categories(categories)
    };
    [
        sorting(Command::on_slot("sort", -2, |ctx, args| sort(ctx, args, true)), key_positions)
            .movable_keys(unknown_key_spec("OW update"), key_positions)
            .flags(Flags::WRITE | Flags::DENYOOM)
            .doc(
                "key [BY nosort] [LIMIT offset count] [ASC | DESC] [ALPHA] [STORE destination]",
                "Sorts the elements of a list, a set or a sorted set.",
            ),
        sorting(Command::on_slot("sort_ro", -2, |ctx, args| sort(ctx, args, false)), |_| vec![1])
            .flags(Flags::READONLY)
            .doc(
                "key [BY nosort] [LIMIT offset count] [ASC | DESC] [ALPHA]",
                "Is SORT without STORE.",
            ),
    ]
}

fn unknown_key_spec(flags: &'static str) -> KeySpec {
    KeySpec { flags, begin: BeginSearch::Unknown, find: FindKeys::Unknown }
}

/// Returns the positions of the source and of the last STORE's destination.
fn key_positions(args: Args) -> Vec<usize> {
    let mut destination = None;
    let mut position = 2;
    while position + 1 < args.len() {
        if args.is(position, "STORE") {
            destination = Some(position + 1);
        }
        position += args
            .choice(position, &[("LIMIT", 3), ("BY", 2), ("GET", 2), ("STORE", 2)])
            .unwrap_or(1);
    }
    [1].into_iter().chain(destination).collect()
}

#[derive(Clone, Copy, Default)]
struct SortOptions {
    descending: bool,
    alpha: bool,
    /// Whether BY was given a pattern without `*`, such as `nosort`, which skips the sorting.
    unsorted: bool,
    offset: usize,
    limit: Option<usize>,
    /// The position of STORE's key.
    destination: Option<usize>,
}

impl SortOptions {
    fn is_numeric(self) -> bool {
        !self.alpha && !self.unsorted
    }
}

fn parse_options(args: Args, may_store: bool) -> Result<SortOptions> {
    let mut options = SortOptions::default();
    let mut position = 2;
    while position < args.len() {
        let takes = |keyword, value_count| {
            args.is(position, keyword) && position + value_count < args.len()
        };
        if takes("LIMIT", 2) {
            options.offset = args.integer(position + 1)?.max(0) as usize;
            options.limit = args.integer(position + 2)?.try_into().ok();
            position += 2;
        } else if takes("STORE", 1) && may_store {
            position += 1;
            options.destination = Some(position);
        } else if takes("BY", 1) {
            position += 1;
            if args[position].contains(&b'*') {
                return Err(Error::new("BY option of SORT denied in Cluster mode."));
            }
            options.unsorted = true;
        } else if takes("GET", 1) {
            return Err(Error::new("GET option of SORT denied in Cluster mode."));
        } else if args.is(position, "ALPHA") {
            options.alpha = true;
        } else {
            options.descending = args.choice(position, &[("ASC", false), ("DESC", true)])?;
        }
        position += 1;
    }
    Ok(options)
}

/// SORT key [BY nosort] [LIMIT offset count] [ASC | DESC] [ALPHA] [STORE destination]
///
/// SORT_RO is the same without STORE.
fn sort(ctx: &mut Ctx, args: Args, may_store: bool) -> Result {
    let mut options = parse_options(args, may_store)?;
    let entry = ctx.db.read(&args[1]);
    let bytes = entry.map_or(0, |entry| entry.memory_bytes());
    let source = match entry.map(|entry| entry.payload()) {
        None => List::default().into(),
        Some(Payload::Object(value)) => value.clone(),
        Some(Payload::Bytes(_)) => return Err(Error::WrongType),
    };
    let is_slow = is_slow(elements(&source)?.take(QUICK_ELEMENTS + 1).count(), bytes);
    if options.unsorted && matches!(source, Value::Set(_)) {
        // A set has no order of its own, and what is stored or seen by a script must not vary.
        options.unsorted = false;
        options.alpha = true;
    }
    if let Some(destination) = options.destination {
        let mut list = List::default();
        block_in_place_if(is_slow, || -> Result {
            for element in sorted(&source, options)? {
                list.insert(list.len(), &element, ctx.settings.list_limits());
            }
            Ok(())
        })?;
        ctx.reply.integer(list.len());
        ctx.db.set_collection(&args[destination], list, EventClass::LIST.event("sortstore"));
        // A replica that runs a newer Redis or Valkey refuses numbers that are not decimal.
        let has_non_decimal = || {
            elements(&source).is_ok_and(|mut all| all.any(|element| !is_decimal(&element.bytes())))
        };
        if ctx.db.is_propagating()
            && options.is_numeric()
            && block_in_place_if(is_slow, has_non_decimal)
        {
            propagate_value(ctx.db, &args[destination]);
        }
    } else if is_slow {
        let bytes = if options.limit.is_some() { 0 } else { bytes };
        ctx.reply.defer(bytes, move |reply| match block_in_place(|| sorted(&source, options)) {
            Ok(elements) => write_elements(reply, elements),
            Err(error) => reply.error(error.to_string().as_bytes()),
        });
    } else {
        write_elements(ctx.reply, sorted(&source, options)?);
    }
    Ok(())
}

fn write_elements(reply: &mut Reply, elements: Vec<Vec<u8>>) {
    reply.array(elements.len());
    let bytes = elements.iter().map(Vec::len).sum();
    let mut elements = elements.into_iter();
    reply.stream(bytes, move |reply| {
        let Some(element) = elements.next() else { return false };
        block_in_place_if(is_slow(1, element.len()), || reply.bulk(element));
        true
    });
}

/// Returns the elements of a list, a set or a sorted set, and fails for any other type.
fn elements(source: &Value) -> Result<Box<dyn Iterator<Item = Item<'_>> + '_>> {
    match source {
        Value::List(list) => Ok(Box::new(list.iter())),
        Value::Set(set) => Ok(Box::new(set.iter())),
        Value::SortedSet(set) => Ok(Box::new(set.iter().map(|(name, _)| name))),
        _ => Err(Error::WrongType),
    }
}

/// Returns the elements in order, within LIMIT. Those with equal scores are compared as bytes, so
/// an ALPHA sort gives them all the score 0.
fn sorted(source: &Value, options: SortOptions) -> Result<Vec<Vec<u8>>> {
    let with_score = |element: Item| {
        let bytes = element.bytes().to_vec();
        let is_numeric = options.is_numeric() && !bytes.is_empty();
        let score = if is_numeric { parse_double(bytes.trim_ascii_start()) } else { Some(0.0) };
        score
            .map(|score| (score, bytes))
            .ok_or(Error::new("One or more scores can't be converted into double"))
    };
    let mut scored = elements(source)?.map(with_score).collect::<Result<Vec<_>>>()?;
    if !options.unsorted {
        scored.sort_unstable_by(|a, b| a.partial_cmp(b).expect("no weight is NaN"));
    }
    if options.descending {
        scored.reverse();
    }
    let wanted = scored.into_iter().skip(options.offset).take(options.limit.unwrap_or(usize::MAX));
    Ok(wanted.map(|(_, bytes)| bytes).collect())
}
