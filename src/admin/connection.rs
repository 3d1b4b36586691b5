//! A tool's connection to one node. It adds the login, the waits for a node that is starting or
//! loading, and the wording of errors to the RESP client of `net`.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use super::access::Access;
use super::{Error, Result, fail};
use crate::net::client::{PeerClient, needs_no_password};
use crate::net::tls::Stream;
use crate::net::{ReplyError, RespValue};
use crate::slot::SlotSet;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a node may take to start listening, or to reply.
const TIMEOUT: Duration = Duration::from_secs(30);
/// The pause between two attempts, or two polls of a node.
pub const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A connection that has logged in. After [`Error::Unreachable`] every call fails, since a late reply
/// must not pass for the next one.
pub struct Connection {
    pub address: SocketAddr,
    /// The arguments of AUTH that the node accepted. It is empty if the node needs no login.
    pub login: Vec<String>,
    /// How many requests have been sent.
    pub sent: u64,
    /// The number of the selected database.
    pub(super) database: u64,
    access: Access,
    resp: PeerClient,
    /// The error that broke the connection, if any.
    broken_by: Option<Error>,
}

impl Connection {
    /// Connects to `host:port`, and logs in.
    pub async fn connect(access: &Access, name: &str) -> Result<Connection> {
        Connection::connect_by(access, name, Instant::now()).await
    }

    /// Connects to a node that may still be starting.
    pub async fn await_start(access: &Access, name: &str) -> Result<Connection> {
        Connection::connect_by(access, name, Instant::now() + TIMEOUT).await
    }

