//! A key with its deadline and value, in one allocation behind a tagged pointer.
//!
//! ```text
//! pointer:  | tag: 16 bits | address: 45 bits | has bytes | has an object | has a deadline |
//! full:     | owners | key length | bytes length | - | usage | lengths? | deadline? | object? | key | bytes |
//!               1          1             1         1     4        8           8        padded
//! compact:  | owners | key length | bytes length? | key | bytes |
//! ```
//!
//! An entry never has both bytes and an object. So those two flags together mean an object in which
//! some element has a deadline, and the expiry of other keys need not read their allocations.
//!
//! Keys have the full layout. The members of collections have the compact one, unless they are
//! long. A key length of 255 means that both lengths follow the header, as 32-bit numbers.
//!
//! Invariants:
//! - The allocation has the layout of its [`Shape`], which the header and the pointer record.
//! - `owners` counts the pointers to it; the last one frees it. The owners are the
//!   chunks that list the entry, so an entry shared with a frozen view belongs to both.
//! - Apart from the header's atomics, it changes only while it has one owner.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering, fence};

use super::usage::KeyUsage;
use crate::memory::allocator::block_bytes;
use crate::memory::defrag::{Block, Defragger, Movable};
use crate::memory::prefetch::prefetch;
use crate::util::time::UnixMillis;

const TAG_SHIFT: u32 = 48;
const HAS_DEADLINE: usize = 1;
const HAS_OBJECT: usize = 2;
const HAS_BYTES: usize = 4;
const HAS_ELEMENT_DEADLINES: usize = HAS_OBJECT | HAS_BYTES;
const WORD: usize = 8;
const ADDRESS_MASK: usize = (1 << TAG_SHIFT) - WORD;
/// An object with at most this much heap memory is assumed to have one allocation, so its size is
/// rounded up to the allocator's size class.
const PACKED_BYTES: usize = 8192;

const KEY_LEN_AT: usize = 1;
const BYTES_LEN_AT: usize = 2;
const USAGE_AT: usize = 4;
/// The key length that means that the real lengths follow the header.
const WIDE: u8 = u8::MAX;

/// A value that an entry can hold in place of plain bytes. Cloning one must be cheap.
pub trait Object: Clone + Send + Sync + 'static {
    /// Whether entries of this type keep a [`KeyUsage`] for eviction.
    const HAS_USAGE: bool;

    /// Returns the heap memory that the object keeps alive.
    fn heap_bytes(&self) -> usize;

    /// Returns the earliest deadline of the object's elements, if any has one.
    fn earliest_deadline(&self) -> Option<UnixMillis> {
        None
    }

    /// Returns whether all the object's elements have expired by `now`.
    fn is_expired(&self, _now: UnixMillis) -> bool {
        false
    }
}

/// `Entry<Infallible>` holds only bytes. It is a member of a large hash, set or sorted set.
impl Object for std::convert::Infallible {
    const HAS_USAGE: bool = false;

    fn heap_bytes(&self) -> usize {
        match *self {}
    }
}

/// A key with its deadline and value. It is reference-counted and copied on write, like an `Arc`.
pub struct Entry<V: Object> {
    pointer: NonNull<u8>,
    object: PhantomData<V>,
}

