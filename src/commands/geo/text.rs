//! Parses points, units and shapes from arguments, and writes points and distances to replies.

use std::fmt::Write;

use arrayvec::ArrayString;

use super::earth::{Point, Shape};
use super::geohash;
use super::polygon::Polygon;
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::util::number::parse_double;

/// Parses `longitude latitude`.
pub fn parse_point(args: Args) -> Result<Point> {
    let longitude = args.double(0)?;
    let latitude = args.double(1)?;
    let point = Point { longitude, latitude };
    if !geohash::is_on_map(point) {
        return Err(Error::new(format!(
            "invalid longitude,latitude pair {longitude:.6},{latitude:.6}"
        )));
    }
    Ok(point)
}

/// Parses a unit, and returns its length in metres.
pub fn parse_unit(args: Args, position: usize) -> Result<f64> {
    args.choice(position, &[("M", 1.0), ("KM", 1000.0), ("FT", 0.3048), ("MI", 1609.34)])
        .map_err(|_| Error::new("unsupported unit provided. please use M, KM, FT, MI"))
}

/// Parses `radius unit`, and returns the circle and the unit's length in metres.
pub fn parse_circle(args: Args) -> Result<(Shape, f64)> {
    let radius = parse_double(&args[0]).ok_or(Error::new("need numeric radius"))?;
    if radius < 0.0 {
        return Err(Error::new("radius cannot be negative"));
    }
    let unit = parse_unit(args, 1)?;
    Ok((Shape::Circle { radius: radius * unit }, unit))
}

/// Parses `width height unit`, and returns the box and the unit's length in metres.
pub fn parse_box(args: Args) -> Result<(Shape, f64)> {
    let width = parse_double(&args[0]).ok_or(Error::new("need numeric width"))?;
    let height = parse_double(&args[1]).ok_or(Error::new("need numeric height"))?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::new("height or width cannot be negative"));
    }
    let unit = parse_unit(args, 2)?;
    Ok((Shape::Box { half_width: width * unit / 2.0, half_height: height * unit / 2.0 }, unit))
}

/// Parses `count <longitude latitude>...`.
pub fn parse_polygon(args: Args) -> Result<Polygon> {
    let count = args.integer(0).map_err(|_| Error::new("invalid number of vertices"))?;
    if !(3..=(args.len() as i64 - 1) / 2).contains(&count) {
        return Err(Error::new("GEOSEARCH BYPOLYGON must have at least 3 vertices"));
    }
    let vertices = (0..count as usize).map(|number| parse_point(args.from(1 + 2 * number)));
    Ok(Polygon::new(vertices.collect::<Result<_>>()?))
}

/// Writes a longitude and a latitude, each with 17 decimals and no trailing zeros.
pub fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        let mut text = ArrayString::<32>::new();
        write!(text, "{degrees:.17}").expect("it is on the map");
        reply.decimal(text.trim_end_matches('0').trim_end_matches('.'));
    }
}

/// Writes a distance with four decimals.
pub fn write_distance(reply: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    let mut text = ArrayString::<32>::new();
    write!(text, "{}.{:04}", scaled / 10_000, scaled % 10_000).expect("20 digits at most");
    reply.bulk(text.as_bytes());
}
