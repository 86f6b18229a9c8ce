//! What an operator can tune. `docs/reference/limits.md` lists the same values.

use std::time::Duration;

use crate::segment::Sizes;
use crate::wire::frame::USUAL_FRAME;
use crate::wire::message::BURST_BYTES;
use crate::{Cipher, Features};

/// An endpoint's sizes and timers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The largest frame, header included. With `None`, each session finds what its path carries.
    pub frame_size: Option<usize>,
    /// The largest payload of a segment; `None` leaves that to [`Cutting`](crate::segment::Cutting).
    pub segment_size: Option<usize>,
    /// Messages share an envelope until it holds this many bytes.
    pub batch_bytes: usize,
    /// The unacknowledged bytes that we suggest a peer keep within.
    pub window: usize,
    /// The ciphers that it accepts. A server takes the first of its own that its client has too.
    pub ciphers: Vec<Cipher>,
    /// What frames are marked with.
    pub dscp: Dscp,
    /// A client pings a session that has been quiet for this long.
    pub keepalive: Duration,
    /// A server forgets a session that has been quiet for this long.
    pub idle_timeout: Duration,
    /// A peer that owes an answer and is silent for this long is dead.
    pub dead_timeout: Duration,
    /// Streams end when their peer is silent for this long. `None` is six times `dead_timeout`.
    pub stream_timeout: Option<Duration>,
    /// A client replaces a session of this age.
    pub session_age: Duration,
    /// What it offers its peers. Anything but all is for tests of older peers.
    pub features: Features,
    /// Bounds on memory and work.
    pub limits: Limits,
}

impl Settings {
    /// The settings that say how to cut a message into segments.
    pub fn sizes(&self) -> Sizes {
        Sizes { frame_size: self.first_frame_size(), segment_size: self.segment_size }
    }

    /// The size of frame that a session begins with.
    pub fn first_frame_size(&self) -> usize {
        self.frame_size.unwrap_or(USUAL_FRAME)
    }

    /// The silence that ends a session with streams.
    pub(crate) fn silence_for_streams(&self) -> Duration {
        self.stream_timeout.unwrap_or(self.dead_timeout.saturating_mul(6))
    }
}

/// Differentiated services code points (RFC 2474), by the priority of a call.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dscp(Vec<(u8, u8)>);

impl Dscp {
    /// Each step is a priority, and the code point from there up. Below the first it is 0. `None` if
    /// one exceeds 63, or if a priority repeats.
    pub fn new(mut steps: Vec<(u8, u8)>) -> Option<Self> {
        steps.sort_unstable();
        let is_valid =
            steps.iter().all(|step| step.1 < 64) && steps.is_sorted_by(|one, next| one.0 < next.0);
        is_valid.then_some(Self(steps))
    }

    /// The DSCP of `priority`.
    #[inline]
    pub fn of(&self, priority: u8) -> u8 {
        self.0.iter().rfind(|step| step.0 <= priority).map_or(0, |step| step.1)
    }
}

/// Bounds on one endpoint's memory and work.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Sessions accepted, half-open ones included.
    pub sessions: usize,
    /// Handshakes answered and not yet finished.
    pub half_open: usize,
    /// Bytes of unfinished envelopes.
    pub reassembly_bytes: usize,
    /// Bytes of one session's unfinished envelopes.
    pub session_reassembly_bytes: usize,
    /// Bytes of replies kept until they are acknowledged.
    pub reply_bytes: usize,
    /// Bytes of replies kept for one session.
    pub session_reply_bytes: usize,
    /// Requests whose service has not answered yet.
    pub running: usize,
    /// Bytes of our own unanswered requests.
    pub request_bytes: usize,
    /// Bytes of unfinished segmented messages.
    pub segment_bytes: usize,
    /// Bytes of unfinished segmented messages from one address under one key.
    pub peer_segment_bytes: usize,
    /// How many such messages one address may have open under one key.
    pub peer_large_messages: usize,
    /// How far the windows of all streams may grow beyond their first 64 KiB.
    pub stream_bytes: usize,
    /// Bytes that streams hold for their readers.
    pub stream_buffer_bytes: usize,
    /// Bytes that the streams of one address under one key hold for their readers.
    pub peer_stream_buffer_bytes: usize,
    /// Requests per second from one address under one key.
    pub peer_requests: u64,
    /// Handshakes per second from one address under one key, while under load.
    pub peer_handshakes: u64,
    /// Names of keys that the two rate limits do not apply to.
    pub trusted_keys: Vec<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            frame_size: None,
            segment_size: None,
            batch_bytes: BURST_BYTES,
            window: 1 << 20,
            ciphers: Cipher::defaults(),
            dscp: Dscp::default(),
            keepalive: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(120),
            dead_timeout: Duration::from_secs(5),
            stream_timeout: None,
            session_age: Duration::from_secs(3600),
            features: Features::ALL,
            limits: Limits::default(),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            sessions: 131_072,
            half_open: 4096,
            reassembly_bytes: 64 << 20,
            session_reassembly_bytes: 4 << 20,
            reply_bytes: 256 << 20,
            session_reply_bytes: 64 << 20,
            running: 65_536,
            request_bytes: 128 << 20,
            segment_bytes: 512 << 20,
            peer_segment_bytes: 128 << 20,
            peer_large_messages: 256,
            stream_bytes: 256 << 20,
            stream_buffer_bytes: 1 << 30,
            peer_stream_buffer_bytes: 512 << 20,
            peer_requests: 100_000_000,
            peer_handshakes: 20_000,
            trusted_keys: Vec::new(),
        }
    }
}
