//! Many senders and one narrow link.

use super::network::Bottleneck;
use super::world::{PATIENT, World};
use crate::{Call, Counter, Settings};

fn is_paced(world: &World, node: usize) -> bool {
    let mut sessions = Vec::new();
    world.nodes[node].endpoint.list_sessions(world.now, 0, usize::MAX, &mut sessions);
    sessions[0].paced
}

#[test]
fn a_hundred_clients_fill_one_bottleneck() {
    // 1, 10 and 100 Gb/s, with shallow and deep queues.
    let links = [
        (125_000_000, 64 << 10),
        (1_250_000_000, 128 << 10),
        (1_250_000_000, 2 << 20),
        (12_500_000_000, 1 << 20),
    ];
    for (bytes_per_second, queue_bytes) in links {
        for calls_each in [1, 8] {
            let mut world = World::new(7);
            let settings = Settings::default();
            world.add_server(&settings);
            for client in 1..=100 {
                world.add_client(&settings, &[0]);
                world.round_trip(client, 8, PATIENT).unwrap();
            }
            let to = world.nodes[0].address;
            let start = world.now;
            world.network.bottleneck =
                Some(Bottleneck { to, bytes_per_second, queue_bytes, free_at: start });
            for client in (1..=100).cycle().take(100 * calls_each) {
                world.call(client, 64_000, Call { retries: 32, ..PATIENT });
            }
            world.finish();
            world.assert_all_ran_once();
            let goodput = (100 * calls_each * 64_000) as f64 / (world.now - start).as_secs_f64();
            let share = goodput / bytes_per_second as f64;
            println!(
                "{bytes_per_second} B/s, queue {queue_bytes} B, {calls_each} calls each: {share:.2} of capacity"
            );
            assert!(share >= 0.7, "{share}");
        }
    }
}

#[test]
fn pacing_starts_under_congestion_and_ends_after_it() {
    let mut world = World::pair(&Settings::default());
    let to = world.nodes[0].address;
    world.network.bottleneck = Some(Bottleneck {
        to,
        bytes_per_second: 125_000_000,
        queue_bytes: 64 << 10,
        free_at: world.now,
    });
    world.load(1, 64_000, 16, 500);
    assert!(is_paced(&world, 1));
    let resent =
        world.counter(1, Counter::BytesResent) as f64 / world.counter(1, Counter::BytesSent) as f64;
    assert!(resent < 0.2, "{resent}");
    world.network.bottleneck = None;
    world.load(1, 64_000, 16, 100);
    assert!(!is_paced(&world, 1));
}

#[test]
fn light_random_loss_does_not_collapse_the_rate() {
    let elapsed = |loss| {
        let mut world = World::pair(&Settings::default());
        let to = world.nodes[0].address;
        world.network.faults.loss = loss;
        world.network.bottleneck = Some(Bottleneck {
            to,
            bytes_per_second: 1_250_000_000,
            queue_bytes: 2 << 20,
            free_at: world.now,
        });
        world.load(1, 64_000, 16, 1000);
        world.now.as_nanos() as f64
    };
    let ratio = elapsed(0.0) / elapsed(0.02);
    assert!(ratio > 0.8, "{ratio}");
}
