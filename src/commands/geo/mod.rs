//! The geo commands. They work on sorted sets whose scores are geohashes.

mod earth;
mod geohash;
mod polygon;
mod request;
mod search;
mod text;

use self::earth::Point;
use self::text::{parse_point, parse_unit, write_distance, write_point};
use super::sorted_sets::{AddOptions, add, reading};
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Group, Reply, Result};
use crate::value::SortedSet;

pub fn commands() -> Vec<Command> {
    let on_members = [
        Command::on_slot("geoadd", -5, geoadd)
            .flags(Flags::WRITE | Flags::DENYOOM)
            .key(1, "RW update")
            .doc("key [NX | XX] [CH] <longitude latitude member>...", "Adds or moves members."),
        reading("geodist", -4, geodist).doc(
            "key member1 member2 [M | KM | FT | MI]",
            "Returns the distance between two members.",
        ),
        reading("geohash", -2, geohash).doc("key [member...]", "Returns members' geohashes."),
        reading("geopos", -2, geopos)
            .doc("key [member...]", "Returns members' longitudes and latitudes."),
    ];
    Group::Geo.of(on_members.into_iter().chain(search::commands()))
}

/// GEOADD key [NX | XX] [CH] <longitude latitude member>...
fn geoadd(ctx: &mut Ctx, args: Args) -> Result {
    let conditions = AddOptions::NX | AddOptions::XX;
    let (options, triples) = AddOptions::parse(args, conditions | AddOptions::CH);
    if triples.is_empty() || triples.len() % 3 != 0 || options.contains(conditions) {
        return Err(Error::Syntax);
    }
    let parse_triple = |at| {
        let point = parse_point(triples.from(at))?;
        Ok((triples.bytes(at + 2), geohash::score_of(point)))
    };
    let members = (0..triples.len()).step_by(3).map(parse_triple).collect::<Result<Vec<_>>>()?;
    add(ctx, &args[1], options, &members)
}

/// GEODIST key member1 member2 [M | KM | FT | MI]
fn geodist(ctx: &mut Ctx, args: Args) -> Result {
    let unit = match args.len() {
        4 => 1.0,
        5 => parse_unit(args, 4)?,
        _ => return Err(Error::Syntax),
    };
    let set = ctx.db.read_as(&args[1])?;
    match position(set, &args[2]).zip(position(set, &args[3])) {
        Some((from, to)) => write_distance(ctx.reply, from.metres_to(to) / unit),
        None => ctx.reply.null(),
    }
    Ok(())
}

/// GEOHASH key [member...]
fn geohash(ctx: &mut Ctx, args: Args) -> Result {
    list_positions(ctx, args, |reply, point| {
        reply.bulk_or_null(point.map(geohash::standard_string))
    })
}

/// GEOPOS key [member...]
fn geopos(ctx: &mut Ctx, args: Args) -> Result {
    list_positions(ctx, args, |reply, point| match point {
        Some(point) => write_point(reply, point),
        None => reply.null_array(),
    })
}

/// Replies with an array, and calls `write` with each member's position, or `None` if it is
/// missing.
fn list_positions(ctx: &mut Ctx, args: Args, write: fn(&mut Reply, Option<Point>)) -> Result {
    let set = ctx.db.read_as(&args[1])?;
    ctx.reply.array(args.len() - 2);
    args.from(2).iter().for_each(|member| write(ctx.reply, position(set, member)));
    Ok(())
}

fn position(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(geohash::point_of)
}
