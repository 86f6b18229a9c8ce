//! `SegmentMessageProto`, and the rules that one must meet.

use prost::Message;

use super::MAX_SEGMENTS;

/// `docs/internals/protocol.md` has the same in protobuf's own notation.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Segment {
    #[prost(bytes = "vec", tag = "1")]
    pub entire_message_hash: Vec<u8>,
    #[prost(uint32, tag = "2")]
    pub index: u32,
    #[prost(uint32, tag = "3")]
    pub segment_count: u32,
    #[prost(bytes = "vec", tag = "4")]
    pub payload: Vec<u8>,
    #[prost(uint32, tag = "5")]
    pub parity_segment_index: u32,
    #[prost(uint32, tag = "6")]
    pub parity_segments_count: u32,
    /// Zero if its sender does not say.
    #[prost(uint64, tag = "7")]
    pub original_payload_length: u64,
}

impl Segment {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        Self::decode(bytes).ok().filter(Self::is_valid)
    }

    fn is_valid(&self) -> bool {
        let data = (self.index, self.segment_count);
        let placed = match (data, (self.parity_segment_index, self.parity_segments_count)) {
            ((index, count @ 2..=MAX_SEGMENTS), (0, 0)) => index < count,
            ((0, 0), (index, count @ 1..=MAX_SEGMENTS)) => index < count,
            _ => false,
        };
        placed && self.entire_message_hash.len() == 32 && !self.payload.is_empty()
    }

    /// Data comes first, and parity from [`MAX_SEGMENTS`] on.
    pub fn place(&self) -> u32 {
        if self.segment_count > 0 { self.index } else { MAX_SEGMENTS + self.parity_segment_index }
    }
}
