//! Geohashes: how a point becomes a score, and which scores a search must look at.
//!
//! A grid of level n, which Redis calls the step, cuts the map into 2^n columns and rows. A cell's
//! hash interleaves the bits of its column and row, so the finest cells inside any coarser one have
//! consecutive hashes. A point's score is the hash of its finest cell.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::earth::{Point, Shape};

/// The level of the cells that scores name. Their 52-bit hashes fit in a double exactly.
const FINEST_LEVEL: u32 = 26;
const HALF_EQUATOR_METRES: f64 = 20_037_726.37;

/// An axis of the map, which reaches this many degrees to either side of 0.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDES: Axis = Axis(180.0);
/// The map ends where Web Mercator's does.
const LATITUDES: Axis = Axis(85.051_128_78);

/// The offsets, east and north, from a cell to itself and to its eight neighbours. Unsorted results
/// come in this order.
const NEIGHBOURS: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// One cell in the grid of some level.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

pub fn is_on_map(point: Point) -> bool {
    point.longitude.abs() <= LONGITUDES.0 && point.latitude.abs() <= LATITUDES.0
}

/// Returns the score under which a sorted set stores a point.
pub fn score_of(point: Point) -> f64 {
    Cell::of(point, FINEST_LEVEL).hash() as f64
}

/// Returns the middle of a score's cell. Any score gives some point on the map.
pub fn point_of(score: f64) -> Point {
    let hash = score as i128 as u64;
    let middle = |axis: Axis, index| {
        let Range { start, end } = axis.degrees(index, FINEST_LEVEL);
        ((start + end) / 2.0).clamp(-axis.0, axis.0)
    };
    Point {
        longitude: middle(LONGITUDES, gather_even_bits(hash >> 1)),
        latitude: middle(LATITUDES, gather_even_bits(hash)),
    }
}

/// Returns the standard geohash string, whose map reaches the poles. A score has bits for only ten
/// letters, so the eleventh is always `0`, as in Redis.
pub fn standard_string(point: Point) -> [u8; 11] {
    const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
    let row = Axis(90.0).index(point.latitude, FINEST_LEVEL);
    let fifty_bits = Cell { row, ..Cell::of(point, FINEST_LEVEL) }.hash() >> 2;
    let fifty_five_bits = fifty_bits << 5;
    std::array::from_fn(|index| {
        let five_bits = (fifty_five_bits >> (50 - 5 * index)) & 0b1_1111;
        LETTERS[five_bits as usize]
    })
}

/// Returns ranges of scores that hold every point of a shape. They are those of the centre's cell
/// and of the neighbours that the shape may reach into.
pub fn covering_scores(centre: Point, shape: &Shape) -> impl Iterator<Item = Range<f64>> + use<> {
    let [low, high] = shape.corners(centre);
    let level = level_for(shape.reach_metres(centre), centre.latitude);
    let is_polygon = matches!(shape, Shape::Polygon(_));
    // A polygon's centre may be on the map's edge or beyond it, where there is no cell.
    let centre = if is_polygon { pulled_onto_map(centre) } else { centre };
    let mut centre_cell = Cell::of(centre, level);
    // If the shape sticks out of the cell and its neighbours, use the next coarser grid.
    let [from, _] = centre_cell.neighbour((-1, -1)).corners();
    let [_, to] = centre_cell.neighbour((1, 1)).corners();
    let sticks_out = low.longitude < from.longitude
        || low.latitude < from.latitude
        || high.longitude > to.longitude
        || high.latitude > to.latitude;
    if sticks_out && centre_cell.level > 1 {
        centre_cell = Cell::of(centre, centre_cell.level - 1);
    }
    // A polygon may lie far to one side of its centre.
    while is_polygon && centre_cell.level > 1 && !centre_cell.is_within_reach([low, high]) {
        centre_cell = Cell::of(centre, centre_cell.level - 1);
    }
    let [from, to] = centre_cell.corners();
    let is_needless = |(east, north): (i32, i32)| {
        (east < 0 && from.longitude < low.longitude)
            || (east > 0 && to.longitude > high.longitude)
            || (north < 0 && from.latitude < low.latitude)
            || (north > 0 && to.latitude > high.latitude)
    };
    let mut cells = ArrayVec::<Cell, { NEIGHBOURS.len() }>::new();
    for offset in NEIGHBOURS {
        if centre_cell.level != 1 && is_needless(offset) {
            continue;
        }
        // On the coarsest grid, both ways round lead to the same neighbour.
        let cell = centre_cell.neighbour(offset);
        if !cells.contains(&cell) {
            cells.push(cell);
        }
    }
    cells.into_iter().map(Cell::scores)
}

