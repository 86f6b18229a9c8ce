//! Messages: what an envelope holds.

use super::advisory::{self, Advisory};
use super::chunk::{self, Chunk};
pub use super::content::{Content, Encoding, MAX_UNSEGMENTED};
use super::{Reader, Writer, timeouts};

/// The bytes of messages in an envelope that still fits one GSO burst of 65,507 bytes, with the headers
/// of its frames and the padding of its last.
pub const BURST_BYTES: usize = 60 << 10;
/// The content of a message that has such an envelope to itself. What is taken off leaves room for the
/// message's header, an acknowledgement and the tag, and a multiple of 64, as parity needs. The wire
/// format of parts fixes this value.
pub const BURST_CONTENT: usize = BURST_BYTES - 3 * 64;
/// The bytes of a message before its body: type and id.
pub const HEADER_LEN: usize = 9;
/// The bytes before the body of a message in a batch: length, type and id.
pub const ENTRY_HEADER_LEN: usize = 2 + HEADER_LEN;
/// The bytes of a segment in a batch, up to its protobuf.
pub const SEGMENT_HEADER_LEN: usize = ENTRY_HEADER_LEN + 3;
/// The most bytes that an acknowledgement takes in a batch.
pub const MAX_ACK_ENTRY: usize = ENTRY_HEADER_LEN + advisory::MAX_ACK;
/// The highest id of an application's service.
pub const MAX_SERVICE: u8 = 127;
/// The service through which the members of a cluster talk.
pub const CLUSTER_SERVICE: u8 = 128;
/// The service that lists the others. The ids between these two are aliases of names.
pub const DIRECTORY_SERVICE: u8 = 255;

const REQUEST: u8 = 1;
const RESPONSE: u8 = 2;
const ONE_WAY: u8 = 3;
const ERROR: u8 = 4;
pub(super) const ADVISORY: u8 = 5;
const BATCH: u8 = 6;
const SEGMENT: u8 = 7;
const TIMED_BATCH: u8 = 8;
const CHUNK: u8 = 9;
const PART: u8 = 10;
/// The bits of a message's type that are its [`Encoding`].
const FLAGS: u8 = 0xf0;

/// Why a server answered with an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub u8);

impl ErrorCode {
    /// The node has no such service. Not executed.
    pub const UNKNOWN_SERVICE: Self = Self(1);
    /// The session's key may not use the service. Not executed.
    pub const FORBIDDEN: Self = Self(2);
    /// A queue or table is full. Not executed.
    pub const OVERLOADED: Self = Self(3);
    /// The peer is over its rate limit. Not executed.
    pub const RATE_LIMITED: Self = Self(4);
    /// The service ran and failed.
    pub const FAILED: Self = Self(5);
    /// The application behind the service is down or stuck. Perhaps executed.
    pub const UNAVAILABLE: Self = Self(6);
    /// The service ran, but its reply was too large or there was no room to keep it.
    pub const REPLY_DROPPED: Self = Self(7);
    /// The service cannot take the request in this form. Not executed.
    pub const BAD_REQUEST: Self = Self(8);
    /// The application behind the service is down or stuck. Not executed.
    pub const NOT_READY: Self = Self(9);

    /// Whether the server promises with it that it has not executed the request.
    pub fn is_refusal(self) -> bool {
        matches!(
            self,
            Self::UNKNOWN_SERVICE
                | Self::FORBIDDEN
                | Self::OVERLOADED
                | Self::RATE_LIMITED
                | Self::BAD_REQUEST
                | Self::NOT_READY
        )
    }
}

/// One message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    /// Ties a response or error to its request. An advisory's kind says what it means there.
    pub id: u64,
    /// The type and what follows it.
    pub body: Body<'a>,
}

