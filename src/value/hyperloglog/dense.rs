//! Registers of six bits each, from the low end of each byte up: four in every three bytes.

use super::REGISTERS;

pub const BYTES: usize = REGISTERS / 4 * 3;
const MASK: u32 = 0x3f;

pub fn get(registers: &[u8], index: usize) -> u8 {
    unpack(&registers.as_chunks().0[index / 4])[index % 4]
}

pub fn set(registers: &mut [u8], index: usize, rank: u8) {
    let (group, shift) = (&mut registers.as_chunks_mut().0[index / 4], 6 * (index % 4));
    let [bytes @ .., _] = (word(group) & !(MASK << shift) | u32::from(rank) << shift).to_le_bytes();
    *group = bytes;
}

pub fn ranks(registers: &[u8]) -> impl Iterator<Item = u8> {
    registers.as_chunks().0.iter().flat_map(unpack)
}

fn unpack(group: &[u8; 3]) -> [u8; 4] {
    [0, 6, 12, 18].map(|shift| (word(group) >> shift & MASK) as u8)
}

fn word(&[low, middle, high]: &[u8; 3]) -> u32 {
    u32::from_le_bytes([low, middle, high, 0])
}
