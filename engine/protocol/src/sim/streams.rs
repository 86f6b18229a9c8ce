//! Streams through loss, restarts, renewals and readers that stop.

use super::app::{SLOW, STREAMING};
use super::bottleneck::Bottleneck;
use super::world::{PATIENT, World};
use super::{micros, millis, seconds};
use crate::{Call, Counter, Encoding, ErrorCode, Failure, Features, Limits, Settings, Stage};

const STREAM: Call = Call { service: STREAMING, retries: 0, ..PATIENT };

/// Opens a stream of `count` chunks each way, about 12 KB each.
pub fn open(world: &mut World, client: usize, count: usize) -> u64 {
    world.encoding = Encoding::PLAIN.opening_stream(true);
    let token = world.call(client, count, STREAM);
    world.encoding = Encoding::PLAIN;
    token
}

/// A stream of `client` that has begun, and that it does not read.
pub fn stall(world: &mut World, client: usize) -> u64 {
    let token = open(world, client, 200);
    world.nodes[client].backlog.streams.unread.insert(token);
    world.run_for(millis(100));
    token
}

#[test]
fn streams_are_whole_and_in_order_under_heavy_loss_duplication_and_reordering() {
    let mut world = World::pair(&Settings::default());
    world.round_trip(1, 8, PATIENT).unwrap();
    world.network.faults.loss = 0.3;
    world.network.faults.duplication = 0.2;
    world.network.faults.reordering = 0.2;
    world.network.faults.reordering_reach = 20;
    (0..10).for_each(|_| _ = open(&mut world, 1, 60));
    world.finish();
    world.assert_all_ran_once();
}

#[test]
fn an_unread_stream_holds_one_window_and_holds_up_nothing_else() {
    let mut world = World::pair(&Settings::default());
    (0..2).for_each(|_| world.round_trip(1, 64, PATIENT).unwrap());
    let stalled = stall(&mut world, 1);
    let other = open(&mut world, 1, 500);
    world.run_for(seconds(200));
    assert_eq!(world.outcome(other), Ok(()));
    assert!((64 << 10..128 << 10).contains(&world.nodes[1].backlog.streams.held(stalled)));
    let usage = world.nodes[0].endpoint.usage();
    assert_eq!((usage.streams, usage.reply_bytes), (1, 0));
    world.round_trip(1, 64, PATIENT).unwrap();
    assert!(world.latency(other + 1) <= world.latency(1) + micros(5));
    world.nodes[1].backlog.streams.read_again();
    world.finish();
    world.assert_all_ran_once();
}

#[test]
fn a_call_waits_for_little_of_a_stream_on_a_narrow_link() {
    let mut world = World::pair(&Settings::default());
    world.network.bottleneck = Some(Bottleneck::new(world.nodes[0].address, 12_500_000, 128 << 10));
    (0..20).for_each(|_| _ = open(&mut world, 1, 1000));
    world.run_for(seconds(1));
    for _ in 0..20 {
        world.round_trip(1, 64, PATIENT).unwrap();
        // Two envelopes take 10 ms, and the streams' windows together over 100 ms.
        let latency = world.latency(world.audit.calls.len() as u64 - 1);
        assert!(latency < millis(15), "{latency:?}");
    }
}

#[test]
fn the_window_grows_to_fill_a_long_path_and_is_given_back() {
    let mut world = World::pair(&Settings::default());
    world.network.latency = millis(5);
    let token = open(&mut world, 1, 4000);
    world.finish();
    // 50 MB at 64 KiB for each round trip would take 7 s.
    assert!(world.latency(token) < millis(700), "{:?}", world.latency(token));
    assert_eq!([0, 1].map(|node| world.nodes[node].endpoint.usage().stream_bytes), [0, 0]);
}

#[test]
fn a_stream_outlasts_renewals_a_drain_and_a_pause_while_calls_go_elsewhere() {
    let settings = Settings { session_age: seconds(2), ..Settings::default() };
    let mut world = World::new(1);
    let servers = [(); 2].map(|()| world.add_server(&settings));
    let client = world.add_client(&settings, &servers);
    let token = stall(&mut world, client);
    world.pause(0, seconds(3));
    world.round_trip(client, 64, PATIENT).unwrap();
    assert!(world.latency(token + 1) < millis(400));
    world.run_for(seconds(10));
    world.nodes[0].endpoint.drain();
    world.run_for(seconds(10));
    assert!(world.counter(client, Counter::Handshakes) > 2);
    world.nodes[client].backlog.streams.read_again();
    world.finish();
    assert_eq!(world.outcome(token), Ok(()));
}

