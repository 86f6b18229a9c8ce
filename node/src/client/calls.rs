//! The worker's side of its clients: picking their calls up, and sending the outcomes back.

use std::time::Duration;

use crate::compress;
use crate::helpers::{self, Permit};
use slab::Slab;
use wsmp_datapath::Activity;
use wsmp_protocol::segment::{MAX_SEGMENTED, Pieces};
use wsmp_protocol::{Content, Endpoint, ErrorCode, Failure, LinkId, Refusal, Time};

use super::queue::{Batch, Payload, WorkerEnd};
use super::relay::{self, Outcome, Relay, Sender};

/// A request's buffer is kept for its reply, so that the worker need not allocate one, until the
/// open calls hold this much.
const MAX_KEPT_BYTES: usize = 32 << 20;
/// Finding cancelled calls takes a pass over all of them, so passes are spaced by this.
const CANCEL_GAP: Duration = Duration::from_millis(1);

struct Carried {
    end: WorkerEnd,
    /// They take turns.
    links: Vec<LinkId>,
    next: usize,
    /// Links to earlier addresses, kept until their calls have ended.
    retired: Vec<LinkId>,
}

impl Carried {
    fn all_links(&self) -> impl Iterator<Item = LinkId> {
        self.links.iter().chain(&self.retired).copied()
    }
}

/// The clients that one worker carries.
pub(crate) struct Calls {
    clients: Vec<Carried>,
    /// By token, each with a buffer for its reply.
    open: Slab<(Sender, Vec<u8>)>,
    /// The capacity of those buffers.
    kept_bytes: usize,
    batch: Batch,
    /// Outcomes are held to the end of the turn: waking a caller may cost this thread its core.
    ended: Vec<(Sender, Outcome)>,
    relay: Relay,
    /// When the channels must be looked at although no wake says so.
    look_at: Time,
    next_cancel_pass: Time,
}

impl Default for Calls {
    fn default() -> Self {
        Self {
            clients: Default::default(),
            open: Default::default(),
            kept_bytes: 0,
            batch: Default::default(),
            ended: Default::default(),
            relay: Default::default(),
            look_at: Time::NEVER,
            next_cancel_pass: Default::default(),
        }
    }
}

fn dropped(why: &str) -> Outcome {
    Outcome::Failed(Box::new(Failure::Remote(ErrorCode::REPLY_DROPPED, why.as_bytes()).split()))
}

impl Calls {
    pub fn add(&mut self, end: WorkerEnd) {
        self.clients.push(Carried { end, links: Vec::new(), next: 0, retired: Vec::new() });
    }

    pub fn deadline(&self) -> Time {
        self.look_at.min(self.relay.deadline())
    }

    #[inline(always)]
    fn take(&mut self, token: u64) -> Option<(Sender, Vec<u8>)> {
        let call = self.open.try_remove(token as usize)?;
        self.kept_bytes -= call.1.capacity();
        Some(call)
    }

    #[inline(always)]
    pub fn outcome(&mut self, token: u64, outcome: Result<Content<'_>, Failure<'_>>) {
        let Some((sender, mut buffer)) = self.take(token) else { return };
        match outcome {
            Ok(Content { bytes, compressed: false }) => {
                buffer.clear();
                buffer.extend_from_slice(bytes);
                self.ended.push((sender, Outcome::Reply(buffer)));
            }
            Ok(Content { bytes, .. }) => {
                self.ended.push((sender, Outcome::Compressed(bytes.to_vec())))
            }
            Err(failure) => self.ended.push((sender, Outcome::Failed(Box::new(failure.split())))),
        }
    }

    pub fn large_outcome(&mut self, token: u64, pieces: Pieces) {
        let Some((sender, _)) = self.take(token) else { return };
        let Some(permit) = Permit::for_bytes(pieces.bytes()) else {
            return self.ended.push((sender, dropped(helpers::FULL)));
        };
        permit.run(move |_permit| {
            let outcome = compress::unpack(pieces, MAX_SEGMENTED)
                .map_or_else(|why| dropped(&why.to_string()), Outcome::Reply);
            relay::send(sender, outcome);
        });
    }

    #[inline]
    pub fn deliver(&mut self) {
        if !self.ended.is_empty() {
            self.relay.deliver(wsmp_datapath::now(), &mut self.ended);
        }
    }

    #[inline]
    pub fn turn(&mut self, now: Time, woken: bool, endpoint: &mut Endpoint, did: &mut Activity) {
        self.relay.check(now);
        if woken || now >= self.look_at {
            self.look_at = Time::NEVER;
            for client in self.clients.extract_if(.., |client| client.end.is_abandoned()) {
                client.all_links().for_each(|link| endpoint.remove_link(link));
            }
            for index in 0..self.clients.len() {
                let any = self.pick_up(now, index, endpoint);
                did.working |= any;
                did.collected |= any;
            }
            self.cancel(now, endpoint);
        }
        did.working |= !self.ended.is_empty();
        did.handed_over += self.ended.len();
    }

    fn pick_up(&mut self, now: Time, index: usize, endpoint: &mut Endpoint) -> bool {
        let client = &mut self.clients[index];
        if !client.end.swap(&mut self.batch) {
            // That caller may need this very core to finish, so the next try is after a short sleep.
            self.look_at = now + Duration::from_micros(5);
        }
        if let Some(links) = self.batch.links.take() {
            client.retired.append(&mut client.links);
            client.links = links.into_iter().map(|link| endpoint.add_link(link)).collect();
            client.next = 0;
        }
        client.retired.retain(|&link| {
            endpoint.has_calls(link) || {
                endpoint.remove_link(link);
                false
            }
        });
        let any = !self.batch.calls.is_empty();
        for (options, payload, sender) in
            self.batch.calls.drain(..).filter(|call| !call.2.is_closed())
        {
            let slot = self.open.vacant_entry();
            let link = client.links[client.next];
            let call = options.call(now, slot.key() as u64);
            client.next = if client.next + 1 < client.links.len() { client.next + 1 } else { 0 };
            let (taken, buffer) = match payload {
                Payload::Whole(bytes) => {
                    let taken = endpoint.call(
                        link,
                        &call,
                        Content { bytes: &bytes, compressed: options.compress },
                    );
                    (taken, if self.kept_bytes < MAX_KEPT_BYTES { bytes } else { Vec::new() })
                }
                Payload::Segments(segments) => {
                    (endpoint.call_segmented(link, &call, *segments), Vec::new())
                }
            };
            match taken {
                Ok(()) => {
                    self.kept_bytes += buffer.capacity();
                    slot.insert((sender, buffer));
                }
                // Dropping the sender tells the caller that the worker has stopped.
                Err(Refusal::NoLink) => {}
                Err(_) => self.ended.push((sender, Outcome::QueueFull)),
            }
        }
        self.batch.bytes = 0;
        any
    }

    fn cancel(&mut self, now: Time, endpoint: &mut Endpoint) {
        let due = now >= self.next_cancel_pass;
        for client in self.clients.iter().filter(|client| client.end.has_cancellations()) {
            if !due {
                self.look_at = self.look_at.min(self.next_cancel_pass.max(now));
                continue;
            }
            client.end.clear_cancellations();
            self.next_cancel_pass = now + CANCEL_GAP;
            for link in client.all_links() {
                endpoint.cancel_calls(now, link, |token| {
                    let cancelled = self.open[token as usize].0.is_closed();
                    if cancelled {
                        self.kept_bytes -= self.open.remove(token as usize).1.capacity();
                    }
                    cancelled
                });
            }
        }
    }
}
