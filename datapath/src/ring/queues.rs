//! A worker's share of an interface, and which of its rings still send.

use std::time::Duration;

use wsmp_protocol::{Path, Time};

use super::Rings;
use super::hops::{Hop, Hops, Resolver};

/// The socket stands in for a transmit ring that has not moved for this long.
const STUCK_AFTER: Duration = Duration::from_millis(100);
/// After this long on a link that is up, the rings are given up.
pub(crate) const FAILED_AFTER: Duration = Duration::from_secs(3);

/// The ring that a worker sends on at one port.
struct Sender {
    ring: usize,
    /// While packets wait in it: how many it had sent when it last moved, and when to report it.
    waiting: Option<(u64, Time)>,
    stuck_at: Time,
}

/// A worker's rings and next hops.
pub struct Queues<R, N> {
    pub(super) rings: Vec<R>,
    /// By port. A worker beyond a port's last queue has none there.
    senders: Vec<Option<Sender>>,
    pub(super) hops: Hops<N>,
    pub(super) udp_port: u16,
    pub(super) interface: u32,
}

impl<R: Rings, N: Resolver> Queues<R, N> {
    /// `ports` has the worker's rings at each device of the interface whose index is `interface`.
    pub fn new(ports: Vec<Vec<R>>, resolver: N, udp_port: u16, interface: u32) -> Self {
        let (mut rings, mut senders) = (Vec::new(), Vec::new());
        for port in ports {
            let sender = Sender { ring: rings.len(), waiting: None, stuck_at: Time::NEVER };
            senders.push((!port.is_empty()).then_some(sender));
            rings.extend(port);
        }
        Self { rings, senders, hops: Hops::new(resolver), udp_port, interface }
    }

    /// The ring, the hop and our UDP port, if packets to `path` can bypass the kernel.
    #[inline]
    pub(super) fn bypass(&mut self, now: Time, path: &Path) -> Option<(&mut R, &Hop, u16)> {
        let hop = self.hops.get(now, path)?;
        let sender = self.senders.get(hop.port)?.as_ref().filter(|sender| now < sender.stuck_at)?;
        Some((&mut self.rings[sender.ring], hop, self.udp_port))
    }

    #[inline]
    pub(super) fn has_frames(&mut self, now: Time, count: usize) -> bool {
        let mut moving = self.senders.iter().flatten().filter(|sender| now < sender.stuck_at);
        moving.all(|sender| self.rings[sender.ring].has_frames(count))
    }

    /// Returns `false` if packets still wait.
    #[inline]
    pub(super) fn flush(&mut self, now: Time) -> bool {
        let mut drained = true;
        for (port, sender) in self.senders.iter_mut().enumerate() {
            let Some(sender) = sender else { continue };
            let ring = &mut self.rings[sender.ring];
            if ring.flush() {
                (sender.waiting, sender.stuck_at) = (None, Time::NEVER);
                continue;
            }
            drained = false;
            match &mut sender.waiting {
                Some((sent, report_at)) if *sent == ring.sent() => {
                    if now >= *report_at {
                        *report_at = now + FAILED_AFTER;
                        self.hops.resolver.report_stall(port);
                    }
                }
                waiting => {
                    *waiting = Some((ring.sent(), now + FAILED_AFTER));
                    sender.stuck_at = now + STUCK_AFTER;
                }
            }
        }
        drained
    }
}
