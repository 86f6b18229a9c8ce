//! A request as its service sees it, and the one answer that it is owed.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::certificate::SpiffeId;
use crate::observe::{Direction, RequestSummary, outline};
use crate::origin::Origin;
use crate::outbox::Outbox;
use crate::resources::Resources;
use crate::segment::{Segments, is_within_limit};
use crate::wire::message::{self, Body, ENTRY_HEADER_LEN, MAX_UNSEGMENTED, Message, SegmentOf};
use crate::{Content, Counter, Encoding, ErrorCode, Features, Key, Metadata, Ticket, Time};

/// Longer error texts are cut.
pub(crate) const MAX_ERROR_TEXT: usize = 512;
/// Replies may fill this many 256ths of a cache. The rest is kept for errors.
const REPLY_SHARE: usize = 243;

/// A session's requests whose caller waits for a later answer: each id with its ticket's slot.
pub(crate) type Awaited = HashMap<u64, usize, foldhash::fast::FixedState>;

/// A request or one-way message.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The service id.
    pub service: u8,
    /// Higher is more urgent.
    pub priority: u8,
    /// The caller wants only a receipt; the content of a reply is not sent.
    pub one_way: bool,
    /// When the caller stops waiting, or a little later; [`Time::NEVER`] if it does not say.
    pub deadline: Time,
    /// The caller's bytes.
    pub content: Content<'a>,
    /// The key that the caller proved it holds.
    pub key: &'a Arc<Key>,
    /// The id that the caller's certificate has proved.
    pub identity: Option<&'a SpiffeId>,
    /// The caller's address.
    pub peer: SocketAddr,
}

/// The answer to one request, written straight into the session's next envelope. Dropping it
/// unused, as a panic does, answers with an error, so no request is left without an answer.
pub struct Reply<'a> {
    outbox: &'a mut Outbox,
    awaited: &'a mut Awaited,
    resources: &'a mut Resources,
}

impl<'a> Reply<'a> {
    #[inline(always)]
    pub(crate) fn new(
        outbox: &'a mut Outbox,
        awaited: &'a mut Awaited,
        resources: &'a mut Resources,
        origin: Origin,
    ) -> Self {
        resources.answering = origin;
        resources.is_answered = false;
        Self { outbox, awaited, resources }
    }

    /// Whether the caller can be sent metadata.
    pub fn takes_metadata(&self) -> bool {
        self.resources.answering.features.has(Features::CALL_CONTEXT)
            && !self.resources.answering.one_way
    }

    /// The encoding of the request, which says whether it opens a stream.
    #[inline]
    pub fn encoding(&self) -> Encoding {
        self.resources.answering.encoding
    }

    /// Tells any report of the request about its `metadata`, and its length without that.
    #[inline(always)]
    pub fn describe(&mut self, metadata: Metadata<'_>, len: usize) {
        self.resources.observer.served.on_request(&self.resources.answering, metadata, len);
    }

    /// As [`Reply::describe`], for a request whose `content` has not been decoded.
    pub fn describe_encoded(&mut self, content: Content<'_>) {
        let (metadata, len) = outline(content);
        self.describe(metadata, len);
    }

    #[inline(always)]
    fn count_bytes(&mut self, len: usize) {
        if self.resources.observer.logs_access() {
            let Origin { session, id, .. } = self.resources.answering;
            let outline = (Metadata::default(), len);
            self.resources.observer.served.on_content((session, id), Direction::Response, outline);
        }
    }

    /// Answers with `content`.
    #[inline(always)]
    pub fn send(mut self, content: Content<'_>) {
        let content = if self.resources.answering.one_way { Content::default() } else { content };
        if self.admit(content.bytes.len()) {
            self.resources.observer.served.on_response(&self.resources.answering, content);
            self.push(Body::Response(content));
        }
    }

    /// Answers with `len` bytes, which `write` is given as zeros.
    #[inline]
    pub fn send_with(mut self, len: usize, write: impl FnOnce(&mut [u8])) {
        if self.resources.answering.one_way {
            return self.send(Content::default());
        }
        if self.admit(len) {
            let Origin { id, priority, .. } = self.resources.answering;
            self.outbox.append(id, priority, ENTRY_HEADER_LEN + len, self.resources, |entry| {
                let content = message::blank_response(id, entry);
                // The buffer last held some other caller's bytes.
                content.fill(0);
                write(content);
            });
            self.count_bytes(len);
            self.succeed();
        }
    }

    /// Whether the caller can be sent [parts](Self::send_parts).
    pub fn takes_parts(&self) -> bool {
        self.resources.answering.features.has(Features::PARTS)
    }