    /// Tries to connect at least once, and again until the deadline.
    async fn connect_by(access: &Access, name: &str, deadline: Instant) -> Result<Connection> {
        if name.contains("://") || name.contains('@') {
            // It may hold a password, so it is not quoted.
            fail!("an address must be HOST:PORT, not a URL; {}", access.password_advice());
        }
        let unreachable = |error| Error::Unreachable(format!("cannot connect to {name}: {error}"));
        let socket = loop {
            match dial(name).await {
                Ok(socket) => break socket,
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                    fail!("cannot connect to {name}: {error}; expected HOST:PORT")
                }
                Err(_) if Instant::now() < deadline => sleep(RETRY_PAUSE).await,
                Err(error) => return Err(unreachable(error)),
            }
        };
        let address = socket.peer_addr().map_err(unreachable)?;
        let stream = Stream::connect(socket, access.tls.clone()).await.map_err(unreachable)?;
        let mut connection = Connection {
            address,
            login: Vec::new(),
            sent: 0,
            database: 0,
            access: access.clone(),
            resp: PeerClient::new(stream, TIMEOUT),
            broken_by: None,
        };
        connection.log_in(name).await?;
        Ok(connection)
    }

    async fn log_in(&mut self, name: &str) -> Result {
        if self.access.login.is_empty() {
            return Ok(());
        }
        let request = [&["AUTH".into()], &*self.access.login].concat();
        match self.try_call(&request).await?.error() {
            None => self.login = self.access.login.to_vec(),
            // The password may be meant for another cluster, or this one is being given a password.
            Some(error) if needs_no_password(error) => {}
            Some(error) => {
                fail!("cannot log in to {name}: {}", self.access.without_password(error))
            }
        }
        Ok(())
    }

    /// Returns the address of a node that this one has listed by its IP address or its host name.
    pub async fn resolve(&self, host: &str, port: u16) -> Option<SocketAddr> {
        self.access.host_names.resolve(host, port, self.address).await
    }

    /// Returns the RESP client, for a caller that writes a pipeline itself and reads all its replies.
    pub fn client(&mut self) -> &mut PeerClient {
        &mut self.resp
    }

    /// Returns the RESP client, for a connection that goes on as a replication link.
    pub fn into_client(self) -> PeerClient {
        self.resp
    }

    /// Sets how long a reply may take, and returns the earlier limit.
    pub fn set_timeout(&mut self, timeout: Duration) -> Duration {
        std::mem::replace(&mut self.resp.timeout, timeout)
    }

    /// Runs a command, and fails on an error reply. It first waits for as long as the node is
    /// loading its data.
    pub async fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<RespValue> {
        loop {
            match self.try_call(args).await? {
                RespValue::Error(text) if text.starts_with("LOADING") => {
                    sleep(RETRY_PAUSE).await;
                }
                reply => return self.accept(args, reply),
            }
        }
    }

    /// Runs a command, and repeats it for a while if the node says TRYAGAIN.
    pub async fn call_with_retries(&mut self, args: &[impl AsRef<[u8]>]) -> Result<RespValue> {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let reply = self.try_call(args).await?;
            let may_retry = reply.error().is_some_and(|text| text.starts_with("TRYAGAIN"));
            if !may_retry || Instant::now() > deadline {
                return self.accept(args, reply);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Runs a command, and fails on any error reply, even LOADING.
    pub async fn call_now(&mut self, args: &[&str]) -> Result<RespValue> {
        let reply = self.try_call(args).await?;
        self.accept(args, reply)
    }

    /// Runs a command, and returns its reply even if that is an error.
    pub async fn try_call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<RespValue> {
        Ok(self.pipeline(&[args]).await?.remove(0))
    }

    /// Pipelines `CLUSTER subcommand slot rest...` for each slot.
    pub async fn for_slots(
        &mut self,
        subcommand: &str,
        slots: &SlotSet,
        rest: &[&str],
    ) -> Result<Vec<RespValue>> {
        let numbers: Vec<_> = slots.iter().map(|slot| slot.to_string()).collect();
        let requests: Vec<_> =
            numbers.iter().map(|slot| [&["CLUSTER", subcommand, slot], rest].concat()).collect();
        let replies = self.pipeline(&requests).await?;
        requests.iter().zip(replies).map(|(args, reply)| self.accept(args, reply)).collect()
    }

    /// Runs the commands as a pipeline, and returns their replies even if those are errors.
    pub async fn pipeline<W: AsRef<[u8]>>(
        &mut self,
        requests: &[impl AsRef<[W]>],
    ) -> Result<Vec<RespValue>> {
        if let Some(error) = &self.broken_by {
            return Err(error.clone());
        }
        self.sent += requests.len() as u64;
        let cause = match self.resp.pipeline(requests).await {
            Ok(replies) => return Ok(replies),
            Err(ReplyError::Tls) => format!("it speaks TLS, so give {}", self.access.tls_option()),
            Err(error) => error.to_string(),
        };
        let error = Error::Unreachable(format!("no reply from {}: {cause}", self.address));
        self.broken_by = Some(error.clone());
        Err(error)
    }

    /// Returns a setting's value, or `None` if the node does not tell it.
    pub async fn setting(&mut self, name: &str) -> Result<Option<String>> {
        Ok(self.try_call(&["CONFIG", "GET", name]).await?.items().get(1).map(RespValue::text))
    }

    /// Returns the size of each key, or `None` for one that has gone meanwhile.
    pub async fn memory_usage(&mut self, keys: &[Bytes]) -> Result<Vec<Option<u64>>> {
        let requests: Vec<_> = keys.iter().map(|key| vec![&b"MEMORY"[..], b"USAGE", key]).collect();
        let replies = self.pipeline(&requests).await?;
        if let Some(denial) = replies.iter().filter_map(RespValue::error).find(|it| is_denial(it)) {
            fail!("MEMORY USAGE failed on {}: {denial}", self.address);
        }
        Ok(replies.iter().map(RespValue::number).collect())
    }

    /// Turns an error reply into an error that names the command and the node.
    fn accept(&self, args: &[impl AsRef<[u8]>], reply: RespValue) -> Result<RespValue> {
        let Some(refusal) = reply.error() else { return Ok(reply) };
        let words: Vec<_> =
            args.iter().take(3).map(|arg| String::from_utf8_lossy(arg.as_ref())).collect();
        // Later words may be keys or code.
        let shown = if words[0] == "CLUSTER" { words.len() } else { 1 };
        let command = words[..shown].join(" ");
        let refusal = self.access.without_password(refusal);
        let error = Error::Failed(format!("{command} failed on {}: {refusal}", self.address));
        if refusal.starts_with("NOAUTH") {
            return Err(error.with_note(self.access.password_advice()));
        }
        Err(error)
    }
}

async fn dial(name: &str) -> io::Result<TcpStream> {
    timeout(CONNECT_TIMEOUT, TcpStream::connect(name)).await?
}

/// Returns whether an error reply says that the connection lacks a login or a right.
pub fn is_denial(refusal: &str) -> bool {
    refusal.starts_with("NOAUTH") || refusal.starts_with("NOPERM")
}

/// Returns the value of a `name:value` line, as in INFO.
pub fn field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}
