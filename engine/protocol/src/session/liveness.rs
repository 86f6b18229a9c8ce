//! A session's timers: probes for overdue answers, keepalive, and giving a peer up.
//!
//! A timeout never resends data. It sends a ping, whose answer says exactly what is missing, so a
//! timer that fires early costs two small datagrams and can be set close to the round trip.

use super::{Doubt, Role, Session};
use crate::backoff::Backoff;
use crate::resources::Resources;
use crate::time::nanos;
use crate::wire::advisory::OWN_PING;
use crate::{Counter, Time};

/// How long a server waits for a handshake to be finished.
const HALF_OPEN_NANOS: u64 = 5_000_000_000;
/// A session without traffic for this long gives its tables back.
const TRIM_NANOS: u64 = 2_000_000_000;

/// A gap this long in a session that awaits an answer may be a pause of the process.
const PAUSE_NANOS: u64 = 10_000_000;

#[derive(Default)]
pub(super) struct Liveness {
    pub backoff: Backoff,
    heard_at: Time,
    /// When the tables were last used, until they are trimmed.
    worked_at: Time,
    /// Since when an answer is owed and nothing has come.
    silent_since: Option<Time>,
    /// What the probe timer counts from.
    probe_base: Time,
    probes: u32,
    /// When the last probe left, which is also its id.
    pub probed_at: Time,
    /// How many probes have left since anything was heard.
    pub unanswered: u32,
    keeping_alive: bool,
    pub probe_due: bool,
    /// The server has said that it is working on a request.
    pub busy: bool,
    /// It has said so at some time in this session.
    pub defers: bool,
}

impl Liveness {
    pub fn new(now: Time, backoff: Backoff) -> Self {
        Self { backoff, heard_at: now, worked_at: Time::NEVER, probe_base: now, ..Self::default() }
    }

    pub fn heard(&mut self, now: Time) {
        self.heard_at = now;
        self.unanswered = 0;
        self.probe_base = now;
        self.silent_since = None;
        self.keeping_alive = false;
    }

    /// How long a client holds an acknowledgement back in the hope of a request to carry it. The
    /// server's probes wait that out. A client finds a lost reply by its own probes, unless it was
    /// told "busy"; only then does the server's timer matter, and so only then is this short.
    pub fn ack_delay(&self) -> u64 {
        if self.defers { 1_000_000 } else { 100_000_000 }
    }

    pub fn worked(&mut self, now: Time) {
        self.worked_at = now;
    }

    /// Something was answered, acknowledged or found to be lost. A bare pong is not progress.
    #[inline]
    pub fn progress(&mut self) {
        self.probes = 0;
        self.busy = false;
    }

    pub fn began_flight(&mut self, now: Time) {
        self.probe_base = now;
        self.probes = 0;
        self.worked_at = now;
    }

    pub fn postpone_probe(&mut self, now: Time) {
        self.probe_base = now;
    }

    pub fn set_awaiting(&mut self, now: Time, awaiting: bool) {
        self.silent_since =
            (awaiting || self.keeping_alive).then(|| self.silent_since.unwrap_or(now));
    }

    /// The id for a ping, if one is due.
    pub fn take_probe(&mut self, now: Time) -> Option<u64> {
        std::mem::take(&mut self.probe_due).then(|| self.probe(now))
    }

    /// The id for a ping that leaves now.
    pub fn probe(&mut self, now: Time) -> u64 {
        self.probed_at = now;
        self.probe_base = now;
        now.as_nanos() | OWN_PING
    }

    /// When the probe left that `id` answers, if there can have been one.
    pub fn pong(&self, id: u64) -> Option<Time> {
        Some(Time::from_nanos(id & !OWN_PING)).filter(|&at| at <= self.probed_at)
    }
}

impl Session {
    /// When [`Session::on_timeout`] or [`Session::transmit`] next has work.
    pub fn deadline(&self, resources: &Resources) -> Time {
        if let Role::HalfOpen(_) = self.role {
            return self.started.add_nanos(HALF_OPEN_NANOS);
        }
        let paced = if self.has_frames_to_send() { self.flight.ready_at() } else { Time::NEVER };
        let slow = match self.liveness.silent_since {
            Some(since) => self
                .probe_at(resources)
                .min(self.dead_at(since, resources))
                .min(self.doubt_at(since))
                .min(self.calls_fail_at(since, resources)),
            None => {
                self.idle_at(resources).min(self.liveness.worked_at.add_nanos(TRIM_NANOS)).coarse()
            }
        };
        slow.min(paced)
            .min(self.streams_due_at())
            .min(self.inbound.deadline())
            .min(self.inner_deadline(resources))
            .min(self.outbox.expires_at())
    }

    pub fn on_timeout(&mut self, now: Time, resources: &mut Resources) {
        if let Role::HalfOpen(_) = self.role {
            if now >= self.deadline(resources) {
                self.ending = Some(Counter::HandshakeExpired);
            }
            return;
        }
        self.expire_calls(now, resources);
        self.run_inner_timers(now, resources);
        self.review_streams(now, resources);
        self.inbound.reassembly.expire(now, resources);
        self.run_probe_timer(now, resources);
        let Some(since) = self.liveness.silent_since else { return self.on_idle(now, resources) };
        if now >= self.dead_at(since, resources) {
            self.ending = Some(Counter::SessionsDead);
        }
        if now >= self.doubt_at(since)
            && let Role::Client(client) = &mut self.role
        {
            client.doubt = Some(Doubt::Silent);
        }
        if now >= self.calls_fail_at(since, resources)
            && let Role::Client(client) = &mut self.role
        {
            client.doubt.get_or_insert(Doubt::Silent);
            client.is_for_streams_only = true;
        }
    }

