//! Expands LZF, the compression of Redis's strings.

/// A reference of three bytes gives at most 264.
const MAX_RATIO: usize = 88;

/// `None` unless the input expands to exactly `len` bytes. Memory grows with what is produced.
pub fn expand(mut input: &[u8], len: usize) -> Option<Vec<u8>> {
    if len / MAX_RATIO > input.len() {
        return None;
    }
    let mut output = Vec::new();
    while let Some(&control) = input.split_off_first() {
        let (run, low_bits) = (usize::from(control >> 5), usize::from(control & 31));
        if run == 0 {
            output.extend_from_slice(input.split_off(..low_bits + 1)?);
        } else {
            let extra = if run == 7 { *input.split_off_first()? } else { 0 };
            let distance = (low_bits << 8 | usize::from(*input.split_off_first()?)) + 1;
            let start = output.len().checked_sub(distance)?;
            let end = output.len() + run + usize::from(extra) + 2;
            // A reference may run into the bytes that it produces.
            while output.len() < end {
                let available = (output.len() - start).min(end - output.len());
                output.extend_from_within(start..start + available);
            }
        }
        if output.len() > len {
            return None;
        }
    }
    (output.len() == len).then_some(output)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_repeat_earlier_output() {
        assert_eq!(expand(b"\x01ab\xe0\x01\x01\x00c", 13).unwrap(), b"ababababababc");
    }

    #[test]
    fn the_tightest_compression_is_read() {
        let input = [&b"\x00a"[..], &b"\xe0\xff\x00".repeat(1000)].concat();
        assert!(expand(&input, 264_001).unwrap() == [b'a'; 264_001]);
    }

    #[test]
    fn damage_is_refused() {
        assert_eq!(expand(b"\x05ab", 6), None);
        assert_eq!(expand(b"\x00a\x20\x01", 4), None);
        assert_eq!(expand(b"\x00a", usize::MAX), None);
    }
}
