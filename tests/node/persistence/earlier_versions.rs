//! Opens a copy of what each version wrote. `tests/fixtures/README.md` says what that is.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use evenkeel::config::BUS_PORT_OFFSET;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{
    Client, Ports, Process, Reply, admin, assert_contains, run, wait_for, wait_until,
};

#[test]
fn a_snapshot_opens_whole() {
    for version in &versions() {
        open_node(version, "snapshots", "no");
    }
}

#[test]
fn an_append_only_file_based_on_a_snapshot_opens_whole() {
    for version in &versions() {
        open_node(version, "snapshots", "yes");
    }
}

#[test]
fn an_append_only_file_based_on_commands_opens_whole() {
    for version in &versions() {
        open_node(version, "commands", "yes");
    }
}

#[test]
fn a_snapshot_beside_an_older_append_only_file_opens_whole_by_default() {
    for version in versions() {
        let folder = copy(&version.join("snapshots"));
        let ports = Ports::reserve(1);
        let snapshot = fs::File::open(folder.path().join("dump.rdb")).unwrap();
        snapshot.set_modified(SystemTime::now()).unwrap();
        // The second start is from the append-only file that the first has made.
        for _ in 0..2 {
            let args = format!("--bind 127.0.0.1 --port {}", ports.first);
            let _node = Process::spawn(admin::command(&args).current_dir(&folder));
            check_data(&mut connect(ports.first), &version);
        }
    }
}

#[test]
fn a_cluster_of_up_comes_back_and_finishes_its_moves_and_its_split() {
    for version in &versions() {
        open_cluster(version);
    }
}

fn open_node(version: &Path, name: &str, appendonly: &str) {
    let folder = copy(&version.join(name));
    let ports = Ports::reserve(1);
    let id = saved_id(folder.path());
    if appendonly == "yes" {
        // Or the node could fall back on it.
        _ = fs::remove_file(folder.path().join("dump.rdb"));
    }
    let args = format!("evenkeel.conf --port {} --appendonly {appendonly}", ports.first);
    let _node = Process::spawn(admin::command(&args).current_dir(&folder));
    let mut client = connect(ports.first);
    client.check("CLUSTER MYID", &format!("{id:?}"));

    check_data(&mut client, version);
    check_settings(&mut client);
    check_user(&mut client);
}

