//! A blocking client for RESP2 and RESP3. It follows no redirections.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use bytes::BytesMut;
use redis_protocol::resp2::encode::extend_encode_borrowed;
use redis_protocol::resp2::types::BorrowedFrame;

use super::{Reply, TIMEOUT};

/// One connection to a server. Each read and write has a timeout.
pub struct Client {
    stream: BufReader<TcpStream>,
}

impl Client {
    pub fn connect(address: impl ToSocketAddrs) -> io::Result<Client> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Client { stream: BufReader::new(stream) })
    }

    /// Connects to a Unix socket, which a `TcpStream` reads and writes just as well.
    pub fn connect_unix(path: &Path) -> io::Result<Client> {
        let stream = UnixStream::connect(path)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Client { stream: BufReader::new(OwnedFd::from(stream).into()) })
    }

    /// Switches to RESP3.
    #[track_caller]
    pub fn resp3(mut self) -> Client {
        assert_eq!(self.run("HELLO 3").get("proto").integer(), 3);
        self
    }

    /// Runs a command, and compares the reply as [`Reply`] displays it.
    #[track_caller]
    pub fn check(&mut self, command: &str, expected: &str) {
        assert_eq!(self.run(command).to_string(), expected, "{command}");
    }

    /// Runs a command written with Redis's quoting.
    #[track_caller]
    pub fn run(&mut self, command: &str) -> Reply {
        self.send(command);
        self.receive()
    }

    /// Runs a command on a server that may be gone.
    pub fn try_run(&mut self, command: &str) -> io::Result<Reply> {
        self.try_send(command)?;
        Reply::read(&mut self.stream, &mut Vec::new())
    }

    pub fn try_send(&mut self, command: &str) -> io::Result<()> {
        let request = Client::encode(&evenkeel::quoting::split(command.as_bytes()).unwrap());
        self.stream.get_mut().write_all(&request)
    }

    /// Runs a command given as separate arguments, which may hold any bytes.
    #[track_caller]
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Reply {
        self.send_args(args);
        self.receive()
    }

    /// Sends a command written with Redis's quoting, and does not wait for the reply.
    #[track_caller]
    pub fn send(&mut self, command: &str) {
        self.send_args(&evenkeel::quoting::split(command.as_bytes()).unwrap());
    }

    #[track_caller]
    pub fn send_args(&mut self, args: &[impl AsRef<[u8]>]) {
        self.send_raw(Client::encode(args));
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.get_mut().write_all(bytes.as_ref()).expect("the request is sent");
    }

    /// Returns the bytes of one request, for building a pipeline.
    pub fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let args: Vec<_> = args.iter().map(|arg| BorrowedFrame::BulkString(arg.as_ref())).collect();
        let mut bytes = BytesMut::new();
        extend_encode_borrowed(&mut bytes, &BorrowedFrame::Array(&args), false).unwrap();
        bytes.into()
    }

    #[track_caller]
    pub fn receive(&mut self) -> Reply {
        Reply::read(&mut self.stream, &mut Vec::new()).expect("a reply arrives")
    }

    /// Returns the exact bytes of the next reply.
    #[track_caller]
    pub fn receive_raw(&mut self) -> Vec<u8> {
        let mut raw = Vec::new();
        Reply::read(&mut self.stream, &mut raw).expect("a reply arrives");
        raw
    }

    /// Compares the next reply as [`Reply`] displays it.
    #[track_caller]
    pub fn expect(&mut self, expected: &str) {
        assert_eq!(self.receive().to_string(), expected);
    }

    /// Waits for the server to close the connection, having sent nothing more.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        match self.stream.fill_buf() {
            Ok(bytes) => assert!(bytes.is_empty(), "received {}", bytes.escape_ascii()),
            Err(error) => assert_eq!(error.kind(), io::ErrorKind::ConnectionReset),
        }
    }

    /// Returns the socket, for what the methods above cannot do.
    pub fn socket(&self) -> &TcpStream {
        self.stream.get_ref()
    }
}