    /// As [`Reply::send`], with parts for content that needs them if the caller takes those.
    pub fn send_parts(mut self, content: Content<'_>) {
        if self.resources.answering.one_way
            || !self.takes_parts()
            || content.bytes.len() <= MAX_UNSEGMENTED
        {
            self.send(content);
        } else if is_within_limit(content.bytes.len(), content) {
            let parts = Segments::parts(content, &mut self.resources.replies);
            self.send_segments(parts);
        } else {
            self.drop_reply("it is larger than the limit of 8 MiB");
        }
    }

    /// Answers with content that has been cut into segments, which every caller takes.
    pub fn send_segments(mut self, segments: Segments) {
        if self.resources.answering.one_way {
            self.send(Content::default());
        } else if !self.resources.has_room_for(self.outbox.bytes(), segments.bytes(), REPLY_SHARE) {
            self.drop_reply("it does not fit in the reply cache");
        } else {
            let Origin { id, priority, .. } = self.resources.answering;
            let kind = (SegmentOf::Response, priority);
            self.count_bytes(segments.bytes());
            self.outbox.push_segments(id, kind, segments, self.resources);
            self.succeed();
        }
    }

    /// Answers that the service ran, and why its reply does not come.
    pub fn withhold(mut self, why: &str) {
        self.drop_reply(why);
    }

    /// Answers with an error.
    #[inline(always)]
    pub fn fail(mut self, code: ErrorCode, text: &str) {
        self.push_error(code, text);
    }

    /// Leaves the answer for later. The caller is told that the request is running.
    #[inline(always)]
    pub fn defer(self) -> Ticket {
        let ticket = self.resources.running.insert(self.resources.answering);
        self.resources.peers.get_mut(self.resources.answering.peer).running += 1;
        self.awaited.insert(self.resources.answering.id, ticket.slot());
        self.resources.is_answered = true;
        ticket
    }

    #[inline(always)]
    fn admit(&mut self, len: usize) -> bool {
        if len <= MAX_UNSEGMENTED
            && !self.resources.replies_exceed(self.outbox.bytes(), REPLY_SHARE)
        {
            return true;
        }
        self.drop_reply(if len > MAX_UNSEGMENTED {
            "it needs segments"
        } else {
            "the reply cache is full"
        });
        false
    }

    #[inline(always)]
    fn drop_reply(&mut self, why: &str) {
        self.resources.counters.count(Counter::ReplyDropped);
        self.push_error(ErrorCode::REPLY_DROPPED, why);
    }

    /// The cold part is given the fields one by one. Given `self`, it would make every reply live
    /// in memory, and copying one there takes as long as all else that a small request needs.
    #[inline(always)]
    fn push_error(&mut self, code: ErrorCode, text: &str) {
        #[cold]
        fn push(
            outbox: &mut Outbox,
            resources: &mut Resources,
            (id, priority, ended): (u64, u8, RequestSummary),
            code: ErrorCode,
            text: &str,
        ) {
            let text = &text.as_bytes()[..text.floor_char_boundary(MAX_ERROR_TEXT)];
            resources.observer.served.on_error(ended, code, text);
            outbox.push(&Message { id, body: Body::Error { code, text } }, priority, resources);
        }
        // An older caller would take this code for "executed".
        let is_unknown = code == ErrorCode::NOT_READY
            && !self.resources.answering.features.has(Features::CALL_CONTEXT);
        let code = if is_unknown { ErrorCode::UNAVAILABLE } else { code };
        let request = (
            self.resources.answering.id,
            self.resources.answering.priority,
            (&self.resources.answering).into(),
        );
        push(self.outbox, self.resources, request, code, text);
        self.resources.is_answered = true;
    }

    #[inline(always)]
    fn push(&mut self, body: Body<'_>) {
        self.outbox.push(
            &Message { id: self.resources.answering.id, body },
            self.resources.answering.priority,
            self.resources,
        );
        self.succeed();
    }

    #[inline(always)]
    fn succeed(&mut self) {
        self.resources.observer.served.on_reply(&self.resources.answering);
        self.resources.is_answered = true;
    }
}

impl Drop for Reply<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.resources.is_answered {
            let text = if std::thread::panicking() {
                "the handler panicked"
            } else {
                "the handler gave no reply"
            };
            self.push_error(ErrorCode::FAILED, text);
        }
    }
}

#[cfg(test)]
impl Reply<'_> {
    pub(crate) fn session(&self) -> crate::SessionId {
        self.resources.answering.session
    }
}
