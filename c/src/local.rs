//! The client for a program's own event loop.

use std::ffi::{c_char, c_int};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use wsmp::{LocalClient, Message, Metadata};

use crate::error::{Result, guard, guard_quietly, wsmp_error};
use crate::reply::wsmp_reply;
use crate::values::{self, begin_call, wsmp_call, wsmp_client_options, wsmp_message};

/// The buffer for a poll's replies is given back once it has grown beyond this.
const KEPT_BYTES: usize = 4 << 20;

/// A client with no thread, for a program that has an event loop. Submit calls, and poll for their
/// completions. Nothing happens between two polls. Only one thread at a time may use it.
pub struct wsmp_local_client {
    client: LocalClient,
    /// Calls that have failed as they were submitted, for the next poll.
    refused: Vec<(u64, Box<wsmp_error>)>,
    batch: Batch,
}

/// How a call of a `wsmp_local_client` has ended.
#[repr(C)]
pub struct wsmp_completion {
    /// The `token` of its `wsmp_call`.
    pub token: u64,
    /// NULL if it has succeeded. It is borrowed, so do not free it.
    pub error: *const wsmp_error,
    pub reply: wsmp_message,
}

/// The last poll's completions, and what they point to.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "completions point into the boxes")]
struct Batch {
    completions: Vec<wsmp_completion>,
    /// The replies that have no metadata, end to end.
    contents: Vec<u8>,
    replies: Vec<Box<wsmp_reply>>,
    errors: Vec<Box<wsmp_error>>,
}

impl Batch {
    fn clear(&mut self) {
        self.completions.clear();
        self.contents.clear();
        self.contents.shrink_to(KEPT_BYTES);
        self.replies.clear();
        self.errors.clear();
    }

    #[inline(always)]
    fn push(&mut self, token: u64, content: &[u8], metadata: Metadata<'_>) {
        if !metadata.is_empty() {
            return self.push_with_metadata(token, content, metadata);
        }
        self.contents.extend_from_slice(content);
        // `contents` may yet move, so `finish` fills the pointer in.
        let reply = wsmp_message { length: content.len(), ..wsmp_message::default() };
        self.completions.push(wsmp_completion { token, error: std::ptr::null(), reply });
    }

    #[inline(never)]
    fn push_with_metadata(&mut self, token: u64, content: &[u8], metadata: Metadata<'_>) {
        let add = |message: Message, (name, value)| message.with_metadata(name, value);
        match metadata.iter().try_fold(Message::new(content), add) {
            Ok(message) => {
                let reply = self.replies.push_mut(wsmp_reply::new(message)).view();
                self.completions.push(wsmp_completion { token, error: std::ptr::null(), reply });
            }
            Err(error) => self.fail(token, error.into()),
        }
    }

    #[cold]
    fn fail(&mut self, token: u64, error: Box<wsmp_error>) {
        let error = &raw const **self.errors.push_mut(error);
        self.completions.push(wsmp_completion { token, error, reply: wsmp_message::default() });
    }

    fn finish(&mut self) {
        let mut rest = &self.contents[..];
        for wsmp_completion { reply, .. } in &mut self.completions {
            if reply.content.is_null() {
                reply.content = values::start(rest).cast();
                rest = &rest[reply.length..];
            }
        }
    }
}

/// Makes a client for an event loop, from the same arguments as `wsmp_client_connect_with`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_local_connect(
    config_path: *const c_char,
    addresses: *const c_char,
    options: Option<&wsmp_client_options>,
    error: *mut *mut wsmp_error,
) -> Option<Box<wsmp_local_client>> {
    let connect = || {
        let addresses = values::list(unsafe { values::text(addresses, "addresses") }?);
        let client = unsafe { values::builder(config_path, options) }?.connect_local(addresses)?;
        Ok(Some(Box::new(wsmp_local_client {
            client,
            refused: Vec::new(),
            batch: Batch::default(),
        })))
    };
    unsafe { guard(error, connect) }
}

