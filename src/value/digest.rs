//! The checksum of DEBUG DIGEST-VALUE. It equals Redis's, so a key can be compared between an
//! Evenkeel node and a Redis one.

use sha1_smol::Sha1;

use super::stream::{Log, StreamId};
use super::{Entry, Payload};
use crate::util::number::Double;
use crate::util::paged_bytes::PagedBytes;
use crate::value::Value;

/// A checksum of a value that does not depend on its encoding.
#[derive(Default, PartialEq, Eq)]
pub struct Digest(pub [u8; 20]);

impl Digest {
    /// Returns the digest of an entry's value, and of whether it has a deadline.
    pub fn of(entry: &Entry) -> Digest {
        let mut digest = Digest::of_value(entry);
        if entry.deadline().is_some() {
            digest.add_unordered(PagedBytes::Flat(b"!!expire!!"));
        }
        digest
    }

    /// Returns the digest of an entry's value alone.
    pub fn of_value(entry: &Entry) -> Digest {
        let mut digest = Digest::default();
        match entry.payload() {
            Payload::Bytes(bytes) => digest.add_type(0).add_in_order(PagedBytes::Flat(bytes)),
            Payload::Object(Value::LargeString(pages)) => {
                digest.add_type(0).add_in_order(PagedBytes::Paged(pages))
            }
            Payload::Object(Value::List(list)) => {
                digest.add_type(1);
                for element in list.iter() {
                    digest.add_in_order(PagedBytes::Flat(&element.bytes()));
                }
            }
            Payload::Object(Value::Set(set)) => {
                digest.add_type(2);
                for member in set.iter() {
                    digest.add_unordered(PagedBytes::Flat(&member.bytes()));
                }
            }
            Payload::Object(Value::Stream(stream)) => digest.add_type(6).add_log(stream.log()),
            Payload::Object(Value::Hash(hash)) => {
                digest.add_type(4);
                for ((name, value), deadline) in hash.iter_with_deadlines() {
                    digest.add_pair(&name.bytes(), &value.bytes(), deadline.is_some());
                }
            }
            Payload::Object(Value::SortedSet(set)) => {
                digest.add_type(3);
                for (name, score) in set.iter() {
                    digest.add_pair(&name.bytes(), Double(score).float_text().as_bytes(), false);
                }
            }
        }
        digest
    }

    /// Adds Redis's number for the value's type, with which every digest starts.
    fn add_type(&mut self, number: u32) -> &mut Digest {
        self.add_in_order(PagedBytes::Flat(&number.to_be_bytes()));
        self
    }

    fn add_log(&mut self, log: &Log) {
        for entry in log.range(StreamId::ALL) {
            let id = format!("{}.{}", entry.id.millis, entry.id.sequence);
            self.add_in_order(PagedBytes::Flat(id.as_bytes()));
            for item in entry.fields_and_values() {
                self.add_in_order(PagedBytes::Flat(&item.bytes()));
            }
        }
    }

    /// Adds a name, its value and whether it has a deadline. The order of the pairs does not matter.
    fn add_pair(&mut self, name: &[u8], value: &[u8], has_deadline: bool) {
        let mut pair = Digest::default();
        pair.add_in_order(PagedBytes::Flat(name));
        pair.add_in_order(PagedBytes::Flat(value));
        if has_deadline {
            pair.add_unordered(PagedBytes::Flat(b"!!hexpire!!"));
        }
        self.add_unordered(PagedBytes::Flat(&pair.0));
    }

    /// XORs the SHA-1 of `bytes` into the digest, so the order of such calls does not matter.
    fn add_unordered(&mut self, bytes: PagedBytes) {
        let mut hash = Sha1::new();
        for piece in bytes.pieces() {
            hash.update(piece);
        }
        for (own, added) in self.0.iter_mut().zip(hash.digest().bytes()) {
            *own ^= added;
        }
    }

    /// Adds `bytes` and hashes the result, so the order of such calls matters.
    fn add_in_order(&mut self, bytes: PagedBytes) {
        self.add_unordered(bytes);
        self.0 = Sha1::from(self.0).digest().bytes();
    }
}
