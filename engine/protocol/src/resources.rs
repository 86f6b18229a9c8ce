//! What all the sessions of an endpoint share: settings, counters, and the memory under limits.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use crate::buffer::Pool;
use crate::certificate::Credentials;
use crate::crypto::entropy::Entropy;
use crate::names::Directory;
use crate::observe::Observer;
use crate::origin::Origin;
use crate::peers::Peers;
use crate::running::Running;
use crate::segment::Gatherer;
use crate::stream::StreamMemory;
use crate::tables::{Peer, Rates, SECOND};
use crate::{CallError, Counter, Counters, Features, Key, Path, SessionId, Settings, Time};

/// A session that holds no more reply bytes than this is never blamed for a full cache.
const BLAMELESS_BYTES: usize = 4096;
/// Streams may stay open for ever, so a peer can open one only while it has fewer running requests than
/// this for each free place (dynamic thresholds, Choudhury and Hahne, 1998).
const PEER_RUNNING_FACTOR: usize = 7;

/// How much of each limit is in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Established sessions, in either role.
    pub sessions: usize,
    /// The sessions whose peer has proved a certificate.
    pub certified_sessions: usize,
    /// Handshakes answered and not yet finished.
    pub half_open: usize,
    /// Bytes of unfinished envelopes.
    pub reassembly_bytes: usize,
    /// Bytes set aside for unfinished segmented messages.
    pub segment_bytes: usize,
    /// Bytes of replies not yet acknowledged.
    pub reply_bytes: usize,
    /// Bytes of our own unanswered requests.
    pub request_bytes: usize,
    /// Requests whose service has not answered yet.
    pub running: usize,
    /// Streams that have begun, in either role.
    pub streams: usize,
    /// How far their windows have grown.
    pub stream_bytes: usize,
    /// Bytes that they hold for their readers.
    pub stream_buffer_bytes: usize,
}

pub(crate) struct Resources {
    pub settings: Settings,
    pub counters: Counters,
    pub observer: Observer,
    pub entropy: Entropy,
    pub requests: Pool,
    pub replies: Pool,
    pub reassembly: Pool,
    pub segments: Gatherer,
    pub running: Running,
    /// The request of the one [`Reply`](crate::Reply) that exists. That is moved several times on its
    /// way to a service, and moving this with it would stall the processor each time.
    pub answering: Origin,
    pub is_answered: bool,
    pub peers: Peers,
    /// The sessions that have a congestion window.
    pub congested: BTreeSet<u64>,
    /// As in [`Usage`].
    pub streams: usize,
    pub stream_memory: StreamMemory,
    pub request_rates: Rates<Peer>,
    pub directory: Directory,
    pub credentials: Option<Arc<Credentials>>,
    /// The sessions whose inner handshake has work, each at most once. The second queue has those
    /// that have yet to begin their first.
    pub inner_steps: [VecDeque<SessionId>; 2],
    /// How many accepted sessions wait for their client's certificate.
    pub unproved: usize,
    /// How many sessions have a peer that has proved a certificate.
    pub certified: usize,
    /// Unix time in nanoseconds at the origin of [`Time`].
    pub unix_origin: i128,
    pub draining: bool,
    /// Space for the times of the batch that is being sealed.
    pub timeouts: Vec<u8>,
    /// Outcomes decided on this side and not yet handed over. At most one for each call, with
    /// any text of the server's.
    pub failures: VecDeque<(u64, CallError<'static>, Vec<u8>)>,
    #[cfg(test)]
    pub sabotage: Option<crate::sim::Sabotage>,
}

impl Resources {
    pub fn new(settings: Settings, entropy: Entropy) -> Self {
        Self {
            settings,
            counters: Counters::default(),
            observer: Observer::default(),
            entropy,
            requests: Pool::default(),
            replies: Pool::default(),
            reassembly: Pool::default(),
            segments: Gatherer::default(),
            running: Running::default(),
            answering: Origin::default(),
            is_answered: false,
            peers: Peers::default(),
            congested: BTreeSet::new(),
            streams: 0,
            stream_memory: StreamMemory::default(),
            request_rates: Rates::over(SECOND),
            directory: Directory::default(),
            credentials: None,
            inner_steps: Default::default(),
            unproved: 0,
            certified: 0,
            unix_origin: 0,
            draining: false,
            timeouts: Vec::new(),
            failures: VecDeque::new(),
            #[cfg(test)]
            sabotage: None,
        }
    }

