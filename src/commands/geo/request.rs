//! The arguments of a search, in each of its forms.

use super::earth::{Point, Shape};
use super::grid;
use super::words::{parse_box, parse_circle, parse_point};
use crate::resp::{Args, Error, Parse, Result, shown};
use crate::value::SortedSet;

/// How a command gives its centre and shape.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    AroundPoint,
    AroundMember,
    ByOptions,
}

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_point: bool,
    pub stores_distance: bool,
    /// No order, if neither.
    pub descending: Option<bool>,
    pub count: Option<usize>,
    /// Takes the first `count` that it finds, rather than the nearest.
    pub any: bool,
}

/// A request as far as it is read. If the set exists, it ends up with a centre and a shape.
pub struct Request {
    form: Form,
    may_store: bool,
    /// The position of the key.
    pub destination: Option<usize>,
    from_member: bool,
    pub centre: Option<Point>,
    /// With the metres in its unit.
    pub shape: Option<(Shape, f64)>,
    pub options: Options,
}

impl Request {
    pub fn new(form: Form, may_store: bool) -> Request {
        let destination = (form == Form::ByOptions && may_store).then_some(1);
        let (from_member, centre, shape, options) = Default::default();
        Request { form, may_store, destination, from_member, centre, shape, options }
    }

    pub fn source(&self) -> usize {
        if self.form == Form::ByOptions && self.may_store { 2 } else { 1 }
    }

    pub fn parse(&mut self, args: Args, set: Option<&SortedSet>) -> Result {
        let mut at = match self.form {
            Form::AroundPoint => {
                self.centre = Some(parse_point(args.from(2))?);
                self.shape = Some(parse_circle(args.from(4))?);
                6
            }
            Form::AroundMember => {
                self.centre = locate(set, &args[2])?;
                self.shape = set.map(|_| parse_circle(args.from(3))).transpose()?;
                5
            }
            Form::ByOptions => self.source() + 1,
        };
        while at < args.len() {
            at += self.read_option(args, at, set)?;
        }
        self.check(&shown(&args[0]))
    }

    /// Returns how many words it took.
    fn read_option(&mut self, args: Args, at: usize, set: Option<&SortedSet>) -> Result<usize> {
        let is = |word, values| args.is(at, word) && at + values < args.len();
        let (by_options, values) = (self.form == Form::ByOptions, args.from(at + 1));
        let has_point = self.centre.is_some() && !self.from_member;
        let has_box = self.shape.map(|(shape, _)| matches!(shape, Shape::Box { .. }));
        if is("COUNT", 1) {
            let count = usize::try_from(values.integer(0)?).ok().filter(|&count| count > 0);
            self.options.count = Some(count.ok_or(Error::new("COUNT must be > 0"))?);
            Ok(2)
        } else if !by_options && self.may_store && (is("STORE", 1) || is("STOREDIST", 1)) {
            (self.destination, self.options.stores_distance) = (Some(at + 1), is("STOREDIST", 1));
            Ok(2)
        } else if by_options && is("FROMMEMBER", 1) && !has_point {
            (self.centre, self.from_member) = (locate(set, &values[0])?, true);
            Ok(2)
        } else if by_options && is("FROMLONLAT", 2) && !self.from_member {
            self.centre = Some(parse_point(values)?);
            Ok(3)
        } else if by_options && is("BYRADIUS", 2) && has_box != Some(true) {
            self.shape = Some(parse_circle(values)?);
            Ok(3)
        } else if by_options && is("BYBOX", 3) && has_box != Some(false) {
            self.shape = Some(parse_box(values)?);
            Ok(4)
        } else {
            let options = &mut self.options;
            match () {
                _ if is("WITHDIST", 0) => options.with_distance = true,
                _ if is("WITHHASH", 0) => options.with_hash = true,
                _ if is("WITHCOORD", 0) => options.with_point = true,
                _ if is("ANY", 0) => options.any = true,
                _ if is("STOREDIST", 0) && by_options && self.may_store => {
                    options.stores_distance = true
                }
                _ => options.descending = Some(args.choice(at, &[("ASC", false), ("DESC", true)])?),
            }
            Ok(1)
        }
    }

    fn check(&self, name: &str) -> Result {
        let by_options = self.form == Form::ByOptions;
        let error = if self.destination.is_some() && self.options.details() > 0 {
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

/// A missing member is an error only in a set that exists.
fn locate(set: Option<&SortedSet>, name: &[u8]) -> Result<Option<Point>> {
    let missing = Error::new("could not decode requested zset member");
    set.map(|set| set.score(name).map(grid::point_of).ok_or(missing)).transpose()
}

impl Options {
    /// How many things a reply tells of each member besides its name.
    pub fn details(self) -> usize {
        [self.with_distance, self.with_hash, self.with_point].into_iter().map(usize::from).sum()
    }
}
