//! The endpoint's side of its streams' pipes.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::task::Waker;

use wsmp_datapath::Activity;
use wsmp_protocol::{Boundary, Chunk, Content, Endpoint, Stream, StreamEvent, StreamId, Time};

use super::pipe::{self, MAX_UNSENT, Piece, Pipe, Port, State, Unanswered};

/// The most content in a chunk. A stream writes about this much in its turn.
pub const CHUNK_BYTES: usize = wsmp_protocol::wire::message::BURST_CONTENT;

/// The driver's hold on a pipe. Dropping it ends the stream, so that nobody waits for ever.
pub(crate) struct PipeEnd(pub Arc<Pipe>);

impl Drop for PipeEnd {
    fn drop(&mut self) {
        self.0.end();
    }
}

/// The streams of one endpoint's calls, by their tokens, or of its requests, by their tickets' serials.
pub(crate) struct Streams {
    port: Arc<Port>,
    pipes: HashMap<u64, PipeEnd, foldhash::fast::RandomState>,
    /// The pipes that may have something to write.
    ready: VecDeque<Arc<Pipe>>,
    /// Held to the end of the turn: waking a thread may cost this one its core.
    wakers: Vec<Waker>,
    has_worked: bool,
}

impl Streams {
    pub fn new(waker: wsmp_datapath::Waker) -> Self {
        Self {
            port: Arc::new(Port { pipes: Default::default(), waker }),
            pipes: HashMap::default(),
            ready: VecDeque::new(),
            wakers: Vec::new(),
            has_worked: false,
        }
    }

    pub fn port(&self) -> Weak<Port> {
        Arc::downgrade(&self.port)
    }

    pub fn add(&mut self, key: u64, pipe: PipeEnd) {
        self.pipes.insert(key, pipe);
    }

    #[inline]
    pub fn end(&mut self, key: u64) {
        if !self.pipes.is_empty() {
            self.pipes.remove(&key);
        }
    }

    pub fn on_event(&mut self, key: u64, id: StreamId, event: StreamEvent<'_>) {
        let Some(PipeEnd(pipe)) = self.pipes.get(&key) else { return };
        let piece = match event {
            StreamEvent::Chunk(Chunk { content: Content { bytes, encoding }, boundary }) => {
                Some(Piece { bytes: bytes.to_vec(), encoding, boundary })
            }
            StreamEvent::Writable => None,
            StreamEvent::Overflow => return pipe.lock().inbox = VecDeque::new(),
        };
        let mut state = pipe.lock();
        if state.id.replace(id).is_none() {
            state.port = Arc::downgrade(&self.port);
            self.wakers.extend(state.writer.take());
        }
        match piece {
            Some(piece) => {
                state.inbox.push_back(piece);
                self.wakers.extend(state.reader.take());
            }
            None => self.ready.push_back(pipe.clone()),
        }
        self.has_worked = true;
    }

    /// Gives the endpoint what has been sent and read, a chunk's worth from each stream in turn.
    #[inline]
    pub fn turn(&mut self, now: Time, woken: bool, endpoint: &mut Endpoint) {
        if woken && !self.port.pipes.is_empty() {
            let listed = &self.port.pipes;
            self.ready.extend(
                std::iter::from_fn(|| listed.pop())
                    .take(listed.len())
                    .inspect(|pipe| pipe.lock().is_listed = false),
            );
        }
        while let Some(pipe) = self.ready.pop_front() {
            if self.serve(&pipe, now, endpoint) {
                self.ready.push_back(pipe);
            }
        }
    }

    /// Returns whether it can write more.
    #[inline(never)]
    fn serve(&mut self, pipe: &Arc<Pipe>, now: Time, endpoint: &mut Endpoint) -> bool {
        self.has_worked = true;
        let mut state = pipe.lock();
        let ticket = state.responder.as_ref().and_then(|responder| responder.ticket());
        if let Some(ticket) = ticket.filter(|_| state.is_broken_off) {
            drop(state);
            // This drops the responder, which answers with an error.
            pipe.end();
            self.end(ticket.serial());
            return false;
        }
        if let Some(ticket) = ticket.filter(|_| state.id.is_none() && !state.is_ended) {
            state.id = endpoint.accept_stream(now, ticket);
            if state.id.is_none() {
                drop(state);
                pipe.end();
                return false;
            }
            self.add(ticket.serial(), PipeEnd(pipe.clone()));
        }
        let Some(mut stream) =
            state.id.filter(|_| !state.is_ended).and_then(|id| endpoint.stream(id))
        else {
            return false;
        };
        stream.release(now, std::mem::take(&mut state.read), state.kept);
        let was_full = state.unsent >= MAX_UNSENT;
        let can_go_on = write(&mut state, &mut stream);
        if was_full && state.unsent < MAX_UNSENT {
            self.wakers.extend(state.writer.take());
        }
        if let Some(ticket) = ticket.filter(|_| state.is_closed && state.outbox.is_empty()) {
            state.responder.take().into_iter().for_each(Unanswered::forget);
            drop(state);
            self.end(ticket.serial());
        }
        can_go_on
    }

    #[inline]
    pub fn end_turn(&mut self) -> Activity {
        if !std::mem::take(&mut self.has_worked) {
            return Activity::default();
        }
        let handed_over = self.wakers.len();
        self.wakers.drain(..).for_each(pipe::wake);
        Activity { working: true, awaiting: !self.pipes.is_empty(), handed_over }
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        if self.ready.is_empty() { Time::NEVER } else { Time::default() }
    }
}

impl Drop for Streams {
    fn drop(&mut self) {
        self.wakers.drain(..).for_each(pipe::wake);
    }
}

/// Returns whether it has stopped only because its turn is over.
fn write(state: &mut State, stream: &mut Stream<'_>) -> bool {
    let mut spent = 0;
    while let Some(piece) = state.outbox.front() {
        if spent >= CHUNK_BYTES {
            return true;
        }
        let rest = &piece.bytes[state.written..];
        let bytes = &rest[..rest.len().min(CHUNK_BYTES).min(stream.allowance())];
        let is_whole = bytes.len() == rest.len();
        let boundary = if is_whole { piece.boundary } else { Boundary::None };
        let chunk = Chunk { content: Content { bytes, encoding: piece.encoding }, boundary };
        if !stream.write(chunk) {
            break;
        }
        spent += chunk.weight();
        state.written += bytes.len();
        state.unsent -= if is_whole { chunk.weight() } else { bytes.len() };
        if is_whole {
            state.outbox.pop_front();
            state.written = 0;
        }
    }
    false
}
