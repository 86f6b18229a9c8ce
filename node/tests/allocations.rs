//! Once its buffers exist, a worker allocates nothing, on any back end.

#![expect(unsafe_code, reason = "counting allocations takes an allocator")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::net::SocketAddr;
use std::time::Duration;

use wsmp_config::{Config, Io};
use wsmp_datapath::{Datapath, Role, Waker, now};
use wsmp_node::load::{Load, Plan};
use wsmp_node::server::{Dispatcher, Entry, echo};
use wsmp_protocol::{Key, Keyring, LinkSettings, Secret, Time};
use wsmp_testbed::{INTERFACE, Lan, needs_root, wait_for};

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: it only adds a count to the system's allocator, and the count needs no memory.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn the_steady_state_allocates_nothing() {
    needs_root!();
    let back_ends = if cfg!(feature = "xdp") { &[Io::Socket, Io::Xdp][..] } else { &[Io::Socket] };
    for (&io, (size, in_flight)) in
        back_ends.iter().flat_map(|io| [(64, 1), (64, 256), (65_000, 4)].map(|load| (io, load)))
    {
        let lan = Lan::pair().unwrap();
        let keys = Keyring::new([Key::new("test", &Secret::new([1; 32]))], None);
        let mut config = Config::default();
        config.io = io;
        config.interface = Some(INTERFACE.to_owned());
        let address = SocketAddr::from((Lan::v4(0), 9767));
        let echo = |waker: &Waker| {
            Dispatcher::new(
                [Entry { id: 0, service: Box::new(echo), allow: None, compress: false }],
                waker,
            )
        };
        let server = lan.hosts[0]
            .enter(|| Datapath::open(&config, Role::Server)?.start(&keys, |waker| echo(waker)))
            .unwrap();
        let plan = Plan {
            service: 0,
            size,
            in_flight,
            rate: None,
            run: 1,
            timeout: Duration::from_secs(25),
            retries: 1000,
        };
        let client = lan.hosts[1].enter(|| {
            Datapath::open(&config, Role::Client(&[address]))?
                .start(&keys, |_| Load::new(plan.clone(), vec![LinkSettings::to(vec![address])]))
        });
        let client = client.unwrap();
        client.each(|load, _| load.start(now(), Time::NEVER));

        let completed = || client.each(|load, _| load.tally.completed)[0];
        let allocations =
            || [server.each(|_, _| ALLOCATIONS.get()), client.each(|_, _| ALLOCATIONS.get())];
        // A new high-water mark may still add a buffer, so the test is for one whole clean stretch.
        let clean_stretch = || {
            let before = allocations();
            let goal = completed() + 1000 * in_flight as u64;
            wait_for("the calls", || completed() >= goal).unwrap();
            assert!(before[0][0] > 0, "allocations are not being counted");
            allocations() == before
        };
        wait_for(
            &format!("1,000 windows of {size} B on {io} without an allocation"),
            clean_stretch,
        )
        .unwrap();
    }
}
