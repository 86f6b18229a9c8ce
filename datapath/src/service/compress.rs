//! Raw DEFLATE for the services and clients that opt in.

use wsmp_protocol::MAX_CONTENT;

/// Shorter content cannot save a packet.
const MIN_LEN: usize = 256;
/// The fastest level: this runs on a worker.
const LEVEL: u8 = 1;

/// The compressed form, if it is shorter and the receiver would accept its inflated size.
pub fn deflate(bytes: &[u8]) -> Option<Vec<u8>> {
    let worthwhile = (MIN_LEN..=MAX_CONTENT).contains(&bytes.len());
    worthwhile
        .then(|| miniz_oxide::deflate::compress_to_vec(bytes, LEVEL))
        .filter(|packed| packed.len() < bytes.len())
}

/// `None` if `bytes` is not DEFLATE, or inflates to more than a message may hold.
pub fn inflate(bytes: &[u8]) -> Option<Vec<u8>> {
    miniz_oxide::inflate::decompress_to_vec_with_limit(bytes, MAX_CONTENT).ok()
}
