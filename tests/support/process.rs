//! Child processes whose output is kept, and which end with the test.

use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::NamedTempFile;

use super::{POLL_INTERVAL, TIMEOUT, wait_up_to};

/// Runs a command that must succeed, and returns its output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    Process::spawn(command).succeed()
}

/// Runs a command as [`Command::output`] does, but with a timeout. It keeps standard output and
/// standard error apart.
#[track_caller]
pub fn capture(command: &mut Command, input: impl Into<Stdio>) -> Output {
    let child = command.stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let pid = Pid::from_child(&child);
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || sender.send(child.wait_with_output()));
    let Ok(output) = receiver.recv_timeout(TIMEOUT) else {
        _ = kill_process(pid, Signal::KILL);
        panic!("timed out waiting until {command:?} ends and its pipes close");
    };
    output.unwrap()
}

/// Runs a command and returns its output, whether or not it succeeds in time. This is for cleaning
/// up, where a failure would only hide the test's own.
pub fn run_unchecked(command: &mut Command) -> String {
    let mut process = Process::spawn(command);
    let start = Instant::now();
    while process.is_running() && start.elapsed() < TIMEOUT {
        std::thread::sleep(POLL_INTERVAL);
    }
    process.output()
}

/// A child process that is killed when dropped. If the test is failing, the end of its output is
/// printed.
pub struct Process {
    name: String,
    child: Child,
    output: NamedTempFile,
    timeout: Duration,
}

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Process {
        let name = format!("{command:?}");
        let output = tempfile::Builder::new().append(true).tempfile().unwrap();
        let sink = || output.as_file().try_clone().unwrap();
        match command.stdin(Stdio::null()).stdout(sink()).stderr(sink()).spawn() {
            Ok(child) => Process { name, child, output, timeout: TIMEOUT },
            Err(error) => panic!("cannot run {name}: {error}"),
        }
    }

    /// Allows five times as long in each wait, for a process that has much to do.
    pub fn with_long_timeout(mut self) -> Process {
        self.timeout *= 5;
        self
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Returns standard output and standard error so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.output).unwrap()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_output(&mut self, text: &str) {
        wait_up_to(self.timeout, &format!("{text:?} is printed"), || {
            let was_running = self.is_running();
            let is_printed = self.output().contains(text);
            assert!(is_printed || was_running, "ended without printing {text:?}");
            is_printed.then_some(())
        });
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Sends a signal. After SIGSTOP it waits until the process has stopped.
    pub fn signal(&mut self, signal: Signal) {
        // The id of a process that has been waited for may already be another's.
        if !self.is_running() {
            return;
        }
        let pid = Pid::from_child(&self.child);
        kill_process(pid, signal).unwrap();
        if signal == Signal::STOP {
            // Its threads run on until each has noticed.
            let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            waitid(WaitId::Pid(pid), options).unwrap();
        }
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.child.wait().unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_up_to(self.timeout, &format!("{} ends", self.name), || self.child.try_wait().unwrap())
    }

    /// Waits for a successful end, and returns the output.
    #[track_caller]
    pub fn succeed(&mut self) -> String {
        let status = self.wait();
        assert!(status.success(), "{} ended with {status}", self.name);
        self.output()
    }

    /// Waits for exit code 1, and returns the output.
    #[track_caller]
    pub fn fail(&mut self) -> String {
        assert_eq!(self.wait().code(), Some(1), "{}", self.name);
        self.output()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            let tail = lines[lines.len().saturating_sub(30)..].join("\n");
            eprintln!("--- output of {}\n{tail}", self.name);
        }
    }
}
