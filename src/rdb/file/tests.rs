use std::collections::BTreeSet;

use super::*;
use crate::config::Settings;
use crate::rdb::{DuplicateCheck, Format, RdbError, Source};
use crate::slot::Database;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::value::stream::{Group, StreamId};
use crate::value::{Entry, Stream};

fn read(bytes: &[u8]) -> Result<Vec<Entry>, RdbError> {
    let mut source = Source::new(bytes);
    let settings = Settings::default();
    let mut entries = Vec::new();
    let mut reader = FileReader::open(&mut source, settings.rdb_options())?;
    while let Some(record) = reader.record()? {
        if let Record::Key(kind) = record {
            entries.extend(reader.entry(kind)?);
        }
    }
    Ok(entries)
}

fn written(entries: &[Entry]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer =
        FileWriter::new(&mut bytes, Format::Redis10, Settings::default().rdb_options());
    writer.aux("unknown", 7);
    writer.database(Database::ZERO, entries.len() as u64, 0);
    for entry in entries {
        writer.entry(entry).unwrap();
    }
    writer.finish().unwrap();
    bytes
}

fn sample() -> [Entry; 2] {
    let mut stream = Stream::default();
    let mut group = Group::default();
    group.add_consumer(b"active", UnixMillis(9));
    group.add_consumer(b"idle", UnixMillis(9));
    group.consumer_mut(group.consumer_key(b"active")).active_at = Some(UnixMillis(7));
    stream.add_group(b"g", group);
    let string = Entry::with_string(b"k", PagedBytes::Flat(&[b'v'; 99]), Some(UnixMillis(5)));
    [Entry::with_object(b"s", stream.into(), None), string]
}

#[test]
fn past_deadlines_and_consumers_active_times_come_back() {
    let entries = read(&written(&sample())).unwrap();
    let group = entries[0].collection::<Stream>().unwrap().group(b"g").unwrap();
    let times: Vec<_> = group.consumers().iter().map(|(_, it)| it.active_at).collect();
    assert_eq!(times, [Some(UnixMillis(7)), None]);
    assert_eq!(entries[1].deadline(), Some(UnixMillis(5)));
    assert_eq!(*entries[1].string().unwrap().contiguous(), [b'v'; 99]);
}

#[test]
fn any_cut_or_changed_byte_is_noticed() {
    let valid = written(&sample());
    for at in 0..valid.len() {
        assert!(read(&valid[..at]).is_err());
        let mut damaged = valid.clone();
        damaged[at] ^= 1;
        // Version 0 does not exist, and the others are summed.
        assert!(read(&damaged).is_err(), "byte {at}");
    }
}

#[test]
fn the_checksum_spans_buffers() {
    let noise: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(300_000).collect();
    let entries =
        read(&written(&[Entry::with_string(b"k", PagedBytes::Flat(&noise), None)])).unwrap();
    assert!(entries[0].string().unwrap().contiguous() == noise);
}

#[test]
fn other_versions_records_are_read_or_refused_by_name() {
    let entries = read(b"REDIS0003\xfe\0\xfd\x02\0\0\0\0\x01k\x01v\x02\x01e\0\xff").unwrap();
    assert_eq!((entries.len(), entries[0].deadline()), (1, Some(UnixMillis(2000))));
    let hints = b"VALKEY080\xf4\x01\x01\0\xf8\x05\xf9\x05\0\x01k\x01v\xff\0\0\0\0\0\0\0\0";
    assert_eq!(read(hints).unwrap()[0].key(), b"k");
    for (bytes, name) in [
        (&b"REDIS0015\xf0"[..], "the snapshot has data of the unknown RDB type 240"),
        (b"VALKEY081\x1c\x01k", "key \"k\" in database 0 has data of the unknown RDB type 28"),
    ] {
        assert!(read(bytes).err().unwrap().to_string().contains(name), "{name}");
    }
}

#[test]
fn later_versions_are_read_if_all_their_records_are_known() {
    let slot_import = b"VALKEY081\xf3\x04name\x02\x01\x02\x07\x07";
    for start in [&b"REDIS0015"[..], slot_import] {
        let bytes = [start, b"\0\x01k\x01v\xff\0\0\0\0\0\0\0\0"].concat();
        assert_eq!(read(&bytes).unwrap()[0].key(), b"k");
    }
}

