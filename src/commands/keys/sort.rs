//! SORT and SORT_RO.

use std::ops::Range;

use super::sort_patterns::{Pattern, PatternReader};
use crate::commands::common::propagate::propagate_value;
use crate::dispatch::{Command, Ctx, QUICK_ELEMENTS};
use crate::resp::{Args, BeginSearch, Categories, Error, FindKeys, Flags, KeySpec, Parse, Result};
use crate::slot::Slot;
use crate::store::{EventClass, SlotGuard};
use crate::util::number::{is_decimal, parse_double};
use crate::value::{Item, ItemBytes, List, Payload, Value};

/// The memory that sorting takes for each element, besides its bytes.
const SCRATCH_BYTES_PER_ELEMENT: usize = 64;

pub fn commands() -> [Command; 2] {
    let sorting = |command: Command, finder| {
        let categories =
            Categories::SET | Categories::SORTEDSET | Categories::LIST | Categories::DANGEROUS;
        command
            .key(1, "RO access")
            .movable_keys(unknown_key_spec("RO access"), finder)
            .unnamed_keys(keys_of_patterns)
            .categories(categories)
    };
    [
        sorting(Command::on_slot("sort", -2, |ctx, args| sort(ctx, args, true)), key_positions)
            .movable_keys(unknown_key_spec("OW update"), key_positions)
            .flags(Flags::WRITE | Flags::DENYOOM)
            .doc(
                "key [BY pattern] [LIMIT offset count] [<GET pattern>...] [ASC | DESC] [ALPHA] [STORE destination]",
                "Sorts the elements of a list, a set or a sorted set.",
            ),
        sorting(Command::on_slot("sort_ro", -2, |ctx, args| sort(ctx, args, false)), |_| vec![1])
            .flags(Flags::READONLY)
            .doc(
                "key [BY pattern] [LIMIT offset count] [<GET pattern>...] [ASC | DESC] [ALPHA]",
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

/// Returns every key that a replayed request's patterns form, for its source as it is now.
fn keys_of_patterns(db: &SlotGuard, args: Args) -> Vec<Vec<u8>> {
    let Ok(options) = parse_options(args, true, true) else { return Vec::new() };
    let Some(Payload::Object(source)) = db.peek(&args[1]).map(|entry| entry.payload()) else {
        return Vec::new();
    };
    let mut keys = Vec::new();
    for element in elements(source, 0..len(source).unwrap_or(0)) {
        for pattern in options.by.iter().chain(&options.gets) {
            if let Pattern::Key { prefix, suffix, .. } = *pattern {
                keys.push([prefix, &element.bytes(), suffix].concat());
            }
        }
    }
    keys
}

#[derive(Default)]
struct SortOptions<'a> {
    descending: bool,
    alpha: bool,
    /// Whether BY was given a pattern without `*`, such as `nosort`, which skips the sorting.
    unsorted: bool,
    /// The pattern that gives each element's weight, if that is not the element itself.
    by: Option<Pattern<'a>>,
    /// The patterns whose values are returned in place of each element.
    gets: Vec<Pattern<'a>>,
    offset: usize,
    limit: Option<usize>,
    /// The position of STORE's key.
    destination: Option<usize>,
}

impl SortOptions<'_> {
    fn is_numeric(&self) -> bool {
        !self.alpha && !self.unsorted
    }

    /// Returns the positions that LIMIT selects from `len` elements, counted in ascending order.
    fn page(&self, len: usize) -> Range<usize> {
        let start = self.offset.min(len);
        let end = start + self.limit.unwrap_or(len).min(len - start);
        if self.descending { len - end..len - start } else { start..end }
    }
}

/// Parses the options. The patterns of a replayed command may name keys of any slot, as they do in the
/// log of a standalone server.
fn parse_options(args: Args, may_store: bool, is_replayed: bool) -> Result<SortOptions> {
    let mut options = SortOptions::default();
    let slot = if is_replayed { None } else { Some(Slot::of_key(&args[1])) };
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
                options.by = Some(Pattern::parse("BY", args.bytes(position), slot)?);
            } else {
                options.unsorted = true;
            }
        } else if takes("GET", 1) {
            position += 1;
            options.gets.push(Pattern::parse("GET", args.bytes(position), slot)?);
        } else if args.is(position, "ALPHA") {
            options.alpha = true;
        } else {
            options.descending = args.choice(position, &[("ASC", false), ("DESC", true)])?;
        }
        position += 1;
    }
    Ok(options)
}

/// SORT key [BY pattern] [LIMIT offset count] [GET pattern...] [ASC | DESC] [ALPHA]
/// [STORE destination]
///
/// SORT_RO is the same without STORE.
fn sort(ctx: &mut Ctx, args: Args, may_store: bool) -> Result {
    let mut options = parse_options(args, may_store, ctx.db.is_replaying())?;
    let entry = ctx.db.read(&args[1]);
    let source_bytes = entry.map_or(0, |entry| entry.memory_bytes());
    let source = match entry.map(|entry| entry.payload()) {
        None => List::default().into(),
        Some(Payload::Object(value)) => value.clone(),
        Some(Payload::Bytes(_)) => return Err(Error::WrongType),
    };
    if options.unsorted && matches!(source, Value::Set(_)) {
        // A set has no order of its own, and what is stored or seen by a script must not vary.
        options.unsorted = false;
        options.alpha = true;
        options.by = options.by.and(Some(Pattern::Element));
    }
    let (count, bytes) = size_to_read(&source, source_bytes, &options)?;
    let mut reader = PatternReader::new(ctx.db, ctx.path, options.destination.is_some());
    reader.charge(count, count * SCRATCH_BYTES_PER_ELEMENT + bytes)?;
    let sorted = sorted(&source, &options, &mut reader)?;
    let result = apply_gets(sorted, &options.gets, &mut reader)?;
    if let Some(destination) = options.destination {
        let mut list = List::default();
        for value in result {
            list.insert(list.len(), &value.unwrap_or_default(), ctx.settings.list_limits());
        }
        ctx.reply.integer(list.len());
        ctx.db.set_collection(&args[destination], list, EventClass::LIST.event("sortstore"));
        // A replica that runs a newer Redis or Valkey refuses numbers that are not decimal, and one
        // that runs Redis 7 refuses patterns.
        let has_non_decimal =
            || elements(&source, 0..count).any(|element| !is_decimal(&element.bytes()));
        let has_patterns = options.by.is_some() || !options.gets.is_empty();
        if ctx.db.is_propagating() && (has_patterns || (options.is_numeric() && has_non_decimal()))
        {
            propagate_value(ctx.db, &args[destination]);
        }
    } else {
        ctx.reply.array(result.len());
        for value in result {
            ctx.reply.bulk_or_null(value);
            ctx.reply.seal_if_full();
        }
    }
    Ok(())
}

