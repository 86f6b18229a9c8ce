//! Senders that share a narrow link.

use std::time::Duration;

use super::network::{Bottleneck, Packet};
use super::world::{PATIENT, World};
use super::{micros, millis, seconds};
use crate::wire::frame::{EnvelopeId, Frame, Sequence};
use crate::{Call, CallKind, Counter, Features, Settings};

const MEGABIT: u64 = 125_000;
const GIGABIT: u64 = 1000 * MEGABIT;
const LEN: usize = 64_000;
/// Its receipt is short, so the other direction stays empty.
const UPLOAD: Call = Call { kind: CallKind::OneWay, ..PATIENT };

#[derive(Clone, Copy, Debug)]
struct Case {
    senders: usize,
    /// Calls that each keeps open.
    open: usize,
    bytes_per_second: u64,
    queue_bytes: u64,
    round_trip: Duration,
    span: Duration,
}

/// What a link has carried after its first ten round trips.
#[derive(Debug)]
struct Figures {
    goodput: f64,
    loss: f64,
    /// The same in the last three quarters of the time.
    late_loss: f64,
    /// The largest share of a sender over the least, in the last three quarters of the time.
    spread: f64,
    delay: Duration,
    shrinks: u64,
}

impl Case {
    /// A server, and senders that have no session yet.
    fn world(&self, server: Features) -> World {
        let mut world = World::new(7);
        world.add_server(&Settings { features: server, ..Settings::default() });
        (0..self.senders).for_each(|_| _ = world.add_client(&Settings::default(), &[0]));
        world.network.latency = self.round_trip / 2;
        let to = world.nodes[0].address;
        world.network.bottleneck =
            Some(Bottleneck::new(to, self.bytes_per_second, self.queue_bytes));
        world
    }

    fn run(&self, world: &mut World) -> Figures {
        let senders = 1..=self.senders;
        senders.clone().for_each(|client| world.round_trip(client, 8, PATIENT).unwrap());
        for client in senders.clone().cycle().take(self.senders * self.open) {
            world.call(client, LEN, UPLOAD);
        }
        let mut run = |span| {
            world.run_with(span, |world, token| {
                assert_eq!(world.outcome(token), Ok(()));
                world.call(world.audit.calls[token as usize].client, LEN, UPLOAD);
            });
            let new_bytes = |client| {
                world.counter(client, Counter::BytesSent)
                    - world.counter(client, Counter::BytesResent)
            };
            let link = world.network.bottleneck.as_ref().unwrap();
            let calls = world.nodes[0].backlog.executed as u64;
            (
                [link.offered, link.dropped, link.waited, calls],
                Vec::from_iter(senders.clone().map(new_bytes)),
            )
        };
        let (before, _) = run(10 * self.round_trip);
        let (middle, early) = run(self.span / 4);
        let (after, late) = run(self.span * 3 / 4);
        let [offered, dropped, waited, calls] = std::array::from_fn(|at| after[at] - before[at]);
        let shares = || late.iter().zip(&early).map(|(late, early)| late - early);
        let figures = Figures {
            goodput: (calls * LEN as u64) as f64
                / self.span.as_secs_f64()
                / self.bytes_per_second as f64,
            loss: dropped as f64 / offered as f64,
            late_loss: (after[1] - middle[1]) as f64 / (after[0] - middle[0]) as f64,
            spread: shares().max().unwrap() as f64 / shares().min().unwrap() as f64,
            delay: Duration::from_nanos(waited / (offered - dropped)),
            shrinks: senders.map(|client| world.counter(client, Counter::FrameShrinks)).sum(),
        };
        println!("{self:?}: {figures:.3?}");
        figures
    }

    #[track_caller]
    fn assert_shared_well(&self) -> Figures {
        let figures = self.run(&mut self.world(Features::ALL));
        figures.assert_within(2.0);
        figures
    }
}

impl Figures {
    #[track_caller]
    fn assert_within(&self, spread: f64) {
        assert!(
            self.goodput >= 0.85 && self.loss < 0.05 && self.spread <= spread && self.shrinks == 0,
            "{self:?}"
        );
    }
}

const RACK: Case = Case {
    senders: 1,
    open: 16,
    bytes_per_second: GIGABIT,
    queue_bytes: 64 << 10,
    round_trip: micros(100),
    span: millis(500),
};
const SLOW_LINK: Case =
    Case { bytes_per_second: 100 * MEGABIT, queue_bytes: 128 << 10, span: seconds(3), ..RACK };

#[test]
fn one_sender() {
    RACK.assert_shared_well();
    Case { bytes_per_second: 10 * GIGABIT, queue_bytes: 128 << 10, span: millis(100), ..RACK }
        .assert_shared_well();
}

#[test]
fn eight_senders_far_away() {
    for queue_bytes in [128 << 10, 625_000] {
        Case { senders: 8, queue_bytes, round_trip: millis(50), span: seconds(20), ..SLOW_LINK }
            .assert_shared_well();
    }
}

#[test]
fn a_few_senders_near_by() {
    Case { senders: 3, span: seconds(1), ..RACK }.assert_shared_well();
    for queue_bytes in [40_000, 52_500, 64 << 10, 256 << 10] {
        Case { senders: 16, open: 4, queue_bytes, span: seconds(1), ..RACK }.assert_shared_well();
    }
}

#[test]
fn a_hundred_senders() {
    let case = Case { senders: 100, open: 2, span: seconds(3), ..RACK };
    case.assert_shared_well();
    let deep = Case { queue_bytes: 1 << 20, span: millis(1500), ..case };
    deep.run(&mut deep.world(Features::ALL)).assert_within(5.0);
}

