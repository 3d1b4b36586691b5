//! Runs `evenkeel split` while its key is written, and reads the outcome independently.

use std::collections::{BTreeMap, HashMap};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{
    Client, Cluster, Node, Process, Reply, StopFlag, admin, assert_contains, wait_for, wait_until,
};

/// The value or score of each element, by its name.
pub type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

/// Splits one key, and is a cluster client for that key and its parts.
pub struct Splitter {
    seed: String,
    key: String,
    count: usize,
    pub folder: TempDir,
    pub parts: Vec<String>,
    clients: HashMap<String, Client>,
    owners: HashMap<Vec<u8>, String>,
}

impl Splitter {
    pub fn new(seed: impl ToString, key: &str, count: usize) -> Splitter {
        Splitter {
            seed: seed.to_string(),
            key: key.into(),
            count,
            folder: TempDir::new().unwrap(),
            parts: Vec::new(),
            clients: HashMap::new(),
            owners: HashMap::new(),
        }
    }

    pub fn spawn(&self, flags: &str) -> Process {
        let Splitter { seed, key, count, .. } = self;
        Process::spawn(
            admin::command(&format!("split {seed} {key} --parts {count} {flags}"))
                .current_dir(&self.folder),
        )
        .with_long_timeout()
    }

    /// Returns the plan of a dry run, and learns the parts' names from it by the documented rule.
    #[track_caller]
    pub fn preview(&mut self) -> Value {
        let plan = report(&mut self.spawn("--dry-run --json"), 0)["plan"].take();
        let first = plan["first"].as_u64().unwrap();
        let text = |name| plan[name].as_str().unwrap();
        let name = |index| format!("{}{}{}", text("prefix"), first + index as u64, text("suffix"));
        self.parts = (0..self.count).map(name).collect();
        plan
    }

    /// Starts a split with `--follow`, and returns once applications may switch to the parts.
    #[track_caller]
    pub fn follow(&mut self) -> Process {
        self.preview();
        let mut process = self.spawn("--follow --yes --json");
        process.wait_for_output("Following");
        process
    }

    /// Returns the part that an element belongs in, by the documented rule.
    pub fn part_of(&self, element: impl AsRef<[u8]>) -> String {
        let sum = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(element.as_ref());
        self.parts[sum as usize % self.count].clone()
    }

    /// Runs a command on the owner of its key, which is the second word. It follows MOVED and ASK.
    #[track_caller]
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Reply {
        let mut asked = None;
        wait_for("the key is served", || {
            let owner = self.owners.entry(args[1].as_ref().into()).or_insert(self.seed.clone());
            let is_asking = asked.is_some();
            let node = asked.take().unwrap_or(owner.clone());
            let client =
                self.clients.entry(node.clone()).or_insert_with(|| Client::connect(node).unwrap());
            if is_asking {
                client.check("ASKING", "+OK");
            }
            let reply = client.call(args);
            let Reply::Error(_) = reply else { return Some(reply) };
            match reply.to_string().split(' ').collect::<Vec<_>>()[..] {
                ["-MOVED", _, node] => *owner = node.into(),
                ["-ASK", _, node] => asked = Some(node.to_owned()),
                ["-CLUSTERDOWN", ..] => {}
                _ => panic!("{reply}"),
            }
            None
        })
    }

    pub fn reconnected(self) -> Splitter {
        Splitter { clients: HashMap::new(), owners: HashMap::new(), ..self }
    }

    /// Gives the hash the fields `f0`, `f1` and so on.
    pub fn fill(&mut self, fields: usize) {
        for start in (0..fields).step_by(2000) {
            let pairs =
                (start..fields.min(start + 2000)).flat_map(|it| [format!("f{it}"), it.to_string()]);
            self.call(
                &["HSET".into(), self.key.clone()].into_iter().chain(pairs).collect::<Vec<_>>(),
            );
        }
    }

    /// Sets a field of the original, and waits until its part has it.
    #[track_caller]
    pub fn set_and_wait_for_part(&mut self, field: &str, value: &str) {
        self.call(&["HSET", &self.key.clone(), field, value]);
        let part = self.part_of(field);
        let expected = format!("\"{value}\"");
        wait_until("it is carried over", || {
            self.call(&["HGET", &part, field]).to_string() == expected
        });
    }

    pub fn read(&mut self, key: &str) -> Contents {
        let (request, width) = match &*self.call(&["TYPE", key]).text() {
            "set" => (vec!["SMEMBERS", key], 1),
            "zset" => (vec!["ZRANGE", key, "0", "-1", "WITHSCORES"], 2),
            _ => (vec!["HGETALL", key], 2),
        };
        let reply = self.call(&request);
        reply
            .items()
            .chunks(width)
            .map(|it| (it[0].bytes().into(), it[width - 1].bytes().into()))
            .collect()
    }

    /// Returns the elements of all parts, and checks that each is in the part that the rule gives.
    #[track_caller]
    pub fn read_parts(&mut self) -> Contents {
        let mut all = Contents::new();
        for part in self.parts.clone() {
            let contents = self.read(&part);
            assert!(contents.keys().all(|name| self.part_of(name) == part));
            all.extend(contents);
        }
        all
    }

    #[track_caller]
    pub fn check_equal(&mut self) {
        let original = self.read(&self.key.clone());
        assert!(!original.is_empty() && self.read_parts() == original, "the parts differ");
    }