/// Returns the nearest point that is inside a cell.
fn pulled_onto_map(point: Point) -> Point {
    let pull = |degrees: f64, Axis(edge)| degrees.clamp(-edge, edge - 1e-9);
    Point {
        longitude: pull(point.longitude, LONGITUDES),
        latitude: pull(point.latitude, LATITUDES),
    }
}

/// Returns a level whose cells are about as wide as a search reaches. Cells narrow toward the
/// poles, so the level is coarser there.
fn level_for(reach_metres: f64, latitude: f64) -> u32 {
    if reach_metres == 0.0 {
        return FINEST_LEVEL;
    }
    let doubled = std::iter::successors(Some(reach_metres), |metres| Some(2.0 * metres));
    let doublings = doubled.take_while(|&metres| metres < HALF_EQUATOR_METRES).count() as u32;
    let coarser = 1 + u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0);
    doublings.saturating_sub(coarser).clamp(1, FINEST_LEVEL)
}

impl Axis {
    /// Returns the column or row that `degrees` falls in.
    fn index(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    /// Returns the degrees that a column or row spans.
    fn degrees(self, index: u32, level: u32) -> Range<f64> {
        let edge = |index: f64| index / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(index.into())..edge(f64::from(index) + 1.0)
    }
}

impl Cell {
    fn of(point: Point, level: u32) -> Cell {
        let column = LONGITUDES.index(point.longitude, level);
        Cell { column, row: LATITUDES.index(point.latitude, level), level }
    }

    fn hash(self) -> u64 {
        spread_bits(self.column) << 1 | spread_bits(self.row)
    }

    /// Returns the scores of all points in the cell.
    fn scores(self) -> Range<f64> {
        let score = |hash: u64| (hash << (2 * (FINEST_LEVEL - self.level))) as f64;
        score(self.hash())..score(self.hash() + 1)
    }

    /// Returns the south-west and north-east corners.
    fn corners(self) -> [Point; 2] {
        let longitudes = LONGITUDES.degrees(self.column, self.level);
        let latitudes = LATITUDES.degrees(self.row, self.level);
        [(longitudes.start, latitudes.start), (longitudes.end, latitudes.end)]
            .map(|(longitude, latitude)| Point { longitude, latitude })
    }

    /// Returns whether each point is in this cell or a neighbour, without wrapping around.
    fn is_within_reach(self, points: [Point; 2]) -> bool {
        let mut cells = points.into_iter().map(|point| Cell::of(point, self.level));
        cells.all(|cell| cell.column.abs_diff(self.column) <= 1 && cell.row.abs_diff(self.row) <= 1)
    }

    /// Returns the cell at an offset from this one, wrapping around the edges of the map.
    fn neighbour(self, (east, north): (i32, i32)) -> Cell {
        let moved = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.level),
        };
        Cell { column: moved(self.column, east), row: moved(self.row, north), ..self }
    }
}

/// Returns a mask of alternating runs of `width` ones and `width` zeros, with ones lowest.
fn stripe_mask(width: u32) -> u64 {
    u64::MAX / ((1 << width) + 1)
}

/// Moves each bit to twice its position, which leaves the odd bits clear.
fn spread_bits(bits: u32) -> u64 {
    let widen = |bits: u64, width: u32| (bits | bits << width) & stripe_mask(width);
    [16, 8, 4, 2, 1].into_iter().fold(bits.into(), widen)
}

/// Packs the bits at even positions together, which undoes `spread_bits`.
fn gather_even_bits(bits: u64) -> u32 {
    let narrow = |bits: u64, width: u32| (bits | bits >> width) & stripe_mask(2 * width);
    [1, 2, 4, 8, 16].into_iter().fold(bits & stripe_mask(1), narrow) as u32
}
