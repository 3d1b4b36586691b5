//! Parses the arguments of GEOSEARCH and of the GEORADIUS commands.

use super::earth::{Point, Shape};
use super::geohash;
use super::text::{parse_box, parse_circle, parse_point, parse_polygon};
use crate::resp::{Args, Error, Parse, Result, shown};
use crate::value::SortedSet;

/// The way in which a command gives its centre and shape.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// GEORADIUS, which has a longitude, a latitude and a radius.
    AroundPoint,
    /// GEORADIUSBYMEMBER, which has a member and a radius.
    AroundMember,
    /// GEOSEARCH, which has options for both.
    ByOptions,
}

/// The options that say which results to give, in what order and with what details.
#[derive(Clone, Copy, Default)]
pub struct SearchOptions {
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_coord: bool,
    /// Whether STOREDIST was given, so that the stored scores are distances instead of geohashes.
    pub stores_distance: bool,
    /// Whether DESC or ASC was given. It is `None` if neither was.
    pub descending: Option<bool>,
    pub count: Option<usize>,
    /// Whether to take the first `count` members that are found, rather than the nearest.
    pub any: bool,
}

/// The arguments of a search. After `parse`, it has a centre and a shape if the source key exists.
pub struct SearchRequest {
    form: Form,
    may_store: bool,
    /// The position of the key to store the result in.
    pub destination: Option<usize>,
    /// Whether FROMMEMBER was given.
    from_member: bool,
    pub centre: Option<Point>,
    /// The shape, and the length in metres of the unit that it was given in.
    pub shape: Option<(Shape, f64)>,
    pub options: SearchOptions,
}

impl SearchRequest {
    pub fn new(form: Form, may_store: bool) -> SearchRequest {
        let is_geosearchstore = form == Form::ByOptions && may_store;
        SearchRequest {
            form,
            may_store,
            destination: if is_geosearchstore { Some(1) } else { None },
            from_member: false,
            centre: None,
            shape: None,
            options: SearchOptions::default(),
        }
    }

    /// Returns the position of the key to search.
    pub fn source(&self) -> usize {
        if self.form == Form::ByOptions && self.may_store { 2 } else { 1 }
    }

    /// Parses the arguments. `set` is the source, in which a member that names the centre is found.
    pub fn parse(&mut self, args: Args, set: Option<&SortedSet>) -> Result {
        let mut at = match self.form {
            Form::AroundPoint => {
                self.centre = Some(parse_point(args.from(2))?);
                self.shape = Some(parse_circle(args.from(4))?);
                6
            }
            Form::AroundMember => {
                self.centre = locate(set, &args[2])?;
                if set.is_some() {
                    self.shape = Some(parse_circle(args.from(3))?);
                }
                5
            }
            Form::ByOptions => self.source() + 1,
        };
        while at < args.len() {
            at += self.read_option(args, at, set)?;
        }
        self.check(&shown(&args[0]))
    }

    /// Parses the option at `at`, and returns how many arguments it takes up.
    fn read_option(&mut self, args: Args, at: usize, set: Option<&SortedSet>) -> Result<usize> {
        let is = |keyword, value_count| args.is(at, keyword) && at + value_count < args.len();
        let by_options = self.form == Form::ByOptions;
        let values = args.from(at + 1);
        let has_point = self.centre.is_some() && !self.from_member;
        let shape = self.shape.as_ref().map(|(shape, _)| shape);
        let has_polygon = matches!(shape, Some(Shape::Polygon(_)));
        let may_have_circle = matches!(shape, None | Some(Shape::Circle { .. }));
        let may_have_box = matches!(shape, None | Some(Shape::Box { .. }));
        // A polygon has a centre of its own.
        let may_have_polygon = has_polygon || (shape.is_none() && !has_point && !self.from_member);
        if is("COUNT", 1) {
            let count = usize::try_from(values.integer(0)?).ok().filter(|&count| count > 0);
            self.options.count = Some(count.ok_or(Error::new("COUNT must be > 0"))?);
            Ok(2)
        } else if !by_options && self.may_store && (is("STORE", 1) || is("STOREDIST", 1)) {
            self.destination = Some(at + 1);
            self.options.stores_distance = is("STOREDIST", 1);
            Ok(2)
        } else if by_options && is("FROMMEMBER", 1) && !has_point {
            self.centre = locate(set, &values[0])?;
            self.from_member = true;
            Ok(2)
        } else if by_options && is("FROMLONLAT", 2) && !self.from_member && !has_polygon {
            self.centre = Some(parse_point(values)?);
            Ok(3)
        } else if by_options && is("BYRADIUS", 2) && may_have_circle {
            self.shape = Some(parse_circle(values)?);
            Ok(3)
        } else if by_options && is("BYBOX", 3) && may_have_box {
            self.shape = Some(parse_box(values)?);
            Ok(4)
        } else if by_options && is("BYPOLYGON", 2) && may_have_polygon {
            let polygon = parse_polygon(values)?;
            let argument_count = 2 + 2 * polygon.vertex_count();
            self.centre = Some(polygon.centre());
            self.shape = Some((Shape::Polygon(polygon), 1.0));
            Ok(argument_count)
        } else {
            let options = &mut self.options;
            if is("WITHDIST", 0) {
                options.with_distance = true;
            } else if is("WITHHASH", 0) {
                options.with_hash = true;
            } else if is("WITHCOORD", 0) {
                options.with_coord = true;
            } else if is("ANY", 0) {
                options.any = true;
            } else if is("STOREDIST", 0) && by_options && self.may_store {
                options.stores_distance = true;
            } else {
                options.descending = Some(args.choice(at, &[("ASC", false), ("DESC", true)])?);
            }
            Ok(1)
        }
    }

    /// Refuses options that are missing or that conflict. `name` is the command's, for the error.
    fn check(&self, name: &str) -> Result {
        let by_options = self.form == Form::ByOptions;
        let error = if self.destination.is_some() && self.options.detail_count() > 0 {
            let storing = if by_options { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            format!("{storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
        } else if by_options && self.centre.is_none() && !self.from_member {
            format!("exactly one of FROMMEMBER or FROMLONLAT can be specified for {name}")
        } else if by_options && self.shape.is_none() {
            format!("exactly one of BYRADIUS and BYBOX can be specified for {name}")
        } else if self.options.any && self.options.count.is_none() {
            "the ANY argument requires COUNT argument".into()
        } else {
            return Ok(());
        };
        Err(Error::new(error))
    }
}

/// Returns a member's position. A missing member is an error only if the set exists.
fn locate(set: Option<&SortedSet>, name: &[u8]) -> Result<Option<Point>> {
    let missing = Error::new("could not decode requested zset member");
    set.map(|set| set.score(name).map(geohash::point_of).ok_or(missing)).transpose()
}

impl SearchOptions {
    /// Returns how many items a reply has for each member besides its name.
    pub fn detail_count(self) -> usize {
        [self.with_distance, self.with_hash, self.with_coord].into_iter().map(usize::from).sum()
    }
}