/// A message's type and fields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "docs/internals/protocol.md specifies the fields")]
pub enum Body<'a> {
    Request { one_way: bool, service: u8, priority: u8, content: Content<'a> },
    Response(Content<'a>),
    Error { code: ErrorCode, text: &'a [u8] },
    Advisory(Advisory<'a>),
    Segment(Division, SegmentOf, Content<'a>),
    Chunk { offset: u64, chunk: Chunk<'a> },
}

/// How a message that is too large for an envelope is divided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Division {
    /// Into segments, which carry its hash and may have parity.
    Segments,
    /// Into parts, which carry just their place.
    Parts,
}

/// What the message that a segment is part of would be, if it fitted an envelope.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "docs/internals/protocol.md specifies the fields")]
pub enum SegmentOf {
    Request { one_way: bool, service: u8, priority: u8 },
    Response,
}

impl SegmentOf {
    #[cold]
    fn parse(mut reader: Reader<'_>, division: Division) -> Option<Body<'_>> {
        let [kind, service, priority] = reader.array()?;
        let of = match kind & !FLAGS {
            kind @ (REQUEST | ONE_WAY) => {
                Self::Request { one_way: kind == ONE_WAY, service, priority }
            }
            RESPONSE => Self::Response,
            _ => return None,
        };
        let content = Content { bytes: reader.0, encoding: Encoding(kind & FLAGS) };
        Some(Body::Segment(division, of, content))
    }

    /// What comes before the protobuf in a batch entry of `entry_len` bytes.
    pub(crate) fn header(
        self,
        entry_len: usize,
        id: u64,
        (division, encoding): (Division, Encoding),
    ) -> [u8; SEGMENT_HEADER_LEN] {
        let mut bytes = [0; SEGMENT_HEADER_LEN];
        let fields = match self {
            Self::Request { one_way, service, priority } => {
                [if one_way { ONE_WAY } else { REQUEST }, service, priority]
            }
            Self::Response => [RESPONSE, 0, 0],
        };
        let kind = if division == Division::Parts { PART } else { SEGMENT };
        Writer::new(&mut bytes).put(&entry_header(entry_len, kind, id)).put(&fields);
        bytes[ENTRY_HEADER_LEN] |= encoding.0;
        bytes
    }
}

/// The bytes of one message. Requests and responses can be read from them without a [`Message`], which
/// the compiler builds in memory piece by piece, and then stalls on when it reads it back whole.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a>(&'a [u8]);

/// The fields of a request or a one-way message.
pub(crate) struct RequestFields<'a> {
    pub id: u64,
    pub one_way: bool,
    pub service: u8,
    pub priority: u8,
    pub content: Content<'a>,
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub fn request(self) -> Option<RequestFields<'a>> {
        let mut reader = Reader(self.0);
        let kind = reader.u8().filter(|kind| matches!(kind & !FLAGS, REQUEST | ONE_WAY))?;
        Some(RequestFields {
            one_way: kind & !FLAGS == ONE_WAY,
            id: reader.u64()?,
            service: reader.u8()?,
            priority: reader.u8()?,
            content: Content { bytes: reader.0, encoding: Encoding(kind & FLAGS) },
        })
    }

    /// The id and the content, if it is a response.
    #[inline(always)]
    pub fn response(self) -> Option<(u64, Content<'a>)> {
        let mut reader = Reader(self.0);
        let kind = reader.u8().filter(|kind| kind & !FLAGS == RESPONSE)?;
        Some((reader.u64()?, Content { bytes: reader.0, encoding: Encoding(kind & FLAGS) }))
    }

    /// `None` if it is malformed or of an unknown type.
    #[inline(always)]
    pub fn parse(self) -> Option<Message<'a>> {
        let mut reader = Reader(self.0);
        let kind = reader.u8()?;
        let id = reader.u64()?;
        let encoding = Encoding(kind & FLAGS);
        let body = match kind & !FLAGS {
            REQUEST | ONE_WAY => {
                let RequestFields { one_way, service, priority, content, .. } = self.request()?;
                Body::Request { one_way, service, priority, content }
            }
            RESPONSE => Body::Response(self.response()?.1),
            ERROR if encoding == Encoding::PLAIN => {
                Body::Error { code: ErrorCode(reader.u8()?), text: reader.0 }
            }
            ADVISORY if encoding == Encoding::PLAIN => Body::Advisory(Advisory::parse(reader)?),
            SEGMENT if encoding == Encoding::PLAIN => SegmentOf::parse(reader, Division::Segments)?,
            PART if encoding == Encoding::PLAIN => SegmentOf::parse(reader, Division::Parts)?,
            CHUNK => {
                let (offset, chunk) = Chunk::parse(reader, encoding)?;
                Body::Chunk { offset, chunk }
            }
            _ => return None,
        };
        Some(Message { id, body })
    }
}

impl<'a> Message<'a> {
    #[inline]
    pub(crate) fn advisory(id: u64, advisory: Advisory<'a>) -> Self {
        Self { id, body: Body::Advisory(advisory) }
    }

    /// The bytes that [`Message::write_entry`] writes.
    #[inline(always)]
    pub fn entry_len(&self) -> usize {
        ENTRY_HEADER_LEN
            + match &self.body {
                Body::Request { content, .. } => 2 + content.bytes.len(),
                Body::Response(content) => content.bytes.len(),
                Body::Error { text, .. } => 1 + text.len(),
                Body::Advisory(advisory) => advisory.len(),
                Body::Segment(.., content) => 3 + content.bytes.len(),
                Body::Chunk { chunk, .. } => chunk::FIELDS_LEN + chunk.content.bytes.len(),
            }
    }

    /// Appends the message to a batch.
    #[inline(always)]
    pub fn write_entry(&self, writer: &mut Writer<'_>) {
        let header = |kind| entry_header(self.entry_len(), kind, self.id);
        match &self.body {
            Body::Request { one_way, service, priority, content } => {
                let kind = if *one_way { ONE_WAY } else { REQUEST } | content.encoding.0;
                writer.put(&header(kind)).put(&[*service, *priority]).put(content.bytes);
            }
            Body::Response(content) => {
                writer.put(&header(RESPONSE | content.encoding.0)).put(content.bytes);
            }
            Body::Error { code, text } => {
                writer.put(&header(ERROR)).put(&[code.0]).put(text);
            }
            Body::Advisory(advisory) => advisory.write(writer.put(&header(ADVISORY))),
            Body::Segment(division, of, Content { bytes, encoding }) => {
                writer
                    .put(&of.header(self.entry_len(), self.id, (*division, *encoding)))
                    .put(bytes);
            }
            Body::Chunk { offset, chunk } => {
                chunk.write(*offset, writer.put(&header(CHUNK | chunk.content.encoding.0)));
            }
        }
    }
}

#[inline(always)]
fn entry_header(entry_len: usize, kind: u8, id: u64) -> [u8; ENTRY_HEADER_LEN] {
    let mut bytes = [kind; ENTRY_HEADER_LEN];
    bytes[..2].copy_from_slice(&((entry_len - 2) as u16).to_be_bytes());
    bytes[3..].copy_from_slice(&id.to_be_bytes());
    bytes
}

/// Makes `entry` a response in a batch, and returns the part that is its content.
#[inline]
pub(crate) fn blank_response(id: u64, entry: &mut [u8]) -> &mut [u8] {
    let header = entry_header(entry.len(), RESPONSE, id);
    entry[..ENTRY_HEADER_LEN].copy_from_slice(&header);
    &mut entry[ENTRY_HEADER_LEN..]
}

/// Starts a batch. No request with an id below `settled` will be sent in this session again.
/// A `timed` one ends with [runs of times](super::timeouts).
pub fn write_batch_header(writer: &mut Writer<'_>, settled: u64, timed: bool) {
    writer.put(&[if timed { TIMED_BATCH } else { BATCH }]).put(&settled.to_be_bytes());
}

/// The messages of a plaintext: those of a batch, or the plaintext itself. An item is `None` where
/// a message is malformed or of an unknown type.
#[derive(Clone, Debug)]
pub struct Messages<'a> {
    /// The batch's id; zero for a lone message.
    pub settled: u64,
    /// A timed batch's runs.
    pub timeouts: &'a [u8],
    rest: Reader<'a>,
    batch: bool,
}

impl<'a> Messages<'a> {
    /// Looks at the plaintext's header.
    #[inline]
    pub fn new(plaintext: &'a [u8]) -> Self {
        let mut rest = Reader(plaintext);
        match (rest.u8(), rest.u64()) {
            (Some(BATCH), Some(settled)) => Self { settled, timeouts: &[], rest, batch: true },
            (Some(TIMED_BATCH), Some(settled))
                if let Some((entries, timeouts)) = timeouts::split(rest.0) =>
            {
                Self { settled, timeouts, rest: Reader(entries), batch: true }
            }
            _ => Self { settled: 0, timeouts: &[], rest: Reader(plaintext), batch: false },
        }
    }

    /// The entries of a batch whose header is not there.
    pub(crate) fn entries(entries: &'a [u8]) -> Self {
        Self { settled: 0, timeouts: &[], rest: Reader(entries), batch: true }
    }

    /// The next message, unparsed. An entry whose length is wrong is empty.
    #[inline(always)]
    pub(crate) fn next_entry(&mut self) -> Option<Entry<'a>> {
        if self.rest.0.is_empty() {
            return None;
        }
        let bytes = self.batch.then(|| self.rest.long()).flatten();
        let bytes =
            bytes.or_else(|| Some(std::mem::take(&mut self.rest.0)).filter(|_| !self.batch));
        Some(Entry(bytes.unwrap_or_default()))
    }
}

impl<'a> Iterator for Messages<'a> {
    type Item = Option<Message<'a>>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        self.next_entry().map(Entry::parse)
    }
}
