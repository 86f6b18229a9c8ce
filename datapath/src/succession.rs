//! Passing a node's port from one process to the next.
//!
//! The newest process alone reads the port, and every process sends from it. A datagram whose session
//! id has an earlier process's generation is forwarded to that process, so no key ever moves.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, setsockopt, sockopt};
use serde::{Deserialize, Serialize};
use wsmp_protocol::Path;
use wsmp_protocol::wire::frame::MAX_FRAME;
use wsmp_protocol::wire::{self, Route};

use crate::{Handoff, IoCounter, IoCounters};

/// A message to a predecessor leaves once it holds this many bytes, or at the end of a receive.
const BATCH_BYTES: usize = 48 << 10;
const MAX_MESSAGE: usize = BATCH_BYTES + 2 * MAX_FRAME;
/// What may wait for a predecessor. The kernel caps it at `wmem_max`.
const BUFFER_BYTES: usize = 8 << 20;

/// What a process's datapath takes over from the one before it.
pub struct Inheritance {
    /// One for each worker, in their order.
    pub sockets: Vec<UdpSocket>,
    /// The CPUs that those workers were pinned to.
    pub cpus: Vec<usize>,
    /// The devices' XDP links. No ring is bound to their queues.
    pub links: Vec<XdpLink>,
    /// The earlier processes that still have sessions.
    pub predecessors: Vec<Predecessor>,
}

/// What keeps an XDP program on a device.
pub struct XdpLink {
    /// The device's index.
    pub interface: u32,
    /// Whether the program runs in the driver.
    pub is_native: bool,
    /// The BPF link.
    pub descriptor: OwnedFd,
}

/// An earlier process on the same port.
#[derive(Clone)]
pub struct Predecessor {
    /// That of its session ids.
    pub generation: u8,
    /// Its process id.
    pub pid: u32,
    /// Where its datagrams are forwarded to. It exits when the last copy of this is closed.
    pub channel: Arc<OwnedFd>,
}

impl Predecessor {
    /// Describes this process to its successor. It also returns the channel's other end.
    pub(crate) fn of_this_process(generation: u8) -> io::Result<(Self, OwnedFd)> {
        let (channel, inlet) = socket::socketpair(
            AddressFamily::Unix,
            SockType::SeqPacket,
            None,
            SockFlag::SOCK_CLOEXEC,
        )?;
        setsockopt(&channel, sockopt::SndBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&channel, sockopt::SndBuf, &BUFFER_BYTES))?;
        Ok((Self { generation, pid: std::process::id(), channel: Arc::new(channel) }, inlet))
    }

    /// Whether it has exited, or does so within `patience`.
    pub fn is_gone(&self, patience: Duration) -> bool {
        let mut watched = [PollFd::new(self.channel.as_fd(), PollFlags::empty())];
        ppoll(&mut watched, Some(patience.into()), None) == Ok(1)
    }

    /// Tells it that nothing more will come.
    pub fn dismiss(&self) {
        let _ = socket::shutdown(self.channel.as_raw_fd(), socket::Shutdown::Write);
    }
}

/// One datagram of a message to a predecessor, in postcard's encoding. Different versions of wsmp
/// exchange these, so the fields and their order are fixed.
#[derive(Serialize, Deserialize)]
struct Forwarded<'a> {
    remote: SocketAddr,
    /// serde leaves it out of `remote`.
    scope_id: u32,
    local: Option<IpAddr>,
    traffic_class: u8,
    #[serde(with = "serde_bytes")]
    bytes: &'a [u8],
}

/// A predecessor, with what one worker has yet to send it.
struct Outlet {
    predecessor: Predecessor,
    message: Vec<u8>,
    datagrams: u64,
    is_gone: bool,
}

/// One worker's way to the predecessors.
#[derive(Default)]
pub(crate) struct Forwarder(Vec<Outlet>);

impl Forwarder {
    pub fn new(predecessors: Vec<Predecessor>) -> Self {
        let outlet =
            |predecessor| Outlet { predecessor, message: Vec::new(), datagrams: 0, is_gone: false };
        Self(predecessors.into_iter().map(outlet).collect())
    }

    /// Takes a datagram for any predecessor that it concerns. Returns whether it concerns this process.
    #[inline]
    pub fn sort(&mut self, path: &Path, bytes: &[u8], counters: &mut IoCounters) -> bool {
        self.0.is_empty() || self.sort_among_predecessors(path, bytes, counters)
    }

