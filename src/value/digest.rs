//! Redis's checksum of a value, by which a key is compared on two nodes of any make.

use sha1_smol::Sha1;

use super::stream::{Log, StreamId};
use super::{Entry, Payload};
use crate::util::number::Double;
use crate::util::paged_bytes::PagedBytes;
use crate::value::Value;

/// A checksum that does not depend on how a value is laid out.
#[derive(Default, PartialEq, Eq)]
pub struct Digest(pub [u8; 20]);

impl Digest {
    /// The digest of an entry's value, and of whether it has a deadline.
    pub fn of(entry: &Entry) -> Digest {
        let mut digest = Digest::of_value(entry);
        if entry.deadline().is_some() {
            digest.add(PagedBytes::Flat(b"!!expire!!"));
        }
        digest
    }

    pub fn of_value(entry: &Entry) -> Digest {
        let mut digest = Digest::default();
        match entry.payload() {
            Payload::Bytes(bytes) => digest.of_type(0).add_in_order(PagedBytes::Flat(bytes)),
            Payload::Object(Value::LargeString(pages)) => {
                digest.of_type(0).add_in_order(PagedBytes::Paged(pages))
            }
            Payload::Object(Value::List(list)) => {
                digest.of_type(1);
                list.iter()
                    .for_each(|element| digest.add_in_order(PagedBytes::Flat(&element.bytes())));
            }
            Payload::Object(Value::Set(set)) => {
                digest.of_type(2);
                set.iter().for_each(|member| digest.add(PagedBytes::Flat(&member.bytes())));
            }
            Payload::Object(Value::Stream(stream)) => digest.of_type(6).add_log(stream.log()),
            Payload::Object(Value::Hash(hash)) => {
                digest.of_type(4);
                hash.iter()
                    .for_each(|(name, value)| digest.add_pair(&name.bytes(), &value.bytes()));
            }
            Payload::Object(Value::SortedSet(set)) => {
                digest.of_type(3);
                for (name, score) in set.iter() {
                    digest.add_pair(&name.bytes(), Double(score).float_text().as_bytes());
                }
            }
        }
        digest
    }

    /// Starts with Redis's number for the type.
    fn of_type(&mut self, number: u32) -> &mut Digest {
        self.add_in_order(PagedBytes::Flat(&number.to_be_bytes()));
        self
    }

    fn add_log(&mut self, log: &Log) {
        for entry in log.range(StreamId::ALL) {
            let id = format!("{}.{}", entry.id.millis, entry.id.sequence);
            self.add_in_order(PagedBytes::Flat(id.as_bytes()));
            entry.words().for_each(|word| self.add_in_order(PagedBytes::Flat(&word.bytes())));
        }
    }

    fn add_pair(&mut self, name: &[u8], value: &[u8]) {
        let mut pair = Digest::default();
        pair.add_in_order(PagedBytes::Flat(name));
        pair.add_in_order(PagedBytes::Flat(value));
        self.add(PagedBytes::Flat(&pair.0));
    }

    fn add(&mut self, text: PagedBytes) {
        let mut hash = Sha1::new();
        text.pieces().for_each(|piece| hash.update(piece));
        self.0.iter_mut().zip(hash.digest().bytes()).for_each(|(own, added)| *own ^= added);
    }

    fn add_in_order(&mut self, text: PagedBytes) {
        self.add(text);
        self.0 = Sha1::from(self.0).digest().bytes();
    }
}
