//! A connection to one node.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use redis_protocol::resp2::decode::decode_bytes_mut;
use redis_protocol::resp2::encode::extend_encode_borrowed;
use redis_protocol::resp2::types::{BorrowedFrame, BytesFrame};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use super::access::{Access, PASSWORD_VARIABLE};
use super::{Error, Result, fail};
use crate::net::tls::Stream;
use crate::slot::{Slot, SlotSet};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a node may take to start listening, or to reply.
const TIMEOUT: Duration = Duration::from_secs(30);
pub const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// Few enough short requests that they fit the socket's buffers while nobody reads the replies.
const PIPELINE: usize = 512;
const TLS_ALERT: u8 = 21;

/// After [`Error::Unreachable`], every call fails: a late reply must not pass for the next one.
pub struct Client {
    pub address: SocketAddr,
    /// How long a reply may take.
    pub patience: Duration,
    /// The arguments of AUTH that it was accepted with. Empty if the node needs none.
    pub login: Vec<String>,
    /// How many requests it has made.
    pub sent: u64,
    stream: Stream,
    input: BytesMut,
    loss: Option<Error>,
}

impl Client {
    /// Connects to `host:port`.
    pub async fn connect(name: &str) -> Result<Client> {
        Client::connect_by(name, Instant::now()).await
    }

    /// Also waits for a node that is still starting.
    pub async fn await_start(name: &str) -> Result<Client> {
        Client::connect_by(name, Instant::now() + TIMEOUT).await
    }

