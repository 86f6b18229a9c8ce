//! Who gets a session, and what the others are told.

use super::world::{PATIENT, UNIX_START, World, key, keyring};
use super::{millis, seconds};
use crate::{Counter, Failure, Identity, Keyring, Limits, Obstacle, Secret, Settings, Stage};

#[test]
fn a_wrong_key_gets_silence() {
    let mut world = World::pair(&Settings::default());
    world.nodes[1].endpoint.set_keys(keyring(&["other"]));
    world.network.tape = Some(Vec::new());
    assert_eq!(
        world.round_trip(1, 64, world.within(seconds(1))),
        Err(Failure::Timeout(Stage::Connecting))
    );
    assert!(
        world
            .network
            .tape
            .as_ref()
            .unwrap()
            .iter()
            .all(|packet| packet.from == world.nodes[1].address)
    );
    assert!(world.counter(0, Counter::UnknownKey) > 0);
    assert_eq!(world.nodes[0].endpoint.usage(), Default::default());
}

#[test]
fn a_skewed_clock_is_named_at_once() {
    for (ahead, outcome) in [(60, Ok(())), (61, Err(Failure::Blocked(Obstacle::ClockSkew(61))))] {
        let mut world = World::pair(&Settings::default());
        world.nodes[0].endpoint.set_wall_clock(world.now, UNIX_START + seconds(ahead));
        assert_eq!(world.round_trip(1, 64, PATIENT), outcome);
        assert!(world.latency(0) < millis(1));
    }
}

#[test]
fn a_pinned_client_accepts_only_the_pinned_server() {
    let identity = |seed| Identity::new(&Secret::new([seed; 32]));
    let refused = Err(Failure::Blocked(Obstacle::WrongIdentity));
    for (servers, outcome) in
        [(Some(identity(1)), Ok(())), (Some(identity(2)), refused), (None, refused)]
    {
        let mut world = World::pair(&Settings::default());
        world.nodes[0].endpoint.set_keys(Keyring::new([key("default")], servers));
        world.relink(1, &[0], |link| link.identities = vec![identity(1).public().into()]);
        assert_eq!(world.round_trip(1, 64, PATIENT), outcome);
        assert_eq!(world.audit.calls[0].executions.len(), usize::from(outcome.is_ok()));
    }
}

#[test]
fn a_full_server_says_so() {
    let settings =
        Settings { limits: Limits { sessions: 1, ..Limits::default() }, ..Settings::default() };
    let mut world = World::pair(&settings);
    world.add_client(&settings, &[0]);
    world.round_trip(1, 64, PATIENT).unwrap();
    assert_eq!(
        world.round_trip(2, 64, world.within(seconds(1))),
        Err(Failure::Blocked(Obstacle::Full))
    );
}

#[test]
fn a_crowd_gets_in_with_cookies() {
    let mut world = World::new(1);
    let settings = Settings::default();
    world.add_server(&settings);
    for client in 1..=300 {
        world.add_client(&settings, &[0]);
        world.call(client, 64, world.within(millis(1)));
    }
    world.finish();
    world.assert_all_ran_once();
    assert_eq!(world.counter(0, Counter::CookiesSent), 300 - 64);
}
