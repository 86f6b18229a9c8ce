//! LibraNet's messages and framing. The order of variants and fields is the wire format.

use serde::{Deserialize, Serialize};
use wsmp_protocol::Metadata;

/// The longest frame that is read. It leaves room to answer an oversized request with an error.
pub const MAX_FRAME: usize = wsmp_protocol::segment::MAX_MESSAGE + (1 << 20);
/// The tags that an [`ErrorCode::NotSupported`] can name.
pub(crate) const RPC_REQUEST: u8 = 3;
/// Diem's own code numbers the two kinds that it can refuse 0 and 1, where its specification has their tags.
pub(crate) const DIEM_RPC_REQUEST: u8 = 0;
const RPC_RESPONSE: u8 = 4;
pub(crate) const DIRECT_SEND: u8 = 5;
const RPC_ERROR: u8 = 6;
const CONTEXT: u8 = 7;
const METADATA: u8 = 8;
const CANCEL: u8 = 9;
const CALLER: u8 = 10;

const PREFIX: usize = 4;
/// A length below this takes at most two bytes.
const SHORT: usize = 1 << 14;
/// A protocol id is an enum's index, which takes one byte up to here.
const MAX_PROTOCOL: u8 = 127;

/// LibraNet's six messages, and our five.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "docs/reference/libranet.md specifies the messages")]
pub enum Message<'a> {
    Error(ErrorCode),
    Ping(u32),
    Pong(u32),
    RpcRequest {
        protocol_id: u8,
        request_id: u32,
        priority: u8,
        #[serde(with = "serde_bytes")]
        content: &'a [u8],
    },
    RpcResponse {
        request_id: u32,
        priority: u8,
        #[serde(with = "serde_bytes")]
        content: &'a [u8],
    },
    DirectSendMsg {
        protocol_id: u8,
        priority: u8,
        #[serde(with = "serde_bytes")]
        content: &'a [u8],
    },
    RpcError {
        request_id: u32,
        code: u8,
        message: &'a str,
    },
    Context {
        timeout_ms: u32,
        service: &'a str,
    },
    Metadata {
        name: &'a str,
        #[serde(with = "serde_bytes")]
        value: &'a [u8],
    },
    Cancel {
        request_id: u32,
    },
    Caller {
        key_name: &'a str,
        address: &'a str,
    },
}

/// What an `Error` message says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorCode {
    /// The first two bytes of a message that could not be parsed.
    ParsingError(u8, u8),
    /// The tag and protocol id of a message that this connection does not take.
    NotSupported(u8, u8),
}

impl<'a> Message<'a> {
    /// Parses a frame's body. `strict` leaves out our extensions. The error is the answer to send,
    /// if the frame is long enough to deserve one.
    #[inline(always)]
    pub fn parse(frame: &'a [u8], strict: bool) -> Result<Self, Option<ErrorCode>> {
        Self::parse_call(frame).map_or_else(|| Self::parse_any(frame, strict), Ok)
    }

    /// Requests and responses of under 16 KiB are nearly all messages, and bcs takes several times
    /// as long over them.
    #[inline(always)]
    fn parse_call(frame: &'a [u8]) -> Option<Self> {
        let (protocol_id, rest) = match *frame {
            [RPC_REQUEST, protocol_id @ ..=MAX_PROTOCOL, ref rest @ ..] => {
                (Some(protocol_id), rest)
            }
            [RPC_RESPONSE, ref rest @ ..] => (None, rest),
            _ => return None,
        };
        let (&id, rest) = rest.split_first_chunk()?;
        let (priority, len, content) = match *rest {
            [priority, len @ ..0x80, ref content @ ..] => (priority, usize::from(len), content),
            [priority, low, high @ 1..0x80, ref content @ ..] => {
                (priority, usize::from(low & 0x7f) | usize::from(high) << 7, content)
            }
            _ => return None,
        };
        let request_id = u32::from_le_bytes(id);
        (len == content.len()).then_some(match protocol_id {
            Some(protocol_id) => Self::RpcRequest { protocol_id, request_id, priority, content },
            None => Self::RpcResponse { request_id, priority, content },
        })
    }

