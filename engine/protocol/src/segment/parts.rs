//! Parts: the plain way to divide a large message. Its session has authenticated each one, so they
//! need no hash, and each is copied once to its place.

use super::{MAX_MESSAGE, MAX_SEGMENTED, SegmentBuffer, Segments};
use crate::buffer::Pool;
use crate::copy::{append, copy};
use crate::wire::message::{BURST_CONTENT, Division};
use crate::{Content, MAX_UNSEGMENTED};

/// The length of every part but a message's last.
const PART_LEN: usize = BURST_CONTENT;
/// The message's length and the part's index.
const HEADER_LEN: usize = 5;
const _: () = assert!(MAX_SEGMENTED / PART_LEN < 255);

/// One part.
pub(crate) struct Part<'a> {
    /// The length of the whole message.
    pub len: usize,
    pub index: u8,
    pub bytes: &'a [u8],
}

impl<'a> Part<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[len @ .., index], bytes) = bytes.split_first_chunk::<HEADER_LEN>()?;
        let part = Self { len: u32::from_be_bytes(len) as usize, index, bytes };
        let rest = part.len.checked_sub(part.start()).filter(|&rest| rest > 0)?;
        (part.len > MAX_UNSEGMENTED && bytes.len() == rest.min(PART_LEN)).then_some(part)
    }

    fn start(&self) -> usize {
        usize::from(self.index) * PART_LEN
    }

    /// How many its message has.
    pub(super) fn count(&self) -> u8 {
        self.len.div_ceil(PART_LEN) as u8
    }

    /// Copies it to its place. Parts that come in order leave nothing to fill with zeros first.
    pub fn put_in(&self, whole: &mut Vec<u8>) {
        whole.reserve_exact(self.len.saturating_sub(whole.len()));
        if whole.len() <= self.start() {
            whole.resize(self.start(), 0);
            append(whole, self.bytes);
        } else {
            copy(&mut whole[self.start()..][..self.bytes.len()], self.bytes);
        }
    }
}

/// Whether `content` is within the limit on a message.
pub(crate) fn is_within_limit(len: usize, Content { encoding, .. }: Content<'_>) -> bool {
    len <= if encoding.has_metadata() { MAX_SEGMENTED } else { MAX_MESSAGE }
}

/// Buffers for parts that are made away from their endpoint, which
/// [replaces](crate::Endpoint::replace_buffers) those that it is given.
#[derive(Default)]
pub struct SpareBuffers(pub(crate) Pool);

impl SpareBuffers {
    /// Takes out what a message of `len` bytes needs, as far as it is there.
    pub fn split_off(&mut self, len: usize) -> Self {
        let mut taken = Self::default();
        for start in (0..len).step_by(PART_LEN) {
            let size = SegmentBuffer::capacity_for(HEADER_LEN + PART_LEN.min(len - start));
            self.0.pass_spare(size, &mut taken.0);
        }
        taken
    }

    /// Divides `content` into parts, in these buffers and in new ones.
    ///
    /// # Panics
    /// Unless it is longer than [`MAX_UNSEGMENTED`], and within the limit on a message.
    pub fn fill(mut self, content: Content<'_>) -> Segments {
        let len = content.bytes.len();
        assert!(len > MAX_UNSEGMENTED && is_within_limit(len, content));
        Segments::parts(content, &mut self.0)
    }
}

impl Segments {
    /// `content` must be longer than [`MAX_UNSEGMENTED`], and within the limit.
    pub(crate) fn parts(Content { bytes: whole, encoding }: Content<'_>, pool: &mut Pool) -> Self {
        let part = |(index, bytes): (u8, &[u8])| {
            SegmentBuffer::new(HEADER_LEN + bytes.len(), pool, |place| {
                place[..4].copy_from_slice(&(whole.len() as u32).to_be_bytes());
                place[4] = index;
                copy(&mut place[HEADER_LEN..], bytes);
            })
        };
        let buffers = (0..).zip(whole.chunks(PART_LEN)).map(part).collect();
        Self { buffers, parity: 0, encoding, division: Division::Parts }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn spare_buffers_are_used_as_far_as_they_go() {
        let content = vec![7; 2 * PART_LEN + 5000];
        let places = |parts: &Segments| Vec::from_iter(parts.encoded().map(<[u8]>::as_ptr));
        let mut spares = SpareBuffers::default();
        let first = spares.split_off(content.len()).fill(content[..].into());
        let known = places(&first);
        for part in first.buffers {
            spares.0.adopt(&part.buffer);
            spares.0.give(part.buffer);
        }
        let second = spares.split_off(content.len()).fill(content[..].into());
        let third = spares.split_off(content.len()).fill(content[..].into());
        assert!(known.iter().all(|place| places(&second).contains(place)));
        assert!(second.encoded().eq(third.encoded()));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]
        #[test]
        fn parts_in_any_order_give_the_message_and_no_other_length_passes(len in prop_oneof![65_281..400_000usize, Just(2 * PART_LEN)], seed: u64) {
            let mut random = fastrand::Rng::with_seed(seed);
            let content = Vec::from_iter((0..len).map(|_| random.u8(..)));
            let parts = Segments::parts(content[..].into(), &mut Pool::default());
            let mut encoded = Vec::from_iter(parts.encoded());
            random.shuffle(&mut encoded);
            let mut whole = Vec::new();
            for bytes in encoded {
                prop_assert!(Part::parse(&bytes[..bytes.len() - 1]).is_none() && Part::parse(&[bytes, &[0]].concat()).is_none());
                Part::parse(bytes).unwrap().put_in(&mut whole);
            }
            prop_assert!(whole == content);
        }
    }
}
