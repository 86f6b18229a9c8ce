//! What a log may say of a call's content. None of it is a secret.

use crate::wire::metadata::{self, Metadata};
use crate::{Content, Time};

/// A longer method or path is cut.
const MAX_METHOD: usize = 16;
const MAX_PATH: usize = 254;

/// What has been seen of one call. It allocates nothing.
#[derive(Clone, Copy, Default)]
pub struct Details {
    /// The trace that it belongs to.
    pub trace: Option<Traceparent>,
    method: Clipped<MAX_METHOD>,
    path: Clipped<MAX_PATH>,
    /// The HTTP status of its response.
    pub status: Option<u16>,
    /// When that status came.
    pub(super) status_at: Option<Time>,
    /// The `grpc-status` of its response.
    pub grpc_status: Option<u16>,
    /// The bytes of its request, without metadata. Only an access log has them all counted.
    pub request_bytes: u64,
    /// The bytes of its response, without metadata. Only an access log has them all counted.
    pub response_bytes: u64,
}

/// Which way content travels.
#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Request,
    Response,
}

impl Details {
    /// The details of a request with this `metadata` and `len` bytes.
    pub(super) fn of(metadata: Metadata<'_>, len: usize) -> Self {
        let mut details = Self { request_bytes: len as u64, ..Self::default() };
        for pair in metadata.iter() {
            match pair {
                ("traceparent", value) => details.trace = details.trace.or(Traceparent::of(value)),
                (":method", value) => details.method = Clipped::of(value),
                // A query often holds a token.
                (":path", value) => {
                    let end = value.iter().position(|byte| b"?#".contains(byte));
                    details.path = Clipped::of(&value[..end.unwrap_or(value.len())]);
                }
                _ => {}
            }
        }
        details
    }

    /// Whether its metadata has given a report anything to say.
    pub(super) fn is_telling(&self) -> bool {
        self.trace.is_some() || self.method().is_some()
    }

    /// Counts more of its content.
    pub(super) fn add(
        &mut self,
        now: Time,
        direction: Direction,
        (metadata, len): (Metadata<'_>, usize),
    ) {
        let Direction::Response = direction else { return self.request_bytes += len as u64 };
        let number = |name| std::str::from_utf8(metadata.get(name)?).ok()?.parse().ok();
        self.response_bytes += len as u64;
        if let Some(status) = number(":status") {
            self.status = Some(status);
            self.status_at = Some(now);
        }
        self.grpc_status = number("grpc-status").or(self.grpc_status);
    }

    /// Its HTTP method, as its caller sent it.
    pub fn method(&self) -> Option<&[u8]> {
        self.method.get()
    }

    /// Its HTTP path without the query, as its caller sent it.
    pub fn path(&self) -> Option<&[u8]> {
        self.path.get()
    }
}

/// The metadata of `content`, and the length of the rest.
pub(crate) fn outline(content: Content<'_>) -> (Metadata<'_>, usize) {
    let split = content.encoding.has_metadata().then(|| metadata::split(content.bytes)).flatten();
    let (metadata, rest) = split.unwrap_or((Metadata::default(), content.bytes));
    (metadata, rest.len())
}

/// The first `N` bytes of a text.
#[derive(Clone, Copy)]
struct Clipped<const N: usize> {
    len: u8,
    bytes: [u8; N],
}

impl<const N: usize> Default for Clipped<N> {
    fn default() -> Self {
        Self { len: 0, bytes: [0; N] }
    }
}

impl<const N: usize> Clipped<N> {
    fn of(text: &[u8]) -> Self {
        let len = text.len().min(N);
        let mut bytes = [0; N];
        bytes[..len].copy_from_slice(&text[..len]);
        Self { len: len as u8, bytes }
    }

    fn get(&self) -> Option<&[u8]> {
        Some(&self.bytes[..self.len.into()]).filter(|bytes| !bytes.is_empty())
    }
}

/// The fields that every version of W3C's `traceparent` has. They are safe to print.
#[derive(Clone, Copy)]
pub struct Traceparent([u8; 55]);

impl Traceparent {
    fn of(value: &[u8]) -> Option<Self> {
        let value = value.first_chunk()?;
        let is_valid = |(place, byte): (usize, &u8)| match place {
            2 | 35 | 52 => *byte == b'-',
            _ => byte.is_ascii_hexdigit(),
        };
        value.iter().enumerate().all(is_valid).then_some(Self(*value))
    }

    /// As it was sent.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).expect("it is ASCII")
    }
}
