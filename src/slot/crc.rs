//! The CRC16 that maps a key to its slot, computed eight bytes at a time.
//!
//! A CRC without an initial value is linear: the CRC of a block is the XOR of the CRCs that its
//! bytes would have alone among zeros. So the table lookups of a block do not wait for each other,
//! as they would one byte at a time.

use std::sync::LazyLock;

const BLOCK: usize = 8;

/// The CRC of each byte value at each position in a block of zeros.
static TABLES: LazyLock<[[u16; 256]; BLOCK]> = LazyLock::new(|| {
    let alone = |position, byte| {
        let block: [u8; BLOCK] =
            std::array::from_fn(|at| if at == position { byte as u8 } else { 0 });
        crc16::State::<crc16::XMODEM>::calculate(&block)
    };
    std::array::from_fn(|position| std::array::from_fn(|byte| alone(position, byte)))
});

#[inline]
pub fn crc16(bytes: &[u8]) -> u16 {
    let tables = &*TABLES;
    let sum = |bytes: &[u8]| {
        let terms = bytes.iter().zip(&tables[BLOCK - bytes.len()..]);
        terms.fold(0, |sum, (&byte, table)| sum ^ table[usize::from(byte)])
    };
    // Leading zeros change nothing, so the incomplete block goes first.
    let (head, blocks) = bytes.as_rchunks::<BLOCK>();
    blocks.iter().fold(sum(head), |crc, block| {
        sum(&(u64::from_be_bytes(*block) ^ u64::from(crc) << 48).to_be_bytes())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_equals_the_crc_taken_a_byte_at_a_time() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in (0..50).cycle().take(2000) {
            let bytes: Vec<_> = (0..len).map(|_| random.u8(..)).collect();
            assert_eq!(crc16(&bytes), crc16::State::<crc16::XMODEM>::calculate(&bytes));
        }
        assert_eq!(crc16(b"123456789"), 0x31c3);
    }
}
