//! The socket back end: `recvmmsg` with GRO, and `sendmmsg` with GSO.

mod burst;
mod route_mtu;
mod setup;
pub(crate) mod sys;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use nix::poll::PollFlags;
use wsmp_protocol::{Path, Sink, Time};

use self::burst::{Burst, Bursts};
use self::route_mtu::RouteMtus;
pub(crate) use self::setup::{GENERATION_BYTE, WORKER_BYTE, bind, share, steer};
use crate::{Backend, IoCounter, IoCounters};

/// A receive aims at this many bytes. Taking a whole window at once would leave the peer idle
/// while this end works through it.
const BATCH_BYTES: usize = 16 << 10;
/// It still asks for this many bursts, so that large messages share their turns, and the end of one
/// answer shares a burst with the start of the next.
const MIN_BATCH: usize = 8;

pub struct SocketBackend {
    socket: UdpSocket,
    /// The one address that the socket is bound to, unless that is a wildcard.
    bound: Option<IpAddr>,
    receiver: sys::Receiver,
    sender: sys::Sender,
    /// How many messages the next receive asks for.
    batch: usize,
    /// The last receive found nothing, and the worker has not slept since.
    polling: bool,
    /// The last receive got less than it asked for.
    is_drained: bool,
    bursts: Bursts,
    mtus: RouteMtus,
    now: Time,
    counters: IoCounters,
    logged_error: bool,
    /// GSO was turned off because of this error, and stays off if the next send succeeds.
    gso_suspect: Option<io::Error>,
}

impl SocketBackend {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let address = socket.local_addr()?;
        let gso = setup::configure(&socket, address)?;
        Ok(Self {
            socket,
            bound: Some(address.ip()).filter(|ip| !ip.is_unspecified()),
            receiver: sys::Receiver::new(),
            sender: sys::Sender::new(address),
            batch: sys::BATCH,
            polling: false,
            is_drained: true,
            bursts: Bursts::new(gso),
            mtus: RouteMtus::default(),
            now: Time::default(),
            counters: IoCounters::default(),
            logged_error: false,
            gso_suspect: None,
        })
    }

    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// Returns whether all has left.
    fn send_waiting(&mut self) -> bool {
        while let Some(&head) = self.bursts.waiting().first() {
            match self.sender.send(&self.socket, self.bursts.waiting(), self.bursts.bytes()) {
                Ok(count) => {
                    for burst in &self.bursts.waiting()[..count] {
                        self.counters.add(IoCounter::SocketSent, burst.segments as u64);
                        self.counters.add(IoCounter::GsoBursts, (burst.segments > 1).into());
                    }
                    self.bursts.advance(count);
                    if let Some(error) = self.gso_suspect.take() {
                        tracing::warn!(%error, "the kernel refuses GSO; datagrams are sent one by one from now on");
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return false,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => self.on_refused(head, error),
            }
        }
        true
    }

    /// Deals with the burst at the head of the queue, which the kernel refused.
    #[cold]
    fn on_refused(&mut self, burst: Burst, error: io::Error) {
        // A lone datagram fails too, so the fault is the destination's.
        if self.gso_suspect.take().is_some() {
            self.bursts.enable_gso();
        }
        if matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE)) {
            self.mtus.forget(&burst.path);
            // Frames too large for the route are the protocol's to cut anew. If they fit, GSO
            // itself may be at fault: the device has no checksum offload, for one.
            if burst.segments > 1 && burst.segment_len <= self.max_datagram(&burst.path) {
                self.gso_suspect = Some(error);
                return self.bursts.disable_gso();
            }
        }
        self.counters.add(IoCounter::SendErrors, burst.segments as u64);
        self.bursts.advance(1);
        if !std::mem::replace(&mut self.logged_error, true) {
            tracing::warn!(%error, to = %burst.path.remote, "cannot send; further failures are only counted");
        }
    }
}

impl Sink for SocketBackend {
    #[inline]
    fn ready(&mut self) -> bool {
        self.bursts.fits_an_envelope() || self.send_waiting()
    }

    #[inline]
    fn max_datagram(&mut self, path: &Path) -> usize {
        self.mtus.max_datagram(self.now, path)
    }

    #[inline]
    fn send(&mut self, path: &Path, head: &[u8], body: &[u8]) {
        // The next burst then takes its place in the buffer, which stays in the cache.
        if self.bursts.is_full(head.len() + body.len()) {
            self.send_waiting();
        }
        if !(self.bursts.push(path, head, body)
            || (self.send_waiting() && self.bursts.push(path, head, body)))
        {
            self.counters.count(IoCounter::SendFull);
        }
    }
}

impl Backend for SocketBackend {
    #[inline]
    fn receive(&mut self, now: Time, mut each: impl FnMut(&Path, &mut [u8])) -> bool {
        self.now = now;
        // One message ends a spin. Asking for more would delay it by the kernel's try for a second.
        let wanted = if self.polling { 1 } else { self.batch };
        let result = self.receiver.receive(&self.socket, wanted);
        self.is_drained = !matches!(result, Ok(count) if count == wanted);
        self.polling = result.is_err();
        let count = match result {
            Ok(count) => count,
            Err(error) => {
                let expected =
                    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted);
                self.counters.add(IoCounter::ReceiveErrors, (!expected).into());
                return false;
            }
        };
        let mut bytes = 1;
        for index in 0..count {
            let Some(received) = self.receiver.message(index) else {
                self.counters.count(IoCounter::Truncated);
                continue;
            };
            let path = Path { local: received.path.local.or(self.bound), ..received.path };
            let segment_len = received.segment_len.unwrap_or(received.bytes.len()).max(1);
            bytes += received.bytes.len();
            self.counters.add(IoCounter::GroBatches, (received.bytes.len() > segment_len).into());
            let datagrams = received.bytes.len().div_ceil(segment_len).max(1);
            self.counters.add(IoCounter::SocketReceived, datagrams as u64);
            if received.bytes.is_empty() {
                each(&path, &mut []);
            }
            received.bytes.chunks_mut(segment_len).for_each(|datagram| each(&path, datagram));
        }
        self.batch = (BATCH_BYTES * count / bytes).clamp(MIN_BATCH, sys::BATCH);
        true
    }

    fn is_drained(&self) -> bool {
        self.is_drained
    }

    fn is_sending(&self) -> bool {
        !self.bursts.waiting().is_empty()
            || sys::outgoing_bytes(self.socket.as_fd()).is_ok_and(|bytes| bytes > 0)
    }

    fn flush(&mut self) -> bool {
        let is_sent = self.send_waiting();
        self.bursts.end_turn();
        is_sent
    }

    fn watch<'a>(&'a mut self, each: &mut impl FnMut(BorrowedFd<'a>, PollFlags)) {
        self.polling = false;
        let writable =
            if self.bursts.waiting().is_empty() { PollFlags::empty() } else { PollFlags::POLLOUT };
        each(self.socket.as_fd(), PollFlags::POLLIN | writable);
    }

    fn add_counters(&self, total: &mut IoCounters) {
        total.merge(&self.counters);
        total.add(IoCounter::SocketOverflow, sys::drops(&self.socket).into());
    }
}
