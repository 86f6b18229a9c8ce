//! Whole scenarios drawn from a seed: a stormy phase in which anything may fail cleanly, and a
//! calm one after which every patient call must have succeeded and nothing may be left held.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::app::{ECHO, FAILING, SLOW, STREAMING};
use super::bottleneck::Bottleneck;
use super::named;
use super::network::Faults;
use super::world::{PATIENT, UNIX_START, World};
use super::{Sabotage, micros, millis, seconds};
use crate::certificate::authority::{Authority, id};
use crate::{
    Call, CallKind, Cipher, Dscp, Encoding, ErrorCode, Failure, Features, Limits, MAX_UNSEGMENTED,
    Settings, Stage, Time, Usage,
};

fn pick<T: Copy>(world: &mut World, choices: &[T]) -> T {
    choices[world.random.usize(..choices.len())]
}

fn draw_settings(world: &mut World) -> Settings {
    let tight = Limits {
        reassembly_bytes: 1 << 20,
        session_reassembly_bytes: 256 << 10,
        reply_bytes: 2 << 20,
        session_reply_bytes: 1 << 20,
        request_bytes: 1 << 20,
        running: 16,
        half_open: 16,
        stream_bytes: 100_000,
        ..Limits::default()
    };
    world.network.bulk_lag = pick(world, &[0, 0, 300].map(micros));
    world.network.link_mtu = pick(world, &[1472, 8973]);
    Settings {
        frame_size: pick(world, &[None, None, Some(512), Some(8972)]),
        batch_bytes: pick(world, &[1024, 32 << 10, 64 << 10]),
        dscp: Dscp::new(pick(world, &[&[][..], &[(7, 46)]]).to_vec()).unwrap(),
        session_age: pick(world, &[seconds(2), seconds(3600)]),
        limits: if world.random.u8(..4) == 0 { tight } else { Limits::default() },
        ..Settings::default()
    }
}

/// One node in five is as old as release 1.
fn draw_features(world: &mut World, settings: &Settings) -> Settings {
    let features = if world.random.u8(..5) == 0 { Features::NONE } else { Features::ALL };
    let ciphers =
        if features == Features::NONE { vec![Cipher::Aes256Gcm] } else { Cipher::ALL.to_vec() };
    Settings { features, ciphers, ..settings.clone() }
}

/// Gives `node` a new certificate, unless it is as old as release 1.
fn certify(world: &mut World, node: usize) {
    if world.nodes[node].endpoint.settings().features == Features::ALL {
        let expires = UNIX_START + seconds(world.random.u64(100_000..200_000));
        world.certify(node, Authority::ours().issue(&id(&node.to_string()), expires));
    }
}

fn draw_faults(world: &mut World) -> Faults {
    Faults {
        loss: pick(world, &[0.0, 0.0, 0.01, 0.1, 0.3]),
        burst: pick(world, &[0.0, 0.0, 0.005]),
        duplication: pick(world, &[0.0, 0.05, 0.3]),
        reordering: pick(world, &[0.0, 0.05, 0.3]),
        reordering_reach: pick(world, &[3, 20]),
        corruption: pick(world, &[0.0, 0.0, 0.01]),
        mtu: pick(world, &[None, None, None, None, Some(1300), Some(600)]),
        partitioned: false,
        strips_ecn: world.random.u8(..8) == 0,
        drops_ecn: false,
    }
}

fn draw_call(world: &mut World) -> (usize, Call) {
    let hasty = world.random.u8(..4) == 0;
    let call = Call {
        kind: pick(
            world,
            &[CallKind::Request, CallKind::Request, CallKind::Request, CallKind::OneWay],
        ),
        service: pick(world, &[ECHO, ECHO, ECHO, ECHO, SLOW, SLOW, FAILING]),
        priority: pick(world, &[0, 0, 0, 7, 255]),
        deadline: if hasty {
            world.now + micros(world.random.u64(1..200_000))
        } else {
            Time::NEVER
        },
        link: pick(world, &[None, None, Some(0)]),
        retries: if hasty { world.random.u32(..3) } else { u32::MAX - 1 },
        ..PATIENT
    };
    let is_stream = world.random.u8(..32) == 0;
    let call =
        if is_stream { Call { kind: CallKind::Request, service: STREAMING, ..call } } else { call };
    let call = if world.random.u8(..8) == 0 {
        Call { service: named(call.service), ..call }
    } else {
        call
    };
    world.encoding = Encoding::new(world.random.u8(..8) == 0, false);
    if is_stream {
        world.encoding = world.encoding.opening_stream(true);
        return (world.random.usize(8..24), call);
    }
    let most = pick(world, &[64, 64, 64, 1500, 1500, 1500, 9000, MAX_UNSEGMENTED]);
    let segmented = world.random.u8(..) < 4;
    world.in_parts = world.random.bool();
    (
        if segmented {
            MAX_UNSEGMENTED + world.random.usize(1..=2) + 2 * most
        } else {
            world.random.usize(..=most)
        },
        call,
    )
}