#[test]
fn a_lost_session_interrupts_a_stream_whatever_its_retries() {
    for restarts in [true, false] {
        let mut world = World::pair(&Settings::default());
        world.encoding = Encoding::PLAIN.opening_stream(true);
        let token = world.call(1, 5000, Call { retries: 9, ..STREAM });
        world.run_for(millis(2));
        world.restart(0);
        world.nodes[0].up = restarts;
        world.finish();
        assert_eq!(world.outcome(token), Err(Failure::Interrupted));
        assert_eq!(world.audit.calls[0].executions.len(), 1);
    }
}

#[test]
fn a_server_ends_the_stream_of_a_client_that_has_died() {
    let mut world = World::pair(&Settings::default());
    stall(&mut world, 1);
    world.nodes[1].up = false;
    world.run_for(seconds(39));
    assert_eq!(world.nodes[0].backlog.cancelled, 0);
    world.run_for(seconds(2));
    assert_eq!(world.nodes[0].backlog.cancelled, 1);
}

#[test]
fn a_stream_outlives_a_freeze_of_either_end_up_to_its_own_timeout() {
    for (node, is_idle) in [(0, false), (0, true), (1, false), (1, true)] {
        for (stream_timeout, outcome) in
            [(None, Ok(())), (Some(seconds(8)), Err(Failure::Interrupted))]
        {
            let mut world = World::pair(&Settings { stream_timeout, ..Settings::default() });
            let token = if is_idle { stall(&mut world, 1) } else { open(&mut world, 1, 5000) };
            world.run_for(millis(1));
            world.pause(node, seconds(20));
            world.run_for(seconds(21));
            world.nodes[1].backlog.streams.read_again();
            world.finish();
            assert_eq!(world.outcome(token), outcome, "{node}, {is_idle}");
        }
    }
}

#[test]
fn calls_beside_a_stream_move_or_fail_as_soon_as_without_it_and_are_cancelled() {
    let ends = [false, true].map(|has_stream| {
        let mut world = World::new(1);
        let servers = [(); 2].map(|()| world.add_server(&Settings::default()));
        let client = world.add_client(&Settings::default(), &servers);
        let stream = has_stream.then(|| stall(&mut world, client));
        world.nodes[0].backlog.delay = seconds(60);
        let calls = [1, 0]
            .map(|retries| world.call(client, 64, Call { service: SLOW, retries, ..PATIENT }));
        world.run_for(millis(10));
        world.pause(0, seconds(20));
        world.run_for(seconds(21));
        assert_eq!(calls.map(|call| world.outcome(call)), [Ok(()), Err(Failure::RetriesExhausted)]);
        assert_eq!(world.nodes[0].backlog.cancelled, 2);
        world.nodes[client].backlog.streams.read_again();
        world.finish();
        assert!(stream.is_none_or(|stream| world.outcome(stream).is_ok()));
        calls.map(|call| world.latency(call))
    });
    assert!(ends[1][0] < millis(400) && ends[1][1] < seconds(5) + millis(200), "{ends:?}");
}

#[test]
fn an_idle_stream_needs_a_probe_every_few_seconds() {
    let mut world = World::pair(&Settings::default());
    stall(&mut world, 1);
    let probes =
        |world: &World| world.counter(0, Counter::Probes) + world.counter(1, Counter::Probes);
    let before = probes(&world);
    world.run_for(seconds(60));
    assert!((10..=12).contains(&(probes(&world) - before)), "{}", probes(&world) - before);
}

#[test]
fn cancelling_frees_both_ends() {
    let mut world = World::pair(&Settings::default());
    let token = stall(&mut world, 1);
    assert!(world.cancel(1, token));
    world.run_for(millis(10));
    assert_eq!(world.nodes[0].backlog.cancelled, 1);
    for usage in [0, 1].map(|node| world.nodes[node].endpoint.usage()) {
        assert_eq!([usage.streams, usage.running, usage.request_bytes, usage.reply_bytes], [0; 4]);
    }
}

