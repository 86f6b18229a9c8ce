//! A load generator that runs on a worker and checks every reply.

use std::time::Duration;

use hdrhistogram::Histogram;
use wsmp_protocol::segment::{Cutting, Pieces, Segments};
use wsmp_protocol::{
    Call, CallKind, Content, Endpoint, ErrorCode, Failure, Handler, LinkId, MAX_UNSEGMENTED, Reply,
    Request, Time,
};

use wsmp_datapath::{Activity, Application};

/// The most handshakes under way at once; more would only meet the server's cookie.
const CONNECTING: usize = 32;
/// Requests are windows onto one pattern, at this many different offsets.
const OFFSETS: usize = 251;
/// New calls stop for the turn at this many bytes, so that the server can begin on them.
const TURN_BYTES: usize = 64 << 10;

/// What to send.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The service, which must echo.
    pub service: u8,
    /// The bytes in each request.
    pub size: usize,
    /// The most calls open at once.
    pub in_flight: usize,
    /// Calls per second, each timed from when it should have been sent. Without it, a new call
    /// follows each reply.
    pub rate: Option<f64>,
    /// How many calls in a row go to one session before the next takes its turn.
    pub run: usize,
    /// Each call's timeout.
    pub timeout: Duration,
    /// Each call's retries.
    pub retries: u32,
}

/// What has happened so far.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// Sessions made.
    pub connected: usize,
    /// Replies with the right bytes.
    pub completed: u64,
    /// Calls that ended in an error.
    pub failed: u64,
    /// Replies with the wrong bytes.
    pub mismatched: u64,
    /// The first error: what the server said, or a local failure.
    pub first_failure: Option<(Failure<'static>, Vec<u8>)>,
    /// Calls still open.
    pub open: usize,
}