/// The value of an entry.
pub enum Payload<'a, V> {
    Bytes(&'a [u8]),
    Object(&'a V),
}

/// The parts that an allocation has and their sizes, from which their offsets follow.
#[derive(Clone, Copy)]
struct Shape {
    /// Whether the lengths are too large for the header, and so follow it.
    wide: bool,
    has_deadline: bool,
    has_object: bool,
    key_len: usize,
    bytes_len: usize,
}

impl Shape {
    #[inline]
    fn deadline_at(self) -> usize {
        WORD + WORD * usize::from(self.wide)
    }

    #[inline]
    fn object_at(self) -> usize {
        self.deadline_at() + WORD * usize::from(self.has_deadline)
    }

    #[inline]
    fn key_at<V: Object>(self) -> usize {
        let is_compact = !(V::HAS_USAGE || self.wide || self.has_deadline || self.has_object);
        if is_compact {
            return BYTES_LEN_AT + usize::from(self.bytes_len > 0);
        }
        self.object_at() + size_of::<V>() * usize::from(self.has_object)
    }

    #[inline]
    fn bytes_at<V: Object>(self) -> usize {
        self.key_at::<V>() + self.key_len
    }

    #[inline]
    fn layout<V: Object>(self) -> Layout {
        const { assert!(align_of::<V>() <= WORD) };
        Layout::from_size_align(self.bytes_at::<V>() + self.bytes_len, WORD).expect("sums of u32s")
    }
}

// SAFETY: like an `Arc<V>`: the count is atomic, and shared contents are only read.
unsafe impl<V: Object> Send for Entry<V> {}
// SAFETY: as for `Send`.
unsafe impl<V: Object> Sync for Entry<V> {}

impl<V: Object> Entry<V> {
    #[inline]
    pub fn with_bytes(key: &[u8], bytes: &[u8], deadline: Option<UnixMillis>) -> Entry<V> {
        Entry::allocate(key, bytes, None, deadline)
    }

    pub fn with_object(key: &[u8], object: V, deadline: Option<UnixMillis>) -> Entry<V> {
        let mut entry = Entry::allocate(key, &[], Some(object), deadline);
        entry.note_element_deadlines();
        entry
    }

    /// Returns an unshared entry with this one's value, usage and tag, and the given key and
    /// deadline.
    pub fn copy_as(&self, key: &[u8], deadline: Option<UnixMillis>) -> Entry<V> {
        let mut copy = match self.payload() {
            Payload::Bytes(bytes) => Entry::with_bytes(key, bytes, deadline),
            Payload::Object(object) => Entry::with_object(key, object.clone(), deadline),
        };
        copy.set_usage(self.usage());
        copy.set_tag(self.tag());
        copy
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the shape says where the key lies, and it was initialised by `allocate`.
        unsafe { std::slice::from_raw_parts(self.at(shape.key_at::<V>()), shape.key_len) }
    }

    #[inline(always)]
    pub fn payload(&self) -> Payload<'_, V> {
        let shape = self.shape();
        // SAFETY: the shape says which part exists and where; nothing changes it while it is shared.
        unsafe {
            if shape.has_object {
                Payload::Object(&*self.at(shape.object_at()))
            } else {
                Payload::Bytes(std::slice::from_raw_parts(
                    self.at(shape.bytes_at::<V>()),
                    shape.bytes_len,
                ))
            }
        }
    }

    /// Returns the time at which the key expires. If it has none, the allocation is not read.
    #[inline]
    pub fn deadline(&self) -> Option<UnixMillis> {
        if !self.has_deadline() {
            return None;
        }
        // SAFETY: the flag says that the deadline exists.
        Some(unsafe { *self.at(self.shape().deadline_at()) })
    }

    /// Returns whether both entries point to one allocation, like `Arc::ptr_eq`.
    #[inline]
    pub fn ptr_eq(&self, other: &Entry<V>) -> bool {
        self.at::<u8>(0) == other.at(0)
    }

    /// Returns whether the entry's deadline has passed, or those of all its elements. A key still
    /// exists in the millisecond of its deadline.
    #[inline]
    pub fn is_expired(&self, now: UnixMillis) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now)
            || self.object_with_deadlines().is_some_and(|object| object.is_expired(now))
    }

    /// Returns whether some element of the value has a deadline. The allocation is not read.
    #[inline]
    pub fn has_element_deadlines(&self) -> bool {
        self.pointer.addr().get() & HAS_ELEMENT_DEADLINES == HAS_ELEMENT_DEADLINES
    }

    #[inline]
    pub fn earliest_element_deadline(&self) -> Option<UnixMillis> {
        self.object_with_deadlines()?.earliest_deadline()
    }

    /// Returns the first time at which the entry or one of its elements expires.
    #[inline]
    pub fn earliest_deadline(&self) -> Option<UnixMillis> {
        match (self.deadline(), self.earliest_element_deadline()) {
            (Some(own), Some(element)) => Some(own.min(element)),
            (own, element) => own.or(element),
        }
    }

    /// Records in the pointer whether some element has a deadline. It must be called after the
    /// object has changed.
    #[inline]
    pub(super) fn note_element_deadlines(&mut self) {
        if !self.has(HAS_OBJECT) {
            return;
        }
        let Payload::Object(object) = self.payload() else { return };
        let flag = HAS_BYTES * usize::from(object.earliest_deadline().is_some());
        let pointer = self.pointer.as_ptr().map_addr(|bits| bits & !HAS_BYTES | flag);
        self.pointer = NonNull::new(pointer).expect("the address stays");
    }

    #[inline]
    fn object_with_deadlines(&self) -> Option<&V> {
        if !self.has_element_deadlines() {
            return None;
        }
        match self.payload() {
            Payload::Object(object) => Some(object),
            Payload::Bytes(_) => None,
        }
    }

    /// Sets or removes the deadline. That copies the entry if it is shared or its layout changes.
    #[inline]
    pub fn set_deadline(&mut self, deadline: Option<UnixMillis>) {
        if deadline == self.deadline() {
            return;
        }
        match deadline {
            Some(deadline) if self.has_deadline() && self.is_sole_owner() => {
                // SAFETY: the deadline exists, and nobody else can be reading it.
                unsafe { *self.at(self.shape().deadline_at()) = deadline }
            }
            _ => *self = self.copy_as(self.key(), deadline),
        }
    }

    /// Returns whether the entry has other owners, such as a frozen view.
    #[inline]
    pub fn is_shared(&self) -> bool {
        !self.is_sole_owner()
    }

    /// Returns the value for writing, if it is plain bytes and the entry is not shared.
    #[inline]
    pub fn unshared_bytes(&mut self) -> Option<&mut [u8]> {
        let shape = self.shape();
        if shape.has_object || self.is_shared() {
            return None;
        }
        let start = self.at(shape.bytes_at::<V>());
        // SAFETY: the bytes exist, and this is their one owner, borrowed exclusively.
        Some(unsafe { std::slice::from_raw_parts_mut(start, shape.bytes_len) })
    }

    /// Returns the object for writing, after copying the entry if a frozen view shares it.
    #[inline]
    pub fn object_mut(&mut self) -> Option<&mut V> {
        if !self.has(HAS_OBJECT) {
            return None;
        }
        if !self.is_sole_owner() {
            *self = self.copy_as(self.key(), self.deadline());
        }
        // SAFETY: the object exists, and this is its one owner, borrowed exclusively.
        Some(unsafe { &mut *self.at(self.shape().object_at()) })
    }

    /// Returns the object for writing, if the entry is not shared.
    pub(super) fn unshared_object(&mut self) -> Option<&mut V> {
        if self.is_sole_owner() { self.object_mut() } else { None }
    }

    /// Returns the key's LRU or LFU data.
    #[inline]
    pub fn usage(&self) -> KeyUsage {
        self.usage_cell().map_or(KeyUsage::NONE, |cell| KeyUsage(cell.load(Ordering::Relaxed)))
    }

    /// Stores the key's LRU or LFU data. This works on a shared entry too.
    #[inline]
    pub fn set_usage(&self, usage: KeyUsage) {
        // An unchanged cache line need not be written back.
        if let Some(cell) = self.usage_cell()
            && cell.load(Ordering::Relaxed) != usage.0
        {
            cell.store(usage.0, Ordering::Relaxed);
        }
    }

    /// Returns the memory that the entry keeps alive, with that of its object.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        let own = block_bytes(self.shape().layout::<V>().size());
        match self.payload() {
            Payload::Bytes(_) => own,
            Payload::Object(object) => match object.heap_bytes() {
                packed @ ..=PACKED_BYTES => own + block_bytes(packed),
                chunked => own + chunked,
            },
        }
    }

    /// Moves the entry to a new allocation if defragmentation asks for that and it is not shared.
    pub(super) fn relocate(&mut self, defragger: &mut Defragger) {
        if self.is_sole_owner() {
            defragger.visit(self);
        }
    }

    /// Returns the 16 bits that the table keeps in the pointer. The allocation is not read.
    #[inline]
    pub(super) fn tag(&self) -> u16 {
        (self.pointer.addr().get() >> TAG_SHIFT) as u16
    }

    #[inline]
    pub(super) fn set_tag(&mut self, tag: u16) {
        let retag = |bits| bits & ((1 << TAG_SHIFT) - 1) | usize::from(tag) << TAG_SHIFT;
        self.pointer =
            NonNull::new(self.pointer.as_ptr().map_addr(retag)).expect("the address stays");
    }

    /// Starts loading the first 64 bytes of the allocation.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.at::<u8>(0));
        prefetch(self.at::<u8>(63));
    }

    #[inline]
    fn allocate(
        key: &[u8],
        bytes: &[u8],
        object: Option<V>,
        deadline: Option<UnixMillis>,
    ) -> Entry<V> {
        let lengths =
            [key.len(), bytes.len()].map(|len| u32::try_from(len).expect("requests are smaller"));
        let shape = Shape {
            wide: key.len() >= usize::from(WIDE) || bytes.len() > usize::from(u8::MAX),
            has_deadline: deadline.is_some(),
            has_object: object.is_some(),
            key_len: key.len(),
            bytes_len: bytes.len(),
        };
        // SAFETY: the header makes the size non-zero.
        let start = NonNull::new(unsafe { alloc::alloc(shape.layout::<V>()) })
            .unwrap_or_else(|| alloc::handle_alloc_error(shape.layout::<V>()));
        assert!(start.addr().get() & !ADDRESS_MASK == 0, "an address needs more than 48 bits");
        // SAFETY: each part is written where the shape puts it, inside the new allocation. The
        // offsets of the typed parts are multiples of the allocation's alignment.
        unsafe {
            start.cast().write(AtomicU8::new(1));
            start.add(KEY_LEN_AT).write(if shape.wide { WIDE } else { key.len() as u8 });
            if shape.wide {
                start.add(WORD).cast().write(lengths);
            } else if !bytes.is_empty() {
                start.add(BYTES_LEN_AT).write(bytes.len() as u8);
            }
            if V::HAS_USAGE {
                start.add(USAGE_AT).cast().write(AtomicU32::new(KeyUsage::NONE.0));
            }
            if let Some(deadline) = deadline {
                start.add(shape.deadline_at()).cast().write(deadline);
            }
            if let Some(object) = object {
                start.add(shape.object_at()).cast().write(object);
            }
            start
                .add(shape.key_at::<V>())
                .as_ptr()
                .copy_from_nonoverlapping(key.as_ptr(), key.len());
            start
                .add(shape.bytes_at::<V>())
                .as_ptr()
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
        let flags = HAS_DEADLINE * usize::from(shape.has_deadline)
            + HAS_OBJECT * usize::from(shape.has_object)
            + HAS_BYTES * usize::from(!bytes.is_empty());
        Entry { pointer: start.map_addr(|address| address | flags), object: PhantomData }
    }

    /// Returns the address of the part at `offset` in the allocation.
    #[inline]
    fn at<T>(&self, offset: usize) -> *mut T {
        self.pointer.as_ptr().map_addr(|bits| (bits & ADDRESS_MASK) + offset).cast()
    }

    #[inline]
    fn owners(&self) -> &AtomicU8 {
        // SAFETY: every allocation starts with the count, and this owner keeps it alive.
        unsafe { &*self.at(0) }
    }

    /// Returns where the usage is stored. It is atomic so that a read can update it without copying
    /// a shared chunk.
    #[inline]
    fn usage_cell(&self) -> Option<&AtomicU32> {
        if !V::HAS_USAGE {
            return None;
        }
        // SAFETY: such entries are never compact, and `allocate` has initialised it.
        Some(unsafe { &*self.at(USAGE_AT) })
    }

    #[inline]
    fn has(&self, flag: usize) -> bool {
        self.pointer.addr().get() & flag != 0
    }

    #[inline]
    pub(super) fn has_deadline(&self) -> bool {
        self.has(HAS_DEADLINE)
    }

    #[inline(always)]
    fn shape(&self) -> Shape {
        // SAFETY: every header has a key length, which with the flag says what else was written.
        let (wide, [key_len, bytes_len]) = unsafe {
            match *self.at::<u8>(KEY_LEN_AT) {
                WIDE => (true, (*self.at::<[u32; 2]>(WORD)).map(|len| len as usize)),
                len if self.has(HAS_BYTES) && !self.has(HAS_OBJECT) => {
                    (false, [len, *self.at(BYTES_LEN_AT)].map(usize::from))
                }
                len => (false, [len.into(), 0]),
            }
        };
        let has_deadline = self.has_deadline();
        let has_object = self.has(HAS_OBJECT);
        Shape { wide, has_deadline, has_object, key_len, bytes_len }
    }

    #[inline]
    fn is_sole_owner(&self) -> bool {
        self.owners().load(Ordering::Acquire) == 1
    }
}

