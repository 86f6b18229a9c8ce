//! Replies that the caller owns.

use std::ffi::c_void;

use wsmp::Message;

use crate::values::{pairs, set, wsmp_message, wsmp_pair};

/// A reply, or a message of a stream. Any thread may read it.
pub struct wsmp_reply {
    message: Message,
    /// They point into the message's own buffers, which never move.
    pairs: Vec<wsmp_pair>,
}

impl wsmp_reply {
    pub(crate) fn new(message: Message) -> Box<Self> {
        let mut reply = Box::new(Self { message, pairs: Vec::new() });
        reply.pairs = pairs(reply.message.metadata());
        reply
    }

    pub(crate) fn view(&self) -> wsmp_message {
        wsmp_message::of(self.message.content(), &self.pairs)
    }
}

/// The content of `reply`, which lasts as long as that. It sets `*length`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_reply_content(
    reply: Option<&wsmp_reply>,
    length: *mut usize,
) -> *const c_void {
    let view = reply.map(wsmp_reply::view).unwrap_or_default();
    unsafe { set(length, view.length) };
    view.content
}

/// The metadata of `reply`, which lasts as long as that. It sets `*count`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_reply_metadata(
    reply: Option<&wsmp_reply>,
    count: *mut usize,
) -> *const wsmp_pair {
    let view = reply.map(wsmp_reply::view).unwrap_or_default();
    unsafe { set(count, view.metadata_count) };
    view.metadata
}

/// Frees `reply`.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_reply_free(reply: Option<Box<wsmp_reply>>) {
    drop(reply);
}
