//! The filters of CLIENT LIST and CLIENT KILL.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::clients::{Client, ClientId};
use crate::dispatch::NodeCtx;
use crate::resp::{Args, Error, Parse, Result, shown};
use crate::slot::Database;

/// The letters that FLAGS accepts. No client of this node ever has some of them.
const FLAG_LETTERS: &[u8] = b"ABEIMNOPRSTUbcdeirtux";
/// The letter of the capability `redirect`, which is the only one.
const CAPA_LETTERS: &[u8] = b"r";

/// The command whose filters are parsed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    List,
    Kill,
}

/// A test that a connection must pass.
type Filter<'a> = Box<dyn Fn(&Client) -> bool + 'a>;

/// Returns the connections that pass all the filters in `args`, in order of id.
pub fn matching_clients(ctx: &NodeCtx, args: Args, purpose: Purpose) -> Result<Vec<Arc<Client>>> {
    let mut ids = BTreeSet::new();
    let mut excluded_ids = BTreeSet::new();
    let mut skips_own = purpose == Purpose::Kill;
    let mut filters = Vec::new();
    let mut rest = args;
    while !rest.is_empty() {
        rest.required(1)?;
        let mut value_count = 1;
        if rest.is(0, "ID") {
            value_count = parse_ids(rest.from(1), purpose, &mut ids)?;
        } else if rest.is(0, "NOT-ID") {
            value_count = parse_ids(rest.from(1), purpose, &mut excluded_ids)?;
        } else if rest.is(0, "SKIPME") {
            skips_own = rest.choice(1, &[("YES", true), ("NO", false)])?;
        } else {
            filters.push(parse_filter(ctx, rest)?);
        }
        rest = rest.from(1 + value_count);
    }
    if skips_own {
        excluded_ids.insert(ctx.session.client.id);
    }
    // Ids spare going through all connections.
    let mut clients = if ids.is_empty() {
        ctx.node.clients.list()
    } else {
        ids.into_iter().filter_map(|id| ctx.node.clients.get(id)).collect()
    };
    clients.retain(|client| {
        !excluded_ids.contains(&client.id) && filters.iter().all(|passes| passes(client))
    });
    Ok(clients)
}

/// Adds the one or more ids that `args` starts with to `ids`, and returns their number.
fn parse_ids(args: Args, purpose: Purpose, ids: &mut BTreeSet<ClientId>) -> Result<usize> {
    let given: Vec<_> = (0..args.len()).map_while(|position| args.integer(position).ok()).collect();
    // One last word cannot be a filter, so it was meant as an id.
    if purpose == Purpose::List && (given.is_empty() || given.len() + 1 == args.len()) {
        return Err(Error::new("Invalid client ID"));
    }
    if purpose == Purpose::Kill && (given.is_empty() || given.iter().any(|&id| id <= 0)) {
        return Err(Error::new("client-id should be greater than 0"));
    }
    ids.extend(given.iter().map(|&id| ClientId(id as u64)));
    Ok(given.len())
}

