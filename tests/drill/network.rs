//! A private network, whose links can be cut or slowed one direction at a time.
//!
//! Each host is a network namespace whose only way out is a TUN device, and threads here carry the
//! packets between those. So a node meets real TCP timeouts, and no packet can leave the drill.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns, unshare};
use parking_lot::Mutex;

use crate::support::{StopFlag, run};

const MTU: u16 = 16_000;
const IDLE_POLL: Duration = Duration::from_millis(100);

/// A node's number. The clients' host comes after the nodes'.
pub type HostId = usize;
/// One direction between two hosts: from the first to the second.
pub type Link = (HostId, HostId);

/// What is wrong with a link.
#[derive(Clone, Copy)]
pub enum Impairment {
    Cut,
    /// Each packet takes between half of this and all of it.
    Delay(Duration),
}

pub struct Network {
    namespaces: Vec<File>,
    switch: Arc<Switch>,
    forwarders: Vec<JoinHandle<()>>,
}

/// The hosts' devices, between which packets are forwarded.
struct Switch {
    devices: Vec<tun::Device>,
    /// The impaired links, by the number of the fault that impairs them.
    impairments: Mutex<BTreeMap<usize, (Vec<Link>, Impairment)>>,
    stop: StopFlag,
}

pub fn ip(host: HostId) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, host as u8 + 1)
}

pub fn host_at(ip: Ipv4Addr) -> HostId {
    usize::from(ip.octets()[3]).wrapping_sub(1)
}

impl Network {
    /// Makes the network. The calling thread, and whatever it starts, becomes the clients' host.
    pub fn new(nodes: usize) -> Network {
        let plug_in = |host| thread::spawn(move || become_host(host)).join().unwrap();
        let hosts = (0..nodes).map(plug_in).chain([become_host(nodes)]);
        let (namespaces, devices) = hosts.unzip();
        let switch =
            Arc::new(Switch { devices, impairments: Mutex::default(), stop: StopFlag::default() });
        let start_forwarder = |host| {
            let switch = switch.clone();
            thread::spawn(move || switch.forward_from(host))
        };
        Network { namespaces, forwarders: (0..=nodes).map(start_forwarder).collect(), switch }
    }

    /// Runs `work` on a host, so that a process that it starts lives there.
    pub fn on_host<T: Send>(&self, host: HostId, work: impl FnOnce() -> T + Send) -> T {
        let enter = || setns(&self.namespaces[host], CloneFlags::CLONE_NEWNET).map(|()| work());
        thread::scope(|scope| scope.spawn(enter).join().unwrap().unwrap())
    }

    /// Impairs links until [`Network::restore`] is called with the same `cause`.
    pub fn impair(&self, cause: usize, links: Vec<Link>, impairment: Impairment) {
        self.switch.impairments.lock().insert(cause, (links, impairment));
    }

    pub fn restore(&self, cause: usize) {
        self.switch.impairments.lock().remove(&cause);
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.switch.stop.set();
        for forwarder in self.forwarders.drain(..) {
            _ = forwarder.join();
        }
    }
}

fn become_host(host: HostId) -> (File, tun::Device) {
    unshare(CloneFlags::CLONE_NEWNET).expect("the drill needs root, or `unshare --map-root-user`");
    run(Command::new("ip").args(["link", "set", "lo", "up"]));
    let mut device = tun::Configuration::default();
    device.address(ip(host)).netmask((255, 255, 255, 0)).mtu(MTU).up();
    (File::open("/proc/thread-self/ns/net").unwrap(), tun::create(&device).unwrap())
}

impl Switch {
    /// Forwards the packets that one host sends, in order for each destination.
    fn forward_from(&self, from: HostId) {
        let mut buffer = vec![0; MTU.into()];
        let mut in_flight = BTreeMap::new();
        let mut last_due = vec![Instant::now(); self.devices.len()];
        while !self.stop.is_set() {
            let next = in_flight.first_key_value().map(|(&due, _): (&Instant, _)| due);
            let wait =
                next.map_or(IDLE_POLL, |due| due - Instant::now() + Duration::from_millis(1));
            if let Ok(length) = self.devices[from].recv_timeout(&mut buffer, wait)
                && let Some(to) = destination(&buffer[..length]).filter(|&to| to < last_due.len())
                && let Some(delay) = self.delay((from, to))
            {
                let mut due = last_due[to].max(Instant::now() + delay);
                while in_flight.contains_key(&due) {
                    due += Duration::from_nanos(1);
                }
                last_due[to] = due;
                in_flight.insert(due, (to, buffer[..length].to_vec()));
            }
            while let Some(first) = in_flight.first_entry().filter(|it| *it.key() <= Instant::now())
            {
                let (to, packet) = first.remove();
                _ = self.devices[to].send(&packet);
            }
        }
    }

    /// Returns how long a packet takes on a link, or `None` if the link is cut.
    fn delay(&self, link: Link) -> Option<Duration> {
        let impairments = self.impairments.lock();
        let on_link = impairments.values().filter(|(links, _)| links.contains(&link));
        let delays = on_link.map(|(_, impairment)| match impairment {
            Impairment::Cut => None,
            Impairment::Delay(most) => Some(most.mul_f64(0.5 + fastrand::f64() / 2.0)),
        });
        delays.sum()
    }
}

/// Returns the host that an IPv4 packet is for.
fn destination(packet: &[u8]) -> Option<HostId> {
    let address: [u8; 4] = packet.get(16..20)?.try_into().ok()?;
    (packet[0] >> 4 == 4).then(|| host_at(address.into()))
}
