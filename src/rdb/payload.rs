//! DUMP payloads: `| value | version: 2 bytes | CRC-64 of all before: 8 bytes |`, little-endian.

use std::io::{self, BufRead, Read};
use std::ops::Range;

use super::estimate::{Estimate, PayloadSize};
use super::format::family_of;
use super::read::{DecompressionLimit, RdbError, Reader, Reserve};
use super::source::Source;
use super::write::Writer;
use super::{Family, Format, kind, start_checksum};
use crate::config::EncodingLimits;
use crate::util::paged_bytes::{PAGE_BYTES, PagedBuf, PagedBytes};
use crate::value::Entry;

const FOOTER_BYTES: usize = 10;
/// The most that the libraries in one payload may decompress to. Unlike the value of a key, they are
/// together no larger than one request, whose default limit this is.
const MAX_LIBRARIES_BYTES: usize = 1 << 30;

/// Returns the DUMP payload of an entry's value, in the oldest of Redis's formats that holds it.
pub fn dump(entry: &Entry) -> PagedBuf {
    dump_as(entry, Format::needed_by(entry))
}

/// Returns the DUMP payload of as much of an entry's value as `format` holds.
pub fn dump_as(entry: &Entry, format: Format) -> PagedBuf {
    let mut payload = PagedBuf::default();
    let mut pending = Vec::new();
    let sink = |bytes: &[u8]| {
        pending.extend_from_slice(bytes);
        if pending.len() >= PAGE_BYTES {
            payload.append(&pending);
            pending.clear();
        }
    };
    Writer { sink, format }.value(entry);
    payload.append(&pending);
    append_footer(payload, format)
}

/// Returns the length of the value's encoding, without the byte for its type.
pub fn value_bytes(entry: &Entry) -> usize {
    let mut length = 0;
    let sink = |bytes: &[u8]| length += bytes.len();
    Writer { sink, format: Format::needed_by(entry) }.value(entry);
    length - 1
}

/// Decodes a DUMP payload into an entry for `key`, after checking its version and checksum.
pub fn restore(
    payload: PagedBytes<'_>,
    key: &[u8],
    limits: EncodingLimits,
    decompression: DecompressionLimit,
) -> Result<Entry, RdbError> {
    open(payload, limits, decompression)?.value(key)
}

/// Returns about how much memory [`restore`] would take, without decoding anything. If this fails,
/// so would that.
pub fn estimate_value(
    payload: PagedBytes<'_>,
    decompression: DecompressionLimit,
) -> Result<PayloadSize, RdbError> {
    Estimate::new(open(payload, EncodingLimits::default(), decompression)?).of_value()
}