    pub fn fail(&mut self, token: u64, error: CallError<'static>) {
        self.counters.count(Counter::CallsFailed);
        self.failures.push_back((token, error, Vec::new()));
    }

    /// Nobody waits for the running request in `slot` any more.
    pub fn cancel_running(&mut self, slot: usize, is_stream: bool) {
        self.observer.served.on_cancelled(self.running.cancel(slot), is_stream);
    }

    /// Nanoseconds since 1970.
    #[inline]
    pub fn wall_clock(&self, now: Time) -> u64 {
        (self.unix_origin + i128::from(now.as_nanos())).try_into().unwrap_or(0)
    }

    pub fn unix_seconds(&self, now: Time) -> u64 {
        self.wall_clock(now) / 1_000_000_000
    }

    /// The moment at which the wall clock shows `unix_seconds`.
    pub fn time_of(&self, unix_seconds: u64) -> Time {
        let nanos = i128::from(unix_seconds) * 1_000_000_000 - self.unix_origin;
        Time::from_nanos(nanos.max(0).try_into().unwrap_or(u64::MAX))
    }

    /// What our hellos list.
    pub fn features(&self) -> Features {
        let features = self.settings.features;
        let has_certificate = self.credentials.is_some() && features.has(Features::KEY_RENEWAL);
        features.and_if(has_certificate, Features::CERTIFICATES)
    }

    pub fn requires_certificates(&self) -> bool {
        self.credentials.as_ref().is_some_and(|own| own.is_required())
    }

    pub fn is_trusted(&self, key: &Key) -> bool {
        self.settings.limits.trusted_keys.iter().any(|name| name == key.name())
    }

    pub fn request_allowance(&mut self, now: Time, path: &Path, key: &Key) -> u64 {
        if self.is_trusted(key) {
            return u64::MAX;
        }
        let limit = self.settings.limits.peer_requests;
        self.request_rates.of(now, (path.remote.ip(), key.id())).allowance(now, limit)
    }

    /// Whether the `held` bytes of one session's replies, or all replies, fill more than `share` 256ths of the limit.
    #[inline]
    pub fn replies_exceed(&self, held: usize, share: usize) -> bool {
        !self.has_room_for(held, 0, share)
    }

    /// Whether both stay within that share with `len` bytes more.
    #[inline]
    pub fn has_room_for(&self, held: usize, len: usize, share: usize) -> bool {
        let limits = &self.settings.limits;
        held + len <= limits.session_reply_bytes / 256 * share
            && self.replies.lent() + len <= limits.reply_bytes / 256 * share
    }

    /// Priority 0 is shed when a table is half full, and 255 when it is nine tenths full.
    #[inline]
    pub fn must_shed(&self, origin: &Origin, held: usize) -> bool {
        let share = 128 + usize::from(origin.priority) * 2 / 5;
        let places = (self.settings.limits.running * share).div_ceil(256);
        let free = places.saturating_sub(self.running.len());
        self.replies_exceed(held, share)
            || free == 0
            || (origin.encoding.opens_stream()
                && self.peers.get(origin.peer).running >= PEER_RUNNING_FACTOR * free)
    }

    /// Whether even errors have no room left, because this session does not acknowledge them.
    pub fn overrun_by(&self, held: usize) -> bool {
        held > BLAMELESS_BYTES && self.replies_exceed(held, 256)
    }
}
