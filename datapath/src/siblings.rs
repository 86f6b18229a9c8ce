//! A port that several processes serve at once, each with sessions of its own.
//!
//! A process's slot is the generation of its session ids. The kernel gives it its frames, and its
//! siblings forward those that have reached them in a batch with their own.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::num::NonZeroU8;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::forwarding::{self, Forwarder};
use crate::{Error, socket};

/// The sockets of every slot. A parent makes it before it forks, and keeps it, so that a process
/// that has died can be replaced.
pub struct SharedPort {
    serving: &'static [AtomicBool],
    sockets: Vec<UdpSocket>,
    channels: Vec<(Arc<OwnedFd>, OwnedFd)>,
}

impl SharedPort {
    /// Binds `address` for `count` processes.
    pub fn bind(address: SocketAddr, count: NonZeroU8) -> Result<Self, Error> {
        let sockets = socket::share(
            vec![socket::bind(address)?],
            count.get().into(),
            socket::GENERATION_BYTE,
        )?;
        let channel = |_| forwarding::channel().map(|(channel, inlet)| (Arc::new(channel), inlet));
        Ok(Self {
            serving: &socket::sys::shared_flags()?[..count.get().into()],
            sockets,
            channels: (0..count.get()).map(channel).collect::<io::Result<_>>()?,
        })
    }

    /// The address that it is bound to.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.sockets[0].local_addr()
    }

    /// Says whether `slot` has a process that serves. While it has none, the others take its datagrams.
    pub fn set_serving(&self, slot: u8, is_serving: bool) -> io::Result<()> {
        let flag = self.serving.get(usize::from(slot)).ok_or(io::ErrorKind::NotFound)?;
        flag.store(is_serving, Relaxed);
        match Vec::from_iter(self.serving.iter().map(|flag| flag.load(Relaxed)))[..] {
            [_] => Ok(()),
            ref is_read => socket::steer(&self.sockets[0], socket::GENERATION_BYTE, is_read),
        }
    }

    /// The socket of `slot`, its way to the others, and the inlet for what they forward.
    pub(crate) fn slot(&self, slot: u8) -> io::Result<(UdpSocket, Forwarder, OwnedFd)> {
        let (_, inlet) = self.channels.get(usize::from(slot)).ok_or(io::ErrorKind::NotFound)?;
        let others = (0..=u8::MAX).zip(&self.channels).filter(|other| other.0 != slot);
        let mut forwarder =
            Forwarder::new(others.map(|(other, (channel, _))| (other, channel.clone())));
        forwarder.serving = self.serving;
        Ok((self.sockets[usize::from(slot)].try_clone()?, forwarder, inlet.try_clone()?))
    }
}