fn disturb(world: &mut World, server: usize, client: usize) {
    match world.random.u8(..40) {
        0 => world.network.faults = draw_faults(world),
        1 => world.network.faults.partitioned = true,
        2..8 => world.network.faults.partitioned = false,
        8 => world.restart(server),
        9 => world.nodes[server].up = false,
        10 => world.rebind(client),
        11 => world.nodes[server].endpoint.drain(),
        12 => world.nodes[client].endpoint.skip_to_epoch_end(),
        13 => world.nodes[server].endpoint.skip_to_epoch_end(),
        17..21 => {
            let recent = world.audit.calls.len().saturating_sub(world.random.usize(1..8));
            world.cancel(client, recent as u64);
        }
        21 | 22 => {
            let codes = [None, Some(ErrorCode::NOT_READY), Some(ErrorCode::RATE_LIMITED)];
            world.nodes[server].backlog.refusal = pick(world, &codes);
        }
        23 => {
            let known: Vec<_> = (0..=server).filter(|_| world.random.bool()).collect();
            world.resolve(client, &known);
        }
        14 => drop(world.routes.insert(world.nodes[0].address, server)),
        15 | 16 => {
            let node = pick(world, &[client, server]);
            let span = pick(world, &[millis(3), millis(300), seconds(6)]);
            world.pause(node, span);
        }
        _ => {}
    }
}