#[test]
fn foreign_data_is_named_and_skipped() {
    let bytes = [
        &b"REDIS0014"[..],
        b"\xf7\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x02\x02\x05\x01x\0",
        b"\x1c\x01a\x02\x01\x05\0\x03\x01x\x05\x01\x0c\0\0\0\0\0\0\0",
        b"\x07\x01v\x81\xbd\xe7\x2d\xa2\xbb\x1e\xb4\0\x02\x02\x03abcd\x04abcdefgh\0",
        b"\xfc\x01\0\0\0\0\0\0\0\xf3\x01abcd\x01\x07\0\0\x01m\x01v",
        b"\0\x01k\x01v\xff\0\0\0\0\0\0\0\0",
    ]
    .concat();
    let mut source = Source::new(&bytes[..]);
    let mut reader = FileReader::open(&mut source, Settings::default().rdb_options()).unwrap();
    let mut next = || match reader.record()? {
        Some(Record::Key(kind)) => reader.entry(kind),
        _ => Ok(None),
    };
    for start in [
        "the snapshot has a module's data of type ReJSON-RL, which cannot be stored here. Unload",
        "key \"a\" in database 0 has an array, which cannot be stored here. Delete the key",
        "key \"v\" in database 0 has a vector set",
        "key \"m\" in database 0 has a module's metadata",
    ] {
        let Err(RdbError::Refused(refusal)) = next() else { panic!("{start}") };
        assert!(refusal.is_skipped() && refusal.to_string().starts_with(start), "{refusal}");
    }
    let entry = next().unwrap().unwrap();
    assert_eq!((entry.key(), entry.deadline()), (&b"k"[..], None));
    assert!(next().unwrap().is_none());
}

fn passes_check(bytes: &[u8]) -> bool {
    let settings = Settings::default();
    let mut source = Source::new(bytes);
    let mut fingerprints = Vec::new();
    let mut add = |fingerprint| fingerprints.push(fingerprint);
    let mut names = DuplicateCheck::new(&mut add);
    let mut check = || {
        let mut reader = FileReader::open(&mut source, settings.rdb_options())?;
        while let Some(record) = reader.record()? {
            if let Record::Key(kind) = record {
                reader.check_entry(kind, &mut names)?;
            }
        }
        Ok::<(), RdbError>(())
    };
    check().is_ok() && BTreeSet::from_iter(&fingerprints).len() == fingerprints.len()
}

/// Returns a snapshot with each layout that the check reads in its own way, and with no checksum.
fn every_layout() -> Vec<u8> {
    let settings = Settings { stream_node_max_entries: 2, ..Settings::default() };
    let mut stream = Stream::default();
    let ids = [1, 2, 3].map(StreamId::from);
    for id in ids {
        stream.log_mut().append(id, [&b"f"[..], b"v"].into_iter(), settings.stream_limits());
    }
    let mut group = Group::new(ids[1], None);
    for (id, name) in ids.into_iter().zip([b"a", b"b"]) {
        group.add_consumer(name, UnixMillis(7));
        group.assign(id, group.consumer_key(name), UnixMillis(7), 1);
    }
    stream.add_group(b"a", group);
    stream.add_group(b"b", Group::default());
    let compressed = Entry::with_string(b"b", PagedBytes::Flat(&b"abc".repeat(150)), None);
    let mut bytes = written(&[Entry::with_object(b"a", stream.into(), None), compressed]);
    bytes.truncate(bytes.len() - 9);
    let listpack = b"\x0a\x0a\0\0\0\x01\0\x81a\x02\xff";
    for part in [
        &b"\x02\x01c\x06\x01a\x01b\x01c\x01d\xc0\x01\x012"[..],
        b"\x02\x01d\x02\x01a\x01b\x02\x01a\0",
        b"\x04\x01e\x02\x01a\xc1\x01\x01\x01b\xc2\0\0\0\x01",
        b"\x03\x01f\x02\x01a\x011\x01b\xfe",
        b"\x05\x01g\x01\x01a\0\0\0\0\0\0\xf0\x7f",
        b"\x01\x01h\x02\x01a\x01a",
        b"\x12\x01i\x02\x01\x01a\x02",
        listpack,
        b"\x14\x01j",
        listpack,
        b"\x0e\x01k\x01\x0e\x0e\0\0\0\x0a\0\0\0\x01\0\0\x01a\xff",
        b"\xff\0\0\0\0\0\0\0\0",
    ] {
        bytes.extend(part);
    }
    bytes
}

#[test]
fn the_check_refuses_exactly_what_a_load_refuses() {
    let loads = |bytes: &[u8]| {
        let has_distinct_keys =
            |all: Vec<Entry>| BTreeSet::from_iter(all.iter().map(Entry::key)).len() == all.len();
        read(bytes).is_ok_and(has_distinct_keys)
    };
    let valid = every_layout();
    assert_eq!(read(&valid).unwrap().len(), 11);
    assert!(passes_check(&valid));
    for at in 0..valid.len() {
        assert!(!passes_check(&valid[..at]), "cut at {at}");
        for byte in [0, 1, 2, 3, 15, 21, b'1', b'a', b'b', 0x7f, 0x81, 0xc3, 0xe0, 0xfd, 0xff] {
            let mut changed = valid.clone();
            changed[at] = byte;
            assert_eq!(passes_check(&changed), loads(&changed), "{byte} at {at}");
        }
    }
}