    #[inline(never)]
    fn sort_among_predecessors(
        &mut self,
        path: &Path,
        bytes: &[u8],
        counters: &mut IoCounters,
    ) -> bool {
        if wire::route(bytes) == Route::All {
            self.0.iter_mut().for_each(|outlet| outlet.push(path, bytes, counters));
            return true;
        }
        let generation = wire::generation(bytes);
        let owner =
            self.0.iter_mut().find(|outlet| Some(outlet.predecessor.generation) == generation);
        owner.map(|outlet| outlet.push(path, bytes, counters)).is_none()
    }

    /// Sends what it has taken. What comes for a process that has exited is this one's to answer.
    #[inline]
    pub fn flush(&mut self, counters: &mut IoCounters) {
        self.0.retain_mut(|outlet| {
            outlet.flush(counters);
            !outlet.is_gone
        });
    }
}

impl Outlet {
    fn push(&mut self, path: &Path, bytes: &[u8], counters: &mut IoCounters) {
        let Path { remote, local, traffic_class } = *path;
        let scope_id = if let SocketAddr::V6(remote) = remote { remote.scope_id() } else { 0 };
        // What lies beyond the largest frame can only be padding.
        let bytes = &bytes[..bytes.len().min(MAX_FRAME)];
        let datagram = Forwarded { remote, scope_id, local, traffic_class, bytes };
        let message = postcard::to_extend(&datagram, std::mem::take(&mut self.message));
        self.message = message.expect("a vector takes all bytes");
        self.datagrams += 1;
        if self.message.len() >= BATCH_BYTES {
            self.flush(counters);
        }
    }

    fn flush(&mut self, counters: &mut IoCounters) {
        if self.message.is_empty() {
            return;
        }
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        let sent = socket::send(self.predecessor.channel.as_raw_fd(), &self.message, flags);
        self.is_gone |= matches!(sent, Err(Errno::EPIPE | Errno::ECONNRESET));
        let counter = if sent.is_ok() { IoCounter::Forwarded } else { IoCounter::ForwardingFailed };
        counters.add(counter, std::mem::take(&mut self.datagrams));
        self.message.clear();
    }
}

/// Gives the workers what successors forward through `inlet`, until the last of those has gone.
pub(crate) fn relay(inlet: &OwnedFd, workers: &[Handoff]) {
    let mut message = vec![0; MAX_MESSAGE];
    loop {
        let mut rest = match socket::recv(inlet.as_raw_fd(), &mut message, MsgFlags::empty()) {
            Err(Errno::EINTR) => continue,
            Ok(0) | Err(_) => return,
            Ok(len) => &message[..len],
        };
        while let Ok((datagram, after)) = postcard::take_from_bytes::<Forwarded<'_>>(rest) {
            rest = after;
            let Forwarded { mut remote, scope_id, local, traffic_class, bytes } = datagram;
            if let SocketAddr::V6(remote) = &mut remote {
                remote.set_scope_id(scope_id);
            }
            let owners = match wire::route(bytes) {
                Route::Worker(owner) => {
                    std::slice::from_ref(&workers[usize::from(owner) % workers.len()])
                }
                _ => workers,
            };
            let path = Path { remote, local, traffic_class };
            // While a worker is behind, the channel fills up, and the successor counts what it drops.
            for owner in owners {
                while !owner.offer(&path, bytes) {
                    std::thread::sleep(Duration::from_millis(1));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Waker;

    #[test]
    fn a_predecessor_gets_just_its_own_datagrams_in_a_fixed_format() {
        let (predecessor, inlet) = Predecessor::of_this_process(7).unwrap();
        let mut forwarder = Forwarder::new(vec![predecessor]);
        let counters = &mut IoCounters::default();
        let path = Path {
            local: Some([10, 0, 0, 2].into()),
            traffic_class: 3,
            ..Path::to(([10, 0, 0, 1], 9).into())
        };
        assert!(!forwarder.sort(&path, &[0, 0, 0, 0, 1, 7], counters));
        assert!(forwarder.sort(&path, &[0, 0, 0, 0, 1, 8], counters));
        assert_eq!(
            forwarder.0[0].message,
            [0, 10, 0, 0, 1, 9, 0, 1, 0, 10, 0, 0, 2, 3, 6, 0, 0, 0, 0, 1, 7]
        );
        let link_local = Path::to("[fe80::1%5]:9".parse().unwrap());
        assert!(!forwarder.sort(&link_local, &[0, 0, 0, 0, 1, 7], counters));
        forwarder.flush(counters);
        drop(forwarder);

        let workers = [(); 2].map(|()| Handoff::new(Waker::new().unwrap()));
        relay(&inlet, &workers);
        let mut arrived = Vec::new();
        workers[1].drain(|path, _| arrived.push(*path));
        assert_eq!(arrived, [path, link_local]);
    }
}