    /// Sending moves the probe timer, so after a pause that timer has to run first.
    #[inline]
    pub(super) fn notice_pause(&mut self, now: Time, resources: &Resources) {
        if self.liveness.silent_since.is_some()
            && now.nanos_since(self.liveness.probe_base) > PAUSE_NANOS
        {
            self.run_probe_timer(now, resources);
        }
    }

    /// The time by which a probe is late is no silence of the peer's, who was not asked.
    fn run_probe_timer(&mut self, now: Time, resources: &Resources) {
        let due = self.probe_at(resources);
        if let Some(since) = self.liveness.silent_since.filter(|_| now >= due) {
            self.liveness.silent_since = Some(since.add_nanos(now.nanos_since(due)).min(now));
            self.liveness.probe_base = now;
            self.liveness.probes += 1;
            self.liveness.unanswered += 1;
            self.liveness.probe_due = true;
        }
    }

    /// Takes an unknown-session advisory as a hint, and asks the peer whether it is true.
    pub fn on_hint(&mut self) {
        if let Role::Client(client) = &mut self.role
            && client.doubt.replace(Doubt::Hinted) != Some(Doubt::Hinted)
        {
            self.liveness.probe_due = true;
            self.liveness.keeping_alive = true;
        }
    }

    fn on_idle(&mut self, now: Time, resources: &Resources) {
        if now >= self.liveness.worked_at.add_nanos(TRIM_NANOS) {
            self.liveness.worked_at = Time::NEVER;
            self.trim();
        }
        if now < self.idle_at(resources) {
            return;
        }
        if matches!(self.role, Role::Client(_)) || self.has_streams() {
            // Many idle sessions ping at once; only an answer that is very late is chased.
            self.liveness.probe_due = true;
            self.liveness.keeping_alive = true;
            self.liveness.probes = u32::MAX / 2;
        } else {
            self.ending = Some(Counter::SessionsExpired);
        }
    }

    fn idle_at(&self, Resources { settings, .. }: &Resources) -> Time {
        self.liveness.heard_at
            + match self.role {
                // No deadline may ever end the stream of a peer that has died.
                Role::Client(_) if self.has_streams() => {
                    settings.keepalive.min(settings.dead_timeout)
                }
                Role::Client(_) => settings.keepalive,
                // A client that lives probes first.
                _ if self.has_streams() => 2 * settings.dead_timeout,
                _ => settings.idle_timeout,
            }
    }

    /// A client that is only paused would send its requests again if its session were gone. So while
    /// there is room, a server keeps the session and its replies until their deadlines.
    fn dead_at(&self, silent_since: Time, resources: &Resources) -> Time {
        let settings = &resources.settings;
        let silence =
            if self.has_streams() { settings.silence_for_streams() } else { settings.dead_timeout };
        let usual = silent_since + silence;
        match &self.role {
            Role::Server(serving) if !resources.draining && !resources.replies_exceed(0, 64) => {
                let idle_at = self.liveness.heard_at + settings.idle_timeout;
                usual.max(serving.needed_until.min(idle_at))
            }
            _ => usual,
        }
    }

    /// When a session that is kept for its streams gives up its other calls.
    fn calls_fail_at(&self, silent_since: Time, resources: &Resources) -> Time {
        match &self.role {
            Role::Client(client) if self.has_streams() && !client.is_for_streams_only => {
                silent_since + resources.settings.dead_timeout
            }
            _ => Time::NEVER,
        }
    }

    fn doubt_at(&self, silent_since: Time) -> Time {
        match &self.role {
            Role::Client(client) if client.doubt.is_none() => {
                silent_since.add_nanos(self.liveness.backoff.failover)
            }
            _ => Time::NEVER,
        }
    }

    fn probe_at(&self, resources: &Resources) -> Time {
        let Liveness { backoff, probes, busy, probe_base, .. } = self.liveness;
        let patient = matches!(self.role, Role::Server(_))
            && !self.flight.repairing
            && !self.flight.congestion.is_limited();
        let held_back = if patient { 2 * self.liveness.ack_delay() } else { 0 };
        let first = self.flight.rtt.timeout().max(backoff.min) + held_back;
        // Once the server is known to be working, a probe only checks that it is still there.
        // Frames that only wait for their turn need no early probe either, since one will follow them.
        let is_pacing = self.flight.congestion.is_limited()
            && self.has_frames_to_send()
            && self.flight.ready_at() < Time::NEVER;
        let doublings =
            if is_pacing || (busy && self.flight.is_empty()) { 24 } else { probes.min(24) };
        // A peer is never given up for a silence in which it was not asked.
        let half_the_silence = backoff.failover.min(nanos(resources.settings.dead_timeout)) / 2;
        let longest = backoff.max.max(self.flight.rtt.timeout()).min(half_the_silence);
        probe_base.add_nanos(first.saturating_mul(1 << doublings).min(longest))
    }
}