impl<V: Object> Movable for Entry<V> {
    fn block(&self) -> Block {
        Block::new(self.at::<u8>(0).addr(), self.shape().layout::<V>().size())
    }

    fn reallocate(&mut self) {
        *self = self.copy_as(self.key(), self.deadline());
    }
}

impl<V: Object> Clone for Entry<V> {
    fn clone(&self) -> Entry<V> {
        let one_more = |owners: u8| owners.checked_add(1);
        match self.owners().fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more) {
            Ok(_) => Entry { pointer: self.pointer, object: PhantomData },
            // The count is one byte; the rare 256th owner gets a copy.
            Err(_) => self.copy_as(self.key(), self.deadline()),
        }
    }
}

impl<V: Object> Drop for Entry<V> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_sole_owner() {
            if self.owners().fetch_sub(1, Ordering::Release) != 1 {
                return;
            }
            fence(Ordering::Acquire);
        }
        let shape = self.shape();
        // SAFETY: this was the last owner, and the shape gives the layout that was allocated.
        unsafe {
            if shape.has_object {
                self.at::<V>(shape.object_at()).drop_in_place();
            }
            alloc::dealloc(self.at(0), shape.layout::<V>());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    impl Object for Arc<u32> {
        const HAS_USAGE: bool = true;

        fn heap_bytes(&self) -> usize {
            0
        }
    }

    #[test]
    fn every_shape_reads_back() {
        check_shapes::<Arc<u32>>(KeyUsage(77));
        check_shapes::<std::convert::Infallible>(KeyUsage::NONE);
    }

    #[test]
    fn a_short_member_spends_two_bytes_on_its_header() {
        let member = Entry::<std::convert::Infallible>::with_bytes(b"fourteen bytes", b"", None);
        assert_eq!(member.memory_bytes(), 16);
    }

    fn check_shapes<V: Object>(kept_usage: KeyUsage) {
        let lengths = [0, 1, 254, 255, 256, 70_000];
        for (key_len, bytes_len) in
            lengths.into_iter().flat_map(|key| lengths.map(|bytes| (key, bytes)))
        {
            let key = vec![b'k'; key_len];
            let bytes = vec![b'v'; bytes_len];
            let mut entry = Entry::<V>::with_bytes(&key, &bytes, None);
            entry.set_tag(0xffff);
            entry.set_usage(KeyUsage(77));
            for deadline in [Some(UnixMillis(5)), Some(UnixMillis(6)), None] {
                entry.set_deadline(deadline);
                assert_eq!((entry.key(), entry.deadline()), (&key[..], deadline));
                assert!(matches!(entry.payload(), Payload::Bytes(stored) if stored == bytes));
                assert_eq!((entry.tag(), entry.usage()), (0xffff, kept_usage));
            }
        }
    }

    #[test]
    fn a_change_leaves_other_owners_alone_and_the_last_one_frees() {
        let object = Arc::new(1);
        let mut entry = Entry::with_object(b"k", object.clone(), Some(UnixMillis(5)));
        let views = vec![entry.clone(); 300];
        entry.set_deadline(Some(UnixMillis(9)));
        *entry.object_mut().unwrap() = Arc::new(2);
        for view in &views {
            assert_eq!(view.deadline(), Some(UnixMillis(5)));
            assert!(matches!(view.payload(), Payload::Object(held) if **held == 1));
        }
        drop(views);
        assert_eq!(Arc::strong_count(&object), 1);
    }
}
