//! One device with queues: the program on it, and a socket on each queue, in the best mode that works.

use std::io;
use std::time::{Duration, Instant};

use wsmp_ebpf::{Hook, Steering};

use super::advice::{Refusal, explain};
use super::ethtool;
use super::links::Link;
use super::xsk::{self, Xsk};
use crate::{Mode, cpus};

/// The kernel frees a queue a little after its last owner has closed it.
const BUSY_PATIENCE: Duration = Duration::from_secs(3);

/// What every port of a node is set up with.
pub(super) struct Wishes<'a> {
    pub port: u16,
    pub side_port: Option<u16>,
    /// The workers' CPUs, if they are pinned. Queue `q` belongs to worker `q % cpus.len()`.
    pub cpus: &'a [usize],
    pub busy_poll: bool,
    pub zero_copy_only: bool,
}

/// How many queues get rings, and the size of their frames.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub queues: u32,
    frame_len: usize,
}

impl Layout {
    pub fn of(link: &Link) -> Self {
        // An Ethernet header and a VLAN tag come on top of the MTU.
        let frame_len = if link.mtu + 18 + xsk::HEADROOM <= 2048 { 2048 } else { 4096 };
        Self {
            queues: ethtool::channels(&link.name).active.min(wsmp_ebpf::MAX_ENTRIES as u32),
            frame_len,
        }
    }

    pub fn ring_bytes(self) -> u64 {
        u64::from(self.queues) * (self.frame_len * (xsk::RX_FRAMES + xsk::TX_FRAMES)) as u64
    }
}

pub(super) struct Port {
    pub index: u32,
    pub mode: Mode,
    /// Why the mode is not a native one.
    pub refusal: Option<String>,
    pub sockets: Vec<Xsk>,
    pub steering: Steering,
}

impl Port {
    pub fn open(link: &Link, wishes: &Wishes<'_>) -> Result<Self, String> {
        let (name, layout) = (&*link.name, Layout::of(link));
        let failed = |step| move |error: io::Error| explain(step, &error, layout.ring_bytes());
        let no_zero_copy = |error: &io::Error| {
            format!("its driver offers no zero-copy ({error}), and sockets beat copy mode in bulk")
        };
        if let Some(id) = link.program {
            let program = wsmp_ebpf::program_name(id).unwrap_or_default();
            return Err(format!(
                "the XDP program {program:?} (id {id}) is already attached, and is left in place"
            ));
        }
        // Attaching resets some NICs, so it is avoided where a bind already shows it to be useless.
        if wishes.zero_copy_only
            && let Err(error) = Xsk::open(name, 0, layout.frame_len, true)
            && error.raw_os_error() == Some(libc::EOPNOTSUPP)
        {
            return Err(no_zero_copy(&error));
        }

        let max_packet = (layout.frame_len - xsk::HEADROOM) as u32;
        let mut steering = Steering::load(wishes.port, wishes.side_port, max_packet)
            .map_err(failed("loading the program"))?;
        let refusal = steering.attach(link.index, Hook::Native).err().map(|error| {
            let driver = ethtool::driver(name).unwrap_or_default();
            let channels = ethtool::channels(name);
            Refusal { name, driver: &driver, mtu: link.mtu, channels, error: &error }.to_string()
        });
        let bind_all = |zero_copy| {
            let bind = |queue: u32| {
                // Memory comes from the NUMA node of the CPU that first touches it.
                let cpu = wishes.cpus.iter().copied().cycle().nth(queue as usize);
                cpus::run_on(cpu, || bind(name, queue, layout.frame_len, zero_copy))
            };
            (0..layout.queues).map(bind).collect::<io::Result<Vec<_>>>()
        };
        let (mode, sockets) = match refusal.clone() {
            Some(refusal) if wishes.zero_copy_only => return Err(refusal),
            Some(_) => {
                let attached = steering.attach(link.index, Hook::Generic);
                attached.map_err(failed("attaching the program"))?;
                (Mode::Generic, bind_all(false))
            }
            None => match bind_all(true) {
                Ok(sockets) => (Mode::ZeroCopy, Ok(sockets)),
                Err(error) if wishes.zero_copy_only => return Err(no_zero_copy(&error)),
                Err(_) => (Mode::Copy, bind_all(false)),
            },
        };
        let mut sockets = sockets.map_err(failed("opening an AF_XDP socket"))?;
        for (queue, socket) in (0..).zip(&mut sockets) {
            let polling = if wishes.busy_poll { socket.enable_busy_poll() } else { Ok(()) };
            let ready = polling.and_then(|()| steering.set_socket(queue, socket.raw()));
            ready.map_err(failed("setting up an AF_XDP socket"))?;
        }
        Ok(Self { index: link.index, mode, refusal, sockets, steering })
    }
}

fn bind(interface: &str, queue: u32, frame_len: usize, zero_copy: bool) -> io::Result<Xsk> {
    let start = Instant::now();
    loop {
        match Xsk::open(interface, queue, frame_len, zero_copy) {
            // Locked memory, too, is given back late.
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENOBUFS))
                    && start.elapsed() < BUSY_PATIENCE =>
            {
                std::thread::sleep(Duration::from_millis(10));
            }
            result => return result,
        }
    }
}
