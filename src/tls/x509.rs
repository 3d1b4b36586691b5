//! The few fields of a certificate that are needed where rustls will not read it.
//!
//! ```text
//! certificate   signed part | algorithm | signature
//! signed part   [version] | serial | algorithm | issuer | validity | subject | key | ...
//! ```

use std::ops::RangeInclusive;

use rustls::pki_types::SignatureVerificationAlgorithm;

const BOOLEAN: u8 = 0x01;
const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const OCTET_STRING: u8 = 0x04;
const OBJECT_ID: u8 = 0x06;
const SHORT_TIME: u8 = 0x17;
const LONG_TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;
const VERSION: u8 = 0xa0;
const EXTENSIONS: u8 = 0xa3;

const BASIC_CONSTRAINTS: &[u8] = &[0x55, 0x1d, 0x13];

/// Sequences are given without their heads, except for `signed` and `whole_key`.
pub struct Certificate<'a> {
    pub is_version_1: bool,
    /// Version 1 has no way to say that it is no authority.
    pub may_issue: bool,
    pub signed: &'a [u8],
    pub algorithm: &'a [u8],
    pub signature: &'a [u8],
    pub issuer: &'a [u8],
    /// In Unix seconds.
    pub validity: RangeInclusive<i64>,
    pub key: PublicKey<'a>,
    pub whole_key: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Option<Certificate<'a>> {
        let mut outer = Reader(Reader(der).take(SEQUENCE)?);
        let signed = outer.whole_sequence()?;
        let mut fields = Reader(Reader(signed).take(SEQUENCE)?);
        let (algorithm, signature) = (outer.take(SEQUENCE)?, outer.bits()?);
        let is_version_1 = fields.take(VERSION).is_none();
        fields.take(INTEGER)?;
        fields.take(SEQUENCE).filter(|inner| *inner == algorithm)?;
        let (issuer, mut times) = (fields.take(SEQUENCE)?, Reader(fields.take(SEQUENCE)?));
        let validity = times.time()?..=times.time()?;
        fields.take(SEQUENCE)?;
        let whole_key = fields.whole_sequence()?;
        let key = PublicKey::parse(Reader(whole_key).take(SEQUENCE)?)?;
        // Only later versions may have extensions, which could restrict the certificate.
        (!is_version_1 || fields.0.is_empty()).then_some(())?;
        Some(Certificate {
            is_version_1,
            may_issue: is_version_1 || says_authority(fields) == Some(true),
            signed,
            algorithm,
            signature,
            issuer,
            validity,
            key,
            whole_key,
        })
    }
}

/// From the fields after the key.
fn says_authority(mut fields: Reader<'_>) -> Option<bool> {
    let mut extensions = Reader(Reader(fields.take(EXTENSIONS)?).take(SEQUENCE)?);
    loop {
        let mut extension = Reader(extensions.take(SEQUENCE)?);
        if extension.take(OBJECT_ID)? == BASIC_CONSTRAINTS {
            let _is_critical = extension.take(BOOLEAN);
            let constraints = Reader(extension.take(OCTET_STRING)?).take(SEQUENCE)?;
            return Some(Reader(constraints).take(BOOLEAN)? != [0]);
        }
    }
}

pub struct PublicKey<'a> {
    algorithm: &'a [u8],
    bits: &'a [u8],
}

impl<'a> PublicKey<'a> {
    /// From the contents of a SubjectPublicKeyInfo.
    pub fn parse(contents: &'a [u8]) -> Option<PublicKey<'a>> {
        let mut reader = Reader(contents);
        Some(PublicKey { algorithm: reader.take(SEQUENCE)?, bits: reader.bits()? })
    }

    pub fn has_signed(
        &self,
        message: &[u8],
        signature: &[u8],
        method: &dyn SignatureVerificationAlgorithm,
    ) -> bool {
        method.public_key_alg_id().as_ref() == self.algorithm
            && method.verify_signature(self.bits, message, signature).is_ok()
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    /// The contents of the next element, which stays if it has another tag.
    fn take(&mut self, tag: u8) -> Option<&'a [u8]> {
        let (len, rest) = match self.0.strip_prefix(&[tag])? {
            [len @ ..=0x7f, rest @ ..] | [0x81, len, rest @ ..] => (usize::from(*len), rest),
            [0x82, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]).into(), rest),
            _ => return None,
        };
        let (contents, rest) = rest.split_at_checked(len)?;
        self.0 = rest;
        Some(contents)
    }

    fn whole_sequence(&mut self) -> Option<&'a [u8]> {
        let start = self.0;
        self.take(SEQUENCE).map(|_| &start[..start.len() - self.0.len()])
    }

    fn bits(&mut self) -> Option<&'a [u8]> {
        self.take(BIT_STRING)?.strip_prefix(&[0])
    }

    /// `YYMMDDhhmmssZ`, for 1950 to 2049, or the same with the whole year.
    fn time(&mut self) -> Option<i64> {
        let text = self.take(SHORT_TIME).or_else(|| self.take(LONG_TIME))?;
        let digits = text.strip_suffix(b"Z").filter(|it| it.iter().all(u8::is_ascii_digit))?;
        let (pairs, []) = digits.as_chunks() else { return None };
        let numbers: Vec<_> =
            pairs.iter().map(|[tens, ones]| i64::from((tens - b'0') * 10 + ones - b'0')).collect();
        let (year, &[month @ 1..=12, day, hour, minute, second]) = numbers.split_last_chunk()?
        else {
            return None;
        };
        let year = match *year {
            [year] => year + if year < 50 { 2000 } else { 1900 },
            [century, year] => century * 100 + year,
            _ => return None,
        };
        // Years that start in March end with their leap day.
        let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
        let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day;
        Some((((days - 719_469) * 24 + hour) * 60 + minute) * 60 + second)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_in_both_forms() {
        let time = |bytes: &[u8]| Reader(bytes).time();
        assert_eq!(time(b"\x17\x0d700101000000Z"), Some(0));
        assert_eq!(time(b"\x17\x0d240229120001Z"), Some(1_709_208_001));
        assert_eq!(time(b"\x18\x0f21000301000000Z"), Some(4_107_542_400));
        assert_eq!(time(b"\x17\x0d241329120001Z"), None);
    }

    #[test]
    fn no_damage_panics_and_no_prefix_passes() {
        let made = rcgen::generate_simple_self_signed(Vec::<String>::new()).unwrap();
        let der = made.cert.der().to_vec();
        assert!(!Certificate::parse(&der).unwrap().is_version_1);
        for at in 0..der.len() {
            assert!(Certificate::parse(&der[..at]).is_none());
            for byte in [0, 0x7f, 0x81, 0x82, 0xff] {
                Certificate::parse(&[&der[..at], &[byte], &der[at + 1..]].concat());
            }
        }
    }
}
