//! Following the host's interfaces and addresses while the rings are in use.

use std::hash::BuildHasher;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use super::links::{Link, Links};
use super::netlink::{Address, Netlink};
use super::programs::Programs;
use crate::ring::hops::{Destination, Hop};
use crate::ring::watchdog::FAILED_AFTER;

pub(super) struct Watcher {
    netlink: Netlink,
    trunk: Link,
    /// What the node's socket is bound to, and the side port's.
    bound: (IpAddr, Option<IpAddr>),
    programs: Programs,
    links: Links,
    /// For each port that can send, since when.
    active: Vec<Option<Instant>>,
}

/// Whether a socket bound to `bound` receives at `ip`.
fn covers(bound: IpAddr, ip: IpAddr) -> bool {
    !ip.is_loopback()
        && (ip == bound || (bound.is_unspecified() && (bound.is_ipv6() || ip.is_ipv4())))
}

impl Watcher {
    pub fn new(
        trunk: Link,
        bound: (IpAddr, Option<IpAddr>),
        programs: Programs,
    ) -> io::Result<Self> {
        let (netlink, active) = (Netlink::open()?, vec![None; programs.lock().len()]);
        Ok(Self { netlink, trunk, bound, programs, links: Links::default(), active })
    }

    /// Reads the interfaces again. An error means that the rings are of no more use.
    pub fn refresh_links(&mut self) -> io::Result<()> {
        self.links = self.netlink.links()?;
        let programs = self.programs.lock();
        for ((index, _), since) in programs.iter().zip(&mut self.active) {
            let port = match self.links.get(*index) {
                Some(port) => port.clone(),
                // A list that was read while interfaces came and went can have gaps.
                None => {
                    self.netlink.link(*index).map_err(|_| io::Error::other("a device is gone"))?
                }
            };
            let trunk = self.links.trunk(*index).map(|trunk| trunk.index);
            let active = port.active && trunk == Some(self.trunk.index);
            *since = active.then(|| since.unwrap_or_else(Instant::now));
        }
        Ok(())
    }

    /// Steers the addresses that the node's sockets would receive at.
    pub fn refresh_addresses(&mut self) -> io::Result<()> {
        let addresses = self.netlink.addresses()?;
        let own = addresses.iter().map(|address| address.ip);
        let broadcast =
            addresses.iter().filter_map(Address::broadcast).chain([Ipv4Addr::BROADCAST]);
        let side = own.clone().chain(broadcast.map(IpAddr::from));
        let side: Vec<_> =
            side.filter(|&ip| self.bound.1.is_some_and(|bound| covers(bound, ip))).collect();
        let own: Vec<_> = own.filter(|&ip| covers(self.bound.0, ip)).collect();
        let mut programs = self.programs.lock();
        programs.iter_mut().try_for_each(|(_, steering)| steering.set_addresses(&own, &side))
    }

    /// Judges a worker's report that nothing leaves by `port`. While it is down, that is no fault.
    pub fn check_stall(&self, port: usize) -> io::Result<()> {
        match self.active[port] {
            Some(since) if since.elapsed() > FAILED_AFTER => {
                Err(io::Error::other(format!("a transmit ring has not moved for {FAILED_AFTER:?}")))
            }
            _ => Ok(()),
        }
    }

    /// Leaves all traffic to the kernel, and so to the node's sockets.
    pub fn give_up(&self, cause: &io::Error) {
        self.programs.detach();
        tracing::warn!(interface = self.trunk.name, %cause, "the rings have failed; serving on sockets");
    }

    /// How to reach `destination`; `None` if only the kernel can, or not yet.
    pub fn hop(&mut self, destination @ (to, from): Destination) -> Option<Hop> {
        let route = self.netlink.route(destination).ok().filter(|route| route.plain)?;
        let (link, vlan) = self.links.over(self.trunk.index, route.interface)?;
        // Each peer keeps to one of a bond's members, so its packets stay in order.
        let active: Vec<_> =
            (0..self.active.len()).filter(|&at| self.active[at].is_some()).collect();
        let choice = foldhash::quality::FixedState::default().hash_one(to) as usize;
        Some(Hop {
            port: active[choice.checked_rem(active.len())?],
            vlan,
            to_mac: self.netlink.neighbour(link.index, route.gateway.unwrap_or(to))?,
            from_mac: link.mac?,
            source: from.or(route.source).filter(|source| source.is_ipv4() == to.is_ipv4())?,
            mtu: route.mtu.unwrap_or(link.mtu).min(link.mtu),
        })
    }
}
