//! What an endpoint counts.

/// Whether a counter measures work done or something thrown away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetricKind {
    /// Ordinary activity.
    Event,
    /// A datagram, message or session that was discarded or refused.
    Drop,
}

/// The name and meaning of a counter.
#[derive(Clone, Copy, Debug)]
pub struct Metric {
    /// Its name in `status` and in the metrics, in snake case.
    pub name: &'static str,
    /// One sentence for the operator.
    pub help: &'static str,
    /// Activity or drop.
    pub kind: MetricKind,
}

/// Declares an enum of counters, with a [`Metric`] for each, and an array that holds their values.
#[macro_export]
macro_rules! counters {
    ($counter:ident, $counters:ident; $($kind:ident $variant:ident $name:literal $help:literal,)*) => {
        /// One thing that is counted.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $counter {
            $(#[doc = $help] $variant,)*
        }

        /// A value for each counter.
        #[derive(Clone, Debug)]
        pub struct $counters([u64; $counters::METRICS.len()]);

        impl $counters {
            /// Every counter, in order.
            pub const METRICS: &[$crate::Metric] = &[
                $($crate::Metric { name: $name, help: $help, kind: $crate::MetricKind::$kind },)*
            ];

            /// Adds one.
            #[inline]
            pub fn count(&mut self, counter: $counter) {
                self.add(counter, 1);
            }

            /// Adds `amount`.
            #[inline]
            pub fn add(&mut self, counter: $counter, amount: u64) {
                self.0[counter as usize] = self.0[counter as usize].wrapping_add(amount);
            }

            /// Adds all of `other`.
            pub fn merge(&mut self, other: &Self) {
                self.0.iter_mut().zip(other.0).for_each(|(total, value)| *total += value);
            }

            /// The value so far.
            pub fn get(&self, counter: $counter) -> u64 {
                self.0[counter as usize]
            }

            /// Every counter with its value.
            pub fn iter(&self) -> impl Iterator<Item = ($crate::Metric, u64)> {
                Self::METRICS.iter().copied().zip(self.0)
            }
        }

        impl Default for $counters {
            fn default() -> Self {
                Self([0; Self::METRICS.len()])
            }
        }
    };
}

