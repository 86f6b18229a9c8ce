//! Which worker a datagram is for.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use wsmp_protocol::tables::Expiring;
use wsmp_protocol::wire::{Route, route};
use wsmp_protocol::{Path, Time};

use crate::{Handoff, IoCounters};

/// How many clients' first hellos a worker remembers, and for how long: a hello's whole life.
const FIRST_HELLOS: (usize, Duration) = (4096, Duration::from_secs(10));

/// One worker's view of them all.
pub(crate) struct Router {
    pub all: Arc<[Handoff]>,
    own: usize,
    first_hellos: Expiring<(SocketAddr, u8), u32>,
}

impl Router {
    pub fn new(all: Arc<[Handoff]>, own: usize) -> Self {
        Self { all, own, first_hellos: Expiring::new(FIRST_HELLOS.0, FIRST_HELLOS.1) }
    }

    #[inline]
    pub fn own(&self) -> &Handoff {
        &self.all[self.own]
    }

    /// Passes a datagram to the other workers that it is for. Returns whether it is for this one.
    #[inline]
    pub fn route(
        &mut self,
        now: Time,
        path: &Path,
        bytes: &[u8],
        counters: &mut IoCounters,
    ) -> bool {
        if self.all.len() == 1 {
            return true;
        }
        let owner = match route(bytes) {
            Route::Worker(owner) => owner.into(),
            Route::Hello { random, worker } => self.place(now, (path.remote, worker), random),
            Route::Any => self.own,
            Route::All => {
                let others = self.all.iter().enumerate().filter(|other| other.0 != self.own);
                others.for_each(|(_, other)| other.push(path, bytes, counters));
                self.own
            }
        };
        // An id from a node with more workers is unknown to all of ours, and any can say so.
        let other = self.all.get(owner).filter(|_| owner != self.own);
        other.inspect(|other| other.push(path, bytes, counters)).is_none()
    }

    /// All hellos from one port arrive here. The first session of a client's first worker stays, and
    /// that of each further worker goes to the next of ours. Any more are spread at random, in a way
    /// that a repeated hello repeats.
    #[cold]
    fn place(&mut self, now: Time, client: (SocketAddr, u8), random: u32) -> usize {
        let place = match self.first_hellos.get(now, &client) {
            Some(&mut first) if first != random => random as usize,
            Some(_) => self.own + usize::from(client.1),
            None => {
                self.first_hellos.insert(now, client, random);
                self.own + usize::from(client.1)
            }
        };
        place % self.all.len()
    }
}
