//! What both kinds of LibraNet connection do alike: buffering, pings, and answering bad messages.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll};

use socket2::{Domain, SockRef};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::codec::{self, ErrorCode, MAX_FRAME, Message, Oversized};
use super::stream::Stream;
use crate::{GatewayCounter, SharedCounters};

/// How much is read at once, and how much is committed to one write. What waits beyond that can
/// still be overtaken by a higher priority.
const CHUNK: usize = 64 << 10;
/// Reading stops while this much is unwritten, which bounds the pongs and errors that pile up.
const MAX_UNWRITTEN: usize = MAX_FRAME + KEPT_BYTES;
/// A buffer that grew beyond this gives its memory back.
const KEPT_BYTES: usize = 1 << 20;

/// What happened on the socket.
pub(super) enum Event {
    /// Bytes arrived; [`Connection::messages`] has them.
    Read,
    /// Everything committed has been written.
    Drained,
    /// A write failed, and all output is thrown away from now on.
    Deaf(io::Error),
    /// The peer will send nothing more.
    Ended,
}

pub(super) struct Connection {
    stream: Stream,
    strict: bool,
    counters: SharedCounters,
    input: Vec<u8>,
    parsed: usize,
    filled: usize,
    output: Vec<u8>,
    written: usize,
    /// The peer has stopped reading. What it wrote before that is still to be read.
    deaf: bool,
}

impl Connection {
    pub fn new(stream: Stream, strict: bool, counters: SharedCounters) -> Self {
        counters.count(GatewayCounter::Connections);
        Self {
            stream,
            strict,
            counters,
            input: vec![0; CHUNK],
            parsed: 0,
            filled: 0,
            output: Vec::new(),
            written: 0,
            deaf: false,
        }
    }

    pub fn is_tcp(&self) -> bool {
        SockRef::from(&self.stream.as_fd()).domain().is_ok_and(|domain| domain != Domain::UNIX)
    }

    /// Ends a Unix socket's input after what has arrived. The peer's further writes fail.
    pub fn refuse_more(&self) {
        // It fails only if the peer has gone already.
        let _ = SockRef::from(&self.stream.as_fd()).shutdown(std::net::Shutdown::Read);
    }

    /// Whether the peer has written anything that [`Connection::messages`] has not given out.
    pub fn has_unread(&self) -> bool {
        let waiting = SockRef::from(&self.stream.as_fd()).peek(&mut [MaybeUninit::uninit()]);
        self.parsed < self.filled || waiting.is_ok_and(|len| len > 0)
    }

    pub fn is_drained(&self) -> bool {
        self.output.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.output.len() < CHUNK
    }

    pub fn send(&mut self, message: &Message<'_>) {
        message.write(&mut self.output);
    }

    pub fn send_encoded(&mut self, bytes: &[u8]) {
        self.output.extend_from_slice(bytes);
    }

    /// Writes what it can, and reads if `read`. It is safe to cancel.
    pub async fn next(&mut self, read: bool) -> io::Result<Event> {
        std::future::poll_fn(|context| self.poll_next(context, read)).await
    }

    fn poll_next(&mut self, context: &mut Context<'_>, read: bool) -> Poll<io::Result<Event>> {
        while !self.output.is_empty() {
            let unwritten = &self.output[self.written..];
            match if self.deaf {
                Poll::Ready(Ok(unwritten.len()))
            } else {
                Pin::new(&mut self.stream).poll_write(context, unwritten)
            } {
                Poll::Pending => break,
                Poll::Ready(Ok(count @ 1..)) => self.written += count,
                Poll::Ready(failed) => {
                    self.deaf = true;
                    return Poll::Ready(Ok(Event::Deaf(
                        failed.err().unwrap_or(io::ErrorKind::WriteZero.into()),
                    )));
                }
            }
            if self.written == self.output.len() {
                self.written = 0;
                self.output.clear();
                self.output.shrink_to(KEPT_BYTES);
                return Poll::Ready(Ok(Event::Drained));
            }
        }
        if !read || self.output.len() >= MAX_UNWRITTEN {
            return Poll::Pending;
        }
        if self.parsed > 0 {
            self.input.copy_within(self.parsed..self.filled, 0);
            self.filled -= std::mem::take(&mut self.parsed);
            self.input.truncate(self.filled.max(CHUNK));
            self.input.shrink_to(KEPT_BYTES);
        }
        // It grows only as a long frame's bytes really arrive.
        if self.filled == self.input.len() {
            self.input.resize(self.filled + CHUNK, 0);
        }
        let mut space = ReadBuf::new(&mut self.input[self.filled..]);
        std::task::ready!(Pin::new(&mut self.stream).poll_read(context, &mut space))?;
        self.filled += space.filled().len();
        Poll::Ready(Ok(if space.filled().is_empty() { Event::Ended } else { Event::Read }))
    }

    /// Gives `each` the whole messages that have arrived, but for pings, pongs and the unparsable.
    /// `each` returns `false` for one that this kind of connection does not take.
    pub fn messages<'a>(&'a mut self, mut each: impl FnMut(Message<'a>) -> bool) -> io::Result<()> {
        let mut rest = &self.input[self.parsed..self.filled];
        let too_long = |Oversized(len)| {
            self.counters.count(GatewayCounter::Oversized);
            io::Error::other(format!(
                "it announced a frame of {len} bytes, over the limit of {MAX_FRAME}"
            ))
        };
        while let Some(frame) = codec::next_frame(&mut rest).map_err(too_long)? {
            let error = match Message::parse(frame, self.strict) {
                Ok(Message::Ping(nonce)) => {
                    Message::Pong(nonce).write(&mut self.output);
                    continue;
                }
                Ok(Message::Pong(_)) => continue,
                // An error is never answered, or two ends could trade them for ever.
                Ok(message @ Message::Error(_)) => {
                    self.counters.count(GatewayCounter::ApplicationErrors);
                    each(message);
                    continue;
                }
                Ok(message) if each(message) => continue,
                Ok(Message::RpcRequest { protocol_id, .. }) => {
                    Some(ErrorCode::NotSupported(codec::RPC_REQUEST, protocol_id))
                }
                Ok(Message::DirectSendMsg { protocol_id, .. }) => {
                    Some(ErrorCode::NotSupported(codec::DIRECT_SEND, protocol_id))
                }
                Ok(Message::RpcResponse { .. }) => {
                    Some(ErrorCode::NotSupported(codec::RPC_RESPONSE, 0))
                }
                Ok(Message::RpcError { .. }) => Some(ErrorCode::NotSupported(codec::RPC_ERROR, 0)),
                Err(error) => error,
            };
            self.counters.count(GatewayCounter::BadMessages);
            error.into_iter().for_each(|error| Message::Error(error).write(&mut self.output));
        }
        self.parsed = self.filled - rest.len();
        Ok(())
    }
}
