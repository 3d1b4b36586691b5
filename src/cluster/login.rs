//! The login that opens a bus link between nodes that may share a secret.
//!
//! ```text
//! caller                                    callee
//!   Hello: a nonce                     ->
//!                                      <-   Challenge: a nonce, and a hash of its id
//!   Offer: its id, a proof by each key ->
//!                                      <-   Acceptance: its id and its own proof, or else NoMatch
//! ```
//!
//! The hello is a PING from a made-up node, so any other server answers it with a PONG and does not
//! act on it. The caller holds back all else until the exchange is over. It proves itself first,
//! and only to the node that it meant to call, so that no caller can collect a proof to guess from
//! or to pass on. `admission` decides what becomes of a link that ends up without proof.
//!
//! A node has two keys for a peer: that of its present secret, and the one that the two last agreed
//! on. The second keeps them together while the secret is changed or removed node by node, and is
//! replaced as soon as both have the new one.

use std::mem;

use super::links::{BusLink, LinkId};
use super::message::{Login, Message};
use super::names::NodeId;
use super::node::{ClusterNode, Trust};
use super::proof::{self, Challenge, Nonce, Proof, SecretKey, Side, Transcript};
use super::{Action, Cluster, codec};

/// How far a link's login has come.
#[derive(Default)]
pub(super) enum LoginState {
    /// There has been no login, or ours has ended without proof.
    #[default]
    Unproven,
    AwaitingChallenge(Nonce),
    AwaitingOffer(Nonce, Challenge),
    /// We have offered these keys to the callee, whose id is given if we know it.
    AwaitingAcceptance(Transcript, Vec<SecretKey>, Option<NodeId>),
    Proven(NodeId, SecretKey),
    /// The caller's proofs matched no key, and it gets no second try on this link.
    Mismatched,
}

impl BusLink {
    /// Returns whether we have dialled, and do not know yet which node we have reached.
    pub(super) fn is_logging_in(&self) -> bool {
        matches!(self.login, LoginState::AwaitingChallenge(_) | LoginState::AwaitingAcceptance(..))
    }

    /// Returns the key by which the other end has proved that it is this node.
    pub(super) fn key_of(&self, id: NodeId) -> Option<SecretKey> {
        match self.login {
            LoginState::Proven(prover, key) if prover == id => Some(key),
            _ => None,
        }
    }
}

impl Cluster {
    pub(super) fn has_keys_to_offer(&self) -> bool {
        self.config.secret.is_some() || self.peers().any(|node| node.key().is_some())
    }

    pub(super) fn send_hello(&mut self, link: LinkId) {
        let nonce = proof::nonce(self.seed, link.number());
        let hello = Login::Hello { made_up_id: NodeId::random(&mut self.rng), nonce };
        self.send_login(link, &hello, LoginState::AwaitingChallenge(nonce));
    }

