//! YX: datagrams under an HMAC, with text or with chunks of a message that may be compressed and
//! encrypted. `docs/reference/yx.md` has the format. Only [`socket`] does any I/O.

#![forbid(unsafe_code)]

mod packet;
mod receiver;
mod sender;
pub mod socket;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use wsmp_protocol::Secret;

pub use self::packet::{Guid, InvalidGuid, Key, Options};
pub use self::receiver::{Message, Receiver};
pub use self::sender::{CHUNK_SIZE, CHUNK_SIZES, MAX_TEXT, Sender};

/// The port of an address that names none.
pub const DEFAULT_PORT: u16 = 50_000;

wsmp_protocol::counters! {
    YxCounter, YxCounters;
    Event Packets "yx_packets" "Datagrams received on the YX port.",
    Event Messages "yx_messages" "Whole YX messages received.",
    Event Own "yx_own_packets" "YX packets with this node's own GUID, which are ignored.",
    Event Sent "yx_sent" "YX messages sent.",
    Drop Malformed "yx_malformed" "YX packets that are too short, of an unknown protocol or against its rules.",
    Drop BadHmac "yx_bad_hmac" "YX packets whose HMAC is wrong.",
    Drop Replayed "yx_replayed" "YX packets already seen within the `replay_window`.",
    Drop ReplayFull "yx_replay_full" "YX packets refused because the replay cache was full.",
    Drop RateLimited "yx_rate_limited" "YX packets over their sender's rate limit.",
    Drop Duplicate "yx_duplicate" "YX chunks already held, or of a message finished or refused in the last 5 s.",
    Drop Oversized "yx_oversized" "YX messages over the limit on chunks or bytes, also when inflated.",
    Drop Quota "yx_quota" "YX chunks refused at a limit on unfinished messages.",
    Drop Timeouts "yx_timeouts" "YX messages that were not whole after 60 s.",
    Drop Undecodable "yx_undecodable" "YX messages that failed to decrypt or to inflate.",
    Drop Denied "yx_denied" "YX packets dropped for their source address.",
    Drop Unrouted "yx_unrouted" "YX messages on a channel that no service is set for.",
    Drop Shed "yx_shed" "YX messages dropped because too many were waiting, or during a drain.",
    Drop SocketOverflow "yx_socket_overflow" "Datagrams that the kernel dropped at the YX socket.",
}

/// The keys of a YX network.
#[derive(Clone, Debug)]
pub struct Keys {
    /// For every GUID that has none of its own.
    pub shared: Key,
    /// Only these are accepted from their GUIDs.
    pub by_guid: HashMap<Guid, Key>,
}

impl Keys {
    /// One key for everyone.
    pub fn shared(secret: &Secret) -> Self {
        Self { shared: Key::new(secret), by_guid: HashMap::new() }
    }

    /// The key of the packets that `guid` sends.
    pub fn of(&self, guid: Guid) -> &Key {
        self.by_guid.get(&guid).unwrap_or(&self.shared)
    }
}

/// What a [`Receiver`] lets through.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Packets from one GUID in each `rate_window`.
    pub rate_limit: u64,
    /// What the rate slides over.
    pub rate_window: Duration,
    /// How long a packet that comes again is taken for a replay.
    pub replay_window: Duration,
    /// GUIDs that have no rate limit.
    pub trusted: HashSet<Guid>,
    /// The most bytes in a message, also when inflated.
    pub max_message: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            rate_limit: 10_000,
            rate_window: Duration::from_secs(60),
            replay_window: Duration::from_secs(300),
            trusted: HashSet::new(),
            max_message: 1 << 20,
        }
    }
}
