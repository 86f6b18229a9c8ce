//! The requests whose service will answer later.
//!
//! A request is here until its service has answered, even if its caller has gone. So the limit on
//! running requests, and a drain, count all the work that is really under way.

use slab::Slab;

use crate::origin::Origin;
use crate::peers::Peers;
use crate::{Encoding, Features, Time};

/// A scan for expired requests costs time in proportion to the table, so scans are spaced by this
/// much, and by this much more for each slot.
const SCAN_GAP_NANOS: u64 = 1_000_000;
const SLOT_NANOS: u64 = 100;

/// Names a request that will be answered later, with [`Endpoint::resume`](crate::Endpoint::resume).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    serial: u64,
    deadline: Time,
    slot: u32,
    one_way: bool,
    features: Features,
    encoding: Encoding,
}

impl Ticket {
    /// Whether the content of a reply would be sent at all.
    #[inline]
    pub fn wants_content(&self) -> bool {
        !self.one_way
    }

    /// Whether its caller can be sent metadata.
    pub fn takes_metadata(&self) -> bool {
        self.features.has(Features::CALL_CONTEXT) && !self.one_way
    }

    /// Whether its caller can be sent [parts](crate::Reply::send_parts).
    pub fn takes_parts(&self) -> bool {
        self.features.has(Features::PARTS)
    }

    /// The encoding of its request, which says whether it opens a stream.
    #[inline]
    pub fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// When its caller stops waiting.
    #[inline]
    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// A small number that no other unanswered request of its endpoint has.
    #[inline]
    pub fn slot(&self) -> usize {
        self.slot as usize
    }

    /// A number above zero that no other request of its endpoint ever has.
    #[inline]
    pub fn serial(&self) -> u64 {
        self.serial
    }
}

struct Entry {
    origin: Origin,
    serial: u64,
    cancelled: bool,
}

impl Entry {
    #[inline(always)]
    fn ticket(&self, slot: usize) -> Ticket {
        let Origin { deadline, one_way, features, encoding, .. } = self.origin;
        Ticket { serial: self.serial, deadline, slot: slot as u32, one_way, features, encoding }
    }
}

#[derive(Default)]
pub(crate) struct Running {
    entries: Slab<Entry>,
    serial: u64,
    /// No request expires before this.
    scan_at: Time,
    /// The requests whose service has not been told yet that nobody waits for them.
    pub cancelled: Vec<Ticket>,
}

impl Running {
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline(always)]
    pub fn insert(&mut self, origin: Origin) -> Ticket {
        self.scan_at = self.expires_at().min(origin.deadline);
        self.serial += 1;
        let entry = Entry { origin, serial: self.serial, cancelled: false };
        let ticket = entry.ticket(self.entries.vacant_key());
        self.entries.insert(entry);
        ticket
    }

    /// Ends a request, and returns whom to answer unless it was cancelled.
    #[inline(always)]
    pub fn remove(&mut self, ticket: Ticket, peers: &mut Peers) -> Option<Origin> {
        self.entries.get(ticket.slot()).filter(|entry| entry.serial == ticket.serial)?;
        let entry = self.entries.remove(ticket.slot());
        peers.end_request(entry.origin.peer);
        (!entry.cancelled).then_some(entry.origin)
    }

    /// Whom a request's answer goes to, unless it has ended or been cancelled.
    pub fn origin(&self, ticket: Ticket) -> Option<Origin> {
        let entry = self.entries.get(ticket.slot())?;
        (entry.serial == ticket.serial && !entry.cancelled).then_some(entry.origin)
    }

    pub fn ticket(&self, slot: usize) -> Ticket {
        self.entries[slot].ticket(slot)
    }

    /// Ends a request that its stream has answered.
    pub fn end(&mut self, slot: usize, peers: &mut Peers) -> Origin {
        let origin = self.entries.remove(slot).origin;
        peers.end_request(origin.peer);
        origin
    }

    pub fn cancel(&mut self, slot: usize) -> &Origin {
        let entry = &mut self.entries[slot];
        entry.cancelled = true;
        self.cancelled.push(entry.ticket(slot));
        &entry.origin
    }

    /// When [`Running::expired`] may have something.
    #[inline]
    pub fn expires_at(&self) -> Time {
        if self.entries.is_empty() { Time::NEVER } else { self.scan_at }
    }

    /// The requests that are past their deadline, and have not been cancelled.
    pub fn expired(&mut self, now: Time) -> Vec<Origin> {
        let awaited = || {
            self.entries.iter().filter(|(_, entry)| !entry.cancelled).map(|(_, entry)| entry.origin)
        };
        let next = awaited().map(|origin| origin.deadline).filter(|&deadline| deadline > now).min();
        let gap = SCAN_GAP_NANOS + SLOT_NANOS * self.entries.capacity() as u64;
        self.scan_at = next.unwrap_or(Time::NEVER).max(now.add_nanos(gap));
        awaited().filter(|origin| origin.deadline <= now).collect()
    }
}
