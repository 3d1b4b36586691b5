//! A connection, with or without TLS.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use openssl::ssl::{Ssl, SslContext};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::context::TlsConnector;
use super::secure::SecureStream;
use crate::net::arrival::has_hung_up;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long `close_gracefully` waits for the peer to close its side.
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
        handshake(ssl, socket, HANDSHAKE_TIMEOUT).await
    }

    /// Wraps a non-blocking Unix socket. It is kept as a `TcpStream`, which only reads, writes and
    /// polls its descriptor, so that TCP clients pay for no further case. It has no IP addresses or
    /// TCP options.
    pub fn from_unix(socket: UnixStream) -> io::Result<Stream> {
        TcpStream::from_std(OwnedFd::from(socket).into()).map(Stream::Plain)
    }

    /// Wraps a connected socket, and with `tls` runs the client's side of the handshake.
    pub async fn connect(socket: TcpStream, tls: Option<TlsConnector>) -> io::Result<Stream> {
        Stream::connect_within(socket, tls, HANDSHAKE_TIMEOUT).await
    }

    /// Does what `connect` does, with another time limit for the handshake.
    pub async fn connect_within(
        socket: TcpStream,
        tls: Option<TlsConnector>,
        limit: Duration,
    ) -> io::Result<Stream> {
        socket.set_nodelay(true)?;
        let Some(connector) = tls else { return Ok(Stream::Plain(socket)) };
        handshake(connector.connection()?, socket, limit).await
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
    pub fn move_to_current_runtime(&mut self) -> io::Result<()> {
        let socket = match self {
            Stream::Plain(socket) => socket,
            Stream::Secure(tls) => tls.socket_mut(),
        };
        *socket = TcpStream::from_std(socket.as_fd().try_clone_to_owned()?.into())?;
        Ok(())
    }

    /// Closes the output, and discards input until the peer closes too. Closing with input unread
    /// would reset the connection, and the last bytes sent might be lost.
    pub async fn close_gracefully(&mut self) {
        // With TLS the shutdown is a write, which may wait for a peer that never reads.
        let drained = async {
            self.shutdown().await?;
            tokio::io::copy(self, &mut tokio::io::sink()).await
        };
        _ = timeout(LINGER, drained).await;
    }

    /// Sends a byte if there is room for it. Works on any thread, even while the runtime is blocked.
    pub fn try_send_byte(&mut self, byte: u8) {
        let cx = &mut Context::from_waker(Waker::noop());
        _ = Pin::new(self).poll_write(cx, &[byte]);
    }

    /// Sends TLS's `close_notify` if there is room for it. Without that, the peer takes the close
    /// for an attack.
    pub fn try_send_close_notify(&mut self) {
        if let Stream::Secure(tls) = self {
            _ = tls.poll_shutdown(&mut Context::from_waker(Waker::noop()));
        }
    }

    /// Waits until the peer has closed or reset the connection, even if some of its input is unread.
    /// Only Linux reports that.
    pub fn hung_up(&self) -> impl Future<Output = ()> + Send {
        let socket = self.socket();
        async move {
            // The socket is not watched for urgent data, so only its end gives this readiness.
            #[cfg(target_os = "linux")]
            let _ = socket.ready(tokio::io::Interest::PRIORITY).await;
            #[cfg(not(target_os = "linux"))]
            std::future::pending::<()>().await;
        }
    }

    /// Returns whether the peer has closed or reset the connection, even if some of its input is unread.
    pub fn has_hung_up(&self) -> bool {
        has_hung_up(self.socket().as_raw_fd())
    }
}

/// Runs a handshake within its time limit. The future is boxed, or every plain connection's task
/// would have room for a handshake too.
fn handshake(
    ssl: Ssl,
    socket: TcpStream,
    limit: Duration,
) -> impl Future<Output = io::Result<Stream>> {
    let handshake = Box::pin(timeout(limit, SecureStream::handshake(ssl, socket)));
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
