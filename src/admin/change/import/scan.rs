//! Makes a snapshot file by SCAN and DUMP, for a source that takes no replicas.
//!
//! Each key is as it was at some moment of the scan, and one that is created or deleted meanwhile may
//! be left out.

use std::collections::HashSet;
use std::fs::File;
use std::io::BufWriter;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use sha1_smol::Sha1;

use super::link::TEMPORARY_FILE;
use super::source::Shard;
use super::{describe_key, key_counts};
use crate::admin::access::Access;
use crate::admin::connection::Connection;
use crate::admin::{Context, Result, fail};
use crate::net::RespValue;
use crate::rdb::PayloadWriter;
use crate::util::time::UnixMillis;

const KEYS_PER_SCAN: &str = "200";
/// How long the dumps of those keys may take.
const TIMEOUT: Duration = Duration::from_secs(300);

type Output = PayloadWriter<BufWriter<File>>;

/// Returns the file, and the shard's refusal to dump its function libraries if there was one. It adds
/// the payloads' bytes to `received`.
pub async fn scan(
    access: &Access,
    shard: &Shard,
    received: &AtomicU64,
) -> Result<(File, Option<String>)> {
    let mut connection = Connection::connect(access, &shard.address).await?;
    connection.set_timeout(TIMEOUT);
    // It keeps the scan from counting as use of the keys. Redis 7.0 lacks it.
    connection.try_call(&["CLIENT", "NO-TOUCH", "ON"]).await?;
    let file = tempfile::tempfile().context(TEMPORARY_FILE)?;
    let mut output = PayloadWriter::new(BufWriter::new(file)).context(TEMPORARY_FILE)?;
    let libraries = connection.try_call(&["FUNCTION", "DUMP"]).await?;
    if libraries.error().is_none() {
        output.libraries(&libraries.bytes()).context(TEMPORARY_FILE)?;
    }
    let databases: Vec<_> = key_counts(&shard.info).collect();
    for (database, _) in databases {
        if database != 0 {
            connection.call(&["SELECT", &database.to_string()]).await?;
        }
        output.database(database).context(TEMPORARY_FILE)?;
        scan_database(&mut connection, database, &mut output, received).await?;
    }
    let file = output.finish().context(TEMPORARY_FILE)?.into_parts().0;
    Ok((file, libraries.error().map(String::from)))
}

async fn scan_database(
    connection: &mut Connection,
    database: u64,
    output: &mut Output,
    received: &AtomicU64,
) -> Result {
    // SCAN may return a key twice, and a snapshot may have it only once.
    let mut seen = HashSet::new();
    let mut cursor = "0".to_owned();
    loop {
        let page = connection.call(&["SCAN", &cursor, "COUNT", KEYS_PER_SCAN]).await?;
        let [next, keys] = page.items() else {
            fail!("cannot read SCAN of {}", connection.address)
        };
        let mut keys: Vec<Bytes> = keys.items().iter().map(RespValue::bytes).collect();
        keys.retain(|key| seen.insert(Sha1::from(key).digest().bytes()));
        let mut requests = Vec::new();
        for key in &keys {
            requests.push([&b"DUMP"[..], key]);
            requests.push([&b"PEXPIRETIME"[..], key]);
        }
        let replies = connection.pipeline(&requests).await?;
        for (key, [payload, deadline]) in keys.iter().zip(replies.as_chunks().0) {
            if let Some(error) = payload.error().or(deadline.error()) {
                let key = describe_key(database, key);
                fail!("cannot read {key} from {}: {error}", connection.address);
            }
            let has_gone = payload.is_nil() || *deadline == RespValue::Integer(-2);
            if !has_gone {
                let payload = payload.bytes();
                let deadline = deadline.number().map(UnixMillis);
                output.key(key, &payload, deadline).context(TEMPORARY_FILE)?;
                received.fetch_add(payload.len() as u64, Relaxed);
            }
        }
        cursor = next.text();
        if cursor == "0" {
            return Ok(());
        }
    }
}
