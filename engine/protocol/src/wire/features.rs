//! The additions to version 1 of the protocol. A session uses those that both of its ends have.

/// A set of features, as a hello lists them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(pub u8);

impl Features {
    /// None, as in release 1.
    pub const NONE: Self = Self(0);
    /// Deadlines, cancellation, metadata and service names.
    pub const CALL_CONTEXT: Self = Self(1);
    /// Frames say that they can be marked with ECN, and acks count the marks.
    pub const ECN: Self = Self(2);
    /// Calls whose request or reply is a sequence of messages.
    pub const STREAMS: Self = Self(4);
    /// Large messages need no hash.
    pub const PARTS: Self = Self(8);
    /// An inner handshake gives an open session new keys.
    pub const KEY_RENEWAL: Self = Self(16);
    /// Both ends have a certificate, and inner handshakes are TLS. Calls wait for the first.
    pub const CERTIFICATES: Self = Self(32);
    /// All that an endpoint has without a certificate.
    pub const ALL: Self = Self(31);

    /// Whether it includes all of `other`.
    #[inline]
    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// These, and `other` too if `is_wanted`.
    #[inline]
    pub fn and_if(self, is_wanted: bool, other: Self) -> Self {
        Self(self.0 | (u8::from(is_wanted) * other.0))
    }

    /// These, less `other`.
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The features that are in both.
    pub fn common(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// Later bytes of the list are for features that this implementation does not know.
    pub(super) fn parse(list: &[u8]) -> Self {
        Self(list.first().copied().unwrap_or(0))
    }
}
