//! A connection with TLS, which reads and writes by the same rules as a plain socket.
//!
//! Once OpenSSL has been told that a write would block, it must be given the same bytes again. Our
//! callers may give up on a write or change it, so OpenSSL is never told: it writes into a buffer,
//! and new bytes are taken only when that buffer has been sent.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use openssl::ssl::{self, Ssl};
use openssl::x509::X509VerifyResult;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

/// The most that one write encrypts.
const WRITE_BYTES: usize = 64 << 10;
/// The most encrypted bytes that may wait to be sent. Only a peer that provokes alerts and never
/// reads them can reach this.
const MAX_UNSENT_BYTES: usize = 1 << 20;
/// The alert by which a client without TLS can tell what the port speaks. OpenSSL sends it none.
const DECODE_ERROR: [u8; 7] = [21, 3, 3, 0, 2, 2, 50];

/// A TCP connection whose TLS handshake is done.
pub struct SecureStream {
    tls: SslStream<BufferedSocket>,
    /// Whether the `close_notify` alert has been written.
    has_sent_close_notify: bool,
}

/// The socket as OpenSSL sees it.
struct BufferedSocket {
    socket: TcpStream,
    /// Encrypted records, of which `sent_bytes` have been sent.
    records: Vec<u8>,
    sent_bytes: usize,
    /// Whether the peer has closed its side. OpenSSL is not told, since it would take that for an
    /// attack and write no more.
    has_input_ended: bool,
}

impl SecureStream {
    /// Runs the handshake. `ssl` has been set up as the client's or the server's side.
    pub async fn handshake(ssl: Ssl, socket: TcpStream) -> io::Result<SecureStream> {
        let buffered =
            BufferedSocket { socket, records: Vec::new(), sent_bytes: 0, has_input_ended: false };
        let tls = SslStream::new(ssl, buffered)?;
        let mut stream = SecureStream { tls, has_sent_close_notify: false };
        poll_fn(|cx| stream.poll_handshake(cx)).await?;
        poll_fn(|cx| stream.poll_flush(cx)).await?;
        Ok(stream)
    }

    fn poll_handshake(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let progress = Pin::new(&mut self.tls).poll_do_handshake(cx);
        let is_not_tls = self.tls.ssl().is_server() && self.tls.ssl().session().is_none();
        let records = &mut self.tls.get_mut().records;
        if matches!(progress, Poll::Ready(Err(_))) && is_not_tls && records.is_empty() {
            records.extend_from_slice(&DECODE_ERROR);
        }
        // After a failure this sends the alert that tells the peer why.
        let sent = self.poll_flush(cx);
        match progress {
            Poll::Ready(Ok(())) => Poll::Ready(Ok(())),
            Poll::Ready(Err(error)) => {
                let mut text = describe(&error);
                let verdict = self.tls.ssl().verify_result();
                if verdict != X509VerifyResult::OK {
                    text = format!("{text}: {verdict}");
                }
                let kind = error.io_error().map_or(io::ErrorKind::InvalidData, io::Error::kind);
                Poll::Ready(Err(io::Error::new(kind, text)))
            }
            Poll::Pending if self.tls.get_ref().has_input_ended => {
                Poll::Ready(Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the peer hung up")))
            }
            Poll::Pending => {
                ready!(sent)?;
                Poll::Pending
            }
        }
    }

    pub fn socket(&self) -> &TcpStream {
        &self.tls.get_ref().socket
    }

    pub fn socket_mut(&mut self) -> &mut TcpStream {
        &mut self.tls.get_mut().socket
    }

    /// Reads all that has arrived and fits, though OpenSSL gives one record at a time.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        while buffer.remaining() > 0 {
            let before = buffer.filled().len();
            match Pin::new(&mut self.tls).poll_read(cx, buffer) {
                Poll::Ready(Ok(())) if buffer.filled().len() > before => {}
                Poll::Ready(Ok(())) => break,
                // The next read meets whatever ended this one.
                _ if before > start => break,
                // Few clients send `close_notify`, and our protocols show where a message ends.
                Poll::Pending if self.tls.get_ref().has_input_ended => break,
                Poll::Pending => return Poll::Pending,
                Poll::Ready(Err(error)) => return Poll::Ready(Err(simplify(error))),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Encrypts some of `bytes`. What the socket does not take at once is sent by the next write or
    /// flush.
    pub fn poll_write(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        ready!(self.poll_flush(cx))?;
        let bytes = &bytes[..bytes.len().min(WRITE_BYTES)];
        self.tls.get_mut().records.reserve(bytes.len() + 256);
        let count = ready!(Pin::new(&mut self.tls).poll_write(cx, bytes)).map_err(simplify)?;
        _ = self.poll_flush(cx)?;
        Poll::Ready(Ok(count))
    }

    /// Joins the slices, so that small ones do not each take a record and a syscall.
    pub fn poll_write_vectored(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_flush(cx))?;
        let mut joined = Vec::new();
        for slice in slices {
            joined.extend_from_slice(&slice[..slice.len().min(WRITE_BYTES - joined.len())]);
        }
        self.poll_write(cx, &joined)
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let BufferedSocket { socket, records, sent_bytes, .. } = self.tls.get_mut();
        while *sent_bytes < records.len() {
            match ready!(Pin::new(&mut *socket).poll_write(cx, &records[*sent_bytes..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => *sent_bytes += count,
            }
        }
        *records = Vec::new();
        *sent_bytes = 0;
        Poll::Ready(Ok(()))
    }

    pub fn poll_shutdown(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // Asked a second time, OpenSSL would wait for the peer's `close_notify`.
        if !self.has_sent_close_notify {
            self.has_sent_close_notify = true;
            _ = Pin::new(&mut self.tls).poll_shutdown(cx);
        }
        ready!(self.poll_flush(cx))?;
        Pin::new(self.socket_mut()).poll_shutdown(cx)
    }
}

impl AsyncRead for BufferedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        if !self.has_input_ended {
            ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
        }
        if buffer.filled().len() > before {
            return Poll::Ready(Ok(()));
        }
        self.has_input_ended = true;
        Poll::Pending
    }
}

impl AsyncWrite for BufferedSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.records.len() > MAX_UNSENT_BYTES {
            return Poll::Ready(Err(io::Error::other("the peer does not read")));
        }
        self.records.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Replaces an error of OpenSSL's by its reason alone.
fn simplify(error: io::Error) -> io::Error {
    match error.downcast::<ssl::Error>() {
        Ok(error) => io::Error::new(io::ErrorKind::InvalidData, describe(&error)),
        Err(error) => error,
    }
}

fn describe(error: &ssl::Error) -> String {
    match error.ssl_error() {
        Some(errors) => super::reason(errors).into(),
        None => error.to_string(),
    }
}
