//! Passing a node's port from one process to the next.
//!
//! The newest process alone reads the port, and every process sends from it. A datagram whose session
//! id has an earlier process's generation is forwarded to that process, so no key ever moves.

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket;

use crate::forwarding::{self, Forwarder};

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

impl Inheritance {
    /// The inheritance of a process which has none before it.
    pub(crate) fn of(socket: UdpSocket) -> Self {
        Self {
            sockets: vec![socket],
            cpus: Vec::new(),
            links: Vec::new(),
            predecessors: Vec::new(),
        }
    }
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
    /// The generation of its session ids.
    pub generation: u8,
    /// Its process id.
    pub pid: u32,
    /// Where its datagrams are forwarded to. It exits when the last copy of this is closed.
    pub channel: Arc<OwnedFd>,
}

impl Predecessor {
    /// Describes this process to its successor. It also returns the channel's other end.
    pub(crate) fn of_this_process(generation: u8) -> io::Result<(Self, OwnedFd)> {
        let (channel, inlet) = forwarding::channel()?;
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

/// One worker's way to `predecessors`.
pub(crate) fn forwarder(predecessors: &[Predecessor]) -> Forwarder {
    Forwarder::new(predecessors.iter().map(|earlier| (earlier.generation, earlier.channel.clone())))
}
