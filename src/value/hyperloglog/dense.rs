//! The dense encoding. Each register has six bits, so three bytes hold four registers, starting at
//! the lowest bit.

use super::REGISTERS;

pub const BYTES: usize = REGISTERS / 4 * 3;
const MASK: u32 = 0x3f;

pub fn get(registers: &[u8], index: usize) -> u8 {
    unpack(&registers.as_chunks().0[index / 4])[index % 4]
}

pub fn set(registers: &mut [u8], index: usize, rank: u8) {
    let group = &mut registers.as_chunks_mut().0[index / 4];
    let shift = 6 * (index % 4);
    let bits = group_bits(group) & !(MASK << shift) | u32::from(rank) << shift;
    let [bytes @ .., _] = bits.to_le_bytes();
    *group = bytes;
}

pub fn ranks(registers: &[u8]) -> impl Iterator<Item = u8> {
    registers.as_chunks().0.iter().flat_map(unpack)
}

fn unpack(group: &[u8; 3]) -> [u8; 4] {
    [0, 6, 12, 18].map(|shift| (group_bits(group) >> shift & MASK) as u8)
}

fn group_bits(&[low, middle, high]: &[u8; 3]) -> u32 {
    u32::from_le_bytes([low, middle, high, 0])
}