    #[inline(never)]
    fn parse_any(frame: &'a [u8], strict: bool) -> Result<Self, Option<ErrorCode>> {
        let valid = |message: &Self| match *message {
            Self::RpcRequest { protocol_id, .. } | Self::DirectSendMsg { protocol_id, .. } => {
                protocol_id <= MAX_PROTOCOL
            }
            Self::RpcError { .. }
            | Self::Context { .. }
            | Self::Metadata { .. }
            | Self::Cancel { .. }
            | Self::Caller { .. } => !strict,
            _ => true,
        };
        let answer = || frame.first_chunk().map(|&[tag, next]| ErrorCode::ParsingError(tag, next));
        bcs::from_bytes(frame).ok().filter(valid).ok_or_else(answer)
    }

    /// The answer to it on a connection that does not take it.
    pub(crate) fn not_supported(&self) -> Option<ErrorCode> {
        let (tag, protocol_id) = match *self {
            Self::Error(_) | Self::Ping(_) | Self::Pong(_) => return None,
            Self::RpcRequest { protocol_id, .. } => (RPC_REQUEST, protocol_id),
            Self::DirectSendMsg { protocol_id, .. } => (DIRECT_SEND, protocol_id),
            Self::RpcResponse { .. } => (RPC_RESPONSE, 0),
            Self::RpcError { .. } => (RPC_ERROR, 0),
            Self::Context { .. } => (CONTEXT, 0),
            Self::Metadata { .. } => (METADATA, 0),
            Self::Cancel { .. } => (CANCEL, 0),
            Self::Caller { .. } => (CALLER, 0),
        };
        Some(ErrorCode::NotSupported(tag, protocol_id))
    }

    /// Appends the message, with its length prefix.
    #[inline(always)]
    pub fn write(&self, out: &mut Vec<u8>) {
        match *self {
            Self::RpcRequest { protocol_id, request_id, priority, content }
                if content.len() < SHORT =>
            {
                write_call([RPC_REQUEST, protocol_id], request_id, priority, content, out);
            }
            Self::RpcResponse { request_id, priority, content } if content.len() < SHORT => {
                write_call([RPC_RESPONSE], request_id, priority, content, out);
            }
            _ => self.write_any(out),
        }
    }

    #[inline(never)]
    fn write_any(self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; PREFIX]);
        bcs::serialize_into(&mut *out, &self).expect("a message is far below BCS's limits");
        let len = (out.len() - start - PREFIX) as u32;
        out[start..start + PREFIX].copy_from_slice(&len.to_be_bytes());
    }
}

/// Appends a message for each pair.
#[inline]
pub(crate) fn write_metadata(metadata: Metadata<'_>, out: &mut Vec<u8>) {
    if !metadata.is_empty() {
        metadata.iter().for_each(|(name, value)| Message::Metadata { name, value }.write_any(out));
    }
}

#[inline(always)]
fn write_call<const N: usize>(
    head: [u8; N],
    request_id: u32,
    priority: u8,
    content: &[u8],
    out: &mut Vec<u8>,
) {
    let len = content.len();
    out.extend_from_slice(&((N + 6 + usize::from(len >= 0x80) + len) as u32).to_be_bytes());
    out.extend_from_slice(&head);
    out.extend_from_slice(&request_id.to_le_bytes());
    match len {
        ..0x80 => out.extend_from_slice(&[priority, len as u8]),
        _ => out.extend_from_slice(&[priority, len as u8 | 0x80, (len >> 7) as u8]),
    }
    wsmp_protocol::append(out, content);
}

/// A length prefix over [`MAX_FRAME`].
#[derive(Debug, PartialEq, Eq)]
pub struct Oversized(pub usize);

