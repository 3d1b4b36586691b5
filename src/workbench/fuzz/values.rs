//! Fuzzes the decoders of values. A value that is accepted must be fit to be dumped again, read and
//! changed.

use crc_fast::{CrcAlgorithm, checksum};

use super::Seeds;
use super::commands::exercise;
use super::contents::{SETTINGS, assert_restorable, assert_same};
use super::keys::{self, KEYS};
use super::vocabulary::LIBRARY;
use crate::rdb::{self, DecompressionLimit, FileReader, FileWriter, RdbError, Record, Source};
use crate::scripting::Library;
use crate::slot::Database;
use crate::util::paged_bytes::PagedBytes;
use crate::value::Entry;
use crate::value::hyperloglog::HyperLogLog;

const KEY: &[u8] = b"{k}subject";
const FOOTER_BYTES: usize = 10;
const DENSE_BYTES: usize = 16 + 16_384 * 6 / 8;

/// Takes the input as a DUMP payload without its footer, so that the checksum is always right.
pub fn payload(input: &[u8]) -> bool {
    let mut payload = [input, &[10, 0]].concat();
    payload.extend(crc(&payload).to_le_bytes());
    _ = rdb::estimate_libraries(PagedBytes::Flat(&payload));
    _ = rdb::restore_libraries(PagedBytes::Flat(&payload));
    let in_pieces = rdb::restore_from(
        &payload[..],
        KEY,
        SETTINGS.encoding_limits(),
        DecompressionLimit::UNLIMITED,
        std::sync::Arc::new(|_| true),
    );
    let estimate = rdb::estimate_value(PagedBytes::Flat(&payload), DecompressionLimit::UNLIMITED);
    let Ok(entry) = rdb::restore(
        PagedBytes::Flat(&payload),
        KEY,
        SETTINGS.encoding_limits(),
        DecompressionLimit::UNLIMITED,
    ) else {
        return false;
    };
    assert!(estimate.is_ok(), "a valid payload has no estimate");
    assert_restorable(&entry);
    in_pieces.into_iter().for_each(|it| assert_same(std::slice::from_ref(&entry), &[it]));
    let groups = match entry.type_name() {
        "string" => ["string", "bitmap"],
        "zset" => ["sorted-set", "geo"],
        name => [name, "generic"],
    };
    exercise(entry, &groups, crc(input));
    true
}

pub fn payload_seeds() -> Seeds {
    let body = |entry| {
        let payload = rdb::dump(entry).as_paged().contiguous().into_owned();
        payload[..payload.len() - FOOTER_BYTES].to_vec()
    };
    // What only other servers write: ziplists, a zipmap, an intset, scores as text, and LZF.
    let ziplist = b"\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf3\xff";
    let foreign = [&b"\x0a"[..], b"\x0c", b"\x0d", b"\x0e\x01"].map(|it| [it, ziplist].concat());
    let others: [&[u8]; 4] = [
        b"\x09\x07\x01\x01a\x01\0b\xff",
        b"\x0b\x0c\x02\0\0\0\x02\0\0\0\x01\0\x05\0",
        b"\x03\x02\x01a\x031.5\x01b\xfe",
        b"\x01\x01\xc3\x05\x0a\x00a\xe0\x00\x00",
    ];
    keys::small().map(body).chain(foreign).chain(others.map(Vec::from)).collect()
}

/// Takes the input as an RDB file. The settings have its checksum ignored.
pub fn snapshot(input: &[u8]) -> bool {
    let Ok(entries) = read_snapshot(input) else { return false };
    let again = read_snapshot(&write_snapshot(&entries, None));
    assert_same(&entries, &again.expect("our own snapshot is sound"));
    true
}

pub fn snapshot_seeds() -> Seeds {
    let one_each = keys::small().map(|it| write_snapshot(std::slice::from_ref(it), None));
    one_each.chain([write_snapshot(&KEYS[..1], Some(LIBRARY))]).collect()
}

fn read_snapshot(bytes: &[u8]) -> Result<Vec<Entry>, RdbError> {
    let mut source = Source::new(bytes);
    let mut entries = Vec::new();
    let mut reader = FileReader::open(&mut source, SETTINGS.rdb_options())?;
    while let Some(record) = reader.record()? {
        match record {
            Record::Key(kind) => entries.extend(reader.entry(kind)?),
            // A node sets no limit on time here, as Redis does not.
            Record::Library(source) => _ = Library::load(&source),
            Record::Aux(..) => {}
        }
    }
    Ok(entries)
}

pub fn write_snapshot(entries: &[Entry], library: Option<&str>) -> Vec<u8> {
    let mut bytes = Vec::new();
    let format = entries.iter().map(rdb::Format::needed_by).max().unwrap_or(rdb::Format::Redis10);
    let mut file = FileWriter::new(&mut bytes, format, SETTINGS.rdb_options());
    file.aux("repl-offset", 1);
    library.inspect(|source| file.library(source.as_bytes()));
    file.database(Database::ZERO, entries.len() as u64, 0);
    let written = entries.iter().try_for_each(|entry| file.entry(entry));
    written.and_then(|()| file.finish()).expect("memory takes it");
    bytes
}

/// Takes the input as a HyperLogLog. The registers of a dense one are repeated until it has its
/// length.
pub fn hyperloglog(input: &[u8]) -> bool {
    let mut bytes = input.to_vec();
    if let Some(([_, _, _, _, 0, ..], registers)) = input.split_first_chunk::<16>() {
        bytes.extend(registers.iter().cycle().take(DENSE_BYTES));
        bytes.truncate(DENSE_BYTES);
    }
    let Some(parsed) = HyperLogLog::parse(PagedBytes::Flat(&bytes)) else { return false };
    exercise(Entry::with_bytes(KEY, &bytes, None), &["hyperloglog"], crc(input));
    parsed.count().is_ok()
}

pub fn hyperloglog_seeds() -> Seeds {
    let strings = KEYS.iter().filter_map(Entry::string).map(|it| it.contiguous());
    strings.filter(|it| it.starts_with(b"HYLL")).map(|it| it[..it.len().min(200)].into()).collect()
}

fn crc(bytes: &[u8]) -> u64 {
    checksum(CrcAlgorithm::Crc64Redis, bytes)
}