fn check_data(client: &mut Client, version: &Path) {
    let script = read(&version.join("describe.lua"));
    let held: Vec<_> =
        client.call(&["EVAL", &script, "0"]).items().iter().map(Reply::text).collect();
    let expected = read(&version.join("expected.txt"));
    for (expected, held) in expected.lines().zip(&held) {
        assert_eq!(held, expected);
    }
    assert_eq!(held.len(), expected.lines().count());
    client.check("FCALL base 0", r#""from base""#);
    client.check("FCALL increment 0", r#""from increment""#);
}

fn check_settings(client: &mut Client) {
    for (name, value) in [
        ("appendfsync", "always"),
        ("maxmemory", "1073741824"),
        ("maxmemory-policy", "allkeys-lfu"),
        ("save", "900 1 60 500"),
        ("masterauth", "two words"),
        ("hz", "50"),
    ] {
        assert_eq!(client.call(&["CONFIG", "GET", name]).get(name).text(), value);
    }
}

fn check_user(client: &mut Client) {
    assert_contains(&client.run("AUTH app wrong").to_string(), "-WRONGPASS");
    client.check("AUTH app secret", "+OK");
    client.check("HGET base:hash:listpack name", r#""Ada""#);
    client.check("GET increment:counter", r#""42""#);
    client.check("PUBLISH news hello", ":0");
    for denied in [
        "HGETALL base:hash:listpack",
        "STRLEN increment:counter",
        "DEL base:counter",
        "PUBLISH gossip hello",
    ] {
        assert_contains(&client.run(denied).to_string(), "-NOPERM");
    }
}

fn open_cluster(version: &Path) {
    let folder = copy(&version.join("up"));
    let ports = Ports::reserve(4);
    change_ports(folder.path(), ports.first);
    let ports = [0, 1, 2, 3].map(|index| ports.first + index);
    let ids = ports.map(|port| saved_id(&folder.path().join(port.to_string())));
    let mut up = Process::spawn(admin::command("up --no-dashboard --dir .").current_dir(&folder));
    up.wait_for_output("Connect with");
    let mut clients = ports.map(connect);
    for (client, id) in clients.iter_mut().zip(ids) {
        client.check("CLUSTER MYID", &format!("{id:?}"));
    }
    let [source, target, replicas @ ..] = &mut clients;
    for (replica, primary) in replicas.iter_mut().zip(ports) {
        assert_eq!(replica.run("ROLE")[2].integer(), i64::from(primary));
    }
    let [seed, other, ..] = ports.map(|port| format!("127.0.0.1:{port}"));

    wait_until("the whole move ends", || {
        target.run("GET {b}whole").to_string() == r#""1""#
            && source.run("GET {b}whole").to_string() == format!("-MOVED 3300 {other}")
    });

    source.check("GET {user:2199}moved", &format!("-ASK 300 {other}"));
    admin::run(&format!("move {seed} --slots 300 --to {other} --yes"), 0);
    target.check("MGET {user:2199}moved {user:2199}left", r#"["2", "3"]"#);
    wait_until("the check passes", || admin::spawn(&format!("check {seed}")).wait().success());

    // Only the journal tells that the original lost one field, and that another was written directly.
    target.check("HDEL profiles alan", ":1");
    source.check("HSET profiles:{849} ada direct", ":0");
    let split = format!("split {seed} profiles --parts 2 --journal split.journal --yes");
    run(admin::command(&split).current_dir(&folder));
    source.check("HGETALL profiles:{849}", r#"["ada", "direct"]"#);
    target.check("HGETALL profiles:{850}", r#"["grace", "3"]"#);

    up.signal(Signal::INT);
    up.succeed();
}

/// Moves a stored cluster to free ports, since those that it was made on may be in use.
fn change_ports(folder: &Path, first: u16) {
    let layout = read(&folder.join("ports"));
    let (old_first, rest) = layout.split_once(' ').unwrap();
    fs::write(folder.join("ports"), format!("{first} {rest}")).unwrap();
    let changes: Vec<_> = (old_first.parse::<u16>().unwrap()..).zip(first..first + 4).collect();
    let address_suffix = |port: u16| format!(":{port}@{}", port + BUS_PORT_OFFSET);
    for &(old, new) in &changes {
        let node = folder.join(new.to_string());
        fs::rename(folder.join(old.to_string()), &node).unwrap();
        let file = node.join("nodes.conf");
        let change = |text: String, &(old, new): &(u16, u16)| {
            text.replace(&address_suffix(old), &address_suffix(new))
        };
        fs::write(&file, changes.iter().fold(read(&file), change)).unwrap();
    }
}

fn versions() -> Vec<PathBuf> {
    let entries = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let folders: Vec<_> = entries.map(|it| it.unwrap().path()).filter(|it| it.is_dir()).collect();
    assert!(folders.iter().any(|it| it.ends_with("0.1.0")));
    folders
}

fn copy(folder: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    run(Command::new("cp").arg("-R").arg(folder.join(".")).arg(copy.path()));
    copy
}

fn saved_id(folder: &Path) -> String {
    read(&folder.join("nodes.conf")).lines().find(|it| it.contains("myself")).unwrap()[..40].into()
}

/// Waits until the node has loaded its files and serves.
fn connect(port: u16) -> Client {
    let mut client = wait_for("the node listens", || Client::connect(("127.0.0.1", port)).ok());
    wait_until("it serves", || {
        client.run("INFO persistence").field("loading") == "0"
            && client.run("CLUSTER INFO").to_string().contains("cluster_state:ok")
    });
    client
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap()
}