    async fn connect_by(name: &str, deadline: Instant) -> Result<Client> {
        loop {
            match Client::dial(name).await {
                Ok(socket) => return Client::enter(socket, name).await,
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                    fail!("cannot connect to {name}: {error}; expected HOST:PORT")
                }
                Err(_) if Instant::now() < deadline => sleep(RETRY_PAUSE).await,
                Err(error) => {
                    return Err(Error::Unreachable(format!("cannot connect to {name}: {error}")));
                }
            }
        }
    }

    async fn dial(name: &str) -> io::Result<TcpStream> {
        timeout(CONNECT_TIMEOUT, TcpStream::connect(name)).await?
    }

    async fn enter(socket: TcpStream, name: &str) -> Result<Client> {
        let access = Access::current();
        let unreachable = |error| Error::Unreachable(format!("cannot connect to {name}: {error}"));
        let address = socket.peer_addr().map_err(unreachable)?;
        let stream = Stream::call(socket, access.tls.clone()).await.map_err(unreachable)?;
        let (login, input, loss) = Default::default();
        let mut client = Client { address, patience: TIMEOUT, login, sent: 0, stream, input, loss };
        if !access.login.is_empty() {
            match client.ask(&[&["AUTH".into()], &*access.login].concat()).await?.refusal() {
                None => client.login = access.login.to_vec(),
                // The variable may be meant for another cluster, or this one is being given a password.
                Some(refusal) if refusal.contains("without any password configured") => {}
                Some(refusal) => {
                    fail!("cannot log in to {name}: {}", access.without_password(refusal))
                }
            }
        }
        Ok(client)
    }

    /// Runs a command once the node has loaded its data.
    pub async fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Reply> {
        loop {
            match self.ask(args).await? {
                Reply(BytesFrame::Error(text)) if text.starts_with("LOADING") => {
                    sleep(RETRY_PAUSE).await;
                }
                reply => return self.accept(args, reply),
            }
        }
    }

    /// Runs a command, and repeats it for a while if the node says TRYAGAIN.
    pub async fn call_with_retries(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Reply> {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let reply = self.ask(args).await?;
            let is_passing = reply.refusal().is_some_and(|text| text.starts_with("TRYAGAIN"));
            if !is_passing || Instant::now() > deadline {
                return self.accept(args, reply);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Runs a command, and fails if the node is loading.
    pub async fn call_now(&mut self, args: &[&str]) -> Result<Reply> {
        let reply = self.ask(args).await?;
        self.accept(args, reply)
    }

    /// Runs a command, and gives a refusal as a reply.
    pub async fn ask(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Reply> {
        Ok(self.exchange(&[args]).await?.remove(0))
    }

    /// Pipelines `CLUSTER subcommand slot rest...` for each slot.
    pub async fn for_slots(
        &mut self,
        subcommand: &str,
        slots: &SlotSet,
        rest: &[&str],
    ) -> Result<Vec<Reply>> {
        let numbers: Vec<_> = slots.iter().map(|slot| slot.to_string()).collect();
        let requests: Vec<_> =
            numbers.iter().map(|slot| [&["CLUSTER", subcommand, slot], rest].concat()).collect();
        let replies = self.pipeline(&requests).await?;
        requests.iter().zip(replies).map(|(args, reply)| self.accept(args, reply)).collect()
    }

    /// Gives refusals as replies.
    pub async fn pipeline(&mut self, requests: &[Vec<impl AsRef<[u8]>>]) -> Result<Vec<Reply>> {
        let mut replies = Vec::new();
        for requests in requests.chunks(PIPELINE) {
            replies.extend(
                self.exchange(&requests.iter().map(Vec::as_slice).collect::<Vec<_>>()).await?,
            );
        }
        Ok(replies)
    }

    pub async fn count_keys(&mut self, slots: &SlotSet) -> Result<Vec<(Slot, u64)>> {
        let counts = self.for_slots("COUNTKEYSINSLOT", slots, &[]).await?;
        let counts: Option<Vec<_>> = counts.iter().map(Reply::number).collect();
        let Some(counts) = counts else { fail!("cannot read the key counts of {}", self.address) };
        Ok(slots.iter().zip(counts).collect())
    }

    /// Returns a setting's value, or `None` if the node does not tell it.
    pub async fn setting(&mut self, name: &str) -> Result<Option<String>> {
        Ok(self.ask(&["CONFIG", "GET", name]).await?.items().get(1).map(Reply::text))
    }

    /// Returns the size of each key, or `None` for one that has gone meanwhile.
    pub async fn memory_usage(&mut self, keys: &[Bytes]) -> Result<Vec<Option<u64>>> {
        let requests: Vec<_> = keys.iter().map(|key| vec![&b"MEMORY"[..], b"USAGE", key]).collect();
        let replies = self.pipeline(&requests).await?;
        if let Some(denial) = replies.iter().filter_map(Reply::refusal).find(|it| is_denial(it)) {
            fail!("MEMORY USAGE failed on {}: {denial}", self.address);
        }
        Ok(replies.iter().map(Reply::number).collect())
    }

    fn accept(&self, args: &[impl AsRef<[u8]>], reply: Reply) -> Result<Reply> {
        let Some(refusal) = reply.refusal() else { return Ok(reply) };
        let words: Vec<_> =
            args.iter().take(3).map(|arg| String::from_utf8_lossy(arg.as_ref())).collect();
        // Later words may be keys or code.
        let shown = if words[0] == "CLUSTER" { words.len() } else { 1 };
        let (command, refusal) =
            (words[..shown].join(" "), Access::current().without_password(refusal));
        let error = Error::Failed(format!("{command} failed on {}: {refusal}", self.address));
        Err(match refusal.starts_with("NOAUTH") {
            true => error.and(format!("give the password in {PASSWORD_VARIABLE} or after --pass")),
            false => error,
        })
    }

    async fn exchange(&mut self, requests: &[&[impl AsRef<[u8]>]]) -> Result<Vec<Reply>> {
        if let Some(loss) = &self.loss {
            return Err(loss.clone());
        }
        self.sent += requests.len() as u64;
        let cause = match timeout(self.patience, self.send_and_receive(requests)).await {
            Ok(Ok(replies)) => return Ok(replies),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("it was silent for {} s", self.patience.as_secs()),
        };
        let loss = Error::Unreachable(format!("no reply from {}: {cause}", self.address));
        Err(self.loss.insert(loss).clone())
    }

    async fn send_and_receive(
        &mut self,
        requests: &[&[impl AsRef<[u8]>]],
    ) -> io::Result<Vec<Reply>> {
        let mut output = BytesMut::new();
        for args in requests {
            let args: Vec<_> =
                args.iter().map(|arg| BorrowedFrame::BulkString(arg.as_ref())).collect();
            extend_encode_borrowed(&mut output, &BorrowedFrame::Array(&args), false)
                .map_err(io::Error::other)?;
        }
        self.stream.write_all(&output).await?;
        self.stream.flush().await?;
        let mut replies = Vec::new();
        while replies.len() < requests.len() {
            if self.input.first() == Some(&TLS_ALERT) {
                return Err(io::Error::other("it speaks TLS, so give --tls"));
            }
            let not_resp = |_| io::Error::other("it does not speak the Redis protocol");
            if let Some((reply, ..)) = decode_bytes_mut(&mut self.input).map_err(not_resp)? {
                replies.push(Reply(reply));
            } else if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(io::Error::other("the connection closed"));
            }
        }
        Ok(replies)
    }
}

/// Reading it as the wrong type gives nothing, or an empty value.
#[derive(Clone)]
pub struct Reply(BytesFrame);

impl Reply {
    pub fn refusal(&self) -> Option<&str> {
        if let BytesFrame::Error(text) = &self.0 { Some(text) } else { None }
    }

    pub fn is_nil(&self) -> bool {
        self.0 == BytesFrame::Null
    }

    pub fn bytes(&self) -> Bytes {
        match &self.0 {
            BytesFrame::SimpleString(bytes) | BytesFrame::BulkString(bytes) => bytes.clone(),
            _ => Bytes::new(),
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes()).into_owned()
    }

    pub fn number(&self) -> Option<u64> {
        match self.0 {
            BytesFrame::Integer(number) => number.try_into().ok(),
            _ => self.text().parse().ok(),
        }
    }

    pub fn items(&self) -> Vec<Reply> {
        let BytesFrame::Array(items) = &self.0 else { return Vec::new() };
        items.iter().cloned().map(Reply).collect()
    }

    /// A value in a map, or nil.
    pub fn get(&self, key: &str) -> Reply {
        let items = self.items();
        let pair = items.as_chunks().0.iter().find(|[name, _]| name.bytes() == key);
        pair.map_or(Reply(BytesFrame::Null), |[_, value]| value.clone())
    }
}

/// Whether an error reply says that the connection lacks a login or a right.
pub fn is_denial(refusal: &str) -> bool {
    refusal.starts_with("NOAUTH") || refusal.starts_with("NOPERM")
}

/// The value of a `name:value` line, as in INFO.
pub fn field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}
