//! Decodes values. Memory grows with the bytes that are actually read, never with a length that the
//! input claims.

use std::io::BufRead;
use std::sync::Arc;

use super::stream::is_stream;
use super::{Family, Foreign, Refusal, kind, length, lzf, packed};
use crate::config::EncodingLimits;
use crate::util::paged_bytes::{PAGE_BYTES, PagedBuf};
use crate::value::{Collection, CollectionBuilder, Entry, Item, Listpack};

/// Why a payload or a snapshot is refused. The texts start as Redis's do, since clients match them.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RdbError {
    #[error("DUMP payload version or checksum are wrong")]
    VersionOrChecksum,
    #[error("given type is not a function")]
    NotFunction,
    #[error("Bad data format: {0}")]
    Format(&'static str),
    #[error("Bad data format: {0} cannot be stored here")]
    Unsupported(&'static str),
    #[error(
        "Bad data format: a compressed string expands to more than a request may hold under \
         'proto-max-bulk-len' and 'client-query-buffer-limit'"
    )]
    DecompressionLimit,
    #[error("the key does not fit under 'maxmemory'")]
    OutOfMemory,
    /// A payload has a value that cannot be stored.
    #[error("Bad data format: {0} cannot be stored here")]
    Foreign(Foreign),
    /// A snapshot has data that cannot be stored.
    #[error("{0}")]
    Refused(Box<Refusal>),
}

impl RdbError {
    pub const EMPTY: RdbError = RdbError::Format("a collection is empty");
}

pub const CUT_OFF: RdbError = RdbError::Format("the value is cut off");
pub const BAD_LZF: RdbError = RdbError::Format("invalid LZF data");
pub const BAD_ELEMENT: RdbError = RdbError::Format("an element is repeated or not valid");
/// The longest key or element. No request could carry more, and the 32-bit lengths in entries and
/// listpacks rely on that.
pub const MAX_ELEMENT_BYTES: usize = 3 << 30;
pub const TOO_LONG: RdbError = RdbError::Unsupported("an element of more than 3 GB");
/// About what each string of a collection takes besides its bytes: a header, padding and a cell.
pub const STRING_OVERHEAD_BYTES: u64 = 12;

/// A decoder of RDB values.
pub struct Reader<R> {
    pub input: R,
    /// The family that wrote the input, which decides what the newer type codes mean.
    pub family: Family,
    /// The limits that decide a collection's encoding in memory, whichever way it was saved.
    pub limits: EncodingLimits,
    pub decompression: DecompressionLimit,
    /// Is asked for the memory that a payload takes beyond its own bytes, if that could not be
    /// estimated beforehand.
    pub reserve: Option<Reserve>,
    /// The memory that `reserve` has yet to be asked for.
    unreserved_bytes: u64,
}

/// A function that reserves some bytes of memory, and returns whether they fit.
pub type Reserve = Arc<dyn Fn(u64) -> bool + Send + Sync>;

/// A limit on the decompressed size of LZF strings.
#[derive(Clone, Copy)]
pub struct DecompressionLimit {
    /// The most bytes for one string.
    pub per_string: usize,
    /// The most bytes for all remaining strings together.
    pub total: usize,
}

impl DecompressionLimit {
    /// No limit. It is for a snapshot, whose values were accepted once already.
    pub const UNLIMITED: DecompressionLimit =
        DecompressionLimit { per_string: usize::MAX, total: usize::MAX };

    /// Returns the limit for a client's payload: no string may be longer than the client could have
    /// sent or built.
    pub fn for_clients(max_string_bytes: usize) -> DecompressionLimit {
        DecompressionLimit { per_string: max_string_bytes, ..DecompressionLimit::UNLIMITED }
    }

    /// Counts a string of `len` bytes against the limit, and returns that length if it fits.
    pub(super) fn charge(&mut self, len: u64) -> Result<usize, RdbError> {
        if len > self.per_string.min(self.total) as u64 {
            return Err(RdbError::DecompressionLimit);
        }
        self.total -= len as usize;
        Ok(len as usize)
    }
}