    /// Handles a message that is part of a login, or that comes in the middle of ours.
    pub(super) fn continue_login(&mut self, id: LinkId, message: &Message) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let is_new_caller = link.is_accepted() && link.peer.is_none();
        match (mem::take(&mut link.login), message) {
            (LoginState::Unproven, &Message::Login(Login::Hello { nonce, .. }))
                if is_new_caller =>
            {
                let challenge = Challenge::new(proof::nonce(self.seed, id.number()), self.my_id);
                let state = LoginState::AwaitingOffer(nonce, challenge);
                self.send_login(id, &Login::Challenge(challenge), state);
            }
            (LoginState::AwaitingChallenge(nonce), Message::Login(Login::Challenge(challenge))) => {
                self.handle_challenge(id, nonce, *challenge);
            }
            (LoginState::AwaitingChallenge(_), Message::Read(header, _)) => {
                self.finish_login(id, Some(header.sender));
            }
            (
                LoginState::AwaitingOffer(caller_nonce, challenge),
                Message::Login(Login::Offer(caller, proofs)),
            ) => {
                self.handle_offer(
                    id,
                    &Transcript { caller: *caller, caller_nonce, challenge },
                    proofs,
                );
            }
            (
                LoginState::AwaitingAcceptance(transcript, keys, _),
                Message::Login(Login::Acceptance(callee, proof)),
            ) => self.handle_acceptance(id, &transcript, &keys, *callee, proof),
            (LoginState::AwaitingAcceptance(_, _, callee), Message::Login(Login::NoMatch)) => {
                self.finish_login(id, callee);
            }
            _ => self.close(id),
        }
    }

    fn handle_challenge(&mut self, link: LinkId, caller_nonce: Nonce, challenge: Challenge) {
        let callee = self.nodes.keys().copied().find(|&id| challenge.is_from(id));
        if !self.confirm_callee(link, callee) {
            return;
        }
        let transcript = Transcript { caller: self.my_id, caller_nonce, challenge };
        let keys = self.keys_for(callee);
        let proofs = keys.iter().map(|key| key.prove(Side::Caller, &transcript)).collect();
        let state = LoginState::AwaitingAcceptance(transcript, keys, callee);
        self.send_login(link, &Login::Offer(self.my_id, proofs), state);
    }

    fn handle_offer(&mut self, link: LinkId, transcript: &Transcript, proofs: &[Proof]) {
        let caller = transcript.caller;
        let is_proved = |key: &SecretKey| {
            proofs.iter().any(|proof| key.verifies(Side::Caller, transcript, proof))
        };
        match self.keys_for(Some(caller)).into_iter().find(is_proved) {
            Some(key) if caller != self.my_id => {
                let acceptance = Login::Acceptance(self.my_id, key.prove(Side::Callee, transcript));
                self.send_login(link, &acceptance, LoginState::Proven(caller, key));
                self.remember_key(caller, key);
            }
            _ => self.send_login(link, &Login::NoMatch, LoginState::Mismatched),
        }
    }

    fn handle_acceptance(
        &mut self,
        id: LinkId,
        transcript: &Transcript,
        offered: &[SecretKey],
        callee: NodeId,
        proof: &Proof,
    ) {
        let key = offered.iter().find(|key| key.verifies(Side::Callee, transcript, proof));
        match (key, self.links.get_mut(&id)) {
            (Some(&key), Some(link)) if transcript.challenge.is_from(callee) => {
                link.login = LoginState::Proven(callee, key);
                self.remember_key(callee, key);
                self.finish_login(id, Some(callee));
            }
            _ => self.close(id),
        }
    }

    /// Puts our link to use after its login, or closes it. `callee` is absent if an unknown node
    /// did not reveal its id.
    fn finish_login(&mut self, id: LinkId, callee: Option<NodeId>) {
        if !self.confirm_callee(id, callee) || !self.admit_callee(id, callee) {
            return;
        }
        let Some(link) = self.links.get_mut(&id) else { return };
        self.actions.extend(link.held.drain(..).map(|bytes| Action::Send(id, bytes)));
        if let (None, Some(found)) = (link.peer, callee) {
            self.call_found_member(id, found);
        }
    }

    /// Returns the keys that we may share with a node, the preferred one first.
    fn keys_for(&self, id: Option<NodeId>) -> Vec<SecretKey> {
        let agreed = id.and_then(|id| self.nodes.get(&id)).and_then(ClusterNode::key);
        let mut keys: Vec<SecretKey> = self.config.secret.into_iter().chain(agreed).collect();
        keys.dedup();
        keys
    }

    /// Saves the key that a member has proved. From then on it must always give proof.
    pub(super) fn remember_key(&mut self, id: NodeId, key: SecretKey) {
        if self.is_peer(id) && self.nodes[&id].key() != Some(key) {
            let node = self.node_mut(id);
            node.trust = Trust::SecretKey(key);
            node.calls_from = None;
            self.request_save();
        }
    }

    /// Returns whether our link to a member should be closed for a new login, because the keys have
    /// changed. That waits until the link is idle, so that nothing is lost with it.
    pub(super) fn has_outdated_login(&self, link: &BusLink) -> bool {
        let Some(node) = link.peer.map(|id| &self.nodes[&id]) else { return false };
        let has_other_key = node.key().is_some() && node.key() != link.key_of(node.id);
        let is_outdated = link.secret != self.config.secret || has_other_key;
        is_outdated && !link.is_accepted() && link.is_idle()
    }

    fn send_login(&mut self, id: LinkId, login: &Login, next: LoginState) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let bytes = codec::encode_login(login);
        link.login = next;
        link.queued_bytes += bytes.len();
        self.actions.push(Action::Send(id, bytes));
    }
}
