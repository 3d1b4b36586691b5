//! Applies SORT with STORE and the patterns of BY or GET. Those may name keys of any slot, which a node
//! cannot reach, so the result is worked out here.

use bytes::Bytes;

use super::Step;
use super::target::{Request, Target};
use crate::net::RespValue;
use crate::resp::{Arg, Args, ELEMENTS_PER_COMMAND, cmd};
use crate::util::number::{parse_double, parse_integer};

/// The options of a SORT that has succeeded.
#[derive(Default)]
struct Sort<'a> {
    by: Option<&'a [u8]>,
    gets: Vec<&'a [u8]>,
    offset: usize,
    count: Option<usize>,
    is_descending: bool,
    is_alpha: bool,
    destination: &'a [u8],
}

/// Returns whether this is a SORT that looks up other keys, or has GET at all.
pub fn has_patterns(args: Args<'_>) -> bool {
    if !args.is(0, "SORT") {
        return false;
    }
    let sort = Sort::parse(args);
    sort.by.is_some_and(|by| by.contains(&b'*')) || !sort.gets.is_empty()
}

pub async fn apply(target: &mut Target, database: u64, args: Args<'_>) -> Step {
    let sort = Sort::parse(args);
    let elements = sort.sorted(target, database, &args[1]).await?;
    let page = elements.into_iter().skip(sort.offset).take(sort.count.unwrap_or(usize::MAX));
    let mut result: Vec<_> = page.collect();
    if !sort.gets.is_empty() {
        let mut columns = Vec::new();
        for pattern in &sort.gets {
            columns.push(look_up(target, database, pattern, &result).await?);
        }
        let row = |index: usize| columns.iter().map(move |column| column[index].clone());
        result = (0..result.len()).flat_map(row).map(Option::unwrap_or_default).collect();
    }
    let key = sort.destination;
    target.write(Request::new(database, key, &cmd!["UNLINK", key])).await?;
    for elements in result.chunks(ELEMENTS_PER_COMMAND) {
        let mut push = Vec::from(cmd!["RPUSH", key]);
        push.extend(elements.iter().map(|element| Arg::from(&element[..])));
        target.write(Request::new(database, key, &push)).await?;
    }
    Ok(())
}

impl<'a> Sort<'a> {
    fn parse(args: Args<'a>) -> Sort<'a> {
        let mut sort = Sort::default();
        let mut words = args.from(2).iter();
        while let Some(option) = words.next() {
            let mut value = || words.next().unwrap_or_default();
            let mut number = || usize::try_from(parse_integer(value())?).ok();
            match &option.to_ascii_uppercase()[..] {
                b"LIMIT" => {
                    sort.offset = number().unwrap_or(0);
                    sort.count = number();
                }
                b"BY" => sort.by = Some(value()),
                b"GET" => sort.gets.push(value()),
                b"STORE" => sort.destination = value(),
                b"ALPHA" => sort.is_alpha = true,
                order => sort.is_descending = order == b"DESC",
            }
        }
        sort
    }

    /// Returns all elements of `key`, in order.
    async fn sorted(&self, target: &mut Target, database: u64, key: &[u8]) -> Step<Vec<Bytes>> {
        let pattern = self.by.filter(|by| by.contains(&b'*'));
        let mut words = Vec::from(cmd!["SORT_RO", key]);
        if self.by.is_some() {
            words.extend(cmd!["BY", "nosort"]);
        }
        if self.is_alpha {
            words.extend(cmd!["ALPHA"]);
        }
        if self.is_descending {
            words.extend(cmd!["DESC"]);
        }
        let reply = target.read(vec![Request::new(database, key, &words)]).await?.remove(0);
        let elements: Vec<_> = reply.items().iter().map(RespValue::bytes).collect();
        let Some(pattern) = pattern else { return Ok(elements) };

        let weights = look_up(target, database, pattern, &elements).await?;
        let mut weighted: Vec<_> = weights.into_iter().zip(elements).collect();
        if self.is_alpha {
            weighted.sort();
        } else {
            weighted
                .sort_by(|a, b| score(&a.0).total_cmp(&score(&b.0)).then_with(|| a.1.cmp(&b.1)));
        }
        if self.is_descending {
            weighted.reverse();
        }
        Ok(weighted.into_iter().map(|(_, element)| element).collect())
    }
}

fn score(weight: &Option<Bytes>) -> f64 {
    let number = weight.as_ref().and_then(|text| parse_double(text.trim_ascii_start()));
    // Adding zero turns -0 into 0, with which it ties.
    number.unwrap_or(0.0) + 0.0
}

/// Returns what a pattern such as `weight:*` or `user:*->name` stands for, for each element.
async fn look_up(
    target: &mut Target,
    database: u64,
    pattern: &[u8],
    elements: &[Bytes],
) -> Step<Vec<Option<Bytes>>> {
    if pattern == b"#" {
        return Ok(elements.iter().cloned().map(Some).collect());
    }
    let Some(star) = memchr::memchr(b'*', pattern) else { return Ok(vec![None; elements.len()]) };
    let prefix = &pattern[..star];
    let rest = &pattern[star + 1..];
    let (suffix, field) = match memchr::memmem::find(rest, b"->") {
        Some(arrow) if arrow + 2 < rest.len() => (&rest[..arrow], Some(&rest[arrow + 2..])),
        _ => (rest, None),
    };
    let request = |element: &Bytes| {
        let key = &[prefix, element, suffix].concat()[..];
        match field {
            Some(field) => Request::new(database, key, &cmd!["HGET", key, field]),
            None => Request::new(database, key, &cmd!["GET", key]),
        }
    };
    let mut values = Vec::new();
    for some in elements.chunks(ELEMENTS_PER_COMMAND) {
        for reply in target.try_read(some.iter().map(request).collect()).await? {
            values.push(if let RespValue::String(value) = reply { Some(value) } else { None });
        }
    }
    Ok(values)
}
