//! The polygon of BYPOLYGON. As in Valkey, its edges are straight in longitude and latitude, so it
//! does not cross the 180th meridian.

use super::earth::Point;

pub struct Polygon {
    vertices: Vec<Point>,
    /// The south-west and north-east corners of the bounding box.
    pub corners: [Point; 2],
}

impl Polygon {
    /// Makes a polygon of at least one vertex. The last is joined to the first.
    pub fn new(vertices: Vec<Point>) -> Polygon {
        let corners = [f64::min, f64::max].map(|extreme| {
            vertices.iter().fold(vertices[0], |corner, vertex| Point {
                longitude: extreme(corner.longitude, vertex.longitude),
                latitude: extreme(corner.latitude, vertex.latitude),
            })
        });
        Polygon { vertices, corners }
    }

    pub fn vertex_count(&self) -> usize {
        self.vertices.len()
    }

    /// Returns the point from which distances are measured: the mean of the vertices in space, seen
    /// from the middle of the Earth.
    pub fn centre(&self) -> Point {
        let [mut x, mut y, mut z] = [0.0; 3];
        for vertex in &self.vertices {
            let longitude = vertex.longitude.to_radians();
            let latitude = vertex.latitude.to_radians();
            x += latitude.cos() * longitude.cos();
            y += latitude.cos() * longitude.sin();
            z += latitude.sin();
        }
        Point { longitude: y.atan2(x).to_degrees(), latitude: z.atan2(x.hypot(y)).to_degrees() }
    }

    /// Returns the distance from `centre` to the farthest corner of the bounding box.
    pub fn reach_metres(&self, centre: Point) -> f64 {
        let [low, high] = self.corners;
        let others = [
            Point { longitude: low.longitude, ..high },
            Point { longitude: high.longitude, ..low },
        ];
        let corners = self.corners.into_iter().chain(others);
        corners.map(|corner| centre.metres_to(corner)).fold(0.0, f64::max)
    }

    /// Returns whether a point is inside, which it is if an odd number of edges lie due east of it.
    pub fn contains(&self, point: Point) -> bool {
        let [low, high] = self.corners;
        if !(low.longitude..=high.longitude).contains(&point.longitude)
            || !(low.latitude..=high.latitude).contains(&point.latitude)
        {
            return false;
        }
        let is_due_east = |&(from, to): &(&Point, &Point)| {
            if (from.latitude > point.latitude) == (to.latitude > point.latitude) {
                return false;
            }
            let share = (point.latitude - from.latitude) / (to.latitude - from.latitude);
            from.longitude + share * (to.longitude - from.longitude) > point.longitude
        };
        let edges = self.vertices.iter().zip(self.vertices.iter().cycle().skip(1));
        edges.filter(is_due_east).count() % 2 == 1
    }
}
