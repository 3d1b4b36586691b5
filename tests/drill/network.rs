//! A private network, whose links can be cut or slowed one direction at a time.
//!
//! Each host is a network namespace whose only way out is a TUN device, and threads here carry the
//! packets between those. So a node meets real TCP timeouts, and no packet can leave the drill.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns, unshare};
use parking_lot::Mutex;

use crate::support::run;

const MTU: u16 = 16_000;
const IDLE_POLL: Duration = Duration::from_millis(100);

/// A node's number. The clients' host comes after the nodes'.
pub type HostId = usize;
/// From one host to another.
pub type Link = (HostId, HostId);

#[derive(Clone, Copy)]
pub enum Trouble {
    Cut,
    /// Each packet takes between half of this and all of it.
    Delay(Duration),
}

pub struct Network {
    namespaces: Vec<File>,
    wires: Arc<Wires>,
    carriers: Vec<JoinHandle<()>>,
}

struct Wires {
    devices: Vec<tun::Device>,
    /// By the number of the strike that caused them.
    troubles: Mutex<BTreeMap<usize, (Vec<Link>, Trouble)>>,
    is_over: AtomicBool,
}

pub fn ip(host: HostId) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, host as u8 + 1)
}

pub fn host_at(ip: Ipv4Addr) -> HostId {
    usize::from(ip.octets()[3]).wrapping_sub(1)
}

impl Network {
    /// The calling thread, and whatever it starts, becomes the clients' host.
    pub fn new(nodes: usize) -> Network {
        let plug_in = |host| thread::spawn(move || become_host(host)).join().unwrap();
        let hosts = (0..nodes).map(plug_in).chain([become_host(nodes)]);
        let (namespaces, devices) = hosts.unzip();
        let wires = Arc::new(Wires { devices, troubles: Mutex::default(), is_over: false.into() });
        let carry = |host| {
            let wires = wires.clone();
            thread::spawn(move || wires.carry_from(host))
        };
        Network { namespaces, carriers: (0..=nodes).map(carry).collect(), wires }
    }

    /// A process that `work` starts lives on that host.
    pub fn on_host<T: Send>(&self, host: HostId, work: impl FnOnce() -> T + Send) -> T {
        let enter = || setns(&self.namespaces[host], CloneFlags::CLONE_NEWNET).map(|()| work());
        thread::scope(|scope| scope.spawn(enter).join().unwrap().unwrap())
    }

    pub fn trouble(&self, cause: usize, links: Vec<Link>, trouble: Trouble) {
        self.wires.troubles.lock().insert(cause, (links, trouble));
    }

    pub fn mend(&self, cause: usize) {
        self.wires.troubles.lock().remove(&cause);
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.wires.is_over.store(true, Relaxed);
        self.carriers.drain(..).for_each(|carrier| _ = carrier.join());
    }
}

fn become_host(host: HostId) -> (File, tun::Device) {
    unshare(CloneFlags::CLONE_NEWNET).expect("the drill needs root, or `unshare --map-root-user`");
    run(Command::new("ip").args(["link", "set", "lo", "up"]));
    let mut device = tun::Configuration::default();
    device.address(ip(host)).netmask((255, 255, 255, 0)).mtu(MTU).up();
    (File::open("/proc/thread-self/ns/net").unwrap(), tun::create(&device).unwrap())
}

impl Wires {
    fn carry_from(&self, from: HostId) {
        let (mut buffer, mut on_the_way) = (vec![0; MTU.into()], BTreeMap::new());
        let mut last_due = vec![Instant::now(); self.devices.len()];
        while !self.is_over.load(Relaxed) {
            let next = on_the_way.first_key_value().map(|(&due, _): (&Instant, _)| due);
            let wait =
                next.map_or(IDLE_POLL, |due| due - Instant::now() + Duration::from_millis(1));
            if let Ok(length) = self.devices[from].recv_timeout(&mut buffer, wait)
                && let Some(to) = destination(&buffer[..length]).filter(|&to| to < last_due.len())
                && let Some(delay) = self.delay((from, to))
            {
                let mut due = last_due[to].max(Instant::now() + delay);
                while on_the_way.contains_key(&due) {
                    due += Duration::from_nanos(1);
                }
                last_due[to] = due;
                on_the_way.insert(due, (to, buffer[..length].to_vec()));
            }
            while let Some(first) =
                on_the_way.first_entry().filter(|it| *it.key() <= Instant::now())
            {
                let (to, packet) = first.remove();
                _ = self.devices[to].send(&packet);
            }
        }
    }

    /// `None` if the link is cut.
    fn delay(&self, link: Link) -> Option<Duration> {
        let troubles = self.troubles.lock();
        let on_link = troubles.values().filter(|(links, _)| links.contains(&link));
        let delays = on_link.map(|(_, trouble)| match trouble {
            Trouble::Cut => None,
            Trouble::Delay(most) => Some(most.mul_f64(0.5 + fastrand::f64() / 2.0)),
        });
        delays.sum()
    }
}

/// Of an IPv4 packet.
fn destination(packet: &[u8]) -> Option<HostId> {
    let address: [u8; 4] = packet.get(16..20)?.try_into().ok()?;
    (packet[0] >> 4 == 4).then(|| host_at(address.into()))
}
