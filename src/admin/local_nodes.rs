//! Nodes that run as child processes, on loopback.
//!
//! A child stops when its standard input closes. The parent holds the other end, so the children
//! stop however it ends, even by `kill -9`.

use std::fs::{DirBuilder, Permissions};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::{env, fs, io, thread};

use rustix::process::{Signal, getpid, kill_process};
use tokio::process::{ChildStdin, Command};
use tokio::task::JoinSet;

use super::{Context, Error};
use crate::config::BUS_PORT_OFFSET;

/// The mode of a folder that only its owner may enter.
pub const PRIVATE_FOLDER_MODE: u32 = 0o700;

/// The nodes that `up` or `demo` has started.
pub struct LocalNodes {
    /// How many nodes there will be. They share the memory that one node would take by default.
    count: usize,
    /// The arguments that give each node its settings. Other users can see them, so none is a
    /// secret.
    settings: Vec<String>,
    /// The nodes' standard inputs. Dropping one stops its node.
    inputs: Vec<ChildStdin>,
    /// A task for each node, which gives its port and exit status once it has ended.
    exits: JoinSet<(u16, io::Result<ExitStatus>)>,
}

impl LocalNodes {
    pub fn new(count: usize) -> LocalNodes {
        LocalNodes { count, settings: Vec::new(), inputs: Vec::new(), exits: JoinSet::new() }
    }

    /// Gives a setting to every child that is started from now on.
    pub fn set(&mut self, name: &str, value: &str) {
        self.settings.extend([format!("--{name}"), value.into()]);
    }

    /// Starts a node on `port`, with its files in `dir`.
    pub fn spawn(&mut self, port: u16, dir: &Path) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(PRIVATE_FOLDER_MODE).create(dir)?;
        // A folder that was there already may be open to others.
        fs::set_permissions(dir, Permissions::from_mode(PRIVATE_FOLDER_MODE))?;
        let mut child = Command::new(env::current_exe()?)
            .args(["child", "--bind", "127.0.0.1", "--logfile", "log", "--port", &port.to_string()])
            // A node that cannot save must still stop, since nobody is left to look after it.
            .args(["--shutdown-on-sigint", "force"])
            .args(&self.settings)
            .env("EVENKEEL_MEMORY_SHARE", self.count.to_string())
            .current_dir(dir)
            .stdin(Stdio::piped())
            // Keeps the terminal's Ctrl-C from the child, whose end would look like a failure.
            .process_group(0)
            .spawn()?;
        self.inputs.extend(child.stdin.take());
        self.exits.spawn(async move { (port, child.wait().await) });
        Ok(())
    }

    /// Waits for the next node to end, and describes how it did. Returns `None` once all have
    /// ended.
    pub async fn next_exit(&mut self) -> Option<String> {
        let (port, status) = self.exits.join_next().await?.expect("waiting does not panic");
        let how = status.map_or_else(|error| error.to_string(), |status| status.to_string());
        Some(format!("the node on port {port} stopped ({how})"))
    }

    /// Stops all nodes, and waits until they have ended.
    pub async fn stop(self) {
        drop(self.inputs);
        self.exits.join_all().await;
    }
}

/// Fails if the port or its bus port is in use, since we might take whatever listens there for our
/// node.
pub fn check_is_free(port: u16) -> Result<(), Error> {
    for port in [port, port + BUS_PORT_OFFSET] {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .context(format!("cannot use port {port}"))?;
    }
    Ok(())
}

/// Makes this process shut down in order when its standard input ends. A child node calls it.
pub fn stop_with_parent() {
    thread::spawn(|| {
        // An error means as surely as the end of input that the parent is gone.
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        // On SIGTERM a primary would hand over to a replica that is stopping too.
        kill_process(getpid(), Signal::INT).expect("a process may signal itself");
    });
}