counters! {
    Counter, Counters;
    Event DatagramsReceived "datagrams_received" "Datagrams given to the protocol.",
    Event BytesReceived "bytes_received" "UDP payload bytes given to the protocol.",
    Event FramesSent "frames_sent" "Frames sent, resends included.",
    Event BytesSent "bytes_sent" "Bytes of frames sent, resends included.",
    Event BytesResent "bytes_resent" "Bytes of frames sent again after a loss.",
    Event EnvelopesOpened "envelopes_opened" "Envelopes that passed authentication.",
    Event EnvelopesResealed "envelopes_resealed" "Lost envelopes sent again under a new sequence.",
    Event Probes "probes" "Pings sent because an answer was overdue, or to keep a session alive.",
    Event RoundTrips "round_trips" "Round trips measured.",
    Event RoundTripNanos "round_trip_nanos" "The sum of the round trips measured, in nanoseconds.",
    Event BusySent "busy_sent" "Advisories that told a client that its request still runs.",
    Event PacingReductions "pacing_reductions" "Times that loss or a congestion mark slowed a session's sending.",
    Event LossReductions "loss_reductions" "Times that loss reduced a session's congestion window.",
    Event EcnReductions "ecn_reductions" "Times that a congestion mark reduced a session's congestion window.",
    Event ReductionsUndone "reductions_undone" "Times that a reduction was taken back, because its loss had nothing to do with load.",
    Event NeedlessResends "needless_resends" "Times that what was sent again turned out to have been overtaken, and not lost.",
    Event CongestionMarks "congestion_marks" "Frames of ours that the network marked with ECN.",
    Event EcnFailures "ecn_failures" "Sessions that stopped using ECN, because their path strips or drops it.",
    Event MtuProbes "mtu_probes" "Padded pings sent to find the largest frame that a path carries.",
    Event FrameShrinks "frame_shrinks" "Times that a path dropped large frames and they were shrunk.",
    Event Handshakes "handshakes" "Sessions established, in either role.",
    Event KeyRenewals "key_renewals" "Times that an open session took new keys.",
    Event CookiesSent "cookies_sent" "Hellos answered with a cookie because of load.",
    Event HintsSent "hints_sent" "Unknown-session advisories sent.",
    Event CallsMoved "calls_moved" "Calls carried over from a lost session to a new one.",
    Event CallsRerouted "calls_rerouted" "Calls that one server refused and that were offered to another.",
    Event RetryBudgetSpent "retry_budget_spent" "Calls that an overloaded server refused, and that the retry budget kept from another.",
    Event AddressChanges "address_changes" "Sessions that followed their peer to a new address.",
    Event SessionsClosed "sessions_closed" "Sessions ended on purpose, by either side.",
    Event SessionsExpired "sessions_expired" "Sessions ended for being idle.",
    Event Streams "streams" "Streams that have begun, in either role.",
    Event SurplusSegments "segments_surplus" "Segments of a message that was already whole, as parity mostly is.",
    Event SegmentsForgone "segments_forgone" "Lost segments left to the parity.",
    Drop SessionsDead "sessions_dead" "Sessions ended because the peer stopped answering.",
    Drop SessionsOverrun "sessions_overrun" "Sessions ended for leaving too many replies unacknowledged.",
    Drop SessionsBadStream "sessions_bad_stream" "Sessions ended for a chunk beyond its stream's credit or end, or across another.",
    Drop StreamOverflows "stream_overflows" "Streams ended because streams held too much that had not been read.",
    Drop Malformed "malformed" "Datagrams that are neither a frame nor valid records.",
    Drop UnknownSession "unknown_session" "Datagrams for a session that this worker does not hold.",
    Drop Replayed "replayed" "Frames of an envelope already opened, or outside the replay window.",
    Drop DuplicateFrame "duplicate_frame" "Frames that had already arrived.",
    Drop InconsistentFrame "inconsistent_frame" "Frames that contradict others of their envelope.",
    Drop ReassemblyEvicted "reassembly_evicted" "Unfinished envelopes dropped at a reassembly limit.",
    Drop ReassemblyAbandoned "reassembly_abandoned" "Unfinished envelopes that timed out or that their sender gave up.",
    Drop AuthFailed "auth_failed" "Envelopes that failed authentication.",
    Drop BadMessage "bad_message" "Authenticated messages that are malformed or of an unknown type.",
    Drop BadSegment "bad_segment" "Large messages given up for a segment that is not valid.",
    Drop SegmentsOversized "segments_oversized" "Large messages whose segments state more than the limit.",
    Drop SegmentQuota "segment_quota" "Large messages refused at a limit on unfinished ones.",
    Drop SegmentTimeouts "segment_timeouts" "Large messages that gained no segment for 10 s.",
    Drop SegmentsAbandoned "segments_abandoned" "Unfinished large messages whose call or session had ended.",
    Drop DuplicateRequest "duplicate_request" "Requests that were not executed a second time.",
    Drop DuplicateChunk "duplicate_chunk" "Chunks of a stream that had already arrived.",
    Drop LateChunk "late_chunk" "Chunks of streams that had already ended.",
    Drop LateReply "late_reply" "Replies to calls that had already ended.",
    Drop OrphanReply "orphan_reply" "Replies of a service to requests that had been cancelled or had expired.",
    Drop RequestsCancelled "requests_cancelled" "Running requests that their caller cancelled, or whose session ended.",
    Drop RepliesCancelled "replies_cancelled" "Replies that were not sent in full, because their call had ended.",
    Drop RequestsExpired "requests_expired" "Running requests whose caller's deadline passed.",
    Drop ReplyDropped "reply_dropped" "Replies replaced by an error: too large, or no room to keep them.",
    Drop UnknownName "unknown_service_name" "Requests for a name that no service of this node has.",
    Drop Shed "shed" "Requests refused as overloaded, at a limit on cached replies or running requests.",
    Drop RateLimited "rate_limited" "Requests refused at the peer's rate limit.",
    Drop CallsRefused "calls_refused" "Calls pushed back because the send queue was full.",
    Drop CallsFailed "calls_failed" "Calls that ended without an answer.",
    Drop UnknownKey "unknown_key" "Hellos under a key that this node does not hold.",
    Drop BadBinder "bad_binder" "Hellos whose binder is wrong.",
    Drop BadHandshake "bad_handshake" "Other handshake datagrams that failed a check.",
    Drop ClockSkew "clock_skew" "Hellos with a timestamp more than 60 s off.",
    Drop NoCommonCipher "no_common_cipher" "Hellos that offer none of this node's ciphers.",
    Drop HandshakeLimited "handshake_limited" "Hellos dropped at the limit on waiting, half-open or per-peer handshakes.",
    Drop HandshakeExpired "handshake_expired" "Half-open sessions that were never finished.",
    Drop HandshakeRefused "handshake_refused" "Hellos refused at the session limit or while draining.",
    Drop CertificateMissing "certificate_missing" "Peers refused for having no certificate where one is required.",
    Drop CertificateUntrusted "certificate_untrusted" "Peers refused because no trusted authority vouches for their certificate.",
    Drop CertificateExpired "certificate_expired" "Peers refused, and sessions ended, for a certificate that has expired or is not valid yet.",
    Drop CertificateRevoked "certificate_revoked" "Peers refused, and sessions ended, for a revoked certificate.",
    Drop CertificateWrongId "certificate_wrong_id" "Peers refused for another SPIFFE id than the one that is wanted.",
    Drop CertificateInvalid "certificate_invalid" "Peers refused for a certificate that is malformed, has no SPIFFE id or is not proved by its key.",
    Drop CertificateRejected "certificate_rejected" "Times that a peer refused this node's certificate, or its lack of one.",
    Drop StatelessLimited "stateless_limited" "Cookies, alerts and advisories not sent because of their limit.",
}
