//! Decodes values. Memory grows with the bytes that are there, never with a length that they claim.

use std::io::BufRead;

use super::{kind, length, lzf, packed};
use crate::config::Settings;
use crate::util::paged_bytes::PagedBuf;
use crate::value::{Collection, Entry, Item, Listpack, Members};

/// Why a payload is refused. Clients know the start of each text from Redis.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("DUMP payload version or checksum are wrong")]
    VersionOrChecksum,
    #[error("given type is not a function")]
    NotFunction,
    #[error("Bad data format: {0}")]
    Format(&'static str),
    #[error("Bad data format: {0} cannot be stored here")]
    Unsupported(&'static str),
    #[error("Bad data format: a compressed string expands to more than a request may hold")]
    Expansion,
    #[error("RDB version {0} cannot be read here")]
    Version(u16),
}

impl Damage {
    pub const EMPTY: Damage = Damage::Format("a collection is empty");
}

pub const CUT_OFF: Damage = Damage::Format("the value is cut off");
pub const BAD_ELEMENT: Damage = Damage::Format("an element is repeated or not valid");
/// No request could carry more, and the 32-bit lengths of keys and elements rely on that.
pub const MAX_ELEMENT_BYTES: usize = 3 << 30;
pub const TOO_LONG: Damage = Damage::Unsupported("an element of more than 3 GB");

pub struct Reader<'a, R> {
    pub input: R,
    /// They decide how a collection is held, whichever way it was saved.
    pub settings: &'a Settings,
    pub expansion: Expansion,
}

/// How many bytes compressed strings may expand to.
#[derive(Clone, Copy)]
pub struct Expansion {
    pub each: usize,
    pub total: usize,
}

impl Expansion {
    /// For a snapshot, whose values were accepted once already.
    pub const ANY: Expansion = Expansion { each: usize::MAX, total: usize::MAX };

    /// For a payload from a client: no string is longer than the client could have sent or built.
    pub fn for_clients(settings: &Settings) -> Expansion {
        let each = settings.proto_max_bulk_len.max(settings.client_query_buffer_limit);
        Expansion { each, ..Expansion::ANY }
    }

    fn spend(&mut self, len: u64) -> Result<usize, Damage> {
        let len = usize::try_from(len).ok().filter(|&len| len <= self.each.min(self.total));
        len.inspect(|len| self.total -= len).ok_or(Damage::Expansion)
    }
}

/// How a collection's elements are laid out.
#[derive(Clone, Copy)]
pub enum Packing {
    /// The strings of so many elements.
    Plain(u64),
    Listpack,
    Intset,
    Ziplist,
    Zipmap,
}

