//! A cluster of child processes on free ports, in a temporary folder.

use std::fs::Permissions;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::TempDir;

use crate::admin::access::Access;
use crate::admin::change::{ChangeControl, Creation, Plan};
use crate::admin::connection::Connection;
use crate::admin::local_nodes::{LocalNodes, PRIVATE_FOLDER_MODE, check_is_free};
use crate::admin::{Context, Result, fail};

const NODES: u16 = 3;
/// The range of the first node's port. With their bus ports, these lie below those that the system
/// hands out by itself.
const FIRST_PORTS: std::ops::Range<u16> = 10_000..13_000 - NODES;
const PORT_ATTEMPTS: usize = 100;

/// The demo's nodes and their folder. Call [`DemoCluster::remove`] however the demo ends.
pub struct DemoCluster {
    folder: TempDir,
    local_nodes: LocalNodes,
}

impl DemoCluster {
    pub fn new() -> Result<DemoCluster> {
        let folder = tempfile::Builder::new()
            .prefix("evenkeel-demo-")
            .permissions(Permissions::from_mode(PRIVATE_FOLDER_MODE))
            .tempdir()
            .context("cannot make a folder")?;
        let mut local_nodes = LocalNodes::new(NODES.into());
        local_nodes.set("save", "");
        Ok(DemoCluster { folder, local_nodes })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Starts the nodes, and returns their addresses once they are a cluster.
    pub async fn start(&mut self, access: &Access) -> Result<Vec<SocketAddr>> {
        let from = |first| first..first + NODES;
        let mut ranges = (0..PORT_ATTEMPTS).map(|_| from(fastrand::u16(FIRST_PORTS)));
        let Some(ports) = ranges.find(|it| it.clone().try_for_each(check_is_free).is_ok()) else {
            fail!("cannot find {NODES} free ports on 127.0.0.1")
        };
        for port in ports.clone() {
            let dir = self.folder().join(port.to_string());
            self.local_nodes.spawn(port, &dir).context("cannot start a node")?;
        }
        let addresses: Vec<_> =
            ports.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port))).collect();
        let names: Vec<_> = addresses.iter().map(SocketAddr::to_string).collect();
        let form = async {
            for name in &names {
                Connection::await_start(access, name).await?;
            }
            let plan = Creation::plan(access, &names, 0).await?;
            plan.execute(&ChangeControl::silent(access)).await
        };
        self.while_running(form).await?;
        Ok(addresses)
    }

    /// Runs `work`, and fails if a node stops meanwhile.
    pub async fn while_running<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            Some(exit) = self.local_nodes.next_exit() => fail!("{exit}"),
            outcome = work => outcome,
        }
    }

    /// Stops the nodes and removes their files.
    pub async fn remove(self) -> Result {
        self.local_nodes.stop().await;
        let complaint = format!("cannot remove {}", self.folder.path().display());
        self.folder.close().context(complaint)
    }
}
