//! Passing datagrams to the other processes on a port. The generation in a session id names its process.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, setsockopt, sockopt};
use serde::{Deserialize, Serialize};
use wsmp_protocol::Path;
use wsmp_protocol::wire::frame::MAX_FRAME;
use wsmp_protocol::wire::{self, Route};

use crate::{Handoff, IoCounter, IoCounters};

/// A message to another process leaves once it holds this many bytes, or at the end of a receive.
const BATCH_BYTES: usize = 48 << 10;
const MAX_MESSAGE: usize = BATCH_BYTES + 2 * MAX_FRAME;
/// What may wait for another process. The kernel caps it at `wmem_max`.
const BUFFER_BYTES: usize = 8 << 20;

/// The end that datagrams are sent to, and the end that [`start_relay`] reads.
pub(crate) fn channel() -> io::Result<(OwnedFd, OwnedFd)> {
    let (channel, inlet) =
        socket::socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
    setsockopt(&channel, sockopt::SndBufForce, &BUFFER_BYTES)
        .or_else(|_| setsockopt(&channel, sockopt::SndBuf, &BUFFER_BYTES))?;
    Ok((channel, inlet))
}

/// One datagram of a message to another process, in postcard's encoding. Different versions of wsmp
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

/// Another process, with what one worker has yet to send it.
struct Outlet {
    generation: u8,
    channel: Arc<OwnedFd>,
    message: Vec<u8>,
    datagrams: u64,
    is_gone: bool,
}

/// One worker's way to the other processes.
#[derive(Default)]
pub(crate) struct Forwarder {
    outlets: Vec<Outlet>,
    /// Among siblings, which generations have a process that serves. Hellos are spread over those.
    pub serving: &'static [AtomicBool],
}

impl Forwarder {
    /// To the processes with these generations and channels.
    pub fn new(others: impl Iterator<Item = (u8, Arc<OwnedFd>)>) -> Self {
        let outlet = |(generation, channel)| Outlet {
            generation,
            channel,
            message: Vec::new(),
            datagrams: 0,
            is_gone: false,
        };
        Self { outlets: others.map(outlet).collect(), serving: &[] }
    }

    /// Takes a datagram for any other process that it concerns. Returns whether it concerns this one.
    #[inline]
    pub fn sort(&mut self, path: &Path, bytes: &[u8], counters: &mut IoCounters) -> bool {
        self.outlets.is_empty() || self.sort_among_others(path, bytes, counters)
    }

    #[inline(never)]
    fn sort_among_others(&mut self, path: &Path, bytes: &[u8], counters: &mut IoCounters) -> bool {
        let generation = match wire::route(bytes) {
            Route::All => {
                self.outlets.iter_mut().for_each(|outlet| outlet.push(path, bytes, counters));
                return true;
            }
            // A repeated hello has the same random, and so goes to the same process.
            Route::Hello { random, .. } => {
                let serving = (0..=u8::MAX).zip(self.serving).filter(|slot| slot.1.load(Relaxed));
                let chosen = (random as usize).checked_rem(serving.clone().count());
                chosen.and_then(|chosen| serving.map(|slot| slot.0).nth(chosen))
            }
            // This process answers for a sibling that has died, so that its clients move on at once.
            _ => wire::generation(bytes).filter(|&generation| {
                self.serving.get(usize::from(generation)).is_none_or(|is_on| is_on.load(Relaxed))
            }),
        };
        let owner = self.outlets.iter_mut().find(|outlet| Some(outlet.generation) == generation);
        owner.map(|outlet| outlet.push(path, bytes, counters)).is_none()
    }

    /// Sends what it has taken. What comes for a process that has exited is this one's to answer.
    #[inline]
    pub fn flush(&mut self, counters: &mut IoCounters) {
        self.outlets.retain_mut(|outlet| {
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
        let sent = socket::send(self.channel.as_raw_fd(), &self.message, flags);
        self.is_gone |= matches!(sent, Err(Errno::EPIPE | Errno::ECONNRESET));
        let counter = if sent.is_ok() { IoCounter::Forwarded } else { IoCounter::ForwardingFailed };
        counters.add(counter, std::mem::take(&mut self.datagrams));
        self.message.clear();
    }
}

/// Starts a thread that gives `workers` what others forward through `inlet`. It runs `abandoned` once
/// the last of those has gone.
pub(crate) fn start_relay(
    inlet: OwnedFd,
    workers: Arc<[Handoff]>,
    abandoned: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let run = move || {
        crate::privileges::keep_only(&[]);
        relay(&inlet, &workers);
        abandoned();
    };
    std::thread::Builder::new().name("wsmp-relay".to_owned()).spawn(run).map(drop)
}

fn relay(inlet: &OwnedFd, workers: &[Handoff]) {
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
            // While a worker is behind, the channel fills up, and the sender counts what it drops.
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
    fn another_process_gets_just_its_own_datagrams_in_a_fixed_format() {
        let (channel, inlet) = channel().unwrap();
        let mut forwarder = Forwarder::new([(7, Arc::new(channel))].into_iter());
        let counters = &mut IoCounters::default();
        let path = Path {
            local: Some([10, 0, 0, 2].into()),
            traffic_class: 3,
            ..Path::to(([10, 0, 0, 1], 9).into())
        };
        assert!(!forwarder.sort(&path, &[0, 0, 0, 0, 1, 7], counters));
        assert!(forwarder.sort(&path, &[0, 0, 0, 0, 1, 8], counters));
        assert_eq!(
            forwarder.outlets[0].message,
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
