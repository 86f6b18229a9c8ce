//! What runs on each worker: its services, and the calls of the clients that it carries.

use crate::server::{Dispatcher, Entry};
use wsmp_datapath::{Activity, Application, Waker};
use wsmp_protocol::segment::Pieces;
use wsmp_protocol::{Content, Endpoint, Failure, Handler, Reply, Request, Time};

use crate::client::Calls;

/// A worker's application.
pub(crate) struct Tasks {
    pub(crate) services: Dispatcher,
    pub(crate) calls: Calls,
}

impl Tasks {
    pub(crate) fn new(services: impl IntoIterator<Item = Entry>, waker: &Waker) -> Self {
        Self { services: Dispatcher::new(services, waker), calls: Calls::default() }
    }
}

impl Handler for Tasks {
    #[inline(always)]
    fn request(&mut self, request: Request<'_>, reply: Reply<'_>) {
        self.services.request(request, reply);
    }

    #[inline(always)]
    fn outcome(&mut self, token: u64, outcome: Result<Content<'_>, Failure<'_>>) {
        self.calls.outcome(token, outcome);
    }

    fn large_request(&mut self, request: Request<'_>, pieces: Pieces, reply: Reply<'_>) {
        self.services.large_request(request, pieces, reply);
    }

    fn large_outcome(&mut self, token: u64, pieces: Pieces) {
        self.calls.large_outcome(token, pieces);
    }
}

impl Application for Tasks {
    #[inline]
    fn turn(&mut self, now: Time, woken: bool, endpoint: &mut Endpoint) {
        self.services.turn(now, woken, endpoint);
        self.calls.turn(now, woken, endpoint);
    }

    #[inline]
    fn end_turn(&mut self, now: Time) -> Activity {
        let mut activity = self.services.end_turn(now);
        activity |= self.calls.end_turn(now);
        activity
    }

    fn deadline(&self) -> Time {
        self.calls.deadline()
    }
}
