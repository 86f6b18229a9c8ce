//! An endpoint's sessions: finding one, and knowing which have work.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use slab::Slab;

use crate::resources::Resources;
use crate::session::Session;
use crate::timers::Timers;
use crate::wire::frame::{MAX_ENVELOPE, session_of};
use crate::{Map, Prefetch, SessionId, Time};

/// Fewer sessions than this stay in the cache by themselves.
const CROWD: usize = 256;
/// The most sessions prefetched for one batch of datagrams.
const MAX_EXPECTED: usize = 64;
/// The most timers that are brought up to date before one sleep.
const MAX_REFRESHED: usize = 8;

struct Entry {
    session: Session,
    /// It is in `Sessions::dirty`.
    dirty: bool,
    /// It is in `Sessions::reassembling`.
    reassembling: bool,
}

/// A session is named by its slot, which is given to another once it has ended.
#[derive(Default)]
pub(super) struct Sessions {
    entries: Slab<Entry>,
    by_id: Map<SessionId, usize>,
    pub timers: Timers,
    /// The sessions that may have something to send.
    dirty: VecDeque<usize>,
    /// The sessions of datagrams that are about to be handled.
    expected: Vec<usize>,
    /// The sessions that hold, or lately held, unfinished envelopes.
    reassembling: VecDeque<SessionId>,
}

impl Index<usize> for Sessions {
    type Output = Session;

    #[inline]
    fn index(&self, slot: usize) -> &Session {
        &self.entries[slot].session
    }
}

impl IndexMut<usize> for Sessions {
    #[inline]
    fn index_mut(&mut self, slot: usize) -> &mut Session {
        &mut self.entries[slot].session
    }
}

impl Sessions {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// No slot is as high as this.
    pub fn slots(&self) -> usize {
        self.entries.capacity()
    }

    pub fn get(&self, slot: usize) -> Option<&Session> {
        self.entries.get(slot).map(|entry| &entry.session)
    }

    #[inline]
    pub fn find(&self, id: SessionId) -> Option<usize> {
        self.by_id.get(&id).copied()
    }

    pub fn insert(&mut self, session: Session) -> usize {
        let id = session.id;
        let slot = self.entries.insert(Entry { session, dirty: false, reassembling: false });
        self.by_id.insert(id, slot);
        self.touch(slot);
        slot
    }

    pub fn remove(&mut self, slot: usize) -> Session {
        let session = self.entries.remove(slot).session;
        self.by_id.remove(&session.id);
        session
    }

    /// Gives a session a turn at the next transmission, and returns it.
    #[inline]
    pub fn touch(&mut self, slot: usize) -> &mut Session {
        let entry = &mut self.entries[slot];
        if !std::mem::replace(&mut entry.dirty, true) {
            self.dirty.push_back(slot);
        }
        &mut entry.session
    }

    /// Applies `change` to every session, and gives those for which it returns `true` a turn.
    pub fn change_each(&mut self, mut change: impl FnMut(&mut Session) -> bool) {
        for slot in 0..self.slots() {
            if self.entries.get_mut(slot).is_some_and(|entry| change(&mut entry.session)) {
                self.touch(slot);
            }
        }
    }

    /// How many turns are owed.
    #[inline]
    pub fn dirty(&self) -> usize {
        self.dirty.len()
    }

    /// Takes the next turn. `None` if its session has ended meanwhile.
    #[inline]
    pub fn pop_dirty(&mut self) -> Option<usize> {
        let slot = self.dirty.pop_front()?;
        std::mem::take(&mut self.entries.get_mut(slot)?.dirty).then_some(slot)
    }

    /// A session whose timer is due.
    #[inline]
    pub fn pop_due(&mut self, now: Time) -> Option<usize> {
        std::iter::from_fn(|| self.timers.pop_due(now)).find(|&slot| self.entries.contains(slot))
    }

    /// Moves the earliest timers to their sessions' present deadlines. No session may be dirty.
    pub fn refresh_timers(&mut self, resources: &Resources) {
        for _ in 0..MAX_REFRESHED {
            let armed = self.timers.next();
            let Some(slot) = self.timers.pop_due(armed) else { return };
            let due = self.get(slot).map_or(Time::NEVER, |session| session.deadline(resources));
            self.timers.arm(slot, due);
            if due <= armed {
                return;
            }
        }
    }

    /// Frees room for one envelope of `slot`, at the cost of sessions that hold more than the average.
    #[inline]
    pub fn make_reassembly_room(&mut self, slot: usize, resources: &mut Resources) {
        let limit = resources.settings.limits.reassembly_bytes;
        while resources.reassembly.lent() + MAX_ENVELOPE > limit
            || self.reassembling.len() > 2 * self.len()
        {
            let Some(id) = self.reassembling.pop_front() else { break };
            let Some(holder) = self.find(id) else { continue };
            let entry = &mut self.entries[holder];
            let lent = resources.reassembly.lent();
            let held = entry.session.reassembly_bytes();
            entry.reassembling = held > 0;
            if entry.reassembling {
                self.reassembling.push_back(id);
                if lent + MAX_ENVELOPE > limit && held * self.reassembling.len() >= lent {
                    entry.session.evict_envelope(resources);
                }
            }
        }
        let entry = &mut self.entries[slot];
        if !std::mem::replace(&mut entry.reassembling, true) {
            self.reassembling.push_back(entry.session.id);
        }
    }

    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.len() >= CROWD
    }

    #[inline]
    pub fn expect(&mut self, datagram: &[u8]) {
        if let Some(slot) = session_of(datagram).and_then(|id| self.find(id))
            && self.expected.last() != Some(&slot)
            && self.expected.len() < MAX_EXPECTED
        {
            self.expected.push(slot);
        }
    }

    /// With thousands of sessions, each datagram finds its own out of the cache, behind a chain of
    /// three pointers. Following one link of every chain at a time lets the waits overlap.
    pub fn prefetch<P: Prefetch>(&mut self) {
        let Self { entries, timers, expected, .. } = self;
        for &slot in &*expected {
            P::value(&entries[slot]);
            timers.prefetch_near::<P>(slot);
        }
        for &slot in &*expected {
            entries[slot].session.prefetch_near::<P>();
            timers.prefetch_far::<P>(slot);
        }
        expected.drain(..).for_each(|slot| entries[slot].session.prefetch_far::<P>());
    }
}