    /// Sets, adds and deletes fields of the hash until `work` ends.
    pub fn under_writes<R>(&mut self, fields: usize, work: impl FnOnce(&mut Splitter) -> R) -> R {
        let mut writer = Splitter::new(&self.seed, &self.key, 0);
        let stop = &StopFlag::default();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let key = writer.key.clone();
                let mut random = fastrand::Rng::with_seed(7);
                for step in (0u64..).take_while(|_| !stop.is_set()) {
                    let field = format!("f{}", random.usize(..fields + fields / 10));
                    match step % 3 {
                        0 => writer.call(&["HDEL", &key, &field]),
                        _ => writer.call(&["HSET", &key, &field, &format!("v{step}")]),
                    };
                }
            });
            let _stop = stop.set_on_drop();
            work(self)
        })
    }
}

/// Waits for the tool to end, checks its exit code, and returns its JSON.
#[track_caller]
pub fn report(process: &mut Process, code: i32) -> Value {
    assert_eq!(process.wait().code(), Some(code));
    let output = process.output();
    serde_json::from_str(output.lines().find(|line| line.starts_with('{')).unwrap()).unwrap()
}

/// Interrupts a split that is following, and returns its verification.
#[track_caller]
pub fn end(mut process: Process) -> Value {
    process.signal(Signal::INT);
    report(&mut process, 0)["verification"].take()
}

/// Moves a key's slot to the first node that does not own it.
#[track_caller]
pub fn move_away(cluster: &Cluster, key: &str) {
    let owner = cluster.owner_of(key).id();
    let slot = cluster[0].client().call(&["CLUSTER", "KEYSLOT", key]).integer();
    let target = cluster.nodes.iter().find(|node| node.id() != owner).unwrap();
    admin::run(&format!("move {target} --slots {slot} --to {target} --yes"), 0);
}

/// Writes the element `e` in its part and then in the original, for each type. The two increments
/// leave the same value in both, and one of them would still be lost.
pub fn check_conflicts_are_found(node: &Node) {
    for (key, fill, carried, in_part, in_original, remove) in [
        ("counts", "HSET @ e 5 other 1", "HSET @ e 6", "HINCRBY @ e 1", "HINCRBY @ e 1", "HDEL"),
        ("names", "HSET @ other 1", "HSET @ other 2", "HSET @ e a", "HSET @ e b", "HDEL"),
        ("ranks", "ZADD @ inf e 1 other", "ZADD @ 0.1 e", "ZINCRBY @ 2 e", "ZADD @ 7 e", "ZREM"),
        ("members", "SADD @ other", "SADD @ more", "SADD @ e", "SADD @ e", "SREM"),
    ] {
        let write = |command: &str, key: &str| node.run(&command.replace('@', key));
        let mut splitter = Splitter::new(node, key, 2);
        write(fill, key);
        let mut process = splitter.follow();
        write(carried, key);
        wait_until("it is carried over", || splitter.read_parts() == splitter.read(key));

        write(in_part, &splitter.part_of("e"));
        let parts = splitter.read_parts();
        write(in_original, key);
        let failure = report(&mut process, 5);
        let message = format!("written in both {key} and a part, such as e.");
        assert_contains(failure["error"].as_str().unwrap(), &message);
        assert!(failure["verification"].is_null() && splitter.read_parts() == parts, "{key}");

        report(&mut splitter.spawn("--yes --json"), 5);
        write(&format!("{remove} @ e"), key);
        report(&mut splitter.spawn("--yes --json"), 0);
        assert!(splitter.read_parts() == parts, "{key}");
    }
}

/// Splits a hash whose fields have deadlines, which change and pass while it is followed.
pub fn check_field_deadlines_carry_over(node: &Node) {
    let mut splitter = Splitter::new(node, "h", 3);
    splitter.fill(3000);
    node.check("HPEXPIREAT h 4102444800000 FIELDS 4 f1 f2 f3 f4", "[:1, :1, :1, :1]");
    let process = splitter.follow();
    let deadline_in_part = |splitter: &mut Splitter, name: &str| {
        splitter.call(&["HPEXPIRETIME", &splitter.part_of(name), "FIELDS", "1", name])[0].integer()
    };
    assert_eq!(deadline_in_part(&mut splitter, "f1"), 4102444800000);

    node.check("HPERSIST h FIELDS 1 f2", "[:1]");
    node.check("HPEXPIREAT h 4102444800007 FIELDS 2 f3 f5", "[:1, :1]");
    node.check("HSETEX h KEEPTTL FIELDS 1 f4 new", ":1");
    node.check("HPEXPIRE h 1500 FIELDS 3 f6 f7 f8", "[:1, :1, :1]");
    wait_until("the last change is carried over", || deadline_in_part(&mut splitter, "f7") != -1);
    wait_until("the last change is carried over", || deadline_in_part(&mut splitter, "f8") != -1);
    // A field that expires in the original is no write that conflicts with the part's.
    splitter.call(&["HSET", &splitter.part_of("f8"), "f8", "direct"]);
    wait_until("they expire", || deadline_in_part(&mut splitter, "f7") == -2);
    splitter.set_and_wait_for_part("f7", "again");
    splitter.set_and_wait_for_part("probe", "last");

    let verification = end(process);
    assert_eq!(verification["examples"], serde_json::json!(["f8"]));
    assert_eq!(verification["changed_since"], 0);
    let names = ["f1", "f2", "f3", "f4", "f5", "f6", "f7"];
    let expected = [4102444800000, -1, 4102444800007, 4102444800000, 4102444800007, -2, -1];
    assert_eq!(names.map(|name| deadline_in_part(&mut splitter, name)), expected);
    splitter.call(&["HDEL", &splitter.part_of("f8"), "f8"]);
    splitter.check_equal();
}
