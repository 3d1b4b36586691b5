//! Runs the tools that manage a cluster. Arguments are split at spaces.

use std::fmt::Display;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use super::{Node, Process, ServerBinary, capture, wait_for, wait_until};

/// Returns the command `evenkeel ARGS`.
pub fn command(args: &str) -> Command {
    let mut command = ServerBinary::evenkeel().command();
    command.args(args.split(' '));
    command
}

/// Returns a shell command that finds `evenkeel` on its path.
pub fn shell(script: &str) -> Command {
    let folder = Path::new(env!("CARGO_BIN_EXE_evenkeel")).parent().unwrap();
    let path = format!("{}:{}", folder.display(), std::env::var("PATH").unwrap());
    let mut command = Command::new("sh");
    command.args(["-ec", script]).env("PATH", path);
    command
}

pub fn spawn(args: &str) -> Process {
    Process::spawn(&mut command(args))
}

/// Runs `evenkeel ARGS`, checks its exit code, and returns all that it printed.
#[track_caller]
pub fn run(args: &str, code: i32) -> String {
    let mut process = spawn(args);
    assert_eq!(process.wait().code(), Some(code), "{args}");
    process.output()
}

/// Runs `evenkeel ARGS --json`, checks its exit code, and parses its standard output.
#[track_caller]
pub fn json(args: &str, code: i32) -> Value {
    let output = capture(command(args).arg("--json"), Stdio::null());
    assert_eq!(output.status.code(), Some(code), "{args}: {output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Waits until `evenkeel check` finds no problem.
#[track_caller]
pub fn wait_until_healthy(seed: &Node) {
    wait_until("the check passes", || spawn(&format!("check {seed}")).wait().success());
}

/// Leaves a classic move of slot 3300 halfway: `{b}1` has moved and `{b}2` has not.
#[track_caller]
pub fn move_halfway(source: &Node, target: &Node) {
    source.check("MSET {b}1 1 {b}2 2", "+OK");
    target.check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", source.id()), "+OK");
    source.check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", target.id()), "+OK");
    source.check(&format!("MIGRATE 127.0.0.1 {} {{b}}1 0 60000", target.port()), "+OK");
}

/// Waits until `check` finds a problem of this kind, and returns the first.
#[track_caller]
pub fn problem(seed: impl Display, kind: &str) -> Value {
    wait_for(&format!("check finds {kind}"), || {
        let output = capture(&mut command(&format!("check {seed} --json")), Stdio::null());
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let problem = report["problems"].as_array()?.iter().find(|it| it["kind"] == kind)?;
        assert_eq!(output.status.code(), Some(4));
        Some(problem.clone())
    })
}

/// Waits until `check` finds a problem of this kind, and returns its remedy.
#[track_caller]
pub fn remedy(seed: impl Display, kind: &str) -> String {
    problem(seed, kind)["remedy"].as_str().unwrap().into()
}

/// Runs the `evenkeel` command that ends a piece of advice.
#[track_caller]
pub fn run_advice(advice: &str) -> Value {
    let (_, args) = advice.trim_end().rsplit_once(": evenkeel ").expect(advice);
    json(&format!("{args} --yes"), 0)
}

/// Runs the `evenkeel` command that `check` gives as the remedy for a problem of this kind.
#[track_caller]
pub fn run_remedy(seed: &Node, kind: &str) -> Value {
    run_advice(&remedy(seed, kind))
}
