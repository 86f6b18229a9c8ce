//! Where a request came from, which outlasts the request's bytes.

use crate::peers::PeerId;
use crate::{Encoding, Features, SessionId, Time};

/// What is needed to answer a request.
#[derive(Clone, Copy, Default)]
pub(crate) struct Origin {
    pub session: SessionId,
    /// It is set when the request is admitted.
    pub peer: PeerId,
    pub id: u64,
    /// When the turn began in which it became whole.
    pub arrived: Time,
    pub deadline: Time,
    pub service: u8,
    pub priority: u8,
    pub one_way: bool,
    /// The features of its session.
    pub features: Features,
    /// The encoding of the request, which says whether it opens a stream.
    pub encoding: Encoding,
}
