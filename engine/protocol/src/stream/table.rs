//! A session's streams that have begun, and the credit that they give.

use std::collections::{HashMap, VecDeque};

use super::inflow::{IDLE_NANOS, Inflow};
use super::memory::StreamMemory;
use super::scheduler::{Scheduler, Share};
use crate::peers::PeerId;
use crate::resources::Resources;
use crate::{Counter, Time};

#[derive(Default)]
pub(crate) struct State {
    pub priority: u8,
    /// The offset of the next chunk to send, and the peer's credit.
    pub sent: u64,
    pub credit: u64,
    /// Our last chunk has been written.
    pub is_closed: bool,
    /// Its first message has had a status that decides what it says of its server.
    pub is_judged: bool,
    /// Where that first message begins. It follows any 1xx responses.
    pub first_offset: u64,
    pub share: Share,
    pub inflow: Inflow,
    /// It is in [`Streams::withheld`].
    is_withheld: bool,
}

#[derive(Default)]
pub(crate) struct Streams {
    pub peer: PeerId,
    pub by_id: HashMap<u64, State, foldhash::fast::FixedState>,
    pub scheduler: Scheduler,
    /// The streams that get no credit for the rest of a message while memory is short, in order.
    withheld: VecDeque<u64>,
    /// The one that gets it all the same. Otherwise all could wait for each other for ever.
    finishing: Option<u64>,
    /// When [`Streams::review`] has work.
    pub review_at: Time,
}

impl Streams {
    pub fn new(peer: PeerId) -> Self {
        Self { peer, review_at: Time::NEVER, ..Self::default() }
    }

    pub fn insert(
        &mut self,
        id: u64,
        (priority, credit): (u8, u64),
        inflow: Inflow,
        resources: &mut Resources,
    ) {
        resources.streams += 1;
        resources.counters.count(Counter::Streams);
        self.by_id.insert(id, State { priority, credit, inflow, ..State::default() });
    }

    pub fn remove(&mut self, id: u64, resources: &mut Resources) -> Option<State> {
        let stream = self.by_id.remove(&id)?;
        resources.streams -= 1;
        resources.account_stream(self.peer, stream.inflow.memory(), StreamMemory::default());
        self.scheduler.remove(id, &stream.share, stream.priority);
        if stream.is_withheld {
            self.withheld.retain(|&other| other != id);
        }
        self.on_message_end(id);
        Some(stream)
    }

    pub fn discard(self, resources: &mut Resources) {
        resources.streams -= self.by_id.len();
        for stream in self.by_id.values() {
            resources.account_stream(self.peer, stream.inflow.memory(), StreamMemory::default());
        }
    }

    /// Makes a `change` to the inflow of stream `id`, and accounts for its memory.
    pub fn change_inflow<T>(
        &mut self,
        id: u64,
        resources: &mut Resources,
        change: impl FnOnce(&mut Inflow) -> T,
    ) -> Option<T> {
        let inflow = &mut self.by_id.get_mut(&id)?.inflow;
        let before = inflow.memory();
        let result = change(inflow);
        resources.account_stream(self.peer, before, inflow.memory());
        Some(result)
    }

    /// The stream that holds the most for its reader, if any holds something.
    pub fn fullest(&self) -> Option<u64> {
        let held = self.by_id.iter().map(|(&id, stream)| (stream.inflow.memory().buffered, id));
        held.max().filter(|&(buffered, _)| buffered > 0).map(|(_, id)| id)
    }

    /// Stream `id` has finished a message, or has ended.
    pub fn on_message_end(&mut self, id: u64) {
        if self.finishing.take_if(|finishing| *finishing == id).is_some() {
            self.review_at = Time::default();
        }
    }

    /// New credit for stream `id`, if it wants some and may have it.
    pub fn credit(
        &mut self,
        now: Time,
        id: u64,
        round_trip: u64,
        resources: &mut Resources,
    ) -> Option<u64> {
        let stream = self.by_id.get_mut(&id).filter(|stream| stream.inflow.wants_credit())?;
        let room = resources.stream_room(self.peer);
        self.review_at = self.review_at.min(now.add_nanos(IDLE_NANOS));
        let is_short = stream.inflow.is_in_message() && !room.for_messages;
        if is_short && *self.finishing.get_or_insert(id) != id {
            if !std::mem::replace(&mut stream.is_withheld, true) {
                self.withheld.push_back(id);
            }
            return None;
        }
        self.change_inflow(id, resources, |inflow| {
            inflow.renew_credit(now, round_trip, room.growth)
        })
    }

    /// Shrinks the windows of idle streams. Returns the streams whose credit is to be tried again.
    pub fn review(&mut self, now: Time, resources: &mut Resources) -> VecDeque<u64> {
        self.review_at = Time::NEVER;
        for stream in self.by_id.values_mut() {
            let before = stream.inflow.memory();
            stream.inflow.shrink_if_idle(now);
            stream.is_withheld = false;
            resources.account_stream(self.peer, before, stream.inflow.memory());
            if stream.inflow.memory().growth > 0 {
                self.review_at = now.add_nanos(IDLE_NANOS);
            }
        }
        std::mem::take(&mut self.withheld)
    }
}
