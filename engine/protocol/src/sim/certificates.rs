//! Who gets a session with certificates, how long it lasts, and renewing keys in place.

use std::time::Duration;

use super::streams::{open, stall};
use super::world::{PATIENT, UNIX_START, World};
use super::{millis, seconds};
use crate::certificate::CertificateFault::*;
use crate::certificate::RefusedCertificate::{Ours, Theirs};
use crate::certificate::authority::{Authority, id};
use crate::certificate::{Credentials, RefusedCertificate};
use crate::{
    Counter, Failure, Features, Limits, Obstacle, Path, ServerIdentity, Settings, Sink, Stage,
};

const DAY: Duration = seconds(86_400);

fn issue(path: &str, lifetime: Duration) -> Credentials {
    Authority::ours().issue(&id(path), UNIX_START + lifetime)
}

/// A server with the id `db`, and a client with the id `web`.
fn certified(settings: &Settings) -> World {
    let mut world = World::pair(settings);
    world.certify(0, issue("db", DAY));
    world.certify(1, issue("web", DAY));
    world
}

fn refused(refused: RefusedCertificate) -> Result<(), Failure<'static>> {
    Err(Failure::Blocked(Obstacle::Certificate(refused)))
}

/// The id that the server sees on a new call.
fn caller(world: &mut World) -> Option<String> {
    world.round_trip(1, 64, PATIENT).unwrap();
    world.audit.calls.last().unwrap().identity.as_ref().map(ToString::to_string)
}

fn finish_streams(world: &mut World) {
    world.nodes[1].backlog.streams.read_again();
    world.finish();
    world.assert_all_ran_once();
}

#[test]
fn a_first_call_takes_four_round_trips_and_names_its_caller() {
    let mut world = certified(&Settings::default());
    world.network.latency = millis(1);
    assert_eq!(caller(&mut world), Some(id("web")));
    assert!((millis(8)..millis(9)).contains(&world.latency(0)), "{:?}", world.latency(0));
    assert_eq!(world.counter(0, Counter::AuthFailed) + world.counter(1, Counter::AuthFailed), 0);
}

#[test]
fn each_faulty_certificate_is_refused_by_either_end_and_nothing_runs() {
    let trust = Authority::ours().trust(&[UNIX_START + 2 * DAY]);
    let forger = Authority::new("shop.example", "another key");
    let cases = [
        (forger.issue(&id("web"), UNIX_START + DAY), Untrusted),
        (Authority::ours().issue("spiffe://bank.example/web", UNIX_START + DAY), Untrusted),
        (Authority::ours().issue(&id("web"), UNIX_START - seconds(1)), Expired),
        (issue("web", 2 * DAY), Revoked),
    ];
    for (bad, fault) in cases {
        for (holder, judge, outcome) in [(1, 0, Ours(fault)), (0, 1, Theirs(fault))] {
            let mut world = World::pair(&Settings::default());
            world.certify(holder, bad.clone().with_trust(trust.clone()));
            world.certify(judge, issue("db", DAY).with_trust(trust.clone()));
            assert_eq!(world.round_trip(1, 64, PATIENT), refused(outcome));
            world.run_for(millis(1));
            assert!(world.audit.calls[0].error.is_some_and(|error| !error.may_have_run));
            assert_eq!(world.counter(judge, fault.counter()), 1);
            assert_eq!(world.counter(holder, Counter::CertificateRejected), 1);
            assert_eq!(world.nodes[0].endpoint.usage(), Default::default());
        }
    }
}

#[test]
fn a_pinned_id_matches_only_as_a_whole_and_has_no_fallback() {
    let cases = [
        (Some("db"), Ok(())),
        (Some("db2"), refused(Theirs(WrongId))),
        (Some("db/a"), refused(Theirs(WrongId))),
        (Some("d"), refused(Theirs(WrongId))),
        (None, refused(Theirs(Missing))),
    ];
    for (path, outcome) in cases {
        let mut world = certified(&Settings::default());
        world.certify(0, path.map(|path| issue(path, DAY)));
        let pin = ServerIdentity::Spiffe(id("db").parse().unwrap());
        world.relink(1, &[0], |link| link.identities = vec![pin]);
        assert_eq!(world.round_trip(1, 64, PATIENT), outcome, "{path:?}");
    }
}

#[test]
fn a_peer_without_the_feature_is_served_unless_certificates_are_required() {
    let old = Settings { features: Features::NONE, ..Settings::default() };
    for is_required in [false, true] {
        for (new, outcome) in [(0, Ours(Missing)), (1, Theirs(Missing))] {
            let mut world = World::pair(&old);
            world.nodes[new].endpoint.set_settings(Settings::default());
            world.certify(new, issue("db", DAY).required(is_required));
            let expected = if is_required { refused(outcome) } else { Ok(()) };
            assert_eq!(world.round_trip(1, 64, PATIENT), expected);
            assert_eq!(world.counter(new, Counter::CertificateMissing), u64::from(is_required));
        }
    }
}

