//! A connection to one node, for one request at a time.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::BytesMut;
use redis_protocol::resp2::decode::decode_bytes_mut;
use redis_protocol::resp2::encode::extend_encode_borrowed;
use redis_protocol::resp2::types::{BorrowedFrame, BytesFrame};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use super::{Context, Error};

/// How long a node may take to start listening, or to reply.
const TIMEOUT: Duration = Duration::from_secs(30);
pub const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub struct Client {
    pub address: SocketAddr,
    stream: TcpStream,
    input: BytesMut,
}

impl Client {
    /// Connects to `host:port`, waiting for a node that is still starting.
    pub async fn connect(name: &str) -> Result<Client, Error> {
        let deadline = Instant::now() + TIMEOUT;
        let attempt = async || {
            let stream = timeout(TIMEOUT, TcpStream::connect(name)).await??;
            io::Result::Ok(Client { address: stream.peer_addr()?, stream, input: BytesMut::new() })
        };
        loop {
            match attempt().await {
                Err(error)
                    if error.kind() != io::ErrorKind::InvalidInput && Instant::now() < deadline =>
                {
                    sleep(RETRY_PAUSE).await;
                }
                result => return result.context(format!("cannot connect to {name}")),
            }
        }
    }

    /// Runs a command whose reply is a string, once the node has loaded its data.
    pub async fn text(&mut self, args: &[&str]) -> Result<String, Error> {
        let mut exchange = timeout(TIMEOUT, self.exchange(args)).await;
        while matches!(&exchange, Ok(Ok(BytesFrame::Error(text))) if text.starts_with("LOADING")) {
            sleep(RETRY_PAUSE).await;
            exchange = timeout(TIMEOUT, self.exchange(args)).await;
        }
        let text = match exchange.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(BytesFrame::SimpleString(text) | BytesFrame::BulkString(text)) => {
                Ok(String::from_utf8_lossy(&text).into_owned())
            }
            Ok(BytesFrame::Error(refusal)) => Err(io::Error::other(refusal.to_string())),
            Ok(other) => Err(io::Error::other(format!("unexpected reply {other:?}"))),
            Err(error) => Err(error),
        };
        text.context(format!("{} failed on {}", args.join(" "), self.address))
    }

    async fn exchange(&mut self, args: &[&str]) -> io::Result<BytesFrame> {
        let args: Vec<_> =
            args.iter().map(|arg| BorrowedFrame::BulkString(arg.as_bytes())).collect();
        let mut request = BytesMut::new();
        extend_encode_borrowed(&mut request, &BorrowedFrame::Array(&args), false)
            .map_err(io::Error::other)?;
        self.stream.write_all(&request).await?;
        loop {
            if let Some((reply, ..)) =
                decode_bytes_mut(&mut self.input).map_err(io::Error::other)?
            {
                return Ok(reply);
            }
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(io::Error::other("the connection closed"));
            }
        }
    }
}