/// How a collection's elements are encoded. All but `Plain` pack them into one string.
#[derive(Clone, Copy)]
pub enum Packing {
    /// This many elements, each as separate strings.
    Plain(u64),
    Listpack,
    Intset,
    Ziplist,
    Zipmap,
}

impl<R: BufRead> Reader<R> {
    /// Makes a reader for Redis's family.
    pub fn new(input: R, limits: EncodingLimits, decompression: DecompressionLimit) -> Reader<R> {
        Reader {
            input,
            family: Family::Redis,
            limits,
            decompression,
            reserve: None,
            unreserved_bytes: 0,
        }
    }

    /// Reads the RDB type and the value in a payload, as an entry for `key`.
    pub fn value(&mut self, key: &[u8]) -> Result<Entry, RdbError> {
        let kind = self.byte()?;
        let mut entry = self.value_of_kind(kind, key)?;
        if is_stream(kind, self.family) && self.extras_follow() {
            self.extras()?.add_to(&mut entry);
        }
        Ok(entry)
    }

    /// Reads a value of this RDB type, as an entry for `key`.
    pub fn value_of_kind(&mut self, kind: u8, key: &[u8]) -> Result<Entry, RdbError> {
        match kind {
            kind::STRING => {
                let mut string = PagedBuf::default();
                self.string_of_any_length(&mut string, true)?;
                Ok(Entry::with_string(key, string.as_paged(), None))
            }
            kind::HASH => entry(key, self.plain(Self::hash)?),
            kind::HASH_ZIPMAP => entry(key, self.hash(Packing::Zipmap)?),
            kind::HASH_ZIPLIST => entry(key, self.hash(Packing::Ziplist)?),
            kind::HASH_LISTPACK => entry(key, self.hash(Packing::Listpack)?),
            kind @ (kind::LIST
            | kind::LIST_ZIPLIST
            | kind::LIST_QUICKLIST
            | kind::LIST_QUICKLIST_2) => entry(key, self.list(kind)?),
            kind::SET => entry(key, self.plain(Self::set)?),
            kind::SET_INTSET => entry(key, self.set(Packing::Intset)?),
            kind::SET_LISTPACK => entry(key, self.set(Packing::Listpack)?),
            kind::ZSET => entry(key, self.sorted_set(Self::decimal_score)?),
            kind::ZSET_2 => entry(key, self.sorted_set(Self::binary_score)?),
            kind::ZSET_ZIPLIST => entry(key, self.packed_sorted_set(Packing::Ziplist)?),
            kind::ZSET_LISTPACK => entry(key, self.packed_sorted_set(Packing::Listpack)?),

            _ if is_stream(kind, self.family) => entry(key, self.stream(kind)?),
            _ => match self.deadline_layout(kind)? {
                Some(layout) => entry(key, self.hash_with_deadlines(layout)?),
                None => Err(RdbError::Foreign(self.name_foreign(kind)?)),
            },
        }
    }

    /// Reads a count, and then calls `read` for that many plain elements.
    fn plain<T>(
        &mut self,
        read: fn(&mut Self, Packing) -> Result<T, RdbError>,
    ) -> Result<T, RdbError> {
        let count = self.length()?;
        read(self, Packing::Plain(count))
    }

    /// Reads elements that are a name (`N` is 1), or a name and a value (`N` is 2).
    pub fn members<const N: usize>(
        &mut self,
        packing: Packing,
    ) -> Result<CollectionBuilder, RdbError> {
        let mut members = CollectionBuilder::default();
        self.elements(packing, |element: [&[u8]; N]| {
            members.push(element[0], element.get(1).copied().unwrap_or_default())
        })?;
        Ok(members)
    }