#[test]
fn a_call_under_the_outer_keys_ends_the_session_and_does_not_run() {
    struct Capture(Vec<u8>);
    impl Sink for Capture {
        fn ready(&mut self) -> bool {
            true
        }
        fn max_datagram(&mut self, _: &Path) -> usize {
            1400
        }
        fn send(&mut self, _: &Path, head: &[u8], body: &[u8]) {
            self.0 = [head, body].concat();
        }
    }
    // Before the offer has come, after the answer, and after the client's Finished.
    for delay in [2500, 3500, 5500] {
        let mut world = certified(&Settings::default());
        world.network.latency = millis(1);
        world.call(1, 8, PATIENT);
        world.run_for(Duration::from_micros(delay));
        let mut capture = Capture(Vec::new());
        let request = [&[1][..], &[0; 8], &[0, 0], &[0; 8]].concat();
        world.nodes[1].endpoint.send_raw(&request, &mut capture);
        let [to, from] = [0, 1].map(|node| world.nodes[node].address);
        let packet = super::network::Packet { from, to, traffic_class: 0, bytes: capture.0 };
        world.network.deliver_at(world.now, packet);
        world.run_for(Duration::from_micros(100));
        assert_eq!(world.counter(0, Counter::CertificateMissing), 1);
        assert_eq!(world.nodes[0].backlog.executed, 0);
    }
}

#[test]
fn handshakes_end_under_heavy_loss_duplication_and_reordering() {
    let mut world = World::new(1);
    world.add_server(&Settings::default());
    world.certify(0, issue("db", DAY));
    world.network.faults.loss = 0.3;
    world.network.faults.duplication = 0.2;
    world.network.faults.reordering = 0.2;
    world.network.faults.reordering_reach = 20;
    for client in 1..=100 {
        world.add_client(&Settings::default(), &[0]);
        world.certify(client, issue("web", DAY));
        world.call(client, 64, world.within(seconds(2)));
    }
    world.finish();
    world.assert_all_ran_once();
}

#[test]
fn clients_that_never_prove_themselves_count_as_half_open_and_are_dropped() {
    let limits = Limits { half_open: 8, ..Limits::default() };
    let mut world = certified(&Settings { limits, ..Settings::default() });
    world.round_trip(1, 64, PATIENT).unwrap();
    for client in 2..20 {
        world.add_client(&Settings::default(), &[0]);
        world.certify(client, issue("web", DAY));
        // It sends its hello and its Finished, and no envelope.
        world.nodes[client].stalled = true;
        world.call(client, 64, world.within(seconds(1)));
    }
    world.run_for(millis(500));
    assert_eq!(world.nodes[0].endpoint.usage().sessions, 1 + 8);
    world.round_trip(1, 64, PATIENT).unwrap();
    world.finish();
    assert_eq!(world.outcome(1), Err(Failure::Timeout(Stage::Connecting)));
    (2..20).for_each(|client| world.nodes[client].up = false);
    world.run_for(seconds(6));
    assert_eq!(world.nodes[0].endpoint.usage().sessions, 1);
}

#[test]
fn open_streams_get_new_keys_at_each_session_age_under_loss() {
    let settings = Settings { session_age: seconds(2), ..Settings::default() };
    for mut world in [World::pair(&settings), certified(&settings)] {
        stall(&mut world, 1);
        world.network.latency = millis(20);
        world.network.faults.loss = 0.1;
        world.network.faults.reordering = 0.2;
        world.network.faults.reordering_reach = 3;
        // This one is busy while the keys change.
        let busy = open(&mut world, 1, 2000);
        world.run_for(seconds(5));
        assert!(world.audit.calls[busy as usize].outcome.is_none());
        world.run_for(seconds(20));
        assert!(world.counter(0, Counter::KeyRenewals) >= 8);
        assert_eq!(
            world.counter(0, Counter::AuthFailed) + world.counter(1, Counter::AuthFailed),
            0
        );
        world.network.faults = Default::default();
        finish_streams(&mut world);
    }
}

#[test]
fn a_stream_outlives_any_number_of_certificates_that_are_replaced_in_time() {
    let mut world = World::pair(&Settings::default());
    for round in 1..=5 {
        let (node, path) = [(0, "db"), (1, "web")][round as usize % 2];
        world.certify(node, issue(path, seconds(10 * round + 15)));
        if round == 1 {
            world.certify(0, issue("db", seconds(15)));
            stall(&mut world, 1);
        }
        world.run_for(seconds(10));
        assert_eq!(caller(&mut world), Some(id("web")));
    }
    assert_eq!(
        [Counter::Handshakes, Counter::KeyRenewals].map(|own| world.counter(0, own)),
        [1, 4]
    );
    finish_streams(&mut world);
}

