//! The worker's loop.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use wsmp_protocol::{Endpoint, Handler, Time};

use crate::{Activity, Backend, IdlePolicy, Transport, Wait, now};

/// The most commands that wait for one worker; their senders wait for room.
const MAX_COMMANDS: usize = 256;

/// What runs on a worker beside the protocol. None of its methods may block.
pub trait Application: Handler {
    /// Runs after each batch of input, to make calls and give deferred answers. `woken` says that
    /// another thread has used the worker's [`Waker`](crate::Waker).
    fn turn(&mut self, now: Time, woken: bool, endpoint: &mut Endpoint);

    /// Runs once the turn's datagrams have left, and says what the turn did.
    fn end_turn(&mut self, now: Time) -> Activity;

    /// When it needs a turn even if nothing arrives.
    fn deadline(&self) -> Time {
        Time::NEVER
    }

    /// Runs before the worker sleeps, and may name a descriptor whose input ends the sleep.
    fn watch(&mut self) -> Option<BorrowedFd<'_>> {
        None
    }
}

pub(crate) type Command<B, A> = Box<dyn FnOnce(&mut Worker<B, A>) + Send>;

/// A transport and its application, on one thread.
pub struct Worker<B, A> {
    transport: Transport<B>,
    application: A,
    commands: Arc<ArrayQueue<Command<B, A>>>,
    stop: bool,
}

impl<B: Backend, A: Application> Worker<B, A> {
    /// A worker with no thread yet.
    pub fn new(transport: Transport<B>, application: A) -> Self {
        Self {
            transport,
            application,
            commands: Arc::new(ArrayQueue::new(MAX_COMMANDS)),
            stop: false,
        }
    }

    /// One pass: receive, reassemble, decrypt and serve a batch; then seal and send what it caused.
    pub fn turn(&mut self, now: Time) -> Activity {
        let woken = self.transport.receive(now, &mut self.application).woken;
        // Only what is there now, so that a stream of commands cannot starve the sessions.
        for _ in 0..if woken { self.commands.len() } else { 0 } {
            self.commands.pop().into_iter().for_each(|command| command(self));
        }
        self.application.turn(now, woken, self.transport.endpoint());
        self.transport.transmit(now, &mut self.application);
        self.application.end_turn(now)
    }

    /// Turns until it is told to stop.
    pub(crate) fn run(mut self, mut policy: IdlePolicy) {
        while !self.stop {
            let now = now();
            let activity = self.turn(now);
            match policy.after(now, activity, self.stop || self.transport.waker().is_pending()) {
                Wait::Spin => {}
                Wait::Yield => policy.yield_core(),
                Wait::Sleep => {
                    self.transport.sleep(self.application.deadline(), self.application.watch());
                }
            }
        }
        self.transport.shut_down(&mut self.application);
        self.application.end_turn(now());
    }

    /// Its application and its sessions.
    pub fn parts(&mut self) -> (&mut A, &mut Endpoint) {
        (&mut self.application, self.transport.endpoint())
    }

    pub(crate) fn transport(&mut self) -> &mut Transport<B> {
        &mut self.transport
    }

    pub(crate) fn commands(&self) -> Arc<ArrayQueue<Command<B, A>>> {
        self.commands.clone()
    }

    pub(crate) fn stop(&mut self) {
        self.stop = true;
    }
}