    /// Reads elements of `N` strings each, and passes them to `add`, which returns false for a
    /// duplicate or invalid one.
    pub fn elements<const N: usize>(
        &mut self,
        packing: Packing,
        mut add: impl FnMut([&[u8]; N]) -> bool,
    ) -> Result<(), RdbError> {
        let unpack: packed::Unpack = match packing {
            Packing::Listpack => packed::listpack,
            Packing::Intset => packed::intset,
            Packing::Ziplist => packed::ziplist,
            Packing::Zipmap => packed::zipmap,
            Packing::Plain(count) => {
                let mut strings = [const { PagedBuf::Flat(Vec::new()) }; N];
                for _ in 0..count {
                    for string in &mut strings {
                        self.string_into(string)?;
                    }
                    let strings = strings.each_ref().map(|string| string.as_paged().contiguous());
                    if !add(strings.each_ref().map(|bytes| &**bytes)) {
                        return Err(BAD_ELEMENT);
                    }
                }
                return Ok(());
            }
        };
        unpack_elements(unpack, &self.string()?.as_paged().contiguous(), add)
    }

    /// Reads elements into `collection`. A listpack is first offered whole to `adopt`, which is
    /// quicker. If that returns false, or for any other packing, each element goes to `add`.
    pub fn collect<T, const N: usize>(
        &mut self,
        packing: Packing,
        collection: &mut T,
        adopt: impl FnOnce(&mut T, Listpack) -> bool,
        mut add: impl FnMut(&mut T, [&[u8]; N]) -> bool,
    ) -> Result<(), RdbError> {
        let Packing::Listpack = packing else {
            return self.elements(packing, |element| add(collection, element));
        };
        let packed = self.string()?;
        let packed = packed.as_paged().contiguous();
        if let Some(pack) = Listpack::from_bytes(&packed)
            && adopt(collection, pack)
        {
            return Ok(());
        }
        unpack_elements(packed::listpack, &packed, |element| add(collection, element))
    }

    /// Reads a string of at most [`MAX_ELEMENT_BYTES`]: a key, a name, an element or a packed
    /// collection.
    pub fn string(&mut self) -> Result<PagedBuf, RdbError> {
        let mut string = PagedBuf::default();
        self.string_into(&mut string)?;
        Ok(string)
    }

    /// Reads a string as [`Reader::string`] does, but reuses a buffer.
    pub fn string_into(&mut self, string: &mut PagedBuf) -> Result<(), RdbError> {
        self.string_of_any_length(string, false)?;
        let fits = string.as_paged().len() <= MAX_ELEMENT_BYTES;
        if fits { Ok(()) } else { Err(TOO_LONG) }
    }

    /// Reads a string. `wants_pages` says that it will be kept in pages if it is large, and need not
    /// be contiguous.
    fn string_of_any_length(
        &mut self,
        string: &mut PagedBuf,
        wants_pages: bool,
    ) -> Result<(), RdbError> {
        string.clear();
        self.reserve_memory(STRING_OVERHEAD_BYTES)?;
        let number = match self.byte()? {
            length::INT_8 => i32::from(i8::from_le_bytes(self.array()?)),
            length::INT_16 => i32::from(i16::from_le_bytes(self.array()?)),
            length::INT_32 => i32::from_le_bytes(self.array()?),
            length::LZF => return self.compressed_string(string, wants_pages),
            first => {
                let len = self.length_from(first)?;
                return self.append_bytes(len, string);
            }
        };
        string.append(itoa::Buffer::new().format(number).as_bytes());
        Ok(())
    }

    fn compressed_string(
        &mut self,
        string: &mut PagedBuf,
        wants_pages: bool,
    ) -> Result<(), RdbError> {
        let compressed_len = self.length()?;
        let len = self.length()?;
        let len = self.decompression.charge(len)?;
        self.append_bytes(compressed_len, string)?;
        if !lzf::can_expand(compressed_len, len as u64) {
            return Err(BAD_LZF);
        }
        self.reserve_memory(len as u64)?;
        let compressed = string.as_paged().contiguous();
        let decompressed = if wants_pages && len > PAGE_BYTES {
            lzf::decompress_to_pages(&compressed, len).map(PagedBuf::Paged)
        } else {
            lzf::decompress(&compressed, len).map(PagedBuf::Flat)
        };
        *string = decompressed.ok_or(BAD_LZF)?;
        Ok(())
    }

