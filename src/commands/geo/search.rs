//! GEOSEARCH, and the older GEORADIUS commands.

use std::ops::Range;

use super::earth::{Point, Shape};
use super::geohash;
use super::request::{Form, SearchOptions, SearchRequest};
use super::text::{write_distance, write_point};
use crate::commands::common::large_replies::{estimate_bytes, is_slow_to_visit, write_whole};
use crate::commands::common::propagate::propagate_value;
use crate::commands::sorted_sets::{reading, store, storing};
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Args, BeginSearch, FindKeys, Flags, KeySpec, Reply, Result};
use crate::value::{Boundary, Item, SortedSet};

/// About the fewest hits that are gathered before those beyond COUNT are dropped.
const SORTED_AT_ONCE: usize = 512;
/// The most edges of a polygon that are tested on the fast path, for all candidates together.
const QUICK_EDGES: usize = 200_000;

pub fn commands() -> Vec<Command> {
    let may_store = |name, arity: i32, handler: SlotHandler| {
        let spec = |word| KeySpec {
            flags: "OW update",
            begin: BeginSearch::After(word, -arity),
            find: FindKeys::Range { last: 0, step: 1, limit: 0 },
        };
        Command::on_slot(name, arity, handler)
            .flags(Flags::WRITE | Flags::DENYOOM)
            .key(1, "RO access")
            .movable_keys(spec("STORE"), source_and_destination)
            .movable_keys(spec("STOREDIST"), source_and_destination)
    };
    vec![
        may_store("georadius", -6, |ctx, args| search(ctx, args, Form::AroundPoint, true)).doc(
            "key longitude latitude radius <M | KM | FT | MI> \
             [ASC | DESC] [COUNT count [ANY]] \
             [WITHCOORD] [WITHDIST] [WITHHASH] [STORE key | STOREDIST key]",
            "Returns or stores the members near a point.",
        ),
        reading("georadius_ro", -6, |ctx, args| search(ctx, args, Form::AroundPoint, false)).doc(
            "key longitude latitude radius <M | KM | FT | MI> \
             [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Returns the members near a point.",
        ),
        may_store("georadiusbymember", -5, |ctx, args| search(ctx, args, Form::AroundMember, true))
            .doc(
                "key member radius <M | KM | FT | MI> \
             [ASC | DESC] [COUNT count [ANY]] \
             [WITHCOORD] [WITHDIST] [WITHHASH] [STORE key | STOREDIST key]",
                "Returns or stores the members near a member.",
            ),
        reading("georadiusbymember_ro", -5, |ctx, args| {
            search(ctx, args, Form::AroundMember, false)
        })
        .doc(
            "key member radius <M | KM | FT | MI> \
             [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Returns the members near a member.",
        ),
        reading("geosearch", -7, |ctx, args| search(ctx, args, Form::ByOptions, false)).doc(
            "key [FROMMEMBER member | FROMLONLAT longitude latitude] \
             <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI> | \
             BYPOLYGON count <longitude latitude>...> \
             [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Returns the members in a circle, a box or a polygon.",
        ),
        storing("geosearchstore", -8, |ctx, args| search(ctx, args, Form::ByOptions, true))
            .key(2, "RO access")
            .doc(
                "destination source [FROMMEMBER member | FROMLONLAT longitude latitude] \
             <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI> | \
             BYPOLYGON count <longitude latitude>...> \
             [ASC | DESC] [COUNT count [ANY]] [STOREDIST]",
                "Stores the members in a circle, a box or a polygon.",
            ),
    ]
}

/// Returns the positions of a GEORADIUS command's keys. Of several destinations, the last counts.
fn source_and_destination(args: Args) -> Vec<usize> {
    let mut destination = None;
    let mut at = 5;
    while at + 1 < args.len() {
        if args.is(at, "STORE") || args.is(at, "STOREDIST") {
            at += 1;
            destination = Some(at);
        }
        at += 1;
    }
    [1].into_iter().chain(destination).collect()
}

