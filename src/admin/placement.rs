//! Gives replicas to primaries so that a shard outlives any one host. It does no IO.
//!
//! Nodes are taken to share a host if they have the same IP address.

use std::net::IpAddr;

/// A replica, and the primary that it is given to.
#[derive(Clone, Copy)]
pub struct Replica {
    pub host: IpAddr,
    /// An index into the list of primaries.
    pub primary: usize,
}

/// Swaps replicas between primaries until as few as possible are on their primary's host, and then
/// until no swap separates two replicas of one shard. Each primary keeps its number of replicas.
///
/// `primaries` has the host of each primary.
pub fn separate_replicas(primaries: &[IpAddr], replicas: &mut [Replica]) {
    let mut shards = vec![Vec::new(); primaries.len()];
    for replica in replicas.iter() {
        shards[replica.primary].push(replica.host);
    }
    // Sharing with the primary outweighs any amount of sharing among the replicas.
    let with_primary = 2 * replicas.len();
    let crowding = |shards: &[Vec<IpAddr>], shard: usize, host: IpAddr| {
        let with_replicas = shards[shard].iter().filter(|&&other| other == host).count();
        with_replicas + if primaries[shard] == host { with_primary } else { 0 }
    };

    // Each swap lowers the sum of the crowding, so this ends.
    let mut has_swapped = true;
    while has_swapped {
        has_swapped = false;
        for first in 0..replicas.len() {
            for second in first + 1..replicas.len() {
                let a = replicas[first];
                let b = replicas[second];
                if a.host == b.host || a.primary == b.primary {
                    continue;
                }
                // Where it is now, each replica has counted itself.
                let before =
                    crowding(&shards, a.primary, a.host) + crowding(&shards, b.primary, b.host) - 2;
                let after =
                    crowding(&shards, a.primary, b.host) + crowding(&shards, b.primary, a.host);
                if after < before {
                    replace(&mut shards[a.primary], a.host, b.host);
                    replace(&mut shards[b.primary], b.host, a.host);
                    replicas[first].primary = b.primary;
                    replicas[second].primary = a.primary;
                    has_swapped = true;
                }
            }
        }
    }
}

fn replace(hosts: &mut [IpAddr], old: IpAddr, new: IpAddr) {
    let place = hosts.iter().position(|&host| host == old).expect("the shard has that replica");
    hosts[place] = new;
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first hosts are the primaries', and the replicas start out given to them in turn.
    fn place(hosts: &[u8], shards: usize) -> Vec<Vec<u8>> {
        let ips: Vec<IpAddr> = hosts.iter().map(|&host| [10, 0, 0, host].into()).collect();
        let in_turn = |(at, &host)| Replica { host, primary: at % shards };
        let mut replicas: Vec<_> = ips[shards..].iter().enumerate().map(in_turn).collect();
        separate_replicas(&ips[..shards], &mut replicas);
        let mut placed: Vec<_> = hosts[..shards].iter().map(|&host| vec![host]).collect();
        for (replica, &host) in replicas.iter().zip(&hosts[shards..]) {
            placed[replica.primary].push(host);
        }
        placed
    }

    #[test]
    fn with_three_nodes_on_each_of_three_hosts_every_shard_is_on_all() {
        for mut shard in place(&[1, 2, 3, 1, 2, 3, 1, 2, 3], 3) {
            shard.sort();
            assert_eq!(shard, [1, 2, 3]);
        }
    }

    #[test]
    fn only_as_many_replicas_share_their_primarys_host_as_must() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let shards = random.usize(1..8);
            let each = random.usize(1..4);
            let hosts = random.u8(1..5);
            let all: Vec<_> = (0..shards * (each + 1)).map(|_| random.u8(..hosts)).collect();
            let placed = place(&all, shards);
            assert!(placed.iter().all(|shard| shard.len() == each + 1));

            // A host's replicas must share it once the primaries elsewhere have no place left.
            let surplus = |host: u8| {
                let places = each * all[..shards].iter().filter(|&&it| it != host).count();
                all[shards..].iter().filter(|&&it| it == host).count().saturating_sub(places)
            };
            let sharing = |shard: &Vec<u8>| shard[1..].iter().filter(|&&it| it == shard[0]).count();
            let shared: usize = placed.iter().map(sharing).sum();
            assert_eq!(shared, (0..hosts).map(surplus).sum::<usize>(), "seed {seed}");
        }
    }
}
