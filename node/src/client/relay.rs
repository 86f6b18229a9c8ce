//! Waking many callers at the price of waking one.
//!
//! Waking an async task from another thread costs a system call, and from its own runtime almost
//! nothing. So the worker gives only the first caller of a batch its outcome, with a guard, and
//! that caller's thread hands out the rest. If it has not done so shortly, the worker does.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use wsmp_protocol::{Failure, Time};

use crate::Error;

/// Smaller batches are handed out directly.
const WORTHWHILE: usize = 2;
/// The most that a caller who does not look can delay the others.
const GRACE: Duration = Duration::from_micros(100);

/// Errors are put into words, and small replies inflated, on the caller's thread.
pub(crate) enum Outcome {
    Reply(Vec<u8>),
    Compressed(Vec<u8>),
    Failed(Box<(Failure<'static>, Vec<u8>)>),
    QueueFull,
    Invalid(Box<Error>),
}

pub(crate) type Delivery = (Outcome, Option<RelayGuard>);
pub(crate) type Sender = oneshot::Sender<Delivery>;

/// Dropping it hands out the outcomes that wait.
pub(crate) struct RelayGuard(Arc<Mutex<Vec<(Sender, Outcome)>>>);

impl Drop for RelayGuard {
    fn drop(&mut self) {
        // The lock is held only for this swap.
        let waiting = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        hand_out(waiting);
    }
}

fn hand_out(outcomes: impl IntoIterator<Item = (Sender, Outcome)>) {
    outcomes.into_iter().for_each(|(sender, outcome)| send(sender, outcome));
}

/// Ends one call. A caller that has gone away needs no outcome.
pub(super) fn send(sender: Sender, outcome: Outcome) {
    let _ = sender.send((outcome, None));
}

/// The worker's side.
#[derive(Default)]
pub(crate) struct Relay {
    /// The worker's own guard for each batch that may still wait, and when it uses it.
    spare: std::collections::VecDeque<(Time, RelayGuard)>,
}

impl Relay {
    #[inline]
    pub fn deliver(&mut self, ended: &mut Vec<(Sender, Outcome)>) {
        if ended.len() < WORTHWHILE {
            return hand_out(ended.drain(..));
        }
        let mut rest = std::mem::replace(ended, Vec::with_capacity(ended.len()));
        let (sender, outcome) = rest.remove(0);
        let rest = Arc::new(Mutex::new(rest));
        self.spare.push_back((wsmp_datapath::now() + GRACE, RelayGuard(rest.clone())));
        drop(sender.send((outcome, Some(RelayGuard(rest)))));
    }

    /// Hands out the batches that are overdue, and forgets those whose caller has done it.
    #[inline]
    pub fn check(&mut self, now: Time) {
        self.spare.retain(|(due, guard)| now < *due && Arc::strong_count(&guard.0) > 1);
    }

    pub fn deadline(&self) -> Time {
        self.spare.front().map_or(Time::NEVER, |spare| spare.0)
    }
}
