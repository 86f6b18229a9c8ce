//! What a session's calls have shown of its server: how fast it answers, and which services fail.

use crate::{ErrorCode, Time};

/// This many failures in a row make a service rest. One that is missing or down rests at once.
const STRIKES: u8 = 5;
/// A rest doubles from the first to the second each time that the call after it fails too.
const SHORTEST_REST_NANOS: u64 = 100_000_000;
const LONGEST_REST_NANOS: u64 = 3_200_000_000;
/// A latency is out of date after this long, or after ten times itself.
const STALE_NANOS: u64 = 1_000_000_000;

#[derive(Default)]
pub(crate) struct Health {
    /// The one call that is being timed, and when it began.
    timed: Option<(u64, Time)>,
    /// The last two latencies, in nanoseconds. The lower counts, so one hiccup changes nothing.
    latencies: [u64; 2],
    measured_at: Time,
    /// The services whose last call failed.
    troubles: Vec<Trouble>,
}

struct Trouble {
    service: u8,
    strikes: u8,
    rest: u64,
    resting_until: Time,
}

impl Health {
    /// Zero until two calls have been timed.
    pub fn latency(&self) -> u64 {
        self.latencies[0].min(self.latencies[1])
    }

    pub fn is_stale(&self, now: Time) -> bool {
        now.nanos_since(self.measured_at) > STALE_NANOS.max(10 * self.latency())
    }

    /// When the rest of `service` ends, or has ended.
    #[inline]
    pub fn resting_until(&self, service: u8) -> Time {
        let trouble = self.troubles.iter().find(|trouble| trouble.service == service);
        trouble.map_or(Time::default(), |trouble| trouble.resting_until)
    }

    /// Notes call `id`. After a rest it is the only one to be let through, until it has succeeded.
    #[inline]
    pub fn on_call(&mut self, now: Time, id: u64, service: u8, is_open: impl Fn(u64) -> bool) {
        if self.timed.is_none_or(|(timed, _)| !is_open(timed)) {
            self.timed = Some((id, now));
        }
        if let Some(trouble) = self.trouble(service).filter(|trouble| trouble.strikes >= STRIKES)
            && now >= trouble.resting_until
        {
            trouble.rest = (2 * trouble.rest).min(LONGEST_REST_NANOS);
            trouble.resting_until = now.add_nanos(trouble.rest);
        }
    }

    #[inline(always)]
    pub fn on_success(&mut self, now: Time, id: u64, service: u8) {
        self.measure(now, id);
        if !self.troubles.is_empty() {
            self.troubles.retain(|trouble| trouble.service != service);
        }
    }

    pub fn on_timeout(&mut self, now: Time, id: u64, service: u8) {
        self.measure(now, id);
        self.strike(now, service, 1);
    }

    /// An error is never timed, or a server that fails quickly would look fast.
    pub fn on_error(&mut self, now: Time, service: u8, code: ErrorCode) {
        match code {
            // These are about the request.
            ErrorCode::BAD_REQUEST | ErrorCode::FORBIDDEN => {}
            ErrorCode::UNKNOWN_SERVICE | ErrorCode::NOT_READY => self.strike(now, service, STRIKES),
            _ => self.strike(now, service, 1),
        }
    }

    #[inline(always)]
    fn measure(&mut self, now: Time, id: u64) {
        if let Some((_, began)) = self.timed.take_if(|timed| timed.0 == id) {
            self.latencies = [self.latencies[1], now.nanos_since(began)];
            self.measured_at = now;
        }
    }

    #[inline]
    fn trouble(&mut self, service: u8) -> Option<&mut Trouble> {
        self.troubles.iter_mut().find(|trouble| trouble.service == service)
    }

    fn strike(&mut self, now: Time, service: u8, strikes: u8) {
        let trouble = match self.trouble(service) {
            Some(trouble) => trouble,
            None => self.troubles.push_mut(Trouble {
                service,
                strikes: 0,
                rest: SHORTEST_REST_NANOS,
                resting_until: Time::default(),
            }),
        };
        trouble.strikes = trouble.strikes.saturating_add(strikes);
        if trouble.strikes >= STRIKES {
            trouble.resting_until = now.add_nanos(trouble.rest);
        }
    }
}
