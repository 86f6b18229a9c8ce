//! Byte layouts. Every integer is big-endian, and every parser returns `None` for bad input.

pub mod advisory;
pub mod chunk;
mod content;
pub mod features;
pub mod frame;
pub mod hello;
pub mod message;
pub mod metadata;
pub mod record;
#[cfg(test)]
mod tests;
pub mod timeouts;

/// Which of a node's workers a datagram is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// The one named in its session id.
    Worker(u8),
    /// Any one, as long as it is the same for the same four bytes of the hello's random.
    Hello {
        /// The start of its random, which a repeat has too.
        random: u32,
        /// The client's worker that has sent it.
        worker: u8,
    },
    /// Whichever received it: junk.
    Any,
    /// All: an unknown-session advisory names the sender's id for the session, not ours.
    All,
}

/// Tells where `datagram` belongs from its first bytes, without validating it.
#[inline]
pub fn route(datagram: &[u8]) -> Route {
    match *datagram {
        [record::VERSION, record::RECIPIENT, _, _, _, _, _, _, _, worker, ..] => {
            Route::Worker(worker)
        }
        [record::VERSION, record::UNKNOWN_SESSION, ..] => Route::All,
        [0..=0x7f, _, _, _, worker, ..] => Route::Worker(worker),
        // The random follows a record's header and a fragment's.
        [record::VERSION, ..] => {
            // The hello's random is followed by the length of its session id, and by that id.
            let random = Reader(datagram.get(21..).unwrap_or_default()).u32();
            let hello = random.zip(datagram.get(21 + 32 + 1));
            hello.map_or(Route::Any, |(random, &worker)| Route::Hello { random, worker })
        }
        _ => Route::Any,
    }
}

/// The second byte of the session id that `datagram` is for, if it names its recipient's.
pub fn generation(datagram: &[u8]) -> Option<u8> {
    match *datagram {
        [record::VERSION, record::RECIPIENT, _, _, _, _, _, _, _, _, generation, ..]
        | [0..=0x7f, _, _, _, _, generation, ..] => Some(generation),
        _ => None,
    }
}

/// Reads fields off the front of a slice.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    #[inline]
    fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline]
    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u24(&mut self) -> Option<usize> {
        self.array().map(|[a, b, c]| u32::from_be_bytes([0, a, b, c]) as usize)
    }

    #[inline]
    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    #[inline]
    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// Bytes that follow a one-byte length.
    fn short(&mut self) -> Option<&'a [u8]> {
        let len = self.u8()?;
        self.bytes(len.into())
    }

    /// Bytes that follow a two-byte length.
    #[inline]
    fn long(&mut self) -> Option<&'a [u8]> {
        let len = self.u16()?;
        self.bytes(len.into())
    }
}

/// Appends fields to a buffer that the caller has sized for them.
pub struct Writer<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Writer<'a> {
    /// Starts at the front of `buffer`.
    #[inline]
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    /// The bytes written so far.
    #[inline]
    pub fn written(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        crate::copy::copy(&mut self.buffer[self.len..self.len + bytes.len()], bytes);
        self.len += bytes.len();
        self
    }
}
