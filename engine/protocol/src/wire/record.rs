//! Records and handshake fragments: everything that travels outside a session's envelopes.

use super::Reader;
use super::frame::SessionId;

/// The first byte of every record. No frame starts with its top bit set.
pub const VERSION: u8 = 0x81;
/// The most bytes in a datagram of records.
pub const MAX_DATAGRAM: usize = 1200;

pub(super) const RECIPIENT: u8 = 1;
const HANDSHAKE: u8 = 2;
const NOTICE: u8 = 3;
pub(super) const UNKNOWN_SESSION: u8 = 4;
const PADDING: u8 = 5;

const RECORD_HEADER_LEN: usize = 9;
/// A handshake has six messages: two from the client, three from the server, one from the client.
const MESSAGES: usize = 6;

/// The type of a handshake message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "docs/internals/protocol.md specifies the messages")]
pub enum HandshakeType {
    ClientHello = 1,
    ServerHello = 2,
    KeyExchange = 3,
    Finished = 4,
}

/// A handshake message's type and its place among the six.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step(pub HandshakeType, pub u16);

#[expect(missing_docs, reason = "the names are the messages")]
impl Step {
    pub const CLIENT_HELLO: Self = Self(HandshakeType::ClientHello, 0);
    pub const CLIENT_SHARE: Self = Self(HandshakeType::KeyExchange, 1);
    pub const SERVER_HELLO: Self = Self(HandshakeType::ServerHello, 2);
    pub const SERVER_SHARE: Self = Self(HandshakeType::KeyExchange, 3);
    pub const SERVER_FINISHED: Self = Self(HandshakeType::Finished, 4);
    pub const CLIENT_FINISHED: Self = Self(HandshakeType::Finished, 5);

    /// What precedes the message's body in the transcript: its type and length.
    pub fn prefix(self, body_len: usize) -> [u8; 4] {
        let [_, a, b, c] = (body_len as u32).to_be_bytes();
        [self.0 as u8, a, b, c]
    }
}

/// What a datagram of records holds, with its handshake fragments put together.
pub struct Records<'a> {
    /// The session or handshake that it is for. A hello has none.
    pub recipient: Option<SessionId>,
    /// The body of its notice record.
    pub notice: Option<&'a [u8]>,
    /// The body of its unknown-session record.
    pub unknown_session: Option<&'a [u8]>,
    messages: [Option<Assembly>; MESSAGES],
    bytes: [u8; MAX_DATAGRAM],
    filled: [bool; MAX_DATAGRAM],
    used: usize,
}

#[derive(Clone, Copy)]
struct Assembly {
    kind: u8,
    start: usize,
    len: usize,
}

impl<'a> Records<'a> {
    /// Parses a datagram. A flight always fits one, so no state outlives this call.
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        if datagram.is_empty() || datagram.len() > MAX_DATAGRAM {
            return None;
        }
        let mut records = Self {
            recipient: None,
            notice: None,
            unknown_session: None,
            messages: [None; MESSAGES],
            bytes: [0; MAX_DATAGRAM],
            filled: [false; MAX_DATAGRAM],
            used: 0,
        };
        let mut reader = Reader(datagram);
        while !reader.0.is_empty() {
            let [VERSION, kind, 0, ..] = reader.array::<7>()? else { return None };
            let body = reader.long()?;
            match kind {
                RECIPIENT => {
                    records.recipient = Some(SessionId(u64::from_be_bytes(body.try_into().ok()?)))
                }
                HANDSHAKE => records.add_fragment(Reader(body))?,
                NOTICE => records.notice = Some(body),
                UNKNOWN_SESSION => records.unknown_session = Some(body),
                _ => {}
            }
        }
        Some(records)
    }

    fn add_fragment(&mut self, mut reader: Reader<'_>) -> Option<()> {
        let kind = reader.u8()?;
        let len = reader.u24()?;
        let index = reader.u16()?;
        let offset = reader.u24()?;
        let fragment_len = reader.u24()?;
        let assembly = *self.messages.get_mut(usize::from(index))?.get_or_insert_with(|| {
            self.used += len;
            Assembly { kind, start: self.used - len, len }
        });
        let consistent = (assembly.kind, assembly.len, reader.0.len()) == (kind, len, fragment_len);
        if !consistent || offset + fragment_len > len || self.used > MAX_DATAGRAM {
            return None;
        }
        let range = assembly.start + offset..assembly.start + offset + fragment_len;
        self.bytes[range.clone()].copy_from_slice(reader.0);
        self.filled[range].fill(true);
        Some(())
    }

    /// The body of a message, if all of it is here.
    pub fn message(&self, step: Step) -> Option<&[u8]> {
        let assembly = (*self.messages.get(usize::from(step.1))?)?;
        let range = assembly.start..assembly.start + assembly.len;
        let whole = assembly.kind == step.0 as u8 && !self.filled[range.clone()].contains(&false);
        whole.then(|| &self.bytes[range])
    }
}

/// Builds a datagram of records.
#[derive(Default)]
pub struct RecordWriter {
    bytes: Vec<u8>,
    count: u32,
}

impl RecordWriter {
    /// Starts a datagram for `recipient`.
    pub fn to(recipient: SessionId) -> Self {
        Self::default().record(RECIPIENT, &[&recipient.0.to_be_bytes()])
    }

    /// Adds a whole handshake message.
    pub fn message(self, step: Step, body: &[u8]) -> Self {
        self.fragment(step, body, 0..body.len())
    }

    /// Adds part of a handshake message.
    pub fn fragment(self, step: Step, body: &[u8], part: std::ops::Range<usize>) -> Self {
        let [offset, len] = [part.start, part.len()].map(|field| (field as u32).to_be_bytes());
        let index = step.1.to_be_bytes();
        self.record(
            HANDSHAKE,
            &[&step.prefix(body.len()), &index, &offset[1..], &len[1..], &body[part]],
        )
    }

    /// Adds a notice and its MAC.
    pub fn notice(self, notice: &[u8], mac: &[u8; 16]) -> Self {
        self.record(NOTICE, &[notice, mac])
    }

    /// Adds an unknown-session advisory.
    pub fn unknown_session(self, session: SessionId, mac: &[u8; 8]) -> Self {
        self.record(UNKNOWN_SESSION, &[&session.0.to_be_bytes(), mac])
    }

    /// Adds zeros until the datagram has at least `len` bytes.
    pub fn pad_to(self, len: usize) -> Self {
        let zeros = len.saturating_sub(self.bytes.len() + RECORD_HEADER_LEN);
        if self.bytes.len() < len { self.record(PADDING, &[&vec![0; zeros]]) } else { self }
    }

    /// The datagram.
    pub fn finish(self) -> Vec<u8> {
        self.bytes
    }

    fn record(mut self, kind: u8, parts: &[&[u8]]) -> Self {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        self.bytes.extend([VERSION, kind, 0]);
        self.bytes.extend(self.count.to_be_bytes());
        self.bytes.extend((len as u16).to_be_bytes());
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.count += 1;
        self
    }
}