/// Queues `count` calls for the next poll. Unless it is cancelled, each ends in exactly one
/// completion, even one that is not valid. Their timeouts count from the first call since the last poll.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_local_submit(
    client: Option<&mut wsmp_local_client>,
    calls: *const wsmp_call,
    count: usize,
) {
    let Some(wsmp_local_client { client, refused, .. }) = client else { return };
    // Calls in a row mostly name their service by one pointer, whose text need not be read again.
    let mut last = None;
    let mut submit = |call: &wsmp_call| -> Result<()> {
        let service = match last {
            Some((pointer, service)) if pointer == call.service => service,
            _ => unsafe { values::text(call.service, "service") }?,
        };
        last = Some((call.service, service));
        Ok(begin_call!(client, call, service).submit(call.token)?)
    };
    guard_quietly(|| {
        for call in unsafe { values::slice(calls, count, "calls") }.unwrap_or_default() {
            if let Err(error) = submit(call) {
                refused.push((call.token, error));
            }
        }
    });
}

/// Sends what has been submitted, and takes what has arrived. It never waits. It returns the calls
/// that have ended, and sets `*count`. They are borrowed until the next poll.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_local_poll(
    client: Option<&mut wsmp_local_client>,
    count: *mut usize,
) -> *const wsmp_completion {
    let completions = guard_quietly(|| {
        let wsmp_local_client { client, refused, batch } = client?;
        batch.clear();
        refused.drain(..).for_each(|(token, error)| batch.fail(token, error));
        client.poll_with_metadata(
            #[inline(always)]
            |token, result, metadata| match result {
                Ok(content) => batch.push(token, content, metadata),
                Err(error) => batch.fail(token, error.into()),
            },
        );
        batch.finish();
        Some(&batch.completions[..])
    });
    let completions = completions.unwrap_or_default();
    unsafe { values::set(count, completions.len()) };
    values::start(completions)
}

/// A descriptor that is readable when packets have come. Do not read from it or close it. Wait on it
/// for no longer than `wsmp_local_timeout_us`, since calls also end without a packet.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_local_fd(client: Option<&wsmp_local_client>) -> c_int {
    client.map_or(-1, |client| client.client.as_fd().as_raw_fd())
}

/// The microseconds after which it must be polled, even if its descriptor is not readable and no call
/// is open. Ask after a poll, since what has been submitted since does not count.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_local_timeout_us(client: Option<&wsmp_local_client>) -> u64 {
    let client = client.filter(|client| client.refused.is_empty());
    guard_quietly(|| {
        client.map_or(Duration::ZERO, |client| client.client.timeout()).as_nanos().div_ceil(1000)
            as u64
    })
}

/// For a loop with nothing else to wait for: waits until a poll may have something to do, or for at
/// most `limit_ms`. While replies come quickly it returns at once, so that the loop spins.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_local_wait(client: Option<&mut wsmp_local_client>, limit_ms: u32) {
    if let Some(client) = client.filter(|client| client.refused.is_empty()) {
        guard_quietly(|| client.client.wait(values::millis(limit_ms)));
    }
}

/// Ends the open calls that have one of `count` tokens, with no completion. A server that has the
/// request is told. This takes one pass over all open calls.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn wsmp_local_cancel(
    client: Option<&mut wsmp_local_client>,
    tokens: *const u64,
    count: usize,
) {
    let Some(wsmp_local_client { client, refused, .. }) = client else { return };
    guard_quietly(|| {
        let mut tokens =
            unsafe { values::slice(tokens, count, "tokens") }.unwrap_or_default().to_vec();
        tokens.sort_unstable();
        refused.retain(|(token, _)| tokens.binary_search(token).is_err());
        client.cancel(|token| tokens.binary_search(&token).is_ok());
    });
}

/// Closes its sessions, and frees `client`. Open calls get no completion.
#[unsafe(no_mangle)]
pub extern "C" fn wsmp_local_free(client: Option<Box<wsmp_local_client>>) {
    guard_quietly(|| drop(client));
}
