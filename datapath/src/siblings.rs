//! A port that several processes serve at once, each with sessions of its own.
//!
//! A process's place is the generation of its session ids. The kernel gives it its frames, and its
//! siblings forward those that have reached them in a batch with their own.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::num::NonZeroU8;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use crate::forwarding::{self, Forwarder};
use crate::{Error, socket};

/// The sockets of every place. A parent makes it before it forks, and keeps it, so that what comes
/// for a process that has died waits for its replacement.
pub struct SharedPort {
    count: NonZeroU8,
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
            count,
            sockets,
            channels: (0..count.get()).map(channel).collect::<io::Result<_>>()?,
        })
    }

    /// The address that it is bound to.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.sockets[0].local_addr()
    }

    /// The socket of `place`, its way to the others, and the inlet for what they forward.
    pub(crate) fn place(&self, place: u8) -> io::Result<(UdpSocket, Forwarder, OwnedFd)> {
        let (_, inlet) = self.channels.get(usize::from(place)).ok_or(io::ErrorKind::NotFound)?;
        let others = (0..self.count.get()).zip(&self.channels).filter(|other| other.0 != place);
        let mut forwarder =
            Forwarder::new(others.map(|(other, (channel, _))| (other, channel.clone())));
        forwarder.spread = Some(self.count);
        Ok((self.sockets[usize::from(place)].try_clone()?, forwarder, inlet.try_clone()?))
    }
}