impl<R: BufRead> Reader<'_, R> {
    /// The kind of a value, and then the value.
    pub fn value(&mut self, key: &[u8]) -> Result<Entry, Damage> {
        let kind = self.byte()?;
        self.value_of_kind(kind, key)
    }

    pub fn value_of_kind(&mut self, kind: u8, key: &[u8]) -> Result<Entry, Damage> {
        match kind {
            kind::STRING => {
                let mut string = PagedBuf::default();
                self.string_of_any_length(&mut string)?;
                Ok(Entry::with_string(key, string.text(), None))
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

            kind @ (kind::STREAM | kind::STREAM_WITH_COUNTERS | kind::STREAM_WITH_ACTIVITY) => {
                entry(key, self.stream(kind)?)
            }
            6 | 7 => Err(Damage::Unsupported("a module's value")),
            22..=25 => Err(Damage::Unsupported("a hash with expiring fields")),
            _ => Err(Damage::Format("unknown type of value")),
        }
    }

    fn plain<T>(&mut self, read: fn(&mut Self, Packing) -> Result<T, Damage>) -> Result<T, Damage> {
        self.length().and_then(|count| read(self, Packing::Plain(count)))
    }

    /// Gathers elements of a name, or of a name and a value.
    pub fn members<const N: usize>(&mut self, packing: Packing) -> Result<Members, Damage> {
        let mut members = Members::default();
        self.elements(packing, |element: [&[u8]; N]| {
            members.push(element[0], element.get(1).copied().unwrap_or_default())
        })?;
        Ok(members)
    }

    /// Passes on elements of `N` strings each. `add` returns false for one that is there already,
    /// or not valid.
    pub fn elements<const N: usize>(
        &mut self,
        packing: Packing,
        mut add: impl FnMut([&[u8]; N]) -> bool,
    ) -> Result<(), Damage> {
        let unpack: packed::Unpack = match packing {
            Packing::Listpack => packed::listpack,
            Packing::Intset => packed::intset,
            Packing::Ziplist => packed::ziplist,
            Packing::Zipmap => packed::zipmap,
            Packing::Plain(count) => {
                let mut strings = [const { PagedBuf::Flat(Vec::new()) }; N];
                for _ in 0..count {
                    strings.iter_mut().try_for_each(|string| self.string_into(string))?;
                    let strings = strings.each_ref().map(|string| string.text().contiguous());
                    add(strings.each_ref().map(|bytes| &**bytes))
                        .then_some(())
                        .ok_or(BAD_ELEMENT)?;
                }
                return Ok(());
            }
        };
        unpack_elements(unpack, &self.string()?.text().contiguous(), add)
    }

    /// `elements` for `collection`, unless `adopt` takes their listpack as it is, which is quicker.
    pub fn collect<T, const N: usize>(
        &mut self,
        packing: Packing,
        collection: &mut T,
        adopt: impl FnOnce(&mut T, Listpack) -> Option<()>,
        mut add: impl FnMut(&mut T, [&[u8]; N]) -> bool,
    ) -> Result<(), Damage> {
        let Packing::Listpack = packing else {
            return self.elements(packing, |element| add(collection, element));
        };
        let packed = self.string()?;
        let packed = packed.text().contiguous();
        match Listpack::adopt(&packed).and_then(|pack| adopt(collection, pack)) {
            Some(()) => Ok(()),
            None => unpack_elements(packed::listpack, &packed, |element| add(collection, element)),
        }
    }

    /// A key, a name, an element or a pack of elements.
    pub fn string(&mut self) -> Result<PagedBuf, Damage> {
        let mut string = PagedBuf::default();
        self.string_into(&mut string).map(|()| string)
    }

    /// `string`, in place of what `string` held.
    pub fn string_into(&mut self, string: &mut PagedBuf) -> Result<(), Damage> {
        self.string_of_any_length(string)?;
        let fits = string.text().len() <= MAX_ELEMENT_BYTES;
        if fits { Ok(()) } else { Err(TOO_LONG) }
    }

    fn string_of_any_length(&mut self, string: &mut PagedBuf) -> Result<(), Damage> {
        string.clear();
        let number = match self.byte()? {
            length::INT_8 => i32::from(i8::from_le_bytes(self.array()?)),
            length::INT_16 => i32::from(i16::from_le_bytes(self.array()?)),
            length::INT_32 => i32::from_le_bytes(self.array()?),
            length::LZF => {
                let (compressed_len, len) = (self.length()?, self.length()?);
                let len = self.expansion.spend(len)?;
                self.append_bytes(compressed_len, string)?;
                let expanded = lzf::expand(&string.text().contiguous(), len);
                *string = PagedBuf::Flat(expanded.ok_or(Damage::Format("invalid LZF data"))?);
                return Ok(());
            }
            first => return self.length_from(first).and_then(|len| self.append_bytes(len, string)),
        };
        string.append(itoa::Buffer::new().format(number).as_bytes());
        Ok(())
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Damage> {
        let byte = *self.input.fill_buf().ok().and_then(<[u8]>::first).ok_or(CUT_OFF)?;
        self.input.consume(1);
        Ok(byte)
    }

    pub fn is_at_end(&mut self) -> bool {
        self.input.fill_buf().is_ok_and(<[u8]>::is_empty)
    }

    pub fn length(&mut self) -> Result<u64, Damage> {
        let first = self.byte()?;
        self.length_from(first)
    }

    pub fn length_from(&mut self, first: u8) -> Result<u64, Damage> {
        match first {
            ..length::BITS_14 => Ok(first.into()),
            length::BITS_14..length::BITS_32 => {
                Ok(u64::from(first & 0x3f) << 8 | u64::from(self.byte()?))
            }
            length::BITS_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            length::BITS_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Damage::Format("unknown encoding of a length")),
        }
    }

    pub fn bytes(&mut self, len: u64) -> Result<PagedBuf, Damage> {
        let mut bytes = PagedBuf::default();
        self.append_bytes(len, &mut bytes).map(|()| bytes)
    }

    fn append_bytes(&mut self, mut missing: u64, bytes: &mut PagedBuf) -> Result<(), Damage> {
        while missing > 0 {
            let available =
                self.input.fill_buf().ok().filter(|bytes| !bytes.is_empty()).ok_or(CUT_OFF)?;
            let taken = missing.min(available.len() as u64);
            bytes.append(&available[..taken as usize]);
            self.input.consume(taken as usize);
            missing -= taken;
        }
        Ok(())
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Damage> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map_err(|_| CUT_OFF)?;
        Ok(bytes)
    }
}

fn unpack_elements<const N: usize>(
    unpack: packed::Unpack,
    packed: &[u8],
    mut add: impl FnMut([&[u8]; N]) -> bool,
) -> Result<(), Damage> {
    let (mut element, mut filled, mut is_added) = ([Item::Int(0); N], 0, true);
    let unpacked = unpack(packed, &mut |item| {
        element[filled] = item;
        filled = (filled + 1) % N;
        if filled == 0 {
            is_added = add(element.map(Item::bytes).each_ref().map(|bytes| &**bytes));
        }
        is_added.then_some(())
    });
    is_added.then_some(()).ok_or(BAD_ELEMENT)?;
    unpacked.filter(|()| filled == 0).ok_or(Damage::Format("a packed collection is damaged"))
}

fn entry(key: &[u8], collection: impl Collection) -> Result<Entry, Damage> {
    if collection.is_spent() {
        return Err(Damage::EMPTY);
    }
    Ok(Entry::with_object(key, collection.into(), None))
}
