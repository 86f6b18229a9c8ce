//! Whom a node subscribes to.
//!
//! A hash puts the members on a ring, in a different order for each subscription, and a node takes
//! the one before it on each. So the choice is uniform, and every node has about as many
//! subscribers as subscriptions. The first ring ignores zones. It is one cycle through all
//! members, which keeps the graph connected whatever the others do.

use std::net::SocketAddr;

use crate::message::Identity;

/// Which peers a node prefers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// None over any other.
    #[default]
    Uniform,
    /// Members in the node's own zone, for less traffic between zones.
    Local,
    /// Members in other zones, for the most ways into each.
    Remote,
}

/// SplitMix64's finaliser. Every version of every node must compute the same.
fn mix(mut value: u64) -> u64 {
    value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

fn position(ring: usize, address: SocketAddr) -> u64 {
    let ip = u128::from_be_bytes(wsmp_protocol::mapped_octets(address.ip()));
    let words = [(ip >> 64) as u64, ip as u64, address.port().into()];
    words.into_iter().fold(mix(ring as u64 + 1), |hash, word| mix(hash ^ word))
}

/// Up to `count` of `others` for `own` to subscribe to.
pub(crate) fn sources(
    own: &Identity,
    others: &[&Identity],
    count: usize,
    strategy: Strategy,
) -> Vec<SocketAddr> {
    let mut chosen = Vec::new();
    for ring in 0..count {
        let rank = |other: &&&Identity| {
            let disliked = match strategy {
                Strategy::Local if ring > 0 => other.zone != own.zone,
                Strategy::Remote if ring > 0 => other.zone == own.zone,
                _ => false,
            };
            (disliked, position(ring, own.address).wrapping_sub(position(ring, other.address)))
        };
        let free = others.iter().filter(|other| !chosen.contains(&other.address));
        let nearest = free.min_by_key(rank).map(|other| other.address);
        chosen.extend(nearest);
    }
    chosen
}

/// The member whose first subscription is to `own`.
pub(crate) fn successor(
    own: SocketAddr,
    others: impl Iterator<Item = SocketAddr>,
) -> Option<SocketAddr> {
    others.min_by_key(|&other| position(0, other).wrapping_sub(position(0, own)))
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::message::Zone;

    fn draw(seed: u64, count: usize, zones: usize) -> Vec<Identity> {
        let mut random = SmallRng::seed_from_u64(seed);
        let member = |index: usize| Identity {
            address: (random.random::<[u8; 4]>(), 9767).into(),
            generation: 0,
            zone: Zone((index % zones).to_string()),
        };
        (0..count).map(member).collect()
    }

    fn graph(
        members: &[Identity],
        count: usize,
        strategy: Strategy,
    ) -> HashMap<SocketAddr, Vec<SocketAddr>> {
        let choose = |own: &Identity| {
            let mut others: Vec<_> = members.iter().filter(|&other| other != own).collect();
            let chosen = sources(own, &others, count, strategy);
            others.reverse();
            assert_eq!(chosen, sources(own, &others, count, strategy), "the order must not matter");
            assert_eq!(chosen.iter().collect::<HashSet<_>>().len(), count.min(others.len()));
            (own.address, chosen)
        };
        members.iter().map(choose).collect()
    }

    #[test]
    fn every_member_hears_from_every_other_whatever_the_draw() {
        for seed in 0..600 {
            let members = draw(seed, 2 + seed as usize % 40, 1 + seed as usize % 7);
            let strategy =
                [Strategy::Uniform, Strategy::Local, Strategy::Remote][seed as usize % 3];
            let graph = graph(&members, 1 + seed as usize % 5, strategy);
            for start in graph.keys() {
                let mut heard = HashSet::from([start]);
                let mut next = vec![start];
                while let Some(member) = next.pop() {
                    next.extend(graph[member].iter().filter(|&source| heard.insert(source)));
                }
                assert_eq!(heard.len(), members.len(), "seed {seed}");
                let others = graph.keys().copied().filter(|other| other != start);
                assert_eq!(graph[&successor(*start, others).unwrap()][0], *start);
            }
        }
    }

    #[test]
    fn the_load_is_even_and_each_strategy_has_its_preference() {
        let members = draw(1, 300, 3);
        let zone: HashMap<_, _> =
            members.iter().map(|member| (member.address, &member.zone)).collect();
        let local_share = |strategy| {
            let graph = graph(&members, 5, strategy);
            let local = |(own, sources): (_, &Vec<_>)| {
                sources.iter().filter(|&source| zone[source] == zone[own]).count()
            };
            graph.iter().map(local).sum::<usize>() * 100 / (5 * members.len())
        };
        let shares = [Strategy::Uniform, Strategy::Local, Strategy::Remote].map(local_share);
        assert!((28..=38).contains(&shares[0]) && shares[1] >= 80 && shares[2] <= 20, "{shares:?}");

        let mut subscribers = HashMap::<_, usize>::new();
        for source in graph(&members, 5, Strategy::Uniform).into_values().flatten() {
            *subscribers.entry(source).or_default() += 1;
        }
        assert!(
            subscribers.len() == 300 && subscribers.values().all(|count| (3..=7).contains(count))
        );
    }
}
