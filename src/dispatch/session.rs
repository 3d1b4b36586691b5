//! The parts of a session's life that involve several subsystems: opening it, writing its pushes,
//! and closing it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crate::acl::Login;
use crate::clients::{ChannelKind, Client, Mail, Session};
use crate::node::Node;
use crate::resp::Reply;
use crate::store::Locks;

/// The session of a client's connection, which is closed when this is dropped.
pub struct OpenSession<'n> {
    node: &'n Node,
    session: Session,
}

impl<'n> OpenSession<'n> {
    pub fn new(node: &'n Node, client: Arc<Client>) -> OpenSession<'n> {
        let mut session = Session::new(client, Login::new(&node.users), &node.settings);
        session.stats.sampling = Some(node.skew.sampling_for(session.client.worker));
        OpenSession { node, session }
    }
}

impl Deref for OpenSession<'_> {
    type Target = Session;

    #[inline]
    fn deref(&self) -> &Session {
        &self.session
    }
}

impl DerefMut for OpenSession<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Session {
        &mut self.session
    }
}

impl Drop for OpenSession<'_> {
    fn drop(&mut self) {
        close_session(self.node, &mut self.session);
    }
}

/// Releases all that the connection held, and removes it from the list of clients.
pub(super) fn close_session(node: &Node, session: &mut Session) {
    session.stop_blocking(&node.store);
    session.multi.end(&mut Locks::new(&node.store, session.request.now));
    stop_pushes(node, session);
    session.flush_stats(&node.stats);
    session.client.record_all_sent();
    node.clients.remove(session.client.id);
}

/// Ends the connection's subscriptions, MONITOR and CLIENT TRACKING, so that it gets no more
/// pushes.
pub fn stop_pushes(node: &Node, session: &mut Session) {
    session.stop_tracking(&node.store);
    if std::mem::take(&mut session.pushes.is_monitor) {
        node.monitors.remove(&session.client);
    }
    node.pubsub.unsubscribe_all(session);
}

/// Writes the messages, invalidations and monitor lines that other threads have queued for the
/// connection. It must be called between two replies.
pub fn collect_mail(node: &Node, session: &mut Session, reply: &mut Reply) {
    let all = session.take_mail();
    if !all.is_empty() {
        session.refresh();
    }
    for mail in all {
        match mail {
            Mail::Push(array) => reply.push_encoded(&array),
            Mail::Raw(line) => reply.encoded(&line),
            Mail::Tracking(message) => session.write_tracking_message(&message, reply),
            Mail::ShardChannelMoved(channel) => {
                if node.pubsub.unsubscribe(session, ChannelKind::Shard, &channel) {
                    session.pushes.subscriptions.confirm(
                        reply,
                        ChannelKind::Shard,
                        false,
                        Some(&channel),
                    );
                }
            }
        }
        reply.seal_if_full();
    }
}
