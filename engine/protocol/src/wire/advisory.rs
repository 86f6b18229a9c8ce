//! Advisories: what the two ends tell each other about delivery.

use super::frame::{FrameSet, Sequence};
use super::{Reader, Writer};

/// The most bytes in an acknowledgement's bitmap: one bit for each sequence of the replay window.
pub const MAX_BITMAP: usize = 128;
/// The most bytes in the body of an acknowledgement.
pub(super) const MAX_ACK: usize = ACK_LEN + MAX_BITMAP;

/// Pings that a session sends for its own ends have this bit in their id; no call's id has.
pub(crate) const OWN_PING: u64 = 1 << 63;
/// The id of a ping that probes the path's MTU is this plus the probe's size.
pub(crate) const MTU_PROBE: u64 = u64::MAX << 16;

const ACK_LEN: usize = 16;
const ACK: u8 = 1;
const MISSING: u8 = 2;
const BUSY: u8 = 3;
const PING: u8 = 4;
const PONG: u8 = 5;
const CLOSE: u8 = 6;
const CANCEL: u8 = 7;
const ALIAS: u8 = 8;
const CREDIT: u8 = 9;
const INNER: u8 = 10;
const LEAVING: u8 = 1;
const ECN_INTACT: u8 = 2;

/// An advisory's kind and fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Advisory<'a> {
    /// Which envelopes have been opened.
    Ack(Ack<'a>),
    /// Which frames and envelopes have not arrived.
    Missing(Missing<'a>),
    /// The request with this message's id is still running.
    Busy,
    /// Asks for a pong with the same message id, and a full report.
    Ping,
    /// Answers a ping.
    Pong,
    /// The sender has ended the session.
    Close,
    /// Nobody waits for the answer to the request with this message's id.
    Cancel,
    /// This message's id is an alias of the service with this name.
    Alias(&'a [u8]),
    /// The stream with this message's id may send the chunks that begin below this offset.
    Credit(u64),
    /// A message of the inner handshake whose number is this message's id.
    Inner(InnerStep, &'a [u8]),
}

/// Which message of an inner handshake it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InnerStep(pub u8);

impl InnerStep {
    /// The server's certificate has changed, so it asks the client to begin.
    pub const REQUEST: Self = Self(0);
    /// The client's first flight.
    pub const OFFER: Self = Self(1);
    /// The server's flight.
    pub const ANSWER: Self = Self(2);
    /// The client's last flight. It can open envelopes under the new keys.
    pub const FINISH: Self = Self(3);
    /// The server seals under the new keys.
    pub const DONE: Self = Self(4);
    /// Either end gives this handshake up, with the number of a certificate's fault.
    pub const REFUSAL: Self = Self(5);
}

/// An acknowledgement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ack<'a> {
    /// Its sender will send no more frames of its own envelopes below this.
    pub floor: Sequence,
    /// Every envelope below this was opened, or lies below the peer's floor.
    pub next: Sequence,
    /// The suggested limit on unacknowledged bytes.
    pub window: u32,
    /// How long the acknowledgement was held back, in microseconds.
    pub delay: u16,
    /// Its sender is draining: new calls should go elsewhere.
    pub leaving: bool,
    /// What has become of the ECN field of the peer's frames.
    pub ecn: EcnEcho,
    /// Bit `i` says that envelope `next + i` was opened.
    pub bitmap: &'a [u8],
}

/// An acknowledgement's part in ECN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EcnEcho {
    /// The latest frame still had its ECN field.
    pub is_intact: bool,
    /// How many frames have come with a congestion mark, modulo [`Self::MODULUS`].
    pub marks: u8,
}

impl EcnEcho {
    /// The count has six bits.
    pub const MODULUS: u8 = 64;
}

impl<'a> Ack<'a> {
    #[inline]
    fn parse(mut reader: Reader<'a>) -> Option<Self> {
        let floor = Sequence(reader.u32()?);
        let next = Sequence(reader.u32()?);
        let window = reader.u32()?;
        let delay = reader.u16()?;
        let flags = reader.u8()?;
        let ecn = EcnEcho { is_intact: flags & ECN_INTACT != 0, marks: flags >> 2 };
        let leaving = flags & LEAVING != 0;
        Some(Self { floor, next, window, delay, leaving, ecn, bitmap: reader.0 })
    }

    #[inline]
    fn flags(&self) -> u8 {
        (u8::from(self.leaving) * LEAVING)
            | (u8::from(self.ecn.is_intact) * ECN_INTACT)
            | self.ecn.marks << 2
    }

    /// One more than the highest sequence that it covers.
    #[inline]
    pub(crate) fn top(&self) -> Sequence {
        let last = self.bitmap.iter().rposition(|&byte| byte != 0);
        self.next.plus(last.map_or(0, |at| 8 * at as u32 + self.bitmap[at].ilog2() + 1))
    }

    pub(crate) fn covers(&self, sequence: Sequence) -> bool {
        let bit = sequence.since(self.next) as usize;
        sequence < self.next
            || self.bitmap.get(bit / 8).is_some_and(|byte| byte >> (bit % 8) & 1 == 1)
    }
}

/// A loss report. It follows an acknowledgement in the same batch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Missing<'a> {
    /// One more than the highest sequence that has been opened.
    pub horizon: Sequence,
    /// Of an envelope below this that is neither acknowledged nor listed, nothing is held.
    pub through: Sequence,
    /// The unfinished envelopes, each as [`Gap::write`] writes it.
    pub gaps: &'a [u8],
}

