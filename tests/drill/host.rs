//! One node, on a host and a small disk of its own.

use std::fs::{self, File};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::network::{self, HostId, Network};
use crate::support::{Process, ServerBinary};

const NOTHING: Option<&str> = None;
const FILLER: &str = "filler";

pub struct Host {
    id: HostId,
    process: Option<Process>,
    disk: TempDir,
    log: PathBuf,
    /// Whether the node was told to stop, or may fail to write `nodes.conf`.
    may_exit: bool,
}

pub fn address(host: HostId) -> SocketAddr {
    (network::ip(host), 6379).into()
}

/// Makes the disks visible only to the calling thread and whatever it starts.
pub fn keep_mounts_private() {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(NOTHING, "/", NOTHING, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NOTHING).unwrap();
}

impl Host {
    pub fn new(id: HostId, records: &Path) -> Host {
        let disk = TempDir::new().unwrap();
        mount(NOTHING, disk.path(), Some("tmpfs"), MsFlags::empty(), Some("size=16m")).unwrap();
        let log = records.join(format!("{}.log", network::ip(id)));
        Host { id, process: None, disk, log, may_exit: false }
    }

    /// Starts the node unless it is running. Fails if it had ended with no good reason.
    pub fn ensure_running(&mut self, network: &Network, settings: &[String]) -> Result<(), String> {
        let mut outcome = Ok(());
        if let Some(process) = &mut self.process {
            if process.is_running() {
                return outcome;
            }
            let status = process.wait();
            if !self.may_exit || status.code().is_none() {
                outcome =
                    Err(format!("{} ended, {status}: {}", address(self.id), process.output()));
            }
        }
        let mut command = ServerBinary::evenkeel().command();
        command.current_dir(&self.disk).args(settings).arg("--logfile").arg(&self.log);
        self.process = Some(network.on_host(self.id, || Process::spawn(&mut command)));
        self.may_exit = self.disk.path().join(FILLER).exists();
        outcome
    }

    pub fn signal(&mut self, signal: Signal) {
        self.may_exit |= signal == Signal::TERM;
        if let Some(process) = &mut self.process {
            process.signal(signal);
        }
    }

    pub fn wait_for_exit(&mut self) {
        if let Some(process) = &mut self.process {
            process.wait();
        }
    }

    pub fn kill(&mut self) {
        // A process that has ended by itself is kept, so that `ensure_running` reports it.
        self.process.take_if(|process| process.is_running());
    }

    pub fn fill_disk(&mut self) {
        self.may_exit = true;
        let path = self.disk.path().join(FILLER);
        let mut filler = File::options().create(true).append(true).open(path).unwrap();
        let error = io::copy(&mut io::repeat(0), &mut filler).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }

    pub fn free_disk(&self) {
        _ = fs::remove_file(self.disk.path().join(FILLER));
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.process = None;
        _ = umount2(self.disk.path(), MntFlags::MNT_DETACH);
    }
}