#[test]
fn a_session_ends_when_either_certificate_expires() {
    for (holder, judge, outcome) in [(1, 0, Ours(Expired)), (0, 1, Theirs(Expired))] {
        let mut world = certified(&Settings::default());
        world.certify(holder, issue("short", seconds(10)));
        let stream = stall(&mut world, 1);
        world.run_for(seconds(10));
        world.round_trip(1, 64, PATIENT).unwrap();
        world.run_for(seconds(1));
        assert_eq!(world.outcome(stream), Err(Failure::Interrupted));
        assert_eq!(world.counter(judge, Counter::CertificateExpired), 1);
        assert_eq!(world.round_trip(1, 64, PATIENT), refused(outcome));
    }
}

#[test]
fn a_revocation_ends_the_session_at_once_and_spares_others() {
    for (holder, judge) in [(1, 0), (0, 1)] {
        let mut world = certified(&Settings::default());
        world.certify(holder, issue("stolen", 2 * DAY));
        let stream = stall(&mut world, 1);
        for (revoked, has_ended) in [(3 * DAY, false), (2 * DAY, true)] {
            let own = Credentials::clone(world.nodes[judge].credentials.as_ref().unwrap());
            world.certify(judge, own.with_trust(Authority::ours().trust(&[UNIX_START + revoked])));
            world.run_for(millis(1));
            assert_eq!(world.audit.calls[stream as usize].outcome.is_some(), has_ended);
            assert_eq!(world.counter(judge, Counter::CertificateRevoked), u64::from(has_ended));
        }
    }
}

#[test]
fn a_revocation_during_a_handshake_is_not_missed() {
    for delay in (2500..7000).step_by(500) {
        let mut world = certified(&Settings::default());
        world.network.latency = millis(1);
        world.certify(1, issue("stolen", 2 * DAY));
        world.call(1, 8, PATIENT);
        world.run_for(Duration::from_micros(delay));
        let trust = Authority::ours().trust(&[UNIX_START + 2 * DAY]);
        world.certify(0, issue("db", DAY).with_trust(trust));
        world.finish();
        assert_eq!(world.nodes[0].backlog.executed, 0, "after {delay} µs");
    }
}

#[test]
fn a_new_id_takes_a_new_session_and_open_streams_keep_the_old_one() {
    let mut world = certified(&Settings::default());
    stall(&mut world, 1);
    world.certify(1, issue("admin", DAY));
    world.run_for(millis(10));
    assert_eq!(caller(&mut world), Some(id("admin")));
    assert_eq!(world.counter(0, Counter::KeyRenewals), 0);
    finish_streams(&mut world);
}

#[test]
fn two_nodes_move_to_certificates_and_back_in_either_order_and_fail_nothing() {
    for order in [[0, 1], [1, 0]] {
        let mut world = World::pair(&Settings::default());
        stall(&mut world, 1);
        let steps =
            order.map(|node| (node, true)).into_iter().chain(order.map(|node| (node, false)));
        for ((node, has_one), is_known) in steps.zip([false, true, false, false]) {
            world.certify(node, has_one.then(|| issue("web", DAY)));
            world.run_for(seconds(3));
            assert_eq!(caller(&mut world).is_some(), is_known);
        }
        finish_streams(&mut world);
    }
}

#[test]
fn requiring_certificates_ends_the_sessions_that_have_none() {
    let mut world = World::pair(&Settings::default());
    let stream = stall(&mut world, 1);
    world.certify(0, issue("db", DAY).required(true));
    world.run_for(millis(1));
    assert_eq!(world.outcome(stream), Err(Failure::Interrupted));
}

#[test]
fn a_distant_server_that_answers_a_hello_in_time_also_has_time_for_its_certificate() {
    let mut world = World::new(1);
    (0..2).for_each(|_| _ = world.add_server(&Settings::default()));
    world.add_client(&Settings::default(), &[0, 1]);
    world.network.latency = millis(110);
    world.round_trip(2, 64, PATIENT).unwrap();
    (0..3).for_each(|node| world.certify(node, issue("web", DAY)));
    world.run_for(seconds(4));
    world.round_trip(2, 64, PATIENT).unwrap();
    assert!(world.audit.calls[1].identity.is_some());
}

#[test]
fn a_session_ends_when_the_clock_is_set_past_its_certificate() {
    let mut world = certified(&Settings::default());
    world.round_trip(1, 64, PATIENT).unwrap();
    world.nodes[0].endpoint.set_wall_clock(world.now, UNIX_START + 2 * DAY);
    world.run_for(millis(1));
    assert_eq!(world.counter(0, Counter::CertificateExpired), 1);
}
