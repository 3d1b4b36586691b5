//! Whether a node serves keys to a client that has not logged in.

use std::net::SocketAddr;

use crate::admin::access::Access;
use crate::admin::client::{Client, is_denial};
use crate::admin::{Error, Result};

/// What to do about a node that lacks the password of the others.
pub const GIVE_PASSWORD: &str = "CONFIG SET masterauth <password> requirepass <password>";

/// The refusal of a node that would open a protected cluster.
pub fn lacks_password(node: SocketAddr) -> Error {
    Error::Failed(format!(
        "{node} has no password, so it would serve the keys of a protected cluster to anyone; give \
         it the cluster's, in its settings or with {GIVE_PASSWORD}"
    ))
}

/// Tries to read a key without a login. Our own login tells nothing, since a node may accept a
/// user's password and still leave its default user open.
async fn needs_login(address: SocketAddr) -> Result<bool> {
    let mut anonymous = Access::current();
    anonymous.login = Default::default();
    let read = async {
        let mut client = Client::connect(&address.to_string()).await?;
        client.ask(&["GET", "evenkeel:login-check"]).await
    };
    Ok(anonymous.apply_to(read).await?.refusal().is_some_and(is_denial))
}

/// Returns the nodes that need no login, unless that is all of them.
pub async fn open_among_protected(
    nodes: impl IntoIterator<Item = SocketAddr>,
) -> Result<Vec<SocketAddr>> {
    let mut open = Vec::new();
    let mut is_protected = false;
    for address in nodes {
        if needs_login(address).await? {
            is_protected = true;
        } else {
            open.push(address);
        }
    }
    Ok(if is_protected { open } else { Vec::new() })
}