#[test]
fn a_thousand_senders() {
    Case { senders: 1000, open: 1, span: seconds(10), ..RACK }.assert_shared_well();
}

#[test]
fn the_queue_stays_short_however_deep_it_is_and_whatever_the_peer_s_age() {
    for (queue_bytes, server) in
        [(128 << 10, Features::ALL), (128 << 10, Features::NONE), (4 << 20, Features::ALL)]
    {
        let case = Case { queue_bytes, span: seconds(10), ..SLOW_LINK };
        let figures = case.run(&mut case.world(server));
        figures.assert_within(2.0);
        assert!(figures.delay < millis(if queue_bytes > 1 << 20 { 5 } else { 2 }));
    }
}

#[test]
fn a_queue_that_marks_drops_almost_nothing() {
    for senders in [1, 16] {
        let case = Case { senders, queue_bytes: 256 << 10, span: seconds(1), ..RACK };
        let mut world = case.world(Features::ALL);
        world.network.bottleneck.as_mut().unwrap().marks_above = 30_000;
        let figures = case.run(&mut world);
        figures.assert_within(5.0);
        assert!(figures.late_loss == 0.0 && figures.delay < micros(400));
        assert!(world.counter(1, Counter::CongestionMarks) > 0);
    }
}

#[test]
fn a_path_that_strips_or_drops_ecn_is_noticed() {
    for (strips_ecn, drops_ecn) in [(false, false), (true, false), (false, true)] {
        let mut world = World::pair(&Settings::default());
        world.network.faults.strips_ecn = strips_ecn;
        world.network.faults.drops_ecn = drops_ecn;
        world.load(1, 64, 1, 10);
        assert!(world.now.as_nanos() < 1_000_000_000);
        let failures = [0, 1].map(|node| world.counter(node, Counter::EcnFailures));
        assert_eq!(failures, [u64::from(strips_ecn || drops_ecn); 2]);
    }
}

#[test]
fn the_window_follows_a_long_path_within_its_limit() {
    let mut world = World::pair(&Settings::default());
    world.network.latency = millis(25);
    world.round_trip(1, 8, PATIENT).unwrap();
    let began = world.now;
    world.load(1, LEN, 400, 4000);
    let rate = (4000 * LEN) as f64 / (world.now - began).as_secs_f64();
    assert!((100e6..=(8 << 20) as f64 * 21.0).contains(&rate), "{rate}");
    assert_eq!(world.counter(1, Counter::BytesResent), 0);
}

fn is_limited(world: &World, node: usize) -> bool {
    let mut sessions = Vec::new();
    world.nodes[node].endpoint.list_sessions(world.now, 0, usize::MAX, &mut sessions);
    sessions[0].paced
}

#[test]
fn a_limit_starts_under_congestion_and_ends_after_it() {
    let mut world = World::pair(&Settings::default());
    world.load(1, LEN, 16, 100);
    assert!(!is_limited(&world, 1));
    world.network.bottleneck = Some(Bottleneck::new(world.nodes[0].address, GIGABIT, 64 << 10));
    world.load(1, LEN, 16, 500);
    assert!(is_limited(&world, 1));
    world.network.bottleneck = None;
    world.load(1, LEN, 16, 2000);
    assert!(!is_limited(&world, 1));
}

#[test]
fn random_loss_does_not_collapse_the_rate() {
    let elapsed = |loss| {
        let mut world = World::pair(&Settings::default());
        world.network.faults.loss = loss;
        world.network.bottleneck =
            Some(Bottleneck::new(world.nodes[0].address, 10 * GIGABIT, 2 << 20));
        world.load(1, LEN, 16, 1000);
        world.now.as_nanos() as f64
    };
    let clean = elapsed(0.0);
    let ratios = [0.01, 0.02, 0.05, 0.1, 0.3].map(|loss| clean / elapsed(loss));
    println!("{ratios:.3?}");
    assert!(ratios.iter().zip([0.9, 0.8, 0.5, 0.4, 0.1]).all(|(&ratio, least)| ratio > least));
}

#[test]
fn reordering_fails_no_call_and_is_soon_told_from_loss() {
    let mut world = World::pair(&Settings::default());
    world.network.faults.reordering = 0.01;
    world.network.faults.reordering_reach = 3;
    for _ in 0..10_000 {
        world.call(1, 64, Call { retries: 0, ..PATIENT });
        world.run_for(micros(5));
    }
    world.finish();
    world.assert_all_ran_once();
    let resealed = [0, 1].map(|node| world.counter(node, Counter::EnvelopesResealed));
    assert!(resealed.iter().all(|&count| count < 10), "{resealed:?}");
}

#[test]
fn a_stray_frame_changes_nothing() {
    for ahead in [3000, 100_000] {
        let mut world = World::pair(&Settings::default());
        world.network.latency = millis(1);
        world.network.tape = Some(Vec::new());
        world.round_trip(1, 8, PATIENT).unwrap();
        for mut packet in world.network.tape.take().unwrap() {
            if let Some(Frame { envelope, .. }) = Frame::parse(&mut packet.bytes) {
                let id = EnvelopeId { sequence: Sequence(ahead), frame_count: 2, ..envelope };
                let bytes = [&id.header(1, 100)[..], &[0; 100]].concat();
                world.network.deliver_at(
                    world.now + millis(10),
                    Packet { bytes, traffic_class: 3, ..packet },
                );
            }
        }
        for _ in 0..1000 {
            world.call(1, 3000, Call { retries: 0, ..PATIENT });
            world.run_for(micros(20));
        }
        world.finish();
        world.assert_all_ran_once();
        for counter in [Counter::BytesResent, Counter::PacingReductions] {
            assert_eq!([0, 1].map(|node| world.counter(node, counter)), [0, 0]);
        }
    }
}
