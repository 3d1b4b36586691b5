//! The workload that `../mod.rs` describes, with redis-rs in RESP3.

use redis::cluster::ClusterClient;
use redis::{Commands, ProtocolVersion, RedisResult};

const INCREMENT: &str = "return redis.call('INCR', KEYS[1])";

fn main() -> RedisResult<()> {
    let arguments: Vec<_> = std::env::args().collect();
    let seed = format!("redis://127.0.0.1:{}", arguments[1]);
    let tags = &arguments[2..];
    let builder = ClusterClient::builder([seed]).use_protocol(ProtocolVersion::RESP3);
    let builder = builder.connection_timeout(std::time::Duration::from_secs(60));
    let mut client = builder.build()?.get_connection()?;
    for turn in 1.. {
        for tag in tags {
            let key = |name| format!("{tag}{name}");
            let _: String = client.xadd(key("stream"), "*", &[("turn", turn)])?;
            let _: i64 = client.sadd(key("set"), turn)?;
            let counts: [i64; 5] = [
                client.incr(key("string"), 1)?,
                client.hincr(key("hash"), "n", 1)?,
                client.rpush(key("list"), turn)?,
                client.zincr(key("zset"), "n", 1)?,
                redis::cmd("EVAL").arg(INCREMENT).arg(1).arg(key("scripted")).query(&mut client)?,
            ];
            assert_eq!(counts, [turn; 5], "{tag}");
        }
        println!("{turn}");
        if client.exists("stop")? {
            break;
        }
    }
    for key in tags.iter().map(|tag| format!("{tag}refilled")) {
        let (_, token): (Option<String>, String) =
            redis::cmd("GETLEASE").arg(&key).arg(60_000).query(&mut client)?;
        redis::cmd("SETLEASE").arg(&key).arg(token).arg("fresh").exec(&mut client)?;
    }
    Ok(())
}
