//! Giving inner handshakes their turns, without letting them crowd out calls.

use std::collections::VecDeque;

use super::context::Context;
use crate::Time;
use crate::resources::Resources;

/// A step that seems to have taken longer than this was interrupted by the host.
const LONGEST_REST_NANOS: u64 = 10_000_000;

/// Runs one step in a turn. While more wait, it then rests for as long as that turn took, so inner
/// handshakes never take more than half of a worker's time. New peers take turns with all others, so
/// neither a crowd at the door nor a peer that keeps renewing can hold up a revocation or each other.
#[derive(Default)]
pub(super) struct InnerQueue {
    /// When the last step began, if others were waiting behind it.
    stepped_at: Option<Time>,
    rest_until: Time,
    /// Which of the two queues goes first next time.
    next: usize,
}

#[inline]
fn is_idle(resources: &Resources) -> bool {
    resources.inner_steps.iter().all(VecDeque::is_empty)
}

impl InnerQueue {
    #[inline]
    pub fn deadline(&self, context: &Context) -> Time {
        if is_idle(&context.resources) { Time::NEVER } else { self.rest_until }
    }

    #[inline]
    pub fn run(&mut self, now: Time, context: &mut Context) {
        if now >= self.deadline(context) {
            self.step_or_rest(now, context);
        }
    }

    #[cold]
    fn step_or_rest(&mut self, now: Time, Context { sessions, resources, .. }: &mut Context) {
        if let Some(began) = self.stepped_at.take() {
            self.rest_until = now.add_nanos(now.nanos_since(began).min(LONGEST_REST_NANOS));
            return;
        }
        let first = self.next;
        self.next = 1 - first;
        let queues = &mut resources.inner_steps;
        let mut waiting = std::iter::from_fn(|| {
            queues[first].pop_front().or_else(|| queues[1 - first].pop_front())
        });
        if let Some(slot) = waiting.find_map(|id| sessions.find(id)) {
            sessions.touch(slot).run_inner_step(now, resources);
            self.stepped_at = Some(now).filter(|_| !is_idle(resources));
        }
    }
}
