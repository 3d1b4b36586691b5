//! The fields that an event of a hash concerns, for Redis's subkey notifications.

use super::event::{Event, EventClass};
use super::guard::SlotGuard;
use crate::util::number::parse_integer;

/// A hash's key and the names of some of its fields, as `length:key|length:name,length:name`.
///
/// That is the form in which they are published. It stands in place of the key of an event whose
/// class is [`EventClass::FIELDS`], so a draft or an undo log holds it back as any other event.
pub struct ChangedFields {
    /// The text so far. It stays empty if nobody wants such events.
    text: Vec<u8>,
    has_names: bool,
}

impl ChangedFields {
    /// Records that a field has changed.
    #[inline]
    pub fn push(&mut self, name: &[u8]) {
        if !self.text.is_empty() {
            self.append(if self.has_names { b"," } else { b"|" }, name);
            self.has_names = true;
        }
    }

    /// Splits the text into the key and the list of names.
    pub fn split(text: &[u8]) -> Option<(&[u8], &[u8])> {
        take_word(text)
    }

    /// Returns each name in the list that `split` gives.
    pub fn names(mut list: &[u8]) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let (name, rest) = take_word(list)?;
            list = rest;
            Some(name)
        })
    }

    #[cold]
    fn append(&mut self, separator: &[u8], word: &[u8]) {
        self.text.extend(separator);
        self.text.extend(itoa::Buffer::new().format(word.len()).as_bytes());
        self.text.push(b':');
        self.text.extend(word);
    }
}

impl SlotGuard<'_> {
    /// Publishes the fields that an event concerns. `edit_hash` does that for its own event, so
    /// this is for a further one.
    pub fn notify_fields(
        &self,
        key: &[u8],
        event: Event,
        names: impl Iterator<Item = impl AsRef<[u8]>>,
    ) {
        if self.wants(EventClass::FIELDS) {
            let mut fields = self.changed_fields(key);
            names.for_each(|name| fields.push(name.as_ref()));
            self.publish_fields(&fields, event);
        }
    }

    /// Starts an empty list of the changed fields of `key`.
    #[inline]
    pub(super) fn changed_fields(&self, key: &[u8]) -> ChangedFields {
        let mut fields = ChangedFields { text: Vec::new(), has_names: false };
        if self.wants(EventClass::FIELDS) {
            fields.append(b"", key);
        }
        fields
    }

    #[inline]
    pub(super) fn publish_fields(&self, fields: &ChangedFields, event: Event) {
        if fields.has_names {
            self.notify(&fields.text, EventClass::FIELDS.event(event.name));
        }
    }
}

/// Returns the first `length:word` of a text, and what follows its separator.
fn take_word(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = text.iter().position(|&byte| byte == b':')?;
    let len = usize::try_from(parse_integer(&text[..colon])?).ok()?;
    let (word, rest) = text[colon + 1..].split_at_checked(len)?;
    Some((word, rest.get(1..).unwrap_or_default()))
}
