use super::*;
use crate::config::Settings;
use crate::rdb::{Damage, Source};
use crate::text::Text;
use crate::time::UnixMillis;
use crate::value::stream::Group;
use crate::value::{Entry, Stream};

fn read(bytes: &[u8]) -> Result<Vec<Entry>, Damage> {
    let (mut source, settings, mut entries) = (Source::new(bytes), Settings::default(), vec![]);
    let mut reader = FileReader::open(&mut source, &settings)?;
    while let Some(record) = reader.record()? {
        if let Record::Key(kind) = record {
            entries.extend(reader.entry(kind)?);
        }
    }
    Ok(entries)
}

fn written(entries: &[Entry]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = FileWriter::new(&mut bytes, &Settings::default());
    writer.aux("unknown", 7);
    writer.database(entries.len() as u64, 0);
    entries.iter().for_each(|entry| writer.entry(entry).unwrap());
    writer.finish().unwrap();
    bytes
}

fn sample() -> [Entry; 2] {
    let (mut stream, mut group) = (Stream::default(), Group::default());
    group.add_consumer(b"active", UnixMillis(9));
    group.add_consumer(b"idle", UnixMillis(9));
    group.consumer_mut(group.consumer_key(b"active")).active_at = Some(UnixMillis(7));
    stream.add_group(b"g", group);
    let string = Entry::with_string(b"k", Text::Flat(&[b'v'; 99]), Some(UnixMillis(5)));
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
    let sound = written(&sample());
    for at in 0..sound.len() {
        assert!(read(&sound[..at]).is_err());
        let mut damaged = sound.clone();
        damaged[at] ^= 1;
        // Version 0 does not exist, and the others are summed.
        assert!(read(&damaged).is_err(), "byte {at}");
    }
}

#[test]
fn the_checksum_spans_buffers() {
    let noise: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(300_000).collect();
    let entries = read(&written(&[Entry::with_string(b"k", Text::Flat(&noise), None)])).unwrap();
    assert!(entries[0].string().unwrap().contiguous() == noise);
}

#[test]
fn other_versions_records_are_read_or_refused_by_name() {
    let entries = read(b"REDIS0003\xfe\0\xfd\x02\0\0\0\0\x01k\x01v\x02\x01e\0\xff").unwrap();
    assert_eq!((entries.len(), entries[0].deadline()), (1, Some(UnixMillis(2000))));
    let hints = b"VALKEY080\xf4\x01\x01\0\xf8\x05\xf9\x05\0\x01k\x01v\xff\0\0\0\0\0\0\0\0";
    assert_eq!(read(hints).unwrap()[0].key(), b"k");
    for (bytes, name) in [
        (&b"REDIS0013"[..], "version 13"),
        (b"REDIS0012\xfe\x01", "a database other than 0"),
        (b"REDIS0012\xf7", "a module's data"),
        (b"REDIS0012\x07\x01k", "a module's value"),
        (b"VALKEY080\x16\x01k", "a hash with expiring fields"),
    ] {
        assert!(read(bytes).err().unwrap().to_string().contains(name), "{name}");
    }
}