impl Tally {
    /// The two workers' together.
    pub fn merge(self, other: Self) -> Self {
        Self {
            connected: self.connected + other.connected,
            completed: self.completed + other.completed,
            failed: self.failed + other.failed,
            mismatched: self.mismatched + other.mismatched,
            first_failure: self.first_failure.or(other.first_failure),
            open: self.open + other.open,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    started: Time,
    serial: u64,
}

/// The generator. It connects by itself, and sends between [`Load::start`] and the end given there.
pub struct Load {
    plan: Plan,
    links: Vec<LinkId>,
    servers: Vec<wsmp_protocol::LinkSettings>,
    pattern: Vec<u8>,
    slots: Vec<Slot>,
    free: Vec<u32>,
    /// The start times of calls that ended in this turn.
    ended: Vec<Time>,
    greeted: usize,
    /// The queue is full, until a call ends.
    refused: bool,
    sent: u64,
    window: (Time, Time),
    due: Time,
    /// Counts so far.
    pub tally: Tally,
    /// Nanoseconds from each call's start to its reply.
    pub latency: Histogram<u64>,
}

/// The token of the calls that make the sessions.
const GREETING: u64 = u64::MAX;

impl Load {
    /// A generator that spreads its calls over `links`.
    pub fn new(plan: Plan, servers: Vec<wsmp_protocol::LinkSettings>) -> Self {
        let pattern = (0..plan.size + OFFSETS)
            .map(|index| ((index as u32).wrapping_mul(0x9e37_79b1) >> 24) as u8)
            .collect();

        Self {
            slots: vec![Slot::default(); plan.in_flight],
            free: (0..plan.in_flight as u32).rev().collect(),
            ended: Vec::with_capacity(plan.in_flight),
            plan,
            links: Vec::new(),
            servers,
            pattern,
            greeted: 0,
            refused: false,
            sent: 0,
            window: (Time::NEVER, Time::NEVER),
            due: Time::default(),
            tally: Tally::default(),
            latency: Histogram::new_with_max(3_600_000_000_000, 3).expect("the bounds are valid"),
        }
    }

    /// Sends from `now` until `end`, and forgets the latencies so far.
    pub fn start(&mut self, now: Time, end: Time) {
        self.latency.reset();
        self.window = (now, end);
        self.sent = 0;
    }

    /// Sends no more.
    pub fn stop(&mut self) {
        self.window = (Time::NEVER, Time::NEVER);
    }

    /// Each request is its serial number, then the pattern from an offset that depends on it.
    #[inline]
    fn place(&self, serial: u64) -> (std::ops::Range<usize>, usize) {
        let start = (serial % OFFSETS as u64) as usize;
        (start..start + self.plan.size, self.plan.size.min(8))
    }

    fn connect(&mut self, now: Time, endpoint: &mut Endpoint) {
        while self.greeted < self.links.len().min(self.tally.connected + CONNECTING)
            && self.tally.failed == 0
        {
            let call = Call { token: GREETING, kind: CallKind::Ping, ..self.call(now) };
            if endpoint.call(self.links[self.greeted], &call, Content::default()).is_err() {
                break;
            }
            self.greeted += 1;
        }
    }

    fn call(&self, now: Time) -> Call {
        let Plan { service, timeout, retries, .. } = self.plan;
        Call {
            token: 0,
            essential: false,
            kind: CallKind::Request,
            service,
            priority: 0,
            deadline: now + timeout,
            retries,
        }
    }

    fn send(&mut self, now: Time, endpoint: &mut Endpoint) {
        let call = self.call(now);
        let (start, end) = self.window;
        self.due = Time::NEVER;
        if self.refused {
            return;
        }
        let mut link = (self.sent / self.plan.run as u64) as usize % self.links.len();
        let mut left = self.plan.run - self.sent as usize % self.plan.run;
        for _ in 0..(TURN_BYTES / (self.plan.size + 16)).max(1) {
            let started = self.plan.rate.map_or(now, |rate| {
                start + Duration::from_nanos((self.sent as f64 * 1e9 / rate) as u64)
            });
            if started > now {
                self.due = if started < end { started } else { Time::NEVER };
                return;
            }
            // However late the worker gets its core, a run makes at least one call.
            let Some(&slot) = self.free.last().filter(|_| now < end || self.sent == 0) else {
                return;
            };
            let serial = self.tally.completed
                + self.tally.failed
                + self.tally.mismatched
                + self.tally.open as u64;
            let (range, stamp) = self.place(serial);
            let call = Call { token: slot.into(), ..call };
            // The stamp is put into the pattern for as long as the call takes to copy it.
            let content = &mut self.pattern[range];
            let mut covered = [0; 8];
            covered[..stamp].copy_from_slice(&content[..stamp]);
            content[..stamp].copy_from_slice(&serial.to_le_bytes()[..stamp]);
            let taken = if content.len() > MAX_UNSEGMENTED {
                let segments = Segments::cut((&*content).into(), Cutting::Plain);
                endpoint.call_segmented(self.links[link], &call, segments)
            } else {
                endpoint.call(self.links[link], &call, (&*content).into())
            };
            content[..stamp].copy_from_slice(&covered[..stamp]);
            if taken.is_err() {
                self.refused = self.tally.open > 0;
                return;
            }
            self.free.pop();
            self.slots[slot as usize] = Slot { started, serial };
            self.sent += 1;
            self.tally.open += 1;
            left -= 1;
            if left == 0 {
                link = (link + 1) % self.links.len();
                left = self.plan.run;
            }
        }
        self.due = now;
    }
}

impl Handler for Load {
    fn request(&mut self, _: Request<'_>, _: Reply<'_>) {}

    #[inline]
    fn outcome(&mut self, token: u64, outcome: Result<Content<'_>, Failure<'_>>) {
        if let Err(failure) = outcome {
            self.tally.failed += 1;
            self.tally.first_failure.get_or_insert_with(|| failure.split());
        }
        let Some(&Slot { started, serial }) = self.slots.get(token as usize) else {
            return self.tally.connected += usize::from(outcome.is_ok());
        };
        self.free.push(token as u32);
        self.tally.open -= 1;
        self.due = Time::default();
        self.refused = false;
        let Ok(reply) = outcome else { return };
        let inflated = reply.compressed.then(|| crate::compress::inflate(reply.bytes)).flatten();
        let (range, stamp) = self.place(serial);
        let reply = inflated.as_deref().unwrap_or(reply.bytes);
        if reply.len() == self.plan.size
            && reply[..stamp] == serial.to_le_bytes()[..stamp]
            && reply[stamp..] == self.pattern[range][stamp..]
        {
            self.tally.completed += 1;
            self.ended.push(started);
        } else {
            self.tally.mismatched += 1;
        }
    }

    fn large_outcome(&mut self, token: u64, pieces: Pieces) {
        match crate::compress::unpack(pieces, usize::MAX) {
            Ok(reply) => self.outcome(token, Ok(reply[..].into())),
            Err(why) => self.outcome(
                token,
                Err(Failure::Remote(ErrorCode::REPLY_DROPPED, why.to_string().as_bytes())),
            ),
        }
    }
}

impl Application for Load {
    fn turn(&mut self, mut now: Time, _: bool, endpoint: &mut Endpoint) {
        self.links.extend(self.servers.drain(..).map(|link| endpoint.add_link(link)));
        if !self.ended.is_empty() {
            // The turn's own time is from before the replies were received and decrypted.
            now = wsmp_datapath::now();

            for same in self.ended.chunk_by(|one, next| one == next) {
                self.latency.saturating_record_n(now.nanos_since(same[0]), same.len() as u64);
            }
            self.ended.clear();
        }
        if self.tally.connected < self.links.len() {
            self.connect(now, endpoint);
            self.due = Time::NEVER;
        } else if now >= self.window.0 {
            self.send(now, endpoint);
        } else {
            self.due = self.window.0;
        }
    }

    fn end_turn(&mut self, now: Time) -> Activity {
        let working = self.tally.open > 0 || (self.window.0..self.window.1).contains(&now);
        Activity { working, ..Activity::default() }
    }

    fn deadline(&self) -> Time {
        self.due
    }
}

/// Puts a failed call to `server` into words.
pub fn call_error(failure: Failure<'_>, text: &[u8], server: &str) -> crate::Error {
    crate::Error::of_call(
        if let Failure::Remote(code, _) = failure { Failure::Remote(code, text) } else { failure },
        server,
    )
}

/// Classes a failure to start.
pub fn start_error(error: wsmp_datapath::Error) -> crate::Error {
    crate::error::of_datapath(error)
}
