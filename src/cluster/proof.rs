//! The proofs by which two nodes show each other that they know one secret, without sending it.
//!
//! A proof is an HMAC-SHA-256 over both ends' nonces, both ids and the side that gives it. So it is
//! worth nothing on another connection, to another node or in the other direction.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use subtle::ConstantTimeEq;

use super::names::NodeId;

/// A number that is used on one connection only, and that nobody else can foresee.
pub type Nonce = [u8; 16];
pub type Proof = [u8; 32];

/// The key that a node derives from a secret. `Debug` does not show it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SecretKey([u8; 32]);

/// The callee's half of a login. It names the callee only to those who know its id already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Challenge {
    pub(super) nonce: Nonce,
    pub(super) id_hash: [u8; 32],
}

/// The values that both proofs of one login cover.
#[derive(Clone, Copy)]
pub(super) struct Transcript {
    pub caller: NodeId,
    pub caller_nonce: Nonce,
    pub challenge: Challenge,
}

#[derive(Clone, Copy)]
pub(super) enum Side {
    Caller,
    Callee,
}

impl SecretKey {
    pub fn from_secret(secret: &str) -> SecretKey {
        SecretKey(hmac(secret.as_bytes(), &[b"evenkeel bus key"]))
    }

    pub(super) fn prove(&self, side: Side, transcript: &Transcript) -> Proof {
        let side = match side {
            Side::Caller => b"caller",
            Side::Callee => b"callee",
        };
        let Transcript { caller, caller_nonce, challenge } = transcript;
        hmac(
            &self.0,
            &[side, caller.as_bytes(), caller_nonce, &challenge.nonce, &challenge.id_hash],
        )
    }

    /// Returns whether the proof is right. The comparison takes constant time.
    pub(super) fn verifies(&self, side: Side, transcript: &Transcript, proof: &Proof) -> bool {
        self.prove(side, transcript)[..].ct_eq(proof).into()
    }

    pub(super) fn to_hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub(super) fn from_hex(text: &str) -> Option<SecretKey> {
        let mut key = [0; 32];
        if text.len() != 2 * key.len() {
            return None;
        }
        for (at, byte) in key.iter_mut().enumerate() {
            *byte = u8::from_str_radix(text.get(2 * at..2 * at + 2)?, 16).ok()?;
        }
        Some(SecretKey(key))
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(redacted)")
    }
}

impl Challenge {
    pub(super) fn new(nonce: Nonce, callee: NodeId) -> Challenge {
        Challenge { nonce, id_hash: hmac(callee.as_bytes(), &[&nonce]) }
    }

    pub(super) fn is_from(&self, id: NodeId) -> bool {
        *self == Challenge::new(self.nonce, id)
    }
}

/// Returns the nonce with this number in the series that the seed gives.
pub(super) fn nonce(seed: u128, number: u64) -> Nonce {
    let hash = hmac(&seed.to_be_bytes(), &[&number.to_be_bytes()]);
    std::array::from_fn(|at| hash[at])
}

fn hmac(key: &[u8], parts: &[&[u8]]) -> [u8; 32] {
    let mut mac = Hmac::<sha2::Sha256>::new_from_slice(key).expect("a key may have any length");
    for part in parts {
        mac.update(part);
    }
    mac.finalize().into_bytes().into()
}
