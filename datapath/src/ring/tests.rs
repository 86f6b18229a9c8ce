//! A transmit ring that stops, in virtual time.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::hops::{Destination, FAILED, Hop};
use super::*;

/// Counts what is sent through it, as errors.
#[derive(Default)]
struct NoSocket(u64);

impl Sink for NoSocket {
    fn ready(&mut self) -> bool {
        true
    }
    fn max_datagram(&mut self, _: &Path) -> usize {
        usize::MAX
    }
    fn send(&mut self, _: &Path, _: &[u8], _: &[u8]) {
        self.0 += 1;
    }
}

impl Backend for NoSocket {
    fn receive(&mut self, _: Time, _: impl FnMut(&Path, &mut [u8])) -> bool {
        false
    }
    fn flush(&mut self) -> bool {
        true
    }
    fn watch<'a>(&'a mut self, _: &mut impl FnMut(BorrowedFd<'a>, PollFlags)) {}
    fn add_counters(&self, total: &mut IoCounters) {
        total.add(IoCounter::SendErrors, self.0);
    }
}

#[derive(Default)]
struct Faults {
    jammed: Cell<bool>,
    kicks: Cell<u32>,
    reports: Cell<u32>,
    generation: Cell<u64>,
}

struct Fake(Rc<Faults>, Option<Destination>);

impl Rings for Fake {
    fn receive(&mut self, _: impl FnMut(&mut [u8])) -> usize {
        0
    }
    fn max_packet(&self) -> usize {
        2048
    }
    fn has_frames(&mut self, _: usize) -> bool {
        !self.0.jammed.get()
    }
    fn send(&mut self, _: usize, _: impl FnOnce(&mut [u8])) -> bool {
        !self.0.jammed.get()
    }
    fn flush(&mut self) -> bool {
        !self.0.jammed.get()
    }
    fn kick(&mut self) {
        self.0.kicks.update(|kicks| kicks + 1);
    }
    fn completed(&self) -> u64 {
        0
    }
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
    fn add_counters(&self, _: &mut IoCounters) {}
}

impl Resolver for Fake {
    fn ask(&mut self, destination: Destination) {
        self.1 = Some(destination);
    }
    fn answer(&mut self) -> Option<(Destination, Option<Hop>)> {
        Some((self.1.take()?, Some(Hop::next_door([198, 18, 0, 1].into()))))
    }
    fn report_stall(&mut self, _: usize) {
        self.0.reports.update(|reports| reports + 1);
    }
    fn generation(&self) -> u64 {
        self.0.generation.get()
    }
}

#[test]
fn the_socket_stands_in_for_a_stuck_ring_and_replaces_a_failed_one() {
    let faults = Rc::new(Faults::default());
    let mut backend = RingBackend::new(NoSocket::default(), None);
    let ring = Fake(faults.clone(), None);
    let resolver = Fake(faults.clone(), None);
    backend.set_queues(Some(Queues::new(vec![vec![ring]], resolver, 1, 1).unwrap()));
    // One turn that sends one datagram. It returns whether that took the ring, if it left at all.
    let mut turn = |millis| {
        let by_ring = backend.counters.get(IoCounter::RingSent);
        backend.receive(Time::default() + Duration::from_millis(millis), |_, _| {});
        let ready = backend.ready();
        if ready {
            backend.send(&Path::to(([198, 18, 0, 2], 1).into()), &[], b"x");
        }
        backend.flush();
        ready.then(|| backend.counters.get(IoCounter::RingSent) > by_ring)
    };
    assert_eq!([turn(0), turn(1)], [Some(false), Some(true)]);

    faults.jammed.set(true);
    assert_eq!([turn(2), turn(50), turn(200), turn(201)], [None, None, None, Some(false)]);
    assert_eq!(faults.reports.get(), 0);
    assert_eq!([turn(3100), turn(3200)], [Some(false); 2]);
    assert_eq!(faults.reports.get(), 1);

    faults.jammed.set(false);
    assert_eq!([turn(3300), turn(3301)], [Some(false), Some(true)]);

    faults.generation.set(FAILED);
    assert_eq!(turn(3400), Some(false));
    assert_eq!(Rc::strong_count(&faults), 1, "the rings were not closed");
}

#[test]
fn a_ring_that_stands_still_is_kicked_ever_more_rarely() {
    let faults = Rc::new(Faults { jammed: true.into(), ..Faults::default() });
    let ring = Fake(faults.clone(), None);
    let resolver = Fake(faults.clone(), None);
    let mut queues = Queues::new(vec![vec![ring]], resolver, 1, 1).unwrap();
    for millis in 0..10_000 {
        let has_room = queues.flush(Time::default() + Duration::from_millis(millis));
        assert_eq!(has_room, millis >= 100, "at {millis} ms");
    }
    // At 1, 2, 4 … 1,024 ms, and then each second.
    assert_eq!(faults.kicks.get(), 19);
    assert_eq!(faults.reports.get(), 7);
}
