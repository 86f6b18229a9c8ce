//! Paths that carry more than a session begins with, or silently less.

use super::host::Stalls;
use super::world::{PATIENT, World};
use super::{millis, seconds};
use crate::wire::frame::MAX_FRAME;
use crate::{Call, Counter, Settings};

const LEN: usize = 65_000;

/// Two connected hosts with jumbo frames, on a path that drops what is longer than `mtu`.
fn jumbo(frame_size: Option<usize>, mtu: Option<usize>) -> World {
    let mut world = World::pair(&Settings { frame_size, ..Settings::default() });
    world.network.link_mtu = 8973;
    world.network.faults.mtu = mtu;
    world.round_trip(1, 8, PATIENT).unwrap();
    world
}

/// The frame sizes of the server and of the client.
fn frame_sizes(world: &World) -> [usize; 2] {
    [0, 1].map(|node| {
        let mut sessions = Vec::new();
        world.nodes[node].endpoint.list_sessions(world.now, 0, usize::MAX, &mut sessions);
        sessions[0].frame_size
    })
}

fn total(world: &World, counter: Counter) -> u64 {
    world.counter(0, counter) + world.counter(1, counter)
}

#[test]
fn one_probe_at_each_end_finds_a_jumbo_path() {
    let mut world = jumbo(None, None);
    world.load(1, 64, 4, 100);
    assert_eq!((frame_sizes(&world), total(&world, Counter::MtuProbes)), ([1400; 2], 0));
    world.load(1, LEN, 1, 10);
    assert_eq!((frame_sizes(&world), total(&world, Counter::MtuProbes)), ([MAX_FRAME; 2], 2));
}

#[test]
fn a_frame_size_that_is_set_is_used_at_once_and_never_exceeded() {
    for size in [1400, 4000] {
        let mut world = jumbo(Some(size), None);
        world.load(1, LEN, 1, 10);
        assert_eq!((frame_sizes(&world), total(&world, Counter::MtuProbes)), ([size; 2], 0));
    }
}

#[test]
fn a_search_ends_just_below_the_path_s_mtu_and_costs_no_data() {
    for mtu in [1400, 1472, 4000, 8472] {
        let mut world = jumbo(None, Some(mtu));
        world.load(1, LEN, 4, 500);
        let sizes = frame_sizes(&world);
        assert!(sizes.iter().all(|size| (mtu - 32..=mtu).contains(size)), "{mtu}: {sizes:?}");
        assert_eq!(total(&world, Counter::BytesResent), 0);
        assert!(total(&world, Counter::MtuProbes) <= 2 * 27);
    }
}

#[test]
fn neither_loss_nor_a_stalling_peer_hides_a_jumbo_path() {
    let mut world = jumbo(None, None);
    world.network.faults.loss = 0.05;
    world.nodes[0].host.stalls = Some(Stalls { stopped: millis(20), running: millis(1) });
    world.load(1, LEN, 4, 100);
    assert_eq!(frame_sizes(&world), [MAX_FRAME; 2]);
}

#[test]
fn frames_shrink_on_a_path_that_drops_them_from_the_start() {
    let cases = [(1300, LEN), (1300, 1300), (1000, 1100), (576, LEN)];
    for (frame_size, (mtu, len)) in
        [None, Some(MAX_FRAME)].into_iter().flat_map(|size| cases.map(|case| (size, case)))
    {
        let mut world = jumbo(frame_size, Some(mtu));
        let call = Call { retries: 0, ..world.within(seconds(1)) };
        assert_eq!(world.round_trip(1, len, call), Ok(()));
        assert!([0, 1].iter().all(|&node| world.counter(node, Counter::FrameShrinks) > 0));
    }
}

#[test]
fn a_black_hole_that_comes_and_goes_fails_no_call() {
    for (len, open) in [(LEN, 16), (LEN, 1), (3000, 1)] {
        let mut world = jumbo(None, None);
        world.load(1, LEN, 4, 20);
        world.network.faults.mtu = Some(1472);
        for _ in 0..100 {
            let call = Call { retries: 0, ..world.within(millis(500)) };
            (0..open).for_each(|_| _ = world.call(1, len, call));
            world.finish();
        }
        world.assert_all_ran_once();
        let sizes = frame_sizes(&world);
        assert!(sizes.iter().all(|size| (1440..=1472).contains(size)), "{len}: {sizes:?}");

        world.network.faults.mtu = None;
        world.run_for(seconds(11));
        world.load(1, LEN, 1, 10);
        assert_eq!(frame_sizes(&world), [MAX_FRAME; 2]);
    }
}