/// Passes the payload of [`dump`] to `send` a page at a time, as it is encoded. Stops sending at
/// the first error.
pub fn dump_in_pages<E>(
    entry: &Entry,
    mut send: impl FnMut(&[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let mut page = Vec::new();
    let mut digest = start_checksum();
    let mut outcome = Ok(());
    let sink = |mut bytes: &[u8]| {
        while outcome.is_ok() && !bytes.is_empty() {
            let (head, rest) = bytes.split_at(bytes.len().min(PAGE_BYTES - page.len()));
            page.extend_from_slice(head);
            bytes = rest;
            if page.len() == PAGE_BYTES {
                digest.update(&page);
                outcome = send(&page);
                page.clear();
            }
        }
    };
    let format = Format::needed_by(entry);
    Writer { sink, format }.value(entry);
    outcome?;
    page.extend(format.version().to_le_bytes());
    digest.update(&page);
    page.extend(digest.finalize().to_le_bytes());
    send(&page)
}

/// Does the same as [`restore`] for a payload that is still arriving, so it checks the checksum
/// last. It asks `reserve` for the memory that it takes beyond the payload's own bytes.
///
/// The version comes last too, so the payload must be of Redis's family, as [`dump_in_pages`] is.
pub fn restore_from(
    input: impl Read,
    key: &[u8],
    limits: EncodingLimits,
    decompression: DecompressionLimit,
    reserve: Reserve,
) -> Result<Entry, RdbError> {
    let mut reader = Reader::new(Source::new(input), limits, decompression);
    reader.reserve = Some(reserve);
    let entry = reader.value(key)?;
    let version = u16::from_le_bytes(reader.array()?);
    let is_valid = family_of(version) == Family::Redis
        && reader.input.take_checksum() == Some(u64::from_le_bytes(reader.array()?))
        && reader.is_at_end();
    if is_valid { Ok(entry) } else { Err(RdbError::VersionOrChecksum) }
}

/// Returns whether Redis 7.0, and so every peer, can read a payload that [`restore`] has accepted.
pub fn is_portable(payload: PagedBytes<'_>) -> bool {
    let byte = |at| payload.piece(at..at + 1)[0];
    let footer = payload.len() - FOOTER_BYTES;
    u16::from_le_bytes([byte(footer), byte(footer + 1)]) <= Format::Redis10.version()
        && byte(0) <= kind::STREAM_WITH_COUNTERS
}

/// Returns the payload of FUNCTION DUMP for libraries with these sources.
pub fn dump_libraries<'a>(sources: impl Iterator<Item = &'a [u8]>) -> PagedBuf {
    let mut payload = PagedBuf::default();
    let mut writer = Writer { sink: |bytes: &[u8]| payload.append(bytes), format: Format::Redis10 };
    for source in sources {
        writer.bytes(&[kind::FUNCTION]);
        writer.string(PagedBytes::Flat(source));
    }
    append_footer(payload, Format::Redis10)
}

/// Returns the libraries' sources in a payload of FUNCTION DUMP.
pub fn restore_libraries(payload: PagedBytes<'_>) -> Result<Vec<Vec<u8>>, RdbError> {
    let mut reader = library_reader(payload)?;
    let mut sources = Vec::new();
    while !reader.is_at_end() {
        if reader.byte()? != kind::FUNCTION {
            return Err(RdbError::NotFunction);
        }
        sources.push(reader.string()?.as_paged().contiguous().into_owned());
    }
    Ok(sources)
}

/// Returns about how much memory [`restore_libraries`] would take, without decoding anything.
pub fn estimate_libraries(payload: PagedBytes<'_>) -> Result<PayloadSize, RdbError> {
    Estimate::new(library_reader(payload)?).of_libraries()
}

fn library_reader(payload: PagedBytes<'_>) -> Result<Reader<PagedReader<'_>>, RdbError> {
    let decompression =
        DecompressionLimit { total: MAX_LIBRARIES_BYTES, ..DecompressionLimit::UNLIMITED };
    open(payload, EncodingLimits::default(), decompression)
}

/// Appends the version and the checksum.
fn append_footer(mut payload: PagedBuf, format: Format) -> PagedBuf {
    payload.append(&format.version().to_le_bytes());
    let checksum = checksum(payload.as_paged().pieces());
    payload.append(&checksum.to_le_bytes());
    payload
}

/// Checks the checksum, and returns a reader of the bytes before the footer.
fn open(
    payload: PagedBytes<'_>,
    limits: EncodingLimits,
    decompression: DecompressionLimit,
) -> Result<Reader<PagedReader<'_>>, RdbError> {
    let body_len = payload.len().checked_sub(FOOTER_BYTES).ok_or(RdbError::VersionOrChecksum)?;
    let footer: Vec<u8> = payload.slice(body_len..payload.len()).flatten().copied().collect();
    let version = u16::from_le_bytes([footer[0], footer[1]]);
    let family = family_of(version);
    // Redis 8 leaves the checksum zero in the payloads of its whole-slot moves.
    let is_unsummed =
        family == Family::Redis && version >= Format::Redis12.version() && footer[2..] == [0; 8];
    if !is_unsummed && footer[2..] != checksum(payload.slice(0..body_len + 2)).to_le_bytes() {
        return Err(RdbError::VersionOrChecksum);
    }
    let mut reader =
        Reader::new(PagedReader { bytes: payload, unread: 0..body_len }, limits, decompression);
    reader.family = family;
    Ok(reader)
}

fn checksum<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> u64 {
    let mut digest = start_checksum();
    for piece in pieces {
        digest.update(piece);
    }
    digest.finalize()
}

/// A reader of a range of a [`PagedBytes`].
struct PagedReader<'a> {
    bytes: PagedBytes<'a>,
    unread: Range<usize>,
}

impl Read for PagedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for PagedReader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        Ok(self.bytes.piece(self.unread.clone()))
    }

    fn consume(&mut self, count: usize) {
        self.unread.start += count;
    }
}

