//! GEOSEARCH, and the older GEORADIUS commands.

use std::ops::Range;

use super::earth::{Point, Shape};
use super::grid;
use super::request::{Form, Options, Request};
use super::words::{write_distance, write_point};
use crate::commands::common::large_replies::{is_slow_share, write_from};
use crate::commands::common::outcome::propagate_outcome;
use crate::commands::sorted_sets::{reading, store, storing};
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Args, Begin, Find, Flags, KeySpec, Reply, Result};
use crate::util::worker::{block_in_place, block_in_place_if};
use crate::value::{Boundary, Item, SortedSet};

pub fn commands() -> Vec<Command> {
    let may_store = |name, arity: i32, handler: SlotHandler| {
        let spec = |word| KeySpec {
            flags: "OW update",
            begin: Begin::After(word, -arity),
            find: Find::Range { last: 0, step: 1, limit: 0 },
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
            "key <FROMMEMBER member | FROMLONLAT longitude latitude> \
             <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> \
             [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Returns the members in a circle or a box.",
        ),
        storing("geosearchstore", -8, |ctx, args| search(ctx, args, Form::ByOptions, true))
            .key(2, "RO access")
            .doc(
                "destination source <FROMMEMBER member | FROMLONLAT longitude latitude> \
             <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> \
             [ASC | DESC] [COUNT count [ANY]] [STOREDIST]",
                "Stores the members in a circle or a box.",
            ),
    ]
}

/// Of several destinations, the last counts.
fn source_and_destination(args: Args) -> Vec<usize> {
    let (mut destination, mut at) = (None, 5);
    while at + 1 < args.len() {
        if args.is(at, "STORE") || args.is(at, "STOREDIST") {
            at += 1;
            destination = Some(at);
        }
        at += 1;
    }
    [1].into_iter().chain(destination).collect()
}

fn search(ctx: &mut Ctx, args: Args, form: Form, may_store: bool) -> Result {
    let mut request = Request::new(form, may_store);
    let set = ctx.db.get::<SortedSet>(&args[request.source()])?;
    request.parse(args, set)?;
    let found = set.zip(request.centre).zip(request.shape).map(|((set, centre), (shape, unit))| {
        (set, Search::new(set, centre, shape, unit, request.options))
    });
    match (request.destination, found) {
        (Some(destination), found) => {
            let result = found.map(|(set, search)| {
                block_in_place_if(search.is_slow(set), || search.collect(set))
            });
            let event = if form == Form::ByOptions { "geosearchstore" } else { "georadiusstore" };
            store(ctx, &args[destination], result.unwrap_or_default(), event);
            // Distances differ in their last digits between servers, and ties go either way.
            propagate_outcome(ctx.db, &args[destination]);
        }
        (None, Some((set, search))) if search.is_slow(set) => {
            let view = set.clone();
            ctx.reply.defer(0, move |reply| block_in_place(|| search.write(reply, &view)));
        }
        (None, Some((set, search))) => {
            write_from(ctx.reply, set, move |reply, set| search.write(reply, set))
        }
        (None, None) => ctx.reply.array(0),
    }
    Ok(())
}

/// A search of one set.
struct Search {
    centre: Point,
    shape: Shape,
    unit_metres: f64,
    options: Options,
    /// The ranks of the members that may be inside.
    candidates: Vec<Range<usize>>,
}

struct Hit<'a> {
    name: Item<'a>,
    score: f64,
    metres: f64,
}

impl Search {
    fn new(set: &SortedSet, centre: Point, shape: Shape, unit: f64, options: Options) -> Search {
        let before = |score| Boundary { score: Some(score), ..Boundary::START };
        let ranks = |scores: Range<f64>| set.between([scores.start, scores.end].map(before));
        let candidates = grid::covering(centre, shape).map(ranks).collect();
        Search { centre, shape, unit_metres: unit, options, candidates }
    }

    fn is_slow(&self, set: &SortedSet) -> bool {
        is_slow_share(set, self.candidates.iter().map(Range::len).sum(), set.len())
    }

    fn hits<'a>(&self, set: &'a SortedSet) -> Vec<Hit<'a>> {
        let Options { descending, count, any, .. } = self.options;
        let candidates = self.candidates.iter().flat_map(|ranks| set.range(ranks.clone(), false));
        let inside = candidates.filter_map(|(name, score)| {
            let metres = self.shape.metres_within(self.centre, grid::point_of(score))?;
            Some(Hit { name, score, metres })
        });
        let mut hits: Vec<_> = inside.take(count.filter(|_| any).unwrap_or(usize::MAX)).collect();
        if descending == Some(true) {
            hits.sort_by(|a, b| b.metres.total_cmp(&a.metres));
        } else if descending.is_some() || (count.is_some() && !any) {
            hits.sort_by(|a, b| a.metres.total_cmp(&b.metres));
        }
        hits.truncate(count.unwrap_or(usize::MAX));
        hits
    }

    fn collect(&self, set: &SortedSet) -> SortedSet {
        let score = |hit: &Hit| match self.options.stores_distance {
            true => hit.metres / self.unit_metres,
            false => hit.score,
        };
        self.hits(set).iter().map(|hit| (hit.name, score(hit))).collect()
    }

    fn write(&self, reply: &mut Reply, set: &SortedSet) {
        let (hits, options) = (self.hits(set), self.options);
        reply.array(hits.len());
        for hit in hits {
            if options.details() > 0 {
                reply.array(1 + options.details());
            }
            reply.bulk(hit.name.bytes());
            if options.with_distance {
                write_distance(reply, hit.metres / self.unit_metres);
            }
            if options.with_hash {
                reply.integer(hit.score as i64);
            }
            if options.with_point {
                write_point(reply, grid::point_of(hit.score));
            }
            reply.seal_if_full();
        }
    }
}