/// Returns the values of the GET patterns for each element, or the elements if there is no pattern.
fn apply_gets(
    elements: Vec<Vec<u8>>,
    patterns: &[Pattern],
    reader: &mut PatternReader,
) -> Result<Vec<Option<Vec<u8>>>> {
    if patterns.is_empty() {
        return Ok(elements.into_iter().map(Some).collect());
    }
    let mut values = Vec::new();
    for element in elements {
        for &pattern in patterns {
            values.push(reader.read(pattern, &element)?);
        }
    }
    Ok(values)
}

/// Returns how many elements the command has to read, and about how many bytes. Without sorting
/// those are only the ones within LIMIT.
fn size_to_read(
    source: &Value,
    source_bytes: usize,
    options: &SortOptions,
) -> Result<(usize, usize)> {
    let len = len(source)?;
    if !options.unsorted {
        return Ok((len, source_bytes));
    }
    let page = options.page(len);
    let count = page.len();
    if count > QUICK_ELEMENTS {
        return Ok((count, source_bytes / len * count));
    }
    Ok((count, elements(source, page).map(|element| element.bytes().len()).sum()))
}

/// Returns the length of a list, a set or a sorted set, and fails for any other type.
fn len(source: &Value) -> Result<usize> {
    match source {
        Value::List(list) => Ok(list.len()),
        Value::Set(set) => Ok(set.len()),
        Value::SortedSet(set) => Ok(set.len()),
        _ => Err(Error::WrongType),
    }
}

/// Returns the elements at `positions` of the source's own order.
fn elements(source: &Value, positions: Range<usize>) -> Box<dyn Iterator<Item = Item<'_>> + '_> {
    match source {
        Value::List(list) => Box::new(list.range(positions)),
        Value::Set(set) => Box::new(set.iter().take(positions.end).skip(positions.start)),
        Value::SortedSet(set) => Box::new(set.range(positions, false).map(|(name, _)| name)),
        _ => Box::new(std::iter::empty()),
    }
}

/// Returns the elements within LIMIT, in order.
fn sorted(
    source: &Value,
    options: &SortOptions,
    reader: &mut PatternReader,
) -> Result<Vec<Vec<u8>>> {
    let page = options.page(len(source)?);
    let mut wanted = match (options.by, options.alpha) {
        _ if options.unsorted => {
            elements(source, page).map(|element| element.bytes().to_vec()).collect()
        }
        (None, true) => sorted_page(source, page, |_| Ok(()))?,
        (None, false) => sorted_page(source, page, score)?,
        // As in Redis, a list's elements of equal weight keep their order, even with DESC.
        (Some(by), true) if matches!(source, Value::List(_)) => {
            let step = if options.descending { -1 } else { 1 };
            let mut place = 0i64;
            sorted_page(source, page, |element| {
                place += step;
                Ok((reader.read(by, element)?, place))
            })?
        }
        (Some(by), true) => sorted_page(source, page, |element| reader.read(by, element))?,
        (Some(by), false) => sorted_page(source, page, |element| {
            score(&reader.read(by, element)?.unwrap_or_default())
        })?,
    };
    if options.descending {
        wanted.reverse();
    }
    Ok(wanted)
}

/// Returns the number that an element or a weight stands for.
fn score(element: &[u8]) -> Result<f64> {
    if element.is_empty() {
        return Ok(0.0);
    }
    parse_double(element.trim_ascii_start())
        .ok_or_else(|| Error::new("One or more scores can't be converted into double"))
}

/// Returns the elements that a sort by their weights would put at the positions `page`. Only those
/// are sorted, and the others are set aside in linear time. Elements of equal weight are compared as
/// bytes.
fn sorted_page<W: PartialOrd>(
    source: &Value,
    page: Range<usize>,
    mut weigh: impl FnMut(&[u8]) -> Result<W>,
) -> Result<Vec<Vec<u8>>> {
    let len = len(source)?;
    let mut scored = Vec::with_capacity(len);
    for element in elements(source, 0..len) {
        let bytes = element.bytes();
        scored.push((weigh(&bytes)?, bytes));
    }
    let order = |a: &(W, ItemBytes), b: &(W, ItemBytes)| {
        a.0.partial_cmp(&b.0).expect("no score is NaN").then_with(|| a.1.cmp(&b.1))
    };
    if page.is_empty() {
        return Ok(Vec::new());
    }
    scored.select_nth_unstable_by(page.end - 1, order);
    scored[..page.end].select_nth_unstable_by(page.start, order);
    let wanted = &mut scored[page];
    wanted.sort_unstable_by(order);
    Ok(wanted.iter().map(|(_, bytes)| bytes.to_vec()).collect())
}