impl From<RdbError> for crate::resp::Error {
    fn from(error: RdbError) -> Self {
        let code = if error == RdbError::OutOfMemory { "OOM" } else { "ERR" };
        Self::coded(code, error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;
    use crate::value::{Hash, Item, List, Listpack, Set, SortedSet};

    fn dumped(value: &[u8]) -> Vec<u8> {
        dump(&Entry::with_string(b"k", PagedBytes::Flat(value), None))
            .as_paged()
            .contiguous()
            .into_owned()
    }

    #[test]
    fn strings_of_every_encoding_come_back() {
        let numbers =
            ["-1", "127", "128", "-32769", "2147483647", "2147483648", "007"].map(Vec::from);
        let texts =
            [0, 63, 64, 16_383, 16_384, PAGE_BYTES - 9, 5 * PAGE_BYTES].map(|len| vec![b'x'; len]);
        for value in numbers.iter().chain(&texts) {
            let payload = PagedBytes::Flat(&dumped(value)).to_pages();
            let entry = restore(
                PagedBytes::Paged(&payload),
                b"k",
                EncodingLimits::default(),
                DecompressionLimit::UNLIMITED,
            )
            .unwrap();
            assert!(entry.string().unwrap().contiguous() == *value);
        }
    }

    #[test]
    fn pages_make_up_the_same_payload() {
        for len in (PAGE_BYTES - 20..PAGE_BYTES).chain([0, 3 * PAGE_BYTES]) {
            let value = vec![b'x'; len];
            let mut payload = Vec::new();
            let entry = Entry::with_string(b"k", PagedBytes::Flat(&value), None);
            dump_in_pages(&entry, |page| io::Write::write_all(&mut payload, page)).unwrap();
            assert!(payload == dumped(&value), "{len} bytes");
            let entry = restore_from(
                &payload[..],
                b"k",
                EncodingLimits::default(),
                DecompressionLimit::UNLIMITED,
                std::sync::Arc::new(|_| true),
            );
            assert!(entry.unwrap().string().unwrap().contiguous() == value);
        }
    }

    #[test]
    fn the_estimate_is_near_the_memory_of_the_decoded_value() {
        let limits = EncodingLimits::default();
        for width in [1, 30, 1000] {
            let mut hash = Hash::default();
            let mut list = List::default();
            let mut set = Set::default();
            let mut sorted_set = SortedSet::default();
            for number in 0..20_000 {
                let name = format!("m{number:0width$}").into_bytes();
                hash.set(&name, &name, limits.hash);
                list.insert(number, &name, limits.list);
                set.insert(&name, limits.set);
                sorted_set.update(&name, limits.sorted_set, |_| Some(number as f64));
            }
            for value in [hash.into(), list.into(), set.into(), sorted_set.into()] {
                let payload = dump(&Entry::with_object(b"k", value, None));
                let unlimited = DecompressionLimit::UNLIMITED;
                let entry = restore(payload.as_paged(), b"k", limits, unlimited).unwrap();
                let estimate = estimate_value(payload.as_paged(), unlimited).unwrap().peak_bytes();
                let ratio = estimate as f64 / entry.memory_bytes() as f64;
                assert!((0.7..1.5).contains(&ratio), "{} {width}: {ratio}", entry.type_name());
            }
        }
    }

    #[test]
    fn any_changed_byte_is_noticed() {
        let payload = dumped(b"hello");
        for at in 0..payload.len() {
            let mut damaged = payload.clone();
            damaged[at] ^= 1;
            assert_eq!(
                restore(
                    PagedBytes::Flat(&damaged),
                    b"k",
                    EncodingLimits::default(),
                    DecompressionLimit::UNLIMITED
                )
                .err(),
                Some(RdbError::VersionOrChecksum)
            );
        }
    }

    #[test]
    fn compressed_strings_expand_only_as_far_as_allowed() {
        let element = b"\xc3\x05\x0a\x00a\xe0\x00\x00";
        let payload = append_footer(
            PagedBuf::Flat([&[kind::LIST, 2][..], element, element].concat()),
            Format::Redis10,
        );
        let refusal = |per_string, total| {
            restore(
                payload.as_paged(),
                b"k",
                EncodingLimits::default(),
                DecompressionLimit { per_string, total },
            )
            .err()
        };
        assert_eq!(refusal(10, 20), None);
        assert_eq!(refusal(9, 20), Some(RdbError::DecompressionLimit));
        assert_eq!(refusal(10, 19), Some(RdbError::DecompressionLimit));
    }

    #[test]
    fn a_packed_collection_is_refused_at_its_first_bad_element() {
        // A ziplist of 1, 1, 1, 1 and then an unknown encoding, which is never reached.
        let ziplist = [&[0; 10][..], &b"\0\xf2".repeat(4), b"\0\xc1\xff"].concat();
        let body = [&[kind::HASH_ZIPLIST, ziplist.len() as u8][..], &ziplist].concat();
        let payload = append_footer(PagedBuf::Flat(body), Format::Redis10);
        let refusal = restore(
            payload.as_paged(),
            b"k",
            EncodingLimits::default(),
            DecompressionLimit::UNLIMITED,
        )
        .err();
        assert_eq!(refusal, Some(crate::rdb::read::BAD_ELEMENT));
    }

    fn restored(body: &[u8], limits: EncodingLimits) -> Result<Entry, RdbError> {
        restore(
            append_footer(PagedBuf::Flat(body.to_vec()), Format::Redis10).as_paged(),
            b"k",
            limits,
            DecompressionLimit::UNLIMITED,
        )
    }

    fn listpack_string(items: &str) -> Vec<u8> {
        let pack: Listpack = items.split(' ').map(|it| Item::Bytes(it.as_bytes())).collect();
        [&[pack.as_bytes().len() as u8], pack.as_bytes()].concat()
    }

    #[test]
    fn a_listpack_is_taken_as_it_is_only_if_it_is_valid_and_within_the_limits() {
        let hash = kind::HASH_LISTPACK;
        let zset = kind::ZSET_LISTPACK;
        let tight = Settings {
            hash_max_listpack_value: 2,
            zset_max_listpack_entries: 2,
            ..Settings::default()
        };
        let read = |kind, items| {
            restored(&[vec![kind], listpack_string(items)].concat(), tight.encoding_limits())
        };
        let damaged =
            [(hash, "a 1 a 2"), (hash, "a 1 b"), (zset, "a 1 a 2"), (zset, "a nan"), (zset, "a")];
        for (kind, items) in damaged {
            assert!(read(kind, items).is_err(), "{items}");
        }
        for (items, is_packed) in [("a 1 b 1", true), ("a 100", false)] {
            let entry = read(hash, items).unwrap();
            assert_eq!(matches!(entry.collection(), Some(Hash::Packed(_))), is_packed, "{items}");
        }
        for (items, is_packed) in
            [("a 1 b 1.5", true), ("b 2 a 1", true), ("b 1 a 1", true), ("a 1 b 2 c 3", false)]
        {
            let entry = read(zset, items).unwrap();
            let set: &SortedSet = entry.collection().unwrap();
            assert_eq!(matches!(set, SortedSet::Packed(_)), is_packed, "{items}");
            assert!(set.iter().map(|it| it.0.bytes().to_vec()).is_sorted(), "{items}");
        }
    }

    #[test]
    fn the_nodes_of_a_list_are_joined_and_cut_to_the_settings() {
        let nodes =
            ["a", "b", "c d e", "f g h i j", "k"].map(|it| [vec![2], listpack_string(it)].concat());
        let settings = Settings { list_max_listpack_size: 3, ..Settings::default() };
        let entry = restored(
            &[vec![kind::LIST_QUICKLIST_2, 5], nodes.concat()].concat(),
            settings.encoding_limits(),
        )
        .unwrap();
        let list: &List = entry.collection().unwrap();
        assert_eq!(
            list.iter().flat_map(|it| it.bytes().to_vec()).collect::<Vec<_>>(),
            b"abcdefghijk"
        );
        let lengths: Vec<_> =
            list.listpacks().map(|it| Listpack::read(it).unwrap().len()).collect();
        assert_eq!(lengths, [2, 3, 3, 3]);
    }

    #[test]
    fn a_large_collection_with_a_repeated_member_is_refused() {
        let settings = Settings {
            hash_max_listpack_entries: 1,
            set_max_listpack_entries: 1,
            set_max_intset_entries: 1,
            zset_max_listpack_entries: 1,
            ..Settings::default()
        };
        for (kind, value) in
            [(kind::SET, &b""[..]), (kind::HASH, b"\x01v"), (kind::ZSET_2, &[0; 8])]
        {
            let pair = |second| [&[kind, 2, 1, b'a'], value, &[1, second], value].concat();
            assert_eq!(restored(&pair(b'b'), settings.encoding_limits()).unwrap().elements(), 2);
            assert_eq!(
                restored(&pair(b'a'), settings.encoding_limits()).err(),
                Some(crate::rdb::read::BAD_ELEMENT)
            );
        }
    }

    #[test]
    fn a_flood_of_one_tiny_member_is_refused_before_its_end() {
        for member in [&b"\0"[..], b"\x01a", b"\xc1\xff\x7f"] {
            // It claims more than there is, so reading on would find it cut off.
            let body = [&[kind::SET, 0x80, 0xff, 0, 0, 0][..], &member.repeat(300_000)].concat();
            let refusal = restored(&body, EncodingLimits::default()).err();
            assert_eq!(refusal, Some(crate::rdb::read::BAD_ELEMENT));
        }
    }

    #[test]
    fn a_valid_checksum_does_not_excuse_a_bad_value() {
        let refusal =
            |body: &[u8]| restored(body, EncodingLimits::default()).err().unwrap().to_string();
        assert_eq!(
            refusal(b"\0\x81\xff\xff\xff\xff\xff\xff\xff\xff"),
            "Bad data format: the value is cut off"
        );
        assert_eq!(refusal(b"\0\xc3\x02\x3f\x20\x00"), "Bad data format: invalid LZF data");
        assert_eq!(refusal(b"\x1c"), "Bad data format: an array cannot be stored here");
    }
}
