//! A worker's copy of the kernel's answers to "how do I reach this peer?".

use std::net::IpAddr;
use std::time::Duration;

use wsmp_protocol::{Path, Time};

use super::headers;
use crate::Map;

/// A full table is emptied.
const MAX_PEERS: usize = 65_536;
/// An answer in use is asked for again this often, which also keeps the kernel's entry fresh.
const REFRESH: Duration = Duration::from_secs(1);
/// An answer this old is not used: nothing has kept it true.
const STALE: Duration = Duration::from_secs(10);

/// A peer, and the address to send from if that matters.
pub type Destination = (IpAddr, Option<IpAddr>);

/// How to address a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    /// The peer's MAC address, or its router's.
    pub to_mac: [u8; 6],
    /// The interface's.
    pub from_mac: [u8; 6],
    /// Our IP address.
    pub source: IpAddr,
    /// The route's MTU.
    pub mtu: usize,
}

impl Hop {
    #[inline]
    pub(super) fn max_datagram(&self, max_packet: usize) -> usize {
        max_packet.min(self.mtu + headers::ETHERNET).saturating_sub(headers::len(self.source))
    }
}

/// Finds hops, away from the worker.
pub trait Resolver {
    /// Asks. The question may be dropped; it is asked again.
    fn ask(&mut self, destination: Destination);

    /// The next answer. A hop of `None` means that the kernel must send.
    fn answer(&mut self) -> Option<(Destination, Option<Hop>)>;

    /// A number that changes whenever earlier answers may have become wrong.
    fn generation(&self) -> u64;
}

#[derive(Clone, Copy)]
struct Entry {
    hop: Option<Hop>,
    asked_at: Time,
    generation: u64,
}

pub(super) struct Hops<N> {
    resolver: N,
    table: Map<Destination, Entry>,
    generation: u64,
    /// The answer given last in this turn; an envelope's frames all ask the same.
    last: Option<(Destination, Option<Hop>)>,
}

impl<N: Resolver> Hops<N> {
    pub fn new(resolver: N) -> Self {
        Self { resolver, table: Map::default(), generation: 0, last: None }
    }

    #[inline]
    pub fn update(&mut self) {
        (self.generation, self.last) = (self.resolver.generation(), None);
        while let Some((destination, hop)) = self.resolver.answer() {
            self.table.entry(destination).and_modify(|entry| entry.hop = hop);
        }
    }

    #[inline]
    pub fn get(&mut self, now: Time, path: &Path) -> Option<&Hop> {
        let destination = (path.remote.ip(), path.local);
        if self.last.as_ref().is_none_or(|last| last.0 != destination) {
            self.last = Some((destination, self.look_up(now, destination)));
        }
        self.last.as_ref()?.1.as_ref()
    }

    fn look_up(&mut self, now: Time, destination: Destination) -> Option<Hop> {
        let known =
            self.table.get(&destination).copied().filter(|entry| now < entry.asked_at + STALE);
        let hop = known.and_then(|entry| entry.hop);
        if known.is_none_or(|entry| {
            entry.generation != self.generation || now >= entry.asked_at + REFRESH
        }) {
            if self.table.len() >= MAX_PEERS {
                self.table.clear();
            }
            self.table
                .insert(destination, Entry { hop, asked_at: now, generation: self.generation });
            self.resolver.ask(destination);
        }
        hop
    }
}
