//! A TCP connection, with or without TLS.

use std::io::{self, IoSlice, Read, Write};
use std::os::fd::AsFd;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use openssl::ssl::{Ssl, SslContext, SslStream};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::context::Caller;
use super::secure::SecureStream;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long `hang_up` waits for the peer to close its side.
const LINGER: Duration = Duration::from_secs(1);

/// A connection. With TLS a write may stay in a buffer, so the last one must be followed by a
/// flush.
pub enum Stream {
    Plain(TcpStream),
    Secure(Box<SecureStream>),
}

impl Stream {
    /// Wraps an accepted socket, and with `tls` runs the server's side of the handshake.
    pub async fn accept(socket: TcpStream, tls: Option<SslContext>) -> io::Result<Stream> {
        socket.set_nodelay(true)?;
        let Some(context) = tls else { return Ok(Stream::Plain(socket)) };
        let mut ssl = Ssl::new(&context)?;
        ssl.set_accept_state();
        shake_hands(ssl, socket).await
    }

    /// Wraps a connected socket, and with `tls` runs the client's side of the handshake.
    pub async fn call(socket: TcpStream, tls: Option<Caller>) -> io::Result<Stream> {
        socket.set_nodelay(true)?;
        let Some(caller) = tls else { return Ok(Stream::Plain(socket)) };
        shake_hands(caller.connection()?, socket).await
    }

    pub fn is_secure(&self) -> bool {
        matches!(self, Stream::Secure(_))
    }

    pub fn socket(&self) -> &TcpStream {
        match self {
            Stream::Plain(socket) => socket,
            Stream::Secure(tls) => tls.socket(),
        }
    }

    /// Moves the socket from the runtime that has driven it so far to the current one.
    pub fn move_here(&mut self) -> io::Result<()> {
        let socket = match self {
            Stream::Plain(socket) => socket,
            Stream::Secure(tls) => tls.socket_mut(),
        };
        *socket = TcpStream::from_std(socket.as_fd().try_clone_to_owned()?.into())?;
        Ok(())
    }

    /// Closes the output, and discards input until the peer closes too. Closing with input unread
    /// would reset the connection, and the last bytes sent might be lost.
    pub async fn hang_up(&mut self) {
        // With TLS the shutdown is a write, which may wait for a peer that never reads.
        let drained = async {
            self.shutdown().await?;
            tokio::io::copy(self, &mut tokio::io::sink()).await
        };
        _ = timeout(LINGER, drained).await;
    }

    /// Sends a byte if there is room for it. Works on any thread, even while the runtime is blocked.
    pub fn offer(&mut self, byte: u8) {
        let cx = &mut Context::from_waker(Waker::noop());
        _ = Pin::new(self).poll_write(cx, &[byte]);
    }

    /// Sends TLS's `close_notify` if there is room for it. Without that, the peer takes the close
    /// for an attack.
    pub fn offer_goodbye(&mut self) {
        if let Stream::Secure(tls) = self {
            _ = tls.poll_shutdown(&mut Context::from_waker(Waker::noop()));
        }
    }

    /// Whether it has closed, even if some of its input is unread.
    pub fn has_peer_left(&self) -> bool {
        let ready = pin!(self.socket().ready(Interest::READABLE));
        let polled = ready.poll(&mut Context::from_waker(Waker::noop()));
        matches!(polled, Poll::Ready(Ok(ready)) if ready.is_read_closed())
    }
}

/// Runs a handshake within its time limit. The future is boxed, or every plain connection's task
/// would have room for a handshake too.
fn shake_hands(ssl: Ssl, socket: TcpStream) -> impl Future<Output = io::Result<Stream>> {
    let handshake = Box::pin(timeout(HANDSHAKE_TIMEOUT, SecureStream::shake_hands(ssl, socket)));
    async {
        let late = |_| io::Error::new(io::ErrorKind::TimedOut, "it took too long");
        match handshake.await.map_err(late).and_then(|outcome| outcome) {
            Ok(tls) => Ok(Stream::Secure(Box::new(tls))),
            Err(cause) => {
                Err(io::Error::new(cause.kind(), format!("the TLS handshake failed: {cause}")))
            }
        }
    }
}

macro_rules! forward {
    ($stream:ident.$method:ident($($argument:expr),*)) => {
        match $stream.get_mut() {
            Stream::Plain(socket) => Pin::new(socket).$method($($argument),*),
            Stream::Secure(tls) => tls.$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        forward!(self.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        forward!(self.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        forward!(self.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        forward!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        forward!(self.poll_shutdown(cx))
    }
}

/// The same for a thread that may wait. The socket's timeouts also bound the handshake's waits.
/// It is of no further use after a write has failed.
pub enum BlockingStream {
    Plain(std::net::TcpStream),
    Secure(Box<SslStream<std::net::TcpStream>>),
}

impl BlockingStream {
    /// The handshake comes with the first write.
    pub fn call(socket: std::net::TcpStream, tls: Option<Caller>) -> io::Result<BlockingStream> {
        socket.set_nodelay(true)?;
        let Some(caller) = tls else { return Ok(BlockingStream::Plain(socket)) };
        Ok(BlockingStream::Secure(Box::new(SslStream::new(caller.connection()?, socket)?)))
    }

    pub fn socket(&self) -> &std::net::TcpStream {
        match self {
            BlockingStream::Plain(socket) => socket,
            BlockingStream::Secure(tls) => tls.get_ref(),
        }
    }
}

impl Read for BlockingStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            BlockingStream::Plain(socket) => socket.read(buffer),
            BlockingStream::Secure(tls) => tls.read(buffer),
        }
    }
}

impl Write for BlockingStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            BlockingStream::Plain(socket) => socket.write(bytes),
            BlockingStream::Secure(tls) => tls.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            BlockingStream::Plain(_) => Ok(()),
            BlockingStream::Secure(tls) => tls.flush(),
        }
    }
}
