//! Carrying calls from the application's threads to a worker, and their outcomes back.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, TryLockError};
use std::time::Duration;

use slab::Slab;
use wsmp_datapath::{Activity, Waker};
use wsmp_protocol::{
    Call, CallKind, Content, Endpoint, Failure, LinkId, LinkSettings, Refusal, Time,
};

use crate::Error;
use crate::relay::{Relay, Sender};

/// The most calls, and bytes of them, that wait for the worker to pick them up.
const MAX_CALLS: usize = 65_536;
const MAX_BYTES: usize = 64 << 20;
/// A request's buffer of up to this size is kept for its reply. The caller's thread then both
/// allocates and frees it, which an allocator does fastest.
const KEPT_BYTES: usize = 2048;
/// Finding cancelled calls takes a pass over all of them, so passes are spaced by this.
const CANCEL_GAP: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub(crate) struct Options {
    pub kind: CallKind,
    pub service: u8,
    pub priority: u8,
    pub timeout: Duration,
    pub retries: u32,
    pub compressed: bool,
}

/// Errors are put into words, and replies inflated, on the caller's thread.
pub(crate) enum Outcome {
    Reply(Vec<u8>),
    Compressed(Vec<u8>),
    Failed(Box<(Failure<'static>, Vec<u8>)>),
    QueueFull,
    Invalid(Box<Error>),
}

#[derive(Default)]
struct Batch {
    calls: Vec<(Options, Vec<u8>, Sender)>,
    bytes: usize,
}

/// What a client shares with its worker. The worker swaps the whole batch out, and never waits
/// for the lock.
pub(crate) struct Channel {
    /// `None` once the worker is gone.
    batch: Mutex<Option<Batch>>,
    cancellations: AtomicBool,
    abandoned: AtomicBool,
    waker: Waker,
}

impl Channel {
    pub fn new(waker: Waker) -> Self {
        Self {
            batch: Mutex::new(Some(Batch::default())),
            cancellations: false.into(),
            abandoned: false.into(),
            waker,
        }
    }

    pub fn worker_end(self: &Arc<Self>) -> WorkerEnd {
        WorkerEnd(self.clone())
    }

    pub fn submit(&self, options: Options, content: Vec<u8>, sender: Sender) {
        let mut guard = self.batch.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(batch) = &mut *guard else { return };
        if batch.calls.len() >= MAX_CALLS || batch.bytes > MAX_BYTES {
            let _ = sender.send((Outcome::QueueFull, None));
            return;
        }
        batch.bytes += content.len();
        batch.calls.push((options, content, sender));
        let first = batch.calls.len() == 1;
        drop(guard);
        if first {
            self.waker.wake();
        }
    }

    pub fn note_cancellation(&self) {
        self.cancellations.store(true, Ordering::Release);
        self.waker.wake();
    }

    pub fn abandon(&self) {
        self.abandoned.store(true, Ordering::Release);
        self.waker.wake();
    }
}

/// Closes the channel when the worker ends, however it ends, so that no call waits for ever.
pub(crate) struct WorkerEnd(Arc<Channel>);

impl Drop for WorkerEnd {
    fn drop(&mut self) {
        let batch = self.0.batch.lock().unwrap_or_else(PoisonError::into_inner).take();
        drop(batch);
    }
}

struct Caller {
    end: WorkerEnd,
    /// One for each address, preferring it.
    links: Vec<LinkId>,
    next: usize,
}

/// The clients that one worker carries.
pub(crate) struct Callers {
    callers: Vec<Caller>,
    /// By token, each with a buffer for its reply.
    open: Slab<(Sender, Vec<u8>)>,
    batch: Batch,
    /// Outcomes are held to the end of the turn: waking a caller may cost this thread its core.
    ended: Vec<(Sender, Outcome)>,
    relay: Relay,
    /// When the channels must be looked at although no wake says so.
    look_at: Time,
    next_cancel_pass: Time,
}

impl Default for Callers {
    fn default() -> Self {
        let (callers, open, batch, ended, relay, next_cancel_pass) = Default::default();
        Self { callers, open, batch, ended, relay, look_at: Time::NEVER, next_cancel_pass }
    }
}

impl Callers {
    pub fn add(&mut self, end: WorkerEnd, links: Vec<LinkSettings>, endpoint: &mut Endpoint) {
        self.callers.push(Caller {
            end,
            links: links.into_iter().map(|link| endpoint.add_link(link)).collect(),
            next: 0,
        });
    }

    pub fn deadline(&self) -> Time {
        self.look_at.min(self.relay.deadline())
    }

    #[inline]
    pub fn outcome(&mut self, token: u64, outcome: Result<Content<'_>, Failure<'_>>) {
        let Some((sender, mut buffer)) = self.open.try_remove(token as usize) else { return };
        let outcome = match outcome {
            Ok(Content { bytes, compressed: false }) => {
                buffer.clear();
                buffer.extend_from_slice(bytes);
                Outcome::Reply(buffer)
            }
            Ok(Content { bytes, compressed: true }) => Outcome::Compressed(bytes.to_vec()),
            Err(failure) => Outcome::Failed(Box::new(failure.split())),
        };
        self.ended.push((sender, outcome));
    }

    #[inline]
    pub fn deliver(&mut self) {
        self.relay.deliver(&mut self.ended);
    }

    #[inline]
    pub fn turn(&mut self, now: Time, woken: bool, endpoint: &mut Endpoint, did: &mut Activity) {
        self.relay.check(now);
        if woken || now >= self.look_at {
            self.look_at = Time::NEVER;
            self.callers.retain(|caller| {
                let abandoned = caller.end.0.abandoned.load(Ordering::Acquire);
                caller
                    .links
                    .iter()
                    .filter(|_| abandoned)
                    .for_each(|&link| endpoint.remove_link(link));
                !abandoned
            });
            for index in 0..self.callers.len() {
                let any = self.pick_up(now, index, endpoint);
                (did.working, did.collected) = (did.working | any, did.collected | any);
            }
            self.cancel(now, endpoint);
        }
        did.working |= !self.ended.is_empty();
        did.handed_over += self.ended.len();
    }

    fn pick_up(&mut self, now: Time, index: usize, endpoint: &mut Endpoint) -> bool {
        let caller = &mut self.callers[index];
        match caller.end.0.batch.try_lock() {
            Ok(mut guard) => {
                guard.iter_mut().for_each(|batch| std::mem::swap(batch, &mut self.batch))
            }
            // The holder may need this very core to finish, so the next try is after a short sleep.
            Err(TryLockError::WouldBlock) => self.look_at = now + Duration::from_micros(5),
            Err(TryLockError::Poisoned(_)) => unreachable!("nothing panics under this lock"),
        }
        let any = !self.batch.calls.is_empty();
        for (options, bytes, sender) in self.batch.calls.drain(..) {
            let Options { kind, service, priority, timeout, retries, compressed } = options;
            let content = Content { bytes: &bytes, compressed };
            let call = Call {
                token: self.open.vacant_key() as u64,
                kind,
                service,
                priority,
                deadline: now + timeout,
                retries,
            };
            if sender.is_closed() {
                continue;
            }
            let link = caller.links[caller.next];
            caller.next = if caller.next + 1 < caller.links.len() { caller.next + 1 } else { 0 };
            match endpoint.call(link, &call, content) {
                Ok(()) => {
                    let kept = if bytes.len() <= KEPT_BYTES { bytes } else { Vec::new() };
                    self.open.insert((sender, kept));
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
        for caller in
            self.callers.iter().filter(|caller| caller.end.0.cancellations.load(Ordering::Relaxed))
        {
            if !due {
                self.look_at = self.look_at.min(self.next_cancel_pass.max(now));
                continue;
            }
            caller.end.0.cancellations.swap(false, Ordering::AcqRel);
            self.next_cancel_pass = now + CANCEL_GAP;
            for &link in &caller.links {
                endpoint.cancel_calls(now, link, |token| {
                    self.open[token as usize].0.is_closed()
                        && self.open.try_remove(token as usize).is_some()
                });
            }
        }
    }
}