#[test]
fn a_stream_with_no_deadline_fails_if_its_server_is_absent_or_too_old() {
    let mut world = World::new(1);
    world.add_server(&Settings { features: Features::CALL_CONTEXT, ..Settings::default() });
    world.add_client(&Settings::default(), &[0]);
    for (up, failure) in
        [(false, Failure::Timeout(Stage::Connecting)), (true, Failure::Unsupported)]
    {
        world.nodes[0].up = up;
        let token = open(&mut world, 1, 8);
        world.finish();
        assert_eq!(world.outcome(token), Err(failure));
        assert!(world.latency(token) <= seconds(2) + millis(1));
    }
    assert_eq!(world.nodes[0].backlog.executed, 0);
}

#[test]
fn one_peer_s_streams_leave_room_for_other_peers() {
    let limits = Limits { running: 128, ..Limits::default() };
    let mut world = World::pair(&Settings { limits, ..Settings::default() });
    let other = world.add_client(&Settings::default(), &[0]);
    (0..100).for_each(|_| _ = open(&mut world, 1, 50_000));
    world.run_for(millis(2));
    assert_eq!(
        (world.nodes[0].endpoint.usage().running, world.counter(0, Counter::Shed)),
        (56, 44)
    );
    assert_eq!(world.round_trip(other, 64, Call { service: SLOW, ..PATIENT }), Ok(()));
}

#[test]
fn streams_get_like_shares_of_a_narrow_link_and_a_higher_priority_goes_first() {
    let mut world = World::pair(&Settings::default());
    world.network.bottleneck = Some(Bottleneck::new(world.nodes[0].address, 12_500_000, 128 << 10));
    (0..100).for_each(|_| _ = open(&mut world, 1, 10_000));
    world.run_for(seconds(10));
    let progress = world.nodes[0].backlog.streams.progress();
    let (least, most) = (progress.values().min().unwrap(), progress.values().max().unwrap());
    assert!(*least > 80 && *most < least * 5 / 4, "{progress:?}");

    world.encoding = Encoding::PLAIN.opening_stream(true);
    let urgent = world.call(1, 200, Call { priority: 1, ..STREAM });
    world.run_for(seconds(1));
    assert_eq!(world.outcome(urgent), Ok(()));
}

#[test]
fn an_idle_stream_gives_its_window_back() {
    let mut world = World::pair(&Settings::default());
    world.network.latency = millis(5);
    let token = open(&mut world, 1, 4000);
    world.run_for(millis(200));
    assert!(world.nodes[0].endpoint.usage().stream_bytes > 1 << 20);
    world.nodes[1].backlog.streams.silent = Some(token);
    world.run_for(seconds(3));
    assert_eq!([0, 1].map(|node| world.nodes[node].endpoint.usage().stream_bytes), [0, 0]);
    world.nodes[1].backlog.streams.read_again();
    world.finish();
    world.assert_all_ran_once();
}

#[test]
fn unread_streams_fail_at_the_limit_on_their_memory() {
    let limits = Limits { peer_stream_buffer_bytes: 1 << 20, ..Limits::default() };
    let mut world = World::new(1);
    world.add_server(&Settings::default());
    world.add_client(&Settings { limits, ..Settings::default() }, &[0]);
    let tokens: Vec<_> = (0..40).map(|_| stall(&mut world, 1)).collect();
    assert!(world.nodes[1].endpoint.usage().stream_buffer_bytes <= 1 << 20);
    let overflows = world.counter(1, Counter::StreamOverflows);
    assert_eq!(world.nodes[0].backlog.cancelled as u64, overflows);
    world.nodes[1].backlog.streams.read_again();
    world.finish();
    let failed = tokens.iter().filter(|&&token| world.outcome(token).is_err()).count();
    assert!(failed as u64 == overflows && (20..35).contains(&failed), "{failed}");
}

#[test]
fn a_response_after_chunks_is_no_clean_end() {
    let mut world = World::pair(&Settings::default());
    let token = stall(&mut world, 1);
    world.nodes[0].endpoint.respond_behind_streams();
    world.finish();
    assert_eq!(world.outcome(token), Err(Failure::Remote(ErrorCode::REPLY_DROPPED, &[])));
}
