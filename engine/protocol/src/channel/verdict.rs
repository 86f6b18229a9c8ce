//! What the end of a call says about its server. An HTTP or gRPC status counts as its caller sees it.

use crate::wire::metadata;
use crate::{Content, ErrorCode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Success,
    /// A stream's first message has come, and its end will tell more.
    Begun,
    /// The server has failed, or has not answered in time.
    Error,
    /// The service is missing, or its application is down.
    Down,
    /// The request was at fault, or its caller has gone.
    Neutral,
}

impl Verdict {
    pub fn of_error(code: ErrorCode, text: &[u8]) -> Self {
        match code {
            ErrorCode::BAD_REQUEST | ErrorCode::FORBIDDEN => Self::Neutral,
            // So a bridge words the status that an HTTP server has given to a call of plain bytes.
            ErrorCode::FAILED if text.starts_with(b"HTTP 4") => Self::Neutral,
            ErrorCode::UNKNOWN_SERVICE | ErrorCode::NOT_READY => Self::Down,
            _ => Self::Error,
        }
    }

    /// Whether a stream's message is a 1xx response, which says nothing yet.
    pub fn is_interim(content: Content<'_>) -> bool {
        let split = metadata::split(content.bytes).filter(|_| content.encoding.has_metadata());
        let status = split.and_then(|(pairs, _)| pairs.get(":status"));
        status.is_some_and(|status| status.starts_with(b"1") && status != b"101")
    }

    /// The verdict of a stream's first or last message, if it has a status that decides.
    pub fn of_status(content: Content<'_>) -> Option<Self> {
        let (pairs, _) =
            metadata::split(content.bytes).filter(|_| content.encoding.has_metadata())?;
        pairs.iter().find_map(|pair| match pair {
            (":status", [b'5', ..]) => Some(Self::Error),
            (":status", [b'4', ..]) => Some(Self::Neutral),
            // UNKNOWN, DEADLINE_EXCEEDED, INTERNAL, UNAVAILABLE and DATA_LOSS.
            ("grpc-status", b"2" | b"4" | b"13" | b"14" | b"15") => Some(Self::Error),
            ("grpc-status", code) if code != b"0" => Some(Self::Neutral),
            _ => None,
        })
    }
}
