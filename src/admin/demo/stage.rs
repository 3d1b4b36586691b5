//! A cluster of child processes on free ports, in a temporary folder.

use std::fs::Permissions;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::TempDir;

use crate::admin::access::Access;
use crate::admin::change::{Control, Formation, Plan};
use crate::admin::children::{Children, PRIVATE_FOLDER, check_is_free};
use crate::admin::client::Client;
use crate::admin::{Context, Result, fail};

const NODES: u16 = 3;
/// The range of the first node's port. With their bus ports, these lie below those that the system
/// hands out by itself.
const FIRST_PORTS: std::ops::Range<u16> = 10_000..13_000 - NODES;
const PORT_ATTEMPTS: usize = 100;

/// The demo's nodes and their folder. Call [`Stage::clear`] however the demo ends.
pub struct Stage {
    folder: TempDir,
    children: Children,
}

impl Stage {
    pub fn new() -> Result<Stage> {
        let folder = tempfile::Builder::new()
            .prefix("evenkeel-demo-")
            .permissions(Permissions::from_mode(PRIVATE_FOLDER))
            .tempdir()
            .context("cannot make a folder")?;
        let mut children = Children::new(NODES.into());
        children.set("save", "");
        Ok(Stage { folder, children })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Starts the nodes, and returns their addresses once they are a cluster.
    pub async fn set(&mut self, access: &Access) -> Result<Vec<SocketAddr>> {
        let from = |first| first..first + NODES;
        let mut ranges = (0..PORT_ATTEMPTS).map(|_| from(fastrand::u16(FIRST_PORTS)));
        let Some(ports) = ranges.find(|it| it.clone().try_for_each(check_is_free).is_ok()) else {
            fail!("cannot find {NODES} free ports on 127.0.0.1")
        };
        for port in ports.clone() {
            let dir = self.folder().join(port.to_string());
            self.children.spawn(port, &dir).context("cannot start a node")?;
        }
        let addresses: Vec<_> =
            ports.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port))).collect();
        let names: Vec<_> = addresses.iter().map(SocketAddr::to_string).collect();
        let form = async {
            for name in &names {
                Client::await_start(access, name).await?;
            }
            let plan = Formation::plan(access, &names, 0).await?;
            plan.carry_out(&Control::silent(access)).await
        };
        self.watch(form).await?;
        Ok(addresses)
    }

    /// Runs `work`, and fails if a node stops meanwhile.
    pub async fn watch<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            Some(exit) = self.children.next_exit() => fail!("{exit}"),
            outcome = work => outcome,
        }
    }

    /// Stops the nodes and removes their files.
    pub async fn clear(self) -> Result {
        self.children.stop().await;
        let complaint = format!("cannot remove {}", self.folder.path().display());
        self.folder.close().context(complaint)
    }
}
