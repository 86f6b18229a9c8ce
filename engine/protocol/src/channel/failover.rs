//! Which of a link's servers to handshake with, and when.
//!
//! First contact, recovery, failover and renewal are one mechanism: a link handshakes while its
//! old session carries on. This decides, and sends nothing.

use crate::session::Doubt;
use crate::{Obstacle, Time};

/// The pause between tries at replacing a session that works.
const REST_NANOS: u64 = 2_000_000_000;

/// Why a link needs a handshake, with the address to start from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// Calls depend on it: go through the addresses.
    Urgent(usize),
    /// The session works: try one address now and then.
    Renewal(usize),
}

/// The session that takes a link's new calls.
#[derive(Clone, Copy)]
pub(crate) struct Current {
    pub address: usize,
    pub doubt: Option<Doubt>,
    pub renew_at: Time,
}

/// What follows when a server refuses the handshake.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum AfterRefusal {
    TryNext,
    /// Every server has had its turn, and the obstacle may pass.
    Wait,
    /// Waiting would not remove the obstacle.
    GiveUp,
}

/// Addresses are named by their place in the link's list, of which the first is preferred.
#[derive(Default)]
pub(crate) struct Failover {
    addresses: usize,
    /// The address to try first when there is no session.
    start: usize,
    /// Handshakes that have failed in a row.
    failures: usize,
    /// What the last server to refuse us said.
    obstacle: Option<Obstacle>,
    /// No working session is replaced before this.
    rest_until: Time,
    /// The last try at renewal was for the preferred address, and failed.
    preferred_failed: bool,
}

impl Failover {
    pub fn new(addresses: usize) -> Self {
        Self { addresses: addresses.max(1), ..Self::default() }
    }

    pub fn obstacle(&self) -> Option<Obstacle> {
        self.obstacle
    }

    /// Whether its last handshake has failed or been refused.
    pub fn is_failing(&self) -> bool {
        self.failures > 0 || self.obstacle.is_some()
    }

    /// The handshake that the link needs, and from when.
    pub fn need(&self, current: Option<Current>, calls_wait: bool) -> (Need, Time) {
        let at_once = Time::default();
        let Some(Current { address, doubt, renew_at }) = current else {
            return (Need::Urgent(self.start), if calls_wait { at_once } else { Time::NEVER });
        };
        match doubt {
            Some(Doubt::Hinted) => (Need::Urgent(address), at_once),
            Some(Doubt::Silent) => (Need::Urgent(address + 1), at_once),
            // Away from the preferred address, tries alternate between going back and renewing.
            None if address != 0 && (!self.preferred_failed || renew_at > self.rest_until) => {
                (Need::Renewal(0), self.rest_until)
            }
            None => (Need::Renewal(address), renew_at.max(self.rest_until)),
        }
    }

    /// The address for the next handshake.
    pub fn address(&self, need: Need) -> usize {
        match need {
            Need::Urgent(start) => (start + self.failures) % self.addresses,
            Need::Renewal(address) => address,
        }
    }

    /// How long to wait for it. Each round through the addresses waits twice as long as the last,
    /// so that a distant server gets its turn.
    pub fn patience(&self, first_round: u64) -> u64 {
        first_round.saturating_mul(1 << (self.failures / self.addresses).min(4))
    }

    pub fn on_not_needed(&mut self) {
        self.failures = 0;
        self.obstacle = None;
    }

    pub fn on_timeout(&mut self, now: Time, need: Need) {
        self.failures += 1;
        if let Need::Renewal(address) = need {
            self.rest_until = now.add_nanos(REST_NANOS);
            self.preferred_failed = address == 0;
        }
    }

    pub fn on_refusal(&mut self, obstacle: Obstacle) -> AfterRefusal {
        self.obstacle = Some(obstacle);
        match obstacle {
            _ if self.failures + 1 < self.addresses => AfterRefusal::TryNext,
            Obstacle::ClockSkew(_)
            | Obstacle::WrongIdentity
            | Obstacle::Certificate(_)
            | Obstacle::NoCipher => AfterRefusal::GiveUp,
            _ => AfterRefusal::Wait,
        }
    }

    pub fn on_established(&mut self, now: Time, address: usize) {
        let rest_until = now.add_nanos(REST_NANOS);
        *self = Self { start: address, rest_until, ..Self::new(self.addresses) };
    }

    /// The session with `address` takes no more calls. `avoid` says that its server is dead or leaving.
    pub fn on_session_lost(&mut self, address: usize, avoid: bool) {
        self.start = address + usize::from(avoid);
    }

    /// A session under an old key is replaced without a pause.
    pub fn on_keys_changed(&mut self) {
        self.rest_until = Time::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Time = Time::from_nanos(1);

    #[test]
    fn silent_servers_are_tried_in_turn_with_growing_patience() {
        let mut failover = Failover::new(2);
        failover.on_session_lost(0, true);
        let tries = [(); 4].map(|()| {
            let (need, _) = failover.need(None, true);
            let tried = (failover.address(need), failover.patience(10));
            failover.on_timeout(NOW, need);
            tried
        });
        assert_eq!(tries, [(1, 10), (0, 10), (1, 20), (0, 20)]);
    }

    #[test]
    fn a_link_away_from_its_preferred_server_alternates_between_going_back_and_renewing() {
        let mut failover = Failover::new(2);
        failover.on_established(NOW, 1);
        let current = Some(Current { address: 1, doubt: None, renew_at: NOW });
        let tries = [(); 3].map(|()| {
            let (need, at) = failover.need(current, false);
            failover.on_timeout(at, need);
            (failover.address(need), at.nanos_since(NOW) / REST_NANOS)
        });
        assert_eq!(tries, [(0, 1), (1, 2), (0, 3)]);
    }

    #[test]
    fn a_lasting_obstacle_ends_the_calls_only_once_every_server_has_refused() {
        let mut failover = Failover::new(2);
        assert_eq!(failover.on_refusal(Obstacle::WrongIdentity), AfterRefusal::TryNext);
        failover.on_timeout(NOW, Need::Urgent(0));
        assert_eq!(failover.on_refusal(Obstacle::Draining), AfterRefusal::Wait);
        assert_eq!(failover.on_refusal(Obstacle::WrongIdentity), AfterRefusal::GiveUp);
    }
}
