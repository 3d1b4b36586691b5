//! The clients that have sent MONITOR, and the lines that they are shown.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;

use super::client::Client;
use super::mailbox::Mail;
use super::session::Session;
use crate::net::SocketAddress;
use crate::observe::Call;
use crate::resp::Flags;
use crate::util::time;

/// The clients that have sent MONITOR.
///
/// Every command reads `any`, so the struct is aligned to share no cache line with other data.
#[derive(Default)]
#[repr(align(128))]
pub struct Monitors {
    any: AtomicBool,
    clients: RwLock<Vec<Arc<Client>>>,
}

impl Monitors {
    /// Returns whether there is any monitor, without taking a lock.
    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    pub fn add(&self, client: Arc<Client>) {
        self.change(|clients| clients.push(client));
    }

    pub fn remove(&self, client: &Client) {
        self.change(|clients| clients.retain(|monitor| monitor.id != client.id));
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Arc<Client>>)) {
        let mut clients = self.clients.write();
        change(&mut clients);
        self.any.store(!clients.is_empty(), Relaxed);
    }

    /// Sends a command to all monitors. Administrative commands are left out, since their arguments
    /// may be secret.
    #[cold]
    pub fn show(&self, call: Call, session: &Session) {
        if call.command.flags.contains(Flags::ADMIN) {
            return;
        }
        let now = time::since_epoch();
        let origin = if session.request.in_script {
            "lua".into()
        } else if let SocketAddress::Unix(path) = &session.client.address {
            format!("unix:{path}")
        } else {
            session.client.address.to_string()
        };
        let database = session.modes.database;
        let mut line =
            format!("+{}.{:06} [{database} {origin}]", now.as_secs(), now.subsec_micros())
                .into_bytes();
        for arg in call.redacted_args() {
            line.extend_from_slice(b" \"");
            for &byte in arg.pieces().flatten() {
                escape(byte, &mut line);
            }
            line.push(b'"');
        }
        line.extend_from_slice(b"\r\n");
        let line = Mail::Raw(line.into());
        for client in self.clients.read().iter() {
            client.post(line.clone());
        }
    }
}

/// Appends a byte of a quoted argument, escaped as Redis's `sdscatrepr` does.
fn escape(byte: u8, line: &mut Vec<u8>) {
    match byte {
        b'\'' => line.push(byte),
        0x07 => line.extend_from_slice(b"\\a"),
        0x08 => line.extend_from_slice(b"\\b"),
        _ => line.extend(byte.escape_ascii()),
    }
}