/// Parses the filter whose name and value `args` starts with.
fn parse_filter<'a>(ctx: &NodeCtx, args: Args<'a>) -> Result<Filter<'a>> {
    let now = ctx.session.request.now;
    if args.is(0, "MAXAGE") {
        let least = parse_seconds(args, "maxage")?;
        return Ok(Box::new(move |client| client.age(now).as_secs() >= least));
    }
    if args.is(0, "IDLE") {
        let least = parse_seconds(args, "idle")?;
        return Ok(Box::new(move |client| client.idle_time(now).as_secs() >= least));
    }
    let name = shown(&args[0]).to_ascii_uppercase();
    let negated = name.strip_prefix("NOT-");
    let value = args.bytes(1);
    let passes: Filter = match negated.unwrap_or(&name) {
        "TYPE" => Box::new(parse_type(args)?),
        "ADDR" => Box::new(|client| is_text(&client.address, value)),
        "LADDR" => Box::new(|client| is_text(&client.local_address, value)),
        "IP" => Box::new(|client| !client.address.is_unix() && is_text(client.address.ip(), value)),
        "NAME" => Box::new(|client| is_name(&client.details.lock().name, value)),
        "LIB-NAME" => Box::new(|client| is_name(&client.details.lock().library_name, value)),
        "LIB-VER" => Box::new(|client| is_name(&client.details.lock().library_version, value)),
        "USER" => {
            if ctx.node.users.get(value).is_none() {
                return Err(Error::new(format!("No such user '{}'", shown(value))));
            }
            Box::new(move |client| client.user().is_some_and(|user| user.name == value))
        }
        "DB" => {
            let database = parse_database(ctx, args, &name)?;
            Box::new(move |client| client.details.lock().database == database)
        }
        "FLAGS" => {
            let wanted = parse_letters(value, FLAG_LETTERS, "flags", &name)?;
            Box::new(move |client| {
                let flags = client.flags();
                wanted.iter().all(|letter| flags.as_bytes().contains(letter))
            })
        }
        "CAPA" => {
            let wanted = parse_letters(value, CAPA_LETTERS, "capa", &name)?;
            Box::new(move |client| wanted.is_empty() || client.details.lock().handles_redirects)
        }
        _ => return Err(Error::Syntax),
    };
    if negated.is_some() {
        return Ok(Box::new(move |client| !passes(client)));
    }
    Ok(passes)
}

fn parse_seconds(args: Args, what: &str) -> Result<u64> {
    match args.integer(1) {
        Ok(seconds @ 1..) => Ok(seconds as u64),
        Ok(_) => Err(Error::new(format!("{what} should be greater than 0"))),
        Err(_) => Err(Error::new(format!("{what} is not an integer or out of range"))),
    }
}

fn parse_database(ctx: &NodeCtx, args: Args, filter: &str) -> Result<Database> {
    let number = args
        .integer(1)
        .map_err(|_| Error::new(format!("{filter} is not an integer or out of range")))?;
    let count = ctx.session.settings.cluster_databases;
    Database::among(count, number)
        .ok_or_else(|| Error::new(format!("{filter} number should be between 0 and {}", count - 1)))
}

/// Returns the distinct letters of `value`, which must all be `known`.
fn parse_letters(value: &[u8], known: &[u8], what: &str, filter: &str) -> Result<BTreeSet<u8>> {
    if !value.iter().all(|letter| known.contains(letter)) {
        let filter = if filter.starts_with("NOT-") { filter } else { "provided" };
        let value = shown(value);
        return Err(Error::new(format!("Unknown {what} found in the {filter} filter: {value}")));
    }
    Ok(known.iter().copied().filter(|letter| value.contains(letter)).collect())
}

fn parse_type(args: Args) -> Result<fn(&Client) -> bool> {
    let is_replica: fn(&Client) -> bool = |client| client.details.lock().is_replica;
    let is_primary: fn(&Client) -> bool = |client| client.details.lock().is_primary;
    let types = [
        ("replica", is_replica),
        ("slave", is_replica),
        ("primary", is_primary),
        ("master", is_primary),
        ("normal", |client| {
            let details = client.details.lock();
            !(details.is_subscriber() || details.is_replica || details.is_primary)
        }),
        ("pubsub", |client| client.details.lock().is_subscriber()),
    ];
    let unknown = |_| Error::new(format!("Unknown client type '{}'", shown(&args[1])));
    args.choice(1, &types).map_err(unknown)
}

/// Returns whether an address is written as `text`.
pub fn is_text(address: impl ToString, text: &[u8]) -> bool {
    address.to_string().as_bytes() == text
}

/// Returns whether a name is set, and is `wanted`.
fn is_name(name: &str, wanted: &[u8]) -> bool {
    !name.is_empty() && name.as_bytes() == wanted
}
