//! The simulated network. Its connections keep their order, but may be slow, cut, reset or lose a
//! message.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::World;
use crate::cluster::LinkId;
use crate::cluster::codec::tests::decode;
use crate::cluster::message::Message;
use crate::util::time::UnixMillis;

const RETRANSMIT_INTERVAL: Duration = Duration::from_millis(50);

pub struct Network {
    rng: fastrand::Rng,
    pub faults: NetworkFaults,
    /// The pairs of servers that are cut off. What the first sends the second waits until the cut
    /// heals.
    pub cuts: BTreeSet<(usize, usize)>,
    /// The ends of all connections. Connection `n` has the ends `2n`, which dialled, and `2n + 1`.
    ends: Vec<End>,
    open_links: BTreeMap<(usize, LinkId), usize>,
    /// When each end that has packets on their way is due its next one.
    arrivals: BTreeSet<(UnixMillis, usize)>,
}

/// The rates at which the network delays, loses and resets. The default has no faults.
#[derive(Clone, Copy, Default)]
pub struct NetworkFaults {
    /// The share of messages that are held up, each for as much as `max_delay_ms`.
    pub delay_rate: f64,
    pub max_delay_ms: u64,
    pub loss_rate: f64,
    pub reset_rate: f64,
}

impl NetworkFaults {
    pub fn random(rng: &mut fastrand::Rng) -> NetworkFaults {
        NetworkFaults {
            delay_rate: rng.f64() * 0.3,
            max_delay_ms: rng.u64(10..3000),
            loss_rate: rng.f64() * 0.03,
            reset_rate: rng.f64() * 0.03,
        }
    }
}

struct End {
    state: State,
    /// The server at this end, once the connection has reached it.
    server: Option<usize>,
    incoming: VecDeque<Packet>,
}

#[derive(Clone, Copy)]
enum State {
    Dialled(IpAddr),
    Open(LinkId),
    Closed,
}

enum Packet {
    Message(Vec<u8>),
    Close,
}

impl Network {
    pub fn new(rng: fastrand::Rng) -> Network {
        Network {
            rng,
            faults: NetworkFaults::default(),
            cuts: BTreeSet::new(),
            ends: Vec::new(),
            open_links: BTreeMap::new(),
            arrivals: BTreeSet::new(),
        }
    }

    pub fn connect(&mut self, server: usize, link: LinkId, ip: IpAddr) {
        let end = || End { state: State::Dialled(ip), server: None, incoming: VecDeque::new() };
        self.ends.extend([end(), end()]);
        self.open(self.ends.len() - 2, server, link);
    }

    fn open(&mut self, end: usize, server: usize, link: LinkId) {
        self.ends[end].state = State::Open(link);
        self.ends[end].server = Some(server);
        self.open_links.insert((server, link), end);
    }

    pub fn send(&mut self, now: UnixMillis, server: usize, link: LinkId, bytes: Vec<u8>) {
        let Some(&end) = self.open_links.get(&(server, link)) else { return };
        if self.rng.f64() < self.faults.reset_rate {
            self.post(now, end, Packet::Close);
            self.post(now, end ^ 1, Packet::Close);
        } else if self.rng.f64() >= self.faults.loss_rate {
            self.post(now, end ^ 1, Packet::Message(bytes));
        }
    }

    pub fn close(&mut self, now: UnixMillis, server: usize, link: LinkId) {
        if let Some(end) = self.open_links.remove(&(server, link)) {
            self.ends[end].state = State::Closed;
            self.post(now, end ^ 1, Packet::Close);
        }
    }

    pub fn close_all(&mut self, now: UnixMillis, server: usize) {
        let links = self.open_links.keys().filter(|(owner, _)| *owner == server);
        for (_, link) in links.copied().collect::<Vec<_>>() {
            self.close(now, server, link);
        }
    }

    /// Turns the server's messages that are still on their way into resets.
    pub fn drop_sent(&mut self, server: usize) {
        for (_, &end) in self.open_links.iter().filter(|((owner, _), _)| *owner == server) {
            for packet in &mut self.ends[end ^ 1].incoming {
                *packet = Packet::Close;
            }
        }
    }

    /// Cuts both ways between the server and each of the others.
    pub fn separate(&mut self, server: usize, others: impl IntoIterator<Item = usize>) {
        self.cuts.extend(others.into_iter().flat_map(|other| [(server, other), (other, server)]));
    }

    /// Returns the messages that are on their way between two servers, for each connection.
    pub fn in_flight(&self, from: usize, to: usize) -> Vec<Vec<Message>> {
        let message = |packet: &Packet| match packet {
            Packet::Message(bytes) => decode(bytes).ok(),
            Packet::Close => None,
        };
        let sending = self.open_links.iter().filter(|((owner, _), _)| *owner == from);
        let receiving = sending.map(|(_, end)| &self.ends[end ^ 1]);
        let receiving = receiving.filter(|end| end.server == Some(to));
        receiving.map(|end| end.incoming.iter().filter_map(message).collect()).collect()
    }

    pub fn next_arrival(&self) -> UnixMillis {
        self.arrivals.first().map_or(UnixMillis::NEVER, |&(at, _)| at)
    }

    fn post(&mut self, now: UnixMillis, end: usize, packet: Packet) {
        self.ends[end].incoming.push_back(packet);
        if self.ends[end].incoming.len() == 1 {
            let is_held_up = self.rng.f64() < self.faults.delay_rate;
            let delay = self.rng.u64(1..=if is_held_up { self.faults.max_delay_ms } else { 3 });
            self.arrivals.insert((now + Duration::from_millis(delay), end));
        }
    }
}

impl World {
    pub(super) fn deliver_next(&mut self) {
        let now = self.now;
        let network = &mut self.network;
        let (_, end) = network.arrivals.pop_first().unwrap();
        let sender = network.ends[end ^ 1].server;
        let receiver = match network.ends[end].state {
            State::Dialled(ip) => {
                self.servers.iter().position(|server| server.ip == ip && server.cluster.is_some())
            }
            State::Open(_) => network.ends[end].server,
            State::Closed => return network.ends[end].incoming.clear(),
        };
        let Some(receiver) = receiver else {
            network.ends[end].state = State::Closed;
            return network.post(now, end ^ 1, Packet::Close);
        };
        let is_cut = sender.is_some_and(|sender| network.cuts.contains(&(sender, receiver)));
        if is_cut || now < self.servers[receiver].resumes_at {
            network.arrivals.insert((now + RETRANSMIT_INTERVAL, end));
            return;
        }
        let link = match network.ends[end].state {
            State::Open(link) => link,
            _ => {
                let remote = self.servers[sender.unwrap()].ip;
                let server = &mut self.servers[receiver];
                let link = server.cluster.as_mut().unwrap().accept(now, remote, server.ip);
                network.open(end, receiver, link);
                link
            }
        };
        let packet = network.ends[end].incoming.pop_front().unwrap();
        if !network.ends[end].incoming.is_empty() {
            network.arrivals.insert((now + Duration::from_millis(network.rng.u64(..3)), end));
        }
        match packet {
            Packet::Message(bytes) => {
                self.receive(receiver, link, &decode(&bytes).unwrap());
                self.drive(receiver);
            }
            Packet::Close => {
                network.close(now, receiver, link);
                self.admin(receiver, |cluster| cluster.forget_link(link));
            }
        }
    }
}