impl<'a> Missing<'a> {
    /// The listed envelopes.
    pub fn gaps(&self) -> impl Iterator<Item = Gap> + use<'a> {
        let mut reader = Reader(self.gaps);
        std::iter::from_fn(move || {
            let sequence = Sequence(reader.u32()?);
            let frame_count = reader.u8()?;
            let bitmap = reader.bytes(usize::from(frame_count).div_ceil(8))?;
            Some(Gap { sequence, frame_count, missing: FrameSet::from_bitmap(bitmap, frame_count) })
        })
    }
}

/// The frames that one unfinished envelope lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    /// The envelope.
    pub sequence: Sequence,
    /// How many frames it has.
    pub frame_count: u8,
    /// The frames that have not arrived.
    pub missing: FrameSet,
}

impl Gap {
    pub(crate) fn len(&self) -> usize {
        5 + usize::from(self.frame_count).div_ceil(8)
    }

    /// Appends the gap to a loss report's list.
    pub fn write(&self, writer: &mut Writer<'_>) {
        writer.put(&self.sequence.0.to_be_bytes()).put(&[self.frame_count]);
        writer.put(&self.missing.to_bitmap()[..self.len() - 5]);
    }
}

impl<'a> Advisory<'a> {
    pub(super) fn parse(mut reader: Reader<'a>) -> Option<Self> {
        Some(match reader.u8()? {
            ACK => Self::Ack(Ack::parse(reader)?),
            MISSING => Self::Missing(Missing {
                horizon: Sequence(reader.u32()?),
                through: Sequence(reader.u32()?),
                gaps: reader.0,
            }),
            BUSY => Self::Busy,
            PING => Self::Ping,
            PONG => Self::Pong,
            CLOSE => Self::Close,
            CANCEL => Self::Cancel,
            ALIAS => Self::Alias(reader.0),
            CREDIT => Self::Credit(reader.u64()?),
            INNER => Self::Inner(InnerStep(reader.u8()?), reader.0),
            _ => return None,
        })
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Ack(ack) => ACK_LEN + ack.bitmap.len(),
            Self::Missing(missing) => 9 + missing.gaps.len(),
            Self::Alias(name) => 1 + name.len(),
            Self::Credit(_) => 9,
            Self::Inner(_, flight) => 2 + flight.len(),
            Self::Busy | Self::Ping | Self::Pong | Self::Close | Self::Cancel => 1,
        }
    }

    pub(super) fn write(&self, writer: &mut Writer<'_>) {
        match self {
            Self::Ack(ack) => writer
                .put(&[ACK])
                .put(&ack.floor.0.to_be_bytes())
                .put(&ack.next.0.to_be_bytes())
                .put(&ack.window.to_be_bytes())
                .put(&ack.delay.to_be_bytes())
                .put(&[ack.flags()])
                .put(ack.bitmap),
            Self::Missing(missing) => writer
                .put(&[MISSING])
                .put(&missing.horizon.0.to_be_bytes())
                .put(&missing.through.0.to_be_bytes())
                .put(missing.gaps),
            Self::Busy => writer.put(&[BUSY]),
            Self::Ping => writer.put(&[PING]),
            Self::Pong => writer.put(&[PONG]),
            Self::Close => writer.put(&[CLOSE]),
            Self::Cancel => writer.put(&[CANCEL]),
            Self::Alias(name) => writer.put(&[ALIAS]).put(name),
            Self::Credit(limit) => writer.put(&[CREDIT]).put(&limit.to_be_bytes()),
            Self::Inner(step, flight) => writer.put(&[INNER, step.0]).put(flight),
        };
    }
}