/// Takes the next whole frame off the front of `stream`, and returns its body.
#[inline]
pub fn next_frame<'a>(stream: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Oversized> {
    let Some((&prefix, rest)) = stream.split_first_chunk() else { return Ok(None) };
    let len = u32::from_be_bytes(prefix) as usize;
    if len > MAX_FRAME {
        return Err(Oversized(len));
    }
    Ok(rest.split_at_checked(len).map(|(frame, rest)| {
        *stream = rest;
        frame
    }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The first and fourth bodies are test vectors of Diem's, behind their tags.
    const VECTORS: [(Message<'_>, &str); 12] = [
        (Message::Error(ErrorCode::ParsingError(9, 5)), "00 00 09 05"),
        (Message::Error(ErrorCode::NotSupported(3, 7)), "00 01 03 07"),
        (Message::Ping(0x0102_0304), "01 04030201"),
        (
            Message::RpcRequest {
                protocol_id: 0,
                request_id: 25,
                priority: 0,
                content: &[0, 1, 2, 3],
            },
            "03 00 19000000 00 04 00010203",
        ),
        (Message::Pong(1), "02 01000000"),
        (Message::RpcResponse { request_id: 25, priority: 9, content: &[] }, "04 19000000 09 00"),
        (
            Message::DirectSendMsg { protocol_id: 127, priority: 255, content: b"a" },
            "05 7f ff 01 61",
        ),
        (Message::RpcError { request_id: 25, code: 5, message: "no" }, "06 19000000 05 02 6e6f"),
        (Message::Context { timeout_ms: 500, service: "kv" }, "07 f4010000 02 6b76"),
        (Message::Metadata { name: "k", value: b"v" }, "08 01 6b 01 76"),
        (Message::Cancel { request_id: 25 }, "09 19000000"),
        (Message::Caller { key_name: "k", address: "[::]:1" }, "0a 01 6b 06 5b3a3a5d3a31"),
    ];

    fn bytes(hex: &str) -> Vec<u8> {
        hex::decode(hex.replace(' ', "")).unwrap()
    }

    #[test]
    fn the_vectors_are_written_and_read() {
        for (message, hex) in VECTORS {
            let body = bytes(hex);
            let mut written = Vec::new();
            message.write(&mut written);
            assert_eq!(written, [&[0, 0, 0, body.len() as u8], &body[..]].concat());
            assert_eq!(Message::parse(&body, false), Ok(message));
        }
    }

    #[test]
    fn what_cannot_be_parsed_gets_its_first_two_bytes_back() {
        // An unknown tag, a byte too many, a byte too few, a length that is not minimal, a protocol
        // id over 127, and our extension under `strict`.
        for hex in [
            "09 05",
            "01 0000000000",
            "04 19000000 00 01",
            "05 01 00 8000",
            "05 80 00 00",
            VECTORS[7].1,
        ] {
            let body = bytes(hex);
            assert_eq!(
                Message::parse(&body, true),
                Err(Some(ErrorCode::ParsingError(body[0], body[1])))
            );
        }
        assert_eq!([Message::parse(&[], false), Message::parse(&[3], false)], [Err(None); 2]);
        assert_eq!(next_frame(&mut &[0, 0x90, 0, 1][..]), Err(Oversized(MAX_FRAME + 1)));
    }

    proptest! {
        #[test]
        fn the_short_cuts_agree_with_bcs(
            (protocol_id, request_id, priority, is_request) in any::<(u8, u32, u8, bool)>(),
            len in prop_oneof![0..300usize, SHORT - 2..SHORT + 2],
            (place, byte) in (0..10usize, prop_oneof![Just(0), Just(0x80), any::<u8>()]),
        ) {
            let content = &vec![0; len];
            let message = match is_request {
                true => Message::RpcRequest { protocol_id, request_id, priority, content },
                false => Message::RpcResponse { request_id, priority, content },
            };
            let [mut quick, mut general] = [Vec::new(), Vec::new()];
            message.write(&mut quick);
            message.write_any(&mut general);
            prop_assert_eq!(&quick, &general);
            let mut altered = quick[PREFIX..].to_vec();
            altered.get_mut(place).into_iter().for_each(|old| *old = byte);
            for body in [&quick[PREFIX..], &altered] {
                prop_assert_eq!(Message::parse(body, false), Message::parse_any(body, false));
            }
        }

        #[test]
        fn a_stream_cut_anywhere_parses_the_same(
            content in prop::collection::vec(any::<u8>(), 0..400),
            cuts in prop::collection::vec(prop_oneof![Just(1usize), 1..200usize], 1..20),
        ) {
            let long = Message::RpcResponse { request_id: 1, priority: 2, content: &content };
            let messages: Vec<_> = VECTORS.iter().flat_map(|vector| [vector.0, long]).collect();
            let mut stream = Vec::new();
            messages.iter().for_each(|message| message.write(&mut stream));

            let mut unread = &stream[..];
            let mut held = Vec::new();
            let mut expected = messages.iter();
            for cut in cuts.iter().cycle() {
                held.extend_from_slice(unread.split_off(..unread.len().min(*cut)).unwrap());
                let mut rest = &held[..];
                while let Some(frame) = next_frame(&mut rest).unwrap() {
                    prop_assert_eq!(Message::parse(frame, false), Ok(*expected.next().unwrap()));
                }
                held = rest.to_vec();
                if unread.is_empty() {
                    break;
                }
            }
            prop_assert!(held.is_empty() && expected.next().is_none());
        }
    }
}
