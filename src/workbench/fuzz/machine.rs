//! The cluster's state machine, started from any `nodes.conf`. Whatever it has been through, what
//! it sends must decode and what it saves must load.

use std::time::Duration;

use super::Seeds;
use crate::cluster::{
    Action, BusAccess, ClientConnection, Cluster, ClusterConfig, DataState, DataStatus,
    DecodeError, Frame, LinkId, Message, SavedState,
};
use crate::config::Settings;
use crate::slot::SlotSet;
use crate::util::time::UnixMillis;

/// Each node's name, its primary and its slots. The bus ports count up from 17000.
pub const NODES: [(char, Option<char>, &str); 5] = [
    ('a', None, "0-15999"),
    ('b', None, "16000-16299"),
    ('c', None, "16300-16383"),
    ('d', Some('a'), ""),
    ('e', Some('b'), ""),
];
const START: UnixMillis = UnixMillis(1 << 40);

pub fn id(name: char) -> String {
    name.to_string().repeat(40)
}

pub fn nodes_file(input: &[u8]) -> bool {
    let Ok(saved) = SavedState::parse(&String::from_utf8_lossy(input)) else { return false };
    let mut driver = Driver::of(Cluster::new(config(), saved, 0, START));
    driver.machine.report_data_status(DataStatus {
        data: DataState::AppendOnlyFile,
        ..DataStatus::default()
    });
    driver.wait(4);
    _ = driver.machine.fail_over(crate::cluster::FailoverMode::Takeover);
    driver.wait(1);
    driver.describe();
    true
}

pub fn seeds() -> Seeds {
    let b = id('b');
    let move_id = id('1');
    let mark = |name| format!("{name}:{move_id}:{b}:5-9+16000-16001");
    let variables = [
        ('a', String::new()),
        ('a', format!(" unconfirmedSlots 16000,16002-16005 leases yes handover {b}:7-8,300")),
        ('a', format!(" transfer {} transfer {}", mark("offered"), mark("partial"))),
        ('a', format!(" transfer {} transfer {} votedFor {b}", mark("taking"), mark("taken"))),
        ('a', format!(" busKey {b}:{} readmitted {} callsFrom {b}:::1", "0f".repeat(32), id('c'))),
        ('d', format!(" inherited 1-2,[5->-{b}],[16000-<-{b}],{}", mark("given"))),
    ];
    let fields = "@17001,b.example,tls-port=1,tcp-port=2,nodename=b,client-ipv4=127.0.0.2";
    let text = |(me, more): (char, String)| file(me).replace("@17001", fields) + &more + "\n";
    let open = file('a').replace("0-15999", &format!("0-15999 [5->-{b}] [16000-<-{b}]"));
    variables.into_iter().map(text).chain([open]).map(Vec::from).collect()
}

/// Returns the view of the node `me`, for which the cluster is up by `now`.
pub fn settled(me: char, config: ClusterConfig, now: UnixMillis) -> Cluster {
    let saved = SavedState::parse(&file(me)).expect("the file is sound");
    let mut machine = Cluster::new(config, saved, 0, UnixMillis(now.0 - 3000));
    machine.report_data_status(DataStatus {
        data: DataState::AppendOnlyFile,
        ..DataStatus::default()
    });
    machine.tick(now);
    machine
}

fn file(me: char) -> String {
    let line = |(number, &(name, primary, slots)): (usize, &(char, Option<char>, &str))| {
        let myself = if name == me { "myself," } else { "" };
        let epoch = number + 1;
        let role = primary.map_or("master -".into(), |it| format!("slave {}", id(it)));
        let address = format!("127.0.0.1:700{number}@1700{number}");
        format!("{} {address} {myself}{role} 0 0 {epoch} connected {slots}\n", id(name))
    };
    NODES.iter().enumerate().map(line).collect::<String>() + "vars currentEpoch 5 lastVoteEpoch 0"
}

fn config() -> ClusterConfig {
    thread_local!(static CONFIG: ClusterConfig = (&Settings::default()).into());
    ClusterConfig { node_timeout: Duration::from_millis(500), ..CONFIG.with(ClusterConfig::clone) }
}

pub fn decode(bytes: &[u8]) -> Result<Message, DecodeError> {
    let (frame, rest) = bytes.split_first_chunk().ok_or(DecodeError::Truncated)?;
    Frame::parse(frame)?.decode(rest)
}

/// Does for a machine what the bus's thread does, but dials and sends nothing.
pub struct Driver {
    pub machine: Cluster,
    pub now: UnixMillis,
    /// The open links, each with the bus port of its other end.
    pub links: Vec<(LinkId, u16)>,
    pub sent: Vec<Vec<u8>>,
}

impl Driver {
    pub fn start(me: char) -> Driver {
        Driver::of(settled(me, config(), START))
    }

    fn of(mut machine: Cluster) -> Driver {
        machine.set_access(BusAccess::Anyone);
        let mut driver = Driver { machine, now: START, links: Vec::new(), sent: Vec::new() };
        driver.carry_out();
        driver
    }

    pub fn accept(&mut self, port: u16) -> (LinkId, u16) {
        let ip = std::net::Ipv4Addr::LOCALHOST.into();
        let link = (self.machine.accept(self.now, ip, ip), port);
        self.links.push(link);
        link
    }

    pub fn wait(&mut self, ticks: usize) {
        for _ in 0..ticks {
            self.now = self.now + Duration::from_millis(300);
            self.machine.tick(self.now);
            self.carry_out();
        }
    }

    /// Performs the actions that the state machine has asked for, and checks what it sends and
    /// saves.
    pub fn carry_out(&mut self) {
        let machine = &mut self.machine;
        machine.desired_role();
        for run in machine.take_route_changes().iter().flat_map(|it| it.changed.ranges()) {
            machine.route(*run.start());
        }
        let ready = machine.ready();
        if let Some(Err(error)) = ready.file.as_deref().map(SavedState::parse) {
            panic!("{error} in\n{}", ready.file.unwrap_or_default());
        }
        for action in ready.actions {
            match action {
                Action::Connect(link, _, port) => self.links.push((link, port)),
                Action::Close(link) => self.links.retain(|it| it.0 != link),
                Action::Send(link, bytes) => {
                    decode(&bytes).expect("our own message is sound");
                    machine.count_written(link, bytes.len());
                    self.sent.push(bytes);
                }
            }
        }
    }

    /// Reads the state as the CLUSTER subcommands do, and asserts that no slot has two owners.
    pub fn describe(&self) {
        let machine = &self.machine;
        _ = (
            machine.describe_nodes(&ClientConnection::default()),
            machine.info(),
            machine.obstacle_to_moves(),
        );
        _ = (machine.slot_ranges(), machine.links().count(), machine.failover_candidates());
        let mut owned = SlotSet::default();
        for node in machine.shards().concat() {
            assert!((&owned & &node.slots).is_empty());
            owned |= &node.slots;
        }
    }
}
