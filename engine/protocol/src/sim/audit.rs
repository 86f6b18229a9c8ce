//! The promises of the protocol, checked from outside the endpoints.

use std::collections::{HashMap, HashSet};
use std::hash::BuildHasher;

use super::named;
use crate::certificate::SpiffeId;
use crate::wire::frame::{Frame, MAX_ENVELOPE, Sequence};
use crate::{
    Call, CallError, CallKind, Content, Encoding, Endpoint, Failure, Outcome, Request, SessionId,
    Time,
};

pub struct Record {
    pub call: Call,
    pub client: usize,
    pub len: usize,
    pub encoding: Encoding,
    pub started: Time,
    pub executions: Vec<SessionId>,
    /// Its caller, as its last server knew it.
    pub identity: Option<SpiffeId>,
    pub deadline_at_server: Time,
    pub outcome: Option<(Time, Result<(), Failure<'static>>)>,
    pub error: Option<CallError<'static>>,
}

impl Record {
    /// The id of its service, even if it was called by name.
    pub fn service(&self) -> u8 {
        self.call.service % named(0)
    }
}

#[derive(Default)]
pub struct Audit {
    /// By token.
    pub calls: Vec<Record>,
    pub open_calls: usize,
    /// The tokens of the calls that have ended lately.
    pub ended: Vec<u64>,
    /// A paused caller learns of its timeout late.
    pub paused_until: Time,
    frames: HashMap<(SessionId, Sequence, u8), u64>,
    opened: HashSet<(SessionId, Sequence)>,
}

/// The bytes of a request: its token, then a pattern that depends on it.
pub fn content(token: u64, len: usize) -> Vec<u8> {
    let mut bytes = token.to_be_bytes().repeat(len.div_ceil(8).max(1));
    bytes.truncate(len.max(8));
    bytes
        .iter_mut()
        .enumerate()
        .skip(8)
        .step_by(61)
        .for_each(|(index, byte)| *byte = (index / 61) as u8);
    bytes
}

impl Audit {
    pub fn executed(&mut self, session: SessionId, bytes: &[u8], deadline: Time) {
        let token =
            u64::from_be_bytes(*bytes.first_chunk().expect("a request begins with its token"));
        let record = &mut self.calls[token as usize];
        assert!(bytes == content(token, record.len), "request {token} arrived altered");
        assert!(
            !record.executions.contains(&session),
            "request {token} executed twice in one session"
        );
        assert!(
            record.error.is_none_or(|error| error.may_have_run),
            "call {token} ran after it was said not to have"
        );
        assert!(deadline >= record.call.deadline, "request {token} was given too little time");
        record.deadline_at_server = deadline;
        record.executions.push(session);
        assert!(
            record.executions.len() <= 1 + record.call.retries as usize,
            "request {token} outran its retries"
        );
    }

    pub fn reached(&mut self, request: &Request<'_>) {
        let Request { service, content: Content { bytes, encoding }, .. } = *request;
        let token = u64::from_be_bytes(*bytes.first_chunk().unwrap());
        let record = &mut self.calls[token as usize];
        record.identity = request.identity.cloned();
        assert!(record.service() == service, "request {token} reached the wrong service");
        assert!(record.encoding == encoding, "request {token} lost its encoding");
    }

    pub fn outcome(&mut self, now: Time, token: u64, outcome: Outcome<'_>) {
        let record = &mut self.calls[token as usize];
        assert!(record.outcome.is_none(), "call {token} got a second outcome");
        assert!(
            now <= record.call.deadline.max(self.paused_until) + super::millis(2),
            "call {token} outlived its deadline"
        );
        let outcome = match outcome {
            Ok(reply) => {
                let expected =
                    if record.call.kind == CallKind::Request && !record.encoding.opens_stream() {
                        content(token, record.len)
                    } else {
                        vec![]
                    };
                let is_status = reply.encoding.has_metadata() && record.encoding.opens_stream();
                assert!(is_status || reply.bytes == expected, "call {token} got the wrong reply");
                assert!(
                    record.call.kind == CallKind::Ping || !record.executions.is_empty(),
                    "call {token} never ran"
                );
                Ok(())
            }
            Err(error) => {
                record.error = Some(error.with_text(&[]));
                assert!(
                    error.may_have_run || record.executions.is_empty(),
                    "call {token} ran, and is said not to have"
                );
                Err(error.with_text(&[]).failure)
            }
        };
        record.outcome = Some((now, outcome));
        self.ended.push(token);
        self.open_calls -= 1;
    }

    /// Any outcome from now on would be a second one.
    pub fn cancelled(&mut self, now: Time, token: u64) {
        self.calls[token as usize].outcome = Some((now, Err(Failure::Closed)));
        self.open_calls -= 1;
    }

    /// Under one key, a sequence is a nonce: whatever is sent under it must always be the same bytes.
    pub fn sent(&mut self, datagram: &mut [u8]) {
        let hash = foldhash::fast::FixedState::default().hash_one(&*datagram);
        if let Some(Frame { envelope, index, .. }) = Frame::parse(datagram) {
            let first =
                *self.frames.entry((envelope.session, envelope.sequence, index)).or_insert(hash);
            assert!(first == hash, "a nonce sealed two plaintexts");
        }
    }

    pub fn opened(&mut self, session: SessionId, sequence: Sequence) {
        assert!(self.opened.insert((session, sequence)), "an envelope was opened twice");
    }
}

pub fn check_memory(endpoint: &Endpoint) {
    let usage = endpoint.usage();
    let limits = &endpoint.settings().limits;
    // A message is taken whole while there is any room. The seeds' largest take six envelopes.
    let within = usage.reassembly_bytes <= limits.reassembly_bytes
        && usage.reply_bytes <= limits.reply_bytes + 6 * MAX_ENVELOPE
        && usage.segment_bytes <= limits.segment_bytes
        && usage.request_bytes <= limits.request_bytes + 8 * MAX_ENVELOPE
        && usage.stream_bytes <= limits.stream_bytes
        && usage.stream_buffer_bytes <= limits.stream_buffer_bytes
        && usage.running <= limits.running
        && usage.half_open <= limits.half_open
        && usage.sessions + usage.half_open <= limits.sessions;
    assert!(within, "{usage:?} exceeds {limits:?}");
}
