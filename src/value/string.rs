//! Strings. One of up to a page is stored in its entry, and a longer one in shared pages.

use super::{Entry, Payload};
use crate::util::paged_bytes::{PAGE_BYTES, PagedBytes};
use crate::util::time::UnixMillis;
use crate::value::Value;

impl Entry {
    #[inline]
    pub fn with_string(key: &[u8], value: PagedBytes<'_>, deadline: Option<UnixMillis>) -> Entry {
        match value {
            PagedBytes::Flat(bytes) if bytes.len() <= PAGE_BYTES => {
                Entry::with_bytes(key, bytes, deadline)
            }
            _ => Entry::with_object(key, Value::LargeString(value.to_pages()), deadline),
        }
    }

    /// Returns the value as a string, or `None` if it has another type.
    #[inline]
    pub fn string(&self) -> Option<PagedBytes<'_>> {
        match self.payload() {
            Payload::Bytes(bytes) => Some(PagedBytes::Flat(bytes)),
            Payload::Object(Value::LargeString(pages)) => Some(PagedBytes::Paged(pages)),
            Payload::Object(_) => None,
        }
    }

    /// Replaces the value and the deadline. Returns the old entry, unless its allocation was
    /// reused.
    #[inline]
    pub fn set_string(
        &mut self,
        value: PagedBytes<'_>,
        deadline: Option<UnixMillis>,
    ) -> Option<Entry> {
        if let (PagedBytes::Flat(new), Some(old)) = (value, self.unshared_bytes())
            && new.len() == old.len()
        {
            old.copy_from_slice(new);
            self.set_deadline(deadline);
            return None;
        }
        let new = Entry::with_string(self.key(), value, deadline);
        Some(std::mem::replace(self, new))
    }

    /// Overwrites the string from `offset` on, padding it with zeros as needed. The value must be a
    /// string.
    pub fn write_string(&mut self, mut offset: usize, value: PagedBytes<'_>) {
        let end = offset + value.len();
        if let Some(bytes) = self.unshared_bytes().and_then(|bytes| bytes.get_mut(offset..end)) {
            bytes.copy_from_slice(&value.contiguous());
            return;
        }
        if let Payload::Bytes(old) = self.payload() {
            if end <= PAGE_BYTES {
                let mut bytes = Vec::with_capacity(old.len().max(end));
                bytes.extend_from_slice(old);
                bytes.resize(old.len().max(end), 0);
                bytes[offset..end].copy_from_slice(&value.contiguous());
                *self = Entry::with_bytes(self.key(), &bytes, self.deadline());
                return;
            }
            let pages = PagedBytes::Flat(old).to_pages();
            *self = Entry::with_object(self.key(), Value::LargeString(pages), self.deadline());
        }
        let Some(Value::LargeString(pages)) = self.object_mut() else {
            unreachable!("the caller checked the type");
        };
        for piece in value.pieces() {
            pages.write(offset, piece);
            offset += piece.len();
        }
    }
}