/// GEOSEARCH key <FROMMEMBER member | FROMLONLAT longitude latitude>
///   <BYRADIUS radius unit | BYBOX width height unit> [option...]
/// GEOSEARCH key BYPOLYGON count <longitude latitude>... [option...]
/// GEOSEARCHSTORE destination source, and then as GEOSEARCH
/// GEORADIUS[_RO] key longitude latitude radius unit [option...]
/// GEORADIUSBYMEMBER[_RO] key member radius unit [option...]
///
/// The command table above lists the options of each.
fn search(ctx: &mut Ctx, args: Args, form: Form, may_store: bool) -> Result {
    let mut request = SearchRequest::new(form, may_store);
    let set = ctx.db.read_as::<SortedSet>(&args[request.source()])?;
    request.parse(args, set)?;
    let found = match (set, request.centre, request.shape) {
        (Some(set), Some(centre), Some((shape, unit))) => {
            Some((set, Search::new(set, centre, shape, unit, request.options)))
        }
        _ => None,
    };
    match (request.destination, found) {
        (Some(destination), found) => {
            if let Some((set, search)) = &found
                && search.is_slow(set)
            {
                ctx.path.slow_write(search.scratch_bytes(set))?;
            }
            let result = found.map(|(set, search)| search.collect(set));
            let event = if form == Form::ByOptions { "geosearchstore" } else { "georadiusstore" };
            store(ctx, &args[destination], result.unwrap_or_default(), event);
            // Distances differ in their last digits between servers, and ties go either way.
            propagate_value(ctx.db, &args[destination]);
        }
        (None, Some((set, search))) => {
            if search.is_slow(set) {
                ctx.path.slow_read(search.scratch_bytes(set))?;
            }
            let hits = search.hits(set);
            write_whole(ctx.reply, ctx.path, |reply| search.write(reply, &hits))?;
        }
        (None, None) => ctx.reply.array(0),
    }
    Ok(())
}

/// A search of one sorted set, which must be passed again to the methods that run it.
struct Search {
    centre: Point,
    shape: Shape,
    unit_metres: f64,
    options: SearchOptions,
    /// The ranks of the members that may be inside the shape.
    candidates: Vec<Range<usize>>,
}

/// A member that is inside the shape, with its distance from the centre.
struct Hit<'a> {
    name: Item<'a>,
    score: f64,
    metres: f64,
}

impl Search {
    fn new(
        set: &SortedSet,
        centre: Point,
        shape: Shape,
        unit: f64,
        options: SearchOptions,
    ) -> Search {
        let before = |score| Boundary { score: Some(score), ..Boundary::START };
        let ranks = |scores: Range<f64>| set.between([scores.start, scores.end].map(before));
        let candidates = geohash::covering_scores(centre, &shape).map(ranks).collect();
        Search { centre, shape, unit_metres: unit, options, candidates }
    }

    fn count_candidates(&self) -> usize {
        self.candidates.iter().map(Range::len).sum()
    }

    fn is_slow(&self, set: &SortedSet) -> bool {
        let candidates = self.count_candidates();
        let edges = match &self.shape {
            Shape::Polygon(polygon) => candidates.saturating_mul(polygon.vertex_count()),
            _ => 0,
        };
        edges > QUICK_EDGES || is_slow_to_visit(set, candidates, set.len())
    }

    /// Estimates the memory of the hits, and of the result that is made of them.
    fn scratch_bytes(&self, set: &SortedSet) -> usize {
        let count = self.count_candidates().min(self.options.count.unwrap_or(usize::MAX));
        2 * count * size_of::<Hit>() + estimate_bytes(set, count, set.len())
    }

    /// Returns the members inside the shape, sorted and limited as the options ask.
    fn hits<'a>(&self, set: &'a SortedSet) -> Vec<Hit<'a>> {
        let SearchOptions { descending, count, any, .. } = self.options;
        let candidates = self.candidates.iter().flat_map(|ranks| set.range(ranks.clone(), false));
        let inside = candidates.filter_map(|(name, score)| {
            let metres = self.shape.metres_within(self.centre, geohash::point_of(score))?;
            Some(Hit { name, score, metres })
        });
        let limit = count.unwrap_or(usize::MAX);
        let sort_and_limit = |hits: &mut Vec<Hit>| {
            if descending == Some(true) {
                hits.sort_by(|a, b| b.metres.total_cmp(&a.metres));
            } else if descending.is_some() || (count.is_some() && !any) {
                hits.sort_by(|a, b| a.metres.total_cmp(&b.metres));
            }
            hits.truncate(limit);
        };
        let mut hits = Vec::new();
        for hit in inside.take(if any { limit } else { usize::MAX }) {
            hits.push(hit);
            // The memory is in proportion to COUNT, however many members are inside.
            if hits.len() / 2 > limit.max(SORTED_AT_ONCE) {
                sort_and_limit(&mut hits);
            }
        }
        sort_and_limit(&mut hits);
        hits
    }

    /// Returns the result as a sorted set to store.
    fn collect(&self, set: &SortedSet) -> SortedSet {
        let score = |hit: &Hit| {
            if self.options.stores_distance { hit.metres / self.unit_metres } else { hit.score }
        };
        self.hits(set).iter().map(|hit| (hit.name, score(hit))).collect()
    }

    fn write(&self, reply: &mut Reply, hits: &[Hit]) {
        let options = self.options;
        reply.array(hits.len());
        for hit in hits {
            if options.detail_count() > 0 {
                reply.array(1 + options.detail_count());
            }
            reply.bulk(hit.name.bytes());
            if options.with_distance {
                write_distance(reply, hit.metres / self.unit_metres);
            }
            if options.with_hash {
                reply.integer(hit.score as i64);
            }
            if options.with_coord {
                write_point(reply, geohash::point_of(hit.score));
            }
            reply.seal_if_full();
        }
    }
}
