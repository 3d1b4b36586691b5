//! Points on the Earth, taken as a sphere, and the shapes that a search covers.
//!
//! Clients compare distances to the last digit, so each formula rounds where Redis's does.

use std::f64::consts::PI;

use super::polygon::Polygon;

const EARTH_RADIUS_METRES: f64 = 6_372_797.560_856;
const RADIANS_PER_DEGREE: f64 = PI / 180.0;

/// A position on the Earth, in degrees.
#[derive(Clone, Copy)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// The area that a search covers. A circle or a box lies around the centre, and is given in metres.
pub enum Shape {
    Circle { radius: f64 },
    Box { half_width: f64, half_height: f64 },
    Polygon(Polygon),
}

impl Point {
    /// Returns the distance along a great circle, by the haversine formula.
    pub fn metres_to(self, other: Point) -> f64 {
        let [from, to] = [self, other].map(|point| point.latitude * RADIANS_PER_DEGREE);
        let eastward = other.longitude * RADIANS_PER_DEGREE - self.longitude * RADIANS_PER_DEGREE;
        let across = (eastward / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_METRES * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS_METRES * haversine.sqrt().min(1.0).asin()
    }
}

impl Shape {
    /// Returns the distance from the centre to `point`, if the point is inside the shape.
    pub fn metres_within(&self, centre: Point, point: Point) -> Option<f64> {
        match *self {
            Shape::Polygon(ref polygon) => polygon.contains(point).then(|| centre.metres_to(point)),
            Shape::Circle { radius } => {
                Some(centre.metres_to(point)).filter(|&metres| metres <= radius)
            }
            Shape::Box { half_width, half_height } => {
                let corner = Point { longitude: centre.longitude, ..point };
                let is_inside = corner.metres_to(centre) <= half_height
                    && point.metres_to(corner) <= half_width;
                if is_inside { Some(centre.metres_to(point)) } else { None }
            }
        }
    }

    /// Returns the distance from the centre to the farthest point of the shape.
    pub fn reach_metres(&self, centre: Point) -> f64 {
        match *self {
            Shape::Polygon(ref polygon) => polygon.reach_metres(centre),
            Shape::Circle { radius } => radius,
            Shape::Box { half_width, half_height } => half_width.hypot(half_height),
        }
    }

    /// Returns the south-west and north-east corners of a bounding box. They may lie off the map.
    pub fn corners(&self, centre: Point) -> [Point; 2] {
        let (half_width, half_height) = match *self {
            Shape::Polygon(ref polygon) => return polygon.corners,
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { half_width, half_height } => (half_width, half_height),
        };
        let north = half_height / EARTH_RADIUS_METRES / RADIANS_PER_DEGREE;
        // A metre spans the most degrees of longitude on the side that is nearer to a pole.
        let narrowest = ((centre.latitude.abs() + north) * RADIANS_PER_DEGREE).cos();
        let east = half_width / EARTH_RADIUS_METRES / narrowest / RADIANS_PER_DEGREE;
        [-1.0, 1.0].map(|side| Point {
            longitude: centre.longitude + side * east,
            latitude: centre.latitude + side * north,
        })
    }
}