    /// Asks `reserve` for memory, once a page's worth has gathered.
    #[inline]
    fn reserve_memory(&mut self, bytes: u64) -> Result<(), RdbError> {
        let Some(reserve) = &self.reserve else { return Ok(()) };
        self.unreserved_bytes += bytes;
        if self.unreserved_bytes >= PAGE_BYTES as u64
            && !reserve(std::mem::take(&mut self.unreserved_bytes))
        {
            return Err(RdbError::OutOfMemory);
        }
        Ok(())
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, RdbError> {
        let byte = *self.input.fill_buf().ok().and_then(<[u8]>::first).ok_or(CUT_OFF)?;
        self.input.consume(1);
        Ok(byte)
    }

    pub fn is_at_end(&mut self) -> bool {
        self.input.fill_buf().is_ok_and(<[u8]>::is_empty)
    }

    /// Reads a number in RDB's variable-length encoding.
    pub fn length(&mut self) -> Result<u64, RdbError> {
        let first = self.byte()?;
        self.length_from(first)
    }

    pub fn skip_lengths(&mut self, count: usize) -> Result<(), RdbError> {
        for _ in 0..count {
            self.length()?;
        }
        Ok(())
    }

    /// Reads the rest of a length whose first byte has been read.
    pub fn length_from(&mut self, first: u8) -> Result<u64, RdbError> {
        match first {
            ..length::BITS_14 => Ok(first.into()),
            length::BITS_14..length::BITS_32 => {
                Ok(u64::from(first & 0x3f) << 8 | u64::from(self.byte()?))
            }
            length::BITS_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            length::BITS_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(RdbError::Format("unknown encoding of a length")),
        }
    }

    /// Reads `len` raw bytes.
    pub fn bytes(&mut self, len: u64) -> Result<PagedBuf, RdbError> {
        let mut bytes = PagedBuf::default();
        self.append_bytes(len, &mut bytes)?;
        Ok(bytes)
    }

    fn append_bytes(&mut self, mut missing: u64, bytes: &mut PagedBuf) -> Result<(), RdbError> {
        while missing > 0 {
            let available = self.input.fill_buf().unwrap_or_default();
            if available.is_empty() {
                return Err(CUT_OFF);
            }
            let taken = missing.min(available.len() as u64);
            bytes.append(&available[..taken as usize]);
            self.input.consume(taken as usize);
            missing -= taken;
        }
        Ok(())
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], RdbError> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map_err(|_| CUT_OFF)?;
        Ok(bytes)
    }
}

/// Decodes a packed string, and passes its items to `add` in groups of `N`.
fn unpack_elements<const N: usize>(
    unpack: packed::Unpack,
    packed: &[u8],
    mut add: impl FnMut([&[u8]; N]) -> bool,
) -> Result<(), RdbError> {
    let mut element = [Item::Int(0); N];
    let mut filled = 0;
    let mut is_added = true;
    let unpacked = unpack(packed, &mut |item| {
        element[filled] = item;
        filled = (filled + 1) % N;
        if filled == 0 {
            is_added = add(element.map(Item::bytes).each_ref().map(|bytes| &**bytes));
        }
        is_added.then_some(())
    });
    if !is_added {
        return Err(BAD_ELEMENT);
    }
    if unpacked.is_none() || filled != 0 {
        return Err(RdbError::Format("a packed collection is damaged"));
    }
    Ok(())
}

/// Makes an entry for a collection, which must not be empty unless it is a stream.
fn entry(key: &[u8], collection: impl Collection) -> Result<Entry, RdbError> {
    if collection.should_delete() {
        return Err(RdbError::EMPTY);
    }
    Ok(Entry::with_object(key, collection.into(), None))
}