fn run(seed: u64, sabotage: Option<Sabotage>) {
    let mut world = World::new(seed);
    let settings = draw_settings(&mut world);
    let servers = world.random.usize(1..=3);
    for server in 0..servers {
        let settings = draw_features(&mut world, &settings);
        world.add_server(&settings);
        world.nodes[server].backlog.delay = pick(&mut world, &[micros(50), millis(3), millis(400)]);
        world.nodes[server].endpoint.sabotage(sabotage);
    }
    for _ in 0..world.random.usize(1..=4) {
        let known: Vec<_> = (0..world.random.usize(1..=servers)).collect();
        let settings = draw_features(&mut world, &settings);
        world.add_client(&settings, &known);
    }
    // Some nodes of these begin without a certificate, and get one later.
    let has_certificates = world.random.u8(..5) == 0;
    for node in 0..world.nodes.len() {
        if has_certificates && world.random.u8(..4) > 0 {
            certify(&mut world, node);
        }
    }
    world.network.latency = pick(&mut world, &[micros(10), micros(100), millis(2)]);
    world.network.faults = draw_faults(&mut world);
    if world.random.u8(..4) == 0 {
        let to = world.nodes[0].address;
        let queue_bytes = pick(&mut world, &[20_000, 200_000]);
        world.network.bottleneck = Some(Bottleneck::new(to, 50_000_000, queue_bytes));
        let marks_above = pick(&mut world, &[10_000, u64::MAX]);
        world.network.bottleneck.iter_mut().for_each(|link| link.marks_above = marks_above);
    }

    for _ in 0..40 {
        let server = world.random.usize(..servers);
        let client = world.random.usize(servers..world.nodes.len());
        for _ in 0..pick(&mut world, &[0, 1, 1, 4, 20]) {
            let (len, call) = draw_call(&mut world);
            // A full queue pushes back, which is an outcome in itself.
            let _ = world.try_call(client, len, call);
        }
        disturb(&mut world, server, client);
        if has_certificates && world.random.u8(..8) == 0 {
            let node = pick(&mut world, &[client, server]);
            certify(&mut world, node);
        }
        let pause = pick(
            &mut world,
            &[micros(5), micros(300), micros(300), millis(5), millis(5), millis(300)],
        );
        world.run_for(pause);
    }

    world.network.faults = Faults { loss: 0.01, ..Faults::default() };
    for server in 0..servers {
        if !world.nodes[server].up || world.nodes[server].endpoint.is_draining() {
            world.restart(server);
        }
    }
    for client in servers..world.nodes.len() {
        world.resolve(client, &Vec::from_iter(0..servers));
    }
    world.finish();
    for record in world.audit.calls.iter().filter(|record| record.call.deadline == Time::NEVER) {
        match record.outcome.unwrap().1 {
            Ok(()) => assert_ne!(record.service(), FAILING),
            Err(Failure::Remote(ErrorCode::FAILED, _)) => assert_eq!(record.service(), FAILING),
            Err(Failure::Remote(ErrorCode::OVERLOADED | ErrorCode::REPLY_DROPPED, _)) => {
                assert_ne!(settings.limits, Limits::default());
            }
            Err(Failure::Remote(
                ErrorCode::NOT_READY | ErrorCode::UNAVAILABLE | ErrorCode::RATE_LIMITED,
                _,
            )) => {}
            Err(Failure::Unsupported) => {
                assert!(
                    record.encoding != Encoding::PLAIN || record.call.service != record.service()
                )
            }
            Err(
                Failure::Interrupted | Failure::Timeout(Stage::Connecting) | Failure::Blocked(_),
            ) if record.encoding.opens_stream() => {}
            Err(Failure::Closed) => assert!(record.error.is_none(), "it was not cancelled"),
            Err(failure) => panic!("a patient call failed: {failure:?}"),
        }
    }
    for record in &world.audit.calls {
        let own = id(&record.client.to_string());
        assert!(
            record.identity.iter().all(|seen| seen.as_str() == own),
            "a caller was taken for another"
        );
    }
    world.network.faults = Faults::default();
    // Long enough for the stream of a client that has gone to be probed, and to time out.
    world.run_for(seconds(42));
    // The reply to a client that has gone is kept until its deadline, or the idle timeout.
    if world.nodes.iter().any(|node| node.endpoint.usage().reply_bytes > 0) {
        world.run_for(settings.idle_timeout);
    }
    for node in &world.nodes {
        let usage = node.endpoint.usage();
        assert_eq!(
            Usage { sessions: 0, certified_sessions: 0, half_open: 0, ..usage },
            Usage::default(),
            "memory is still held"
        );
    }
}

/// The audit's complaint about a seed, if any.
fn complaint(seed: u64, sabotage: Option<Sabotage>) -> Option<String> {
    let panic = catch_unwind(AssertUnwindSafe(|| run(seed, sabotage))).err()?;
    let text = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or(panic.downcast_ref::<&str>().copied());
    Some(text.unwrap_or_default().to_owned())
}

/// `WSMP_SIM_FIRST` and `WSMP_SIM_SEEDS` choose the seeds; `cargo xtask sim` sets them.
#[test]
fn every_seed_keeps_every_promise() {
    let setting =
        |name, default| std::env::var(name).map_or(default, |value| value.parse().expect(name));
    let (first, count): (u64, u64) =
        (setting("WSMP_SIM_FIRST", 0), setting("WSMP_SIM_SEEDS", 1000));
    for seed in first..first + count {
        if let Some(complaint) = complaint(seed, None) {
            panic!(
                "seed {seed} failed: {complaint}\nrepeat it with: cargo xtask sim --first {seed} --seeds 1"
            );
        }
    }
}

#[test]
fn the_audit_catches_broken_deduplication() {
    let complaint = (0..200)
        .find_map(|seed| complaint(seed, Some(Sabotage::Deduplication)))
        .expect("no seed failed");
    assert!(complaint.contains("executed twice in one session"), "{complaint}");
}

#[test]
fn the_audit_catches_a_broken_replay_window() {
    let complaint = (0..200)
        .find_map(|seed| complaint(seed, Some(Sabotage::ReplayWindow)))
        .expect("no seed failed");
    assert!(complaint.contains("opened twice"), "{complaint}");
}
