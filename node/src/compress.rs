//! Raw DEFLATE for the services and clients that opt in, and large messages with or without it.

use wsmp_protocol::segment::{Cutting, JoinError, MAX_SEGMENTED, Pieces, Segments};
use wsmp_protocol::{Content, MAX_UNSEGMENTED};

use crate::{Error, ErrorKind};

/// Shorter content cannot save a packet.
const MIN_LEN: usize = 256;
/// The fastest level: this runs on a worker.
const LEVEL: u8 = 1;

/// The compressed form, if it is shorter.
pub fn deflate(bytes: &[u8]) -> Option<Vec<u8>> {
    let packed =
        (bytes.len() >= MIN_LEN).then(|| miniz_oxide::deflate::compress_to_vec(bytes, LEVEL));
    packed.filter(|packed| packed.len() < bytes.len())
}

/// `None` if `bytes` is not DEFLATE, or inflates to more than one envelope may hold.
pub fn inflate(bytes: &[u8]) -> Option<Vec<u8>> {
    miniz_oxide::inflate::decompress_to_vec_with_limit(bytes, MAX_UNSEGMENTED).ok()
}

/// The same for a reply from `server`.
#[cold]
pub(crate) fn inflate_reply(bytes: &[u8], server: &str) -> Result<Vec<u8>, Error> {
    inflate(bytes).ok_or_else(|| {
        let problem =
            format_args!("the reply of {server} is not DEFLATE of at most {MAX_UNSEGMENTED} bytes");
        Error::new(ErrorKind::ReplyDropped, problem)
    })
}

/// Cuts a large message, compressed first if `compress` and that helps. Not for a worker.
pub fn pack(content: &[u8], compress: bool, cutting: Cutting) -> Segments {
    let packed = compress.then(|| deflate(content)).flatten();
    let packed = packed.filter(|packed| packed.len() > Segments::TOO_SHORT);
    let bytes = packed.as_deref().unwrap_or(content);
    Segments::cut(Content { bytes, compressed: packed.is_some() }, cutting)
}

/// What is wrong with a large message.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UnpackError {
    #[error("{0}")]
    Join(JoinError),
    #[error("it is not DEFLATE of at most 8 MiB")]
    NotDeflate,
    #[error("it is larger than the limit of {0} bytes")]
    TooLarge(usize),
}

/// The reverse, for a message of at most `limit` bytes.
pub(crate) fn unpack(pieces: Pieces, limit: usize) -> Result<Vec<u8>, UnpackError> {
    let compressed = pieces.is_compressed();
    let mut bytes = pieces.join().map_err(UnpackError::Join)?;
    if compressed {
        let inflated = miniz_oxide::inflate::decompress_to_vec_with_limit(&bytes, MAX_SEGMENTED);
        bytes = inflated.map_err(|_| UnpackError::NotDeflate)?;
    }
    if bytes.len() > limit { Err(UnpackError::TooLarge(limit)) } else { Ok(bytes) }
}
