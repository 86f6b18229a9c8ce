//! The largest datagram that the kernel's route to each peer takes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use wsmp_protocol::{Path, Time};

use super::sys;
use crate::Map;

/// A full table is emptied.
const MAX_PEERS: usize = 65_536;
/// How long an answer is used. A route that narrows shows sooner, as a refused send.
const LIFETIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct RouteMtus(Map<IpAddr, (usize, Time)>);

impl RouteMtus {
    #[inline]
    pub fn max_datagram(&mut self, now: Time, path: &Path) -> usize {
        match self.0.get(&path.remote.ip()) {
            Some(&(limit, until)) if now < until => limit,
            _ => self.look_up(now, path.remote),
        }
    }

    pub fn forget(&mut self, path: &Path) {
        self.0.remove(&path.remote.ip());
    }

    /// Only a connected socket can ask for a route's MTU. Connecting sends nothing.
    #[cold]
    fn look_up(&mut self, now: Time, remote: SocketAddr) -> usize {
        let (any, level, option, headers) = match remote {
            SocketAddr::V4(_) => {
                (IpAddr::from(Ipv4Addr::UNSPECIFIED), libc::IPPROTO_IP, libc::IP_MTU, 28)
            }
            SocketAddr::V6(_) => {
                (Ipv6Addr::UNSPECIFIED.into(), libc::IPPROTO_IPV6, libc::IPV6_MTU, 48)
            }
        };
        let mtu = UdpSocket::bind((any, 0)).and_then(|probe| {
            probe.connect(remote)?;
            sys::get_ints::<1>(&probe, level, option)
        });
        let limit = mtu.map_or(usize::MAX, |[mtu]| (mtu as usize).saturating_sub(headers));
        if self.0.len() >= MAX_PEERS {
            self.0.clear();
        }
        self.0.insert(remote.ip(), (limit, now + LIFETIME));
        limit
    }
}
