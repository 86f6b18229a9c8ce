//! One device with queues: the program on it, and a socket on each queue, in the best mode that works.

use std::io;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use wsmp_ebpf::{Filter, Hook, Steering};

use super::advice::{self, Refusal, SetupError};
use super::layout::{self, Layout};
use super::links::Link;
use super::xsk::Xsk;
use super::{driver, ethtool, features};
use crate::interface::Program;
use crate::privileges;
use crate::{Mode, XdpLink, cpus};

/// The kernel frees a queue, and its locked memory, a little after its last owner has closed it.
const BIND_TIMEOUT: Duration = Duration::from_secs(3);

/// What every port of a node is set up with.
pub(super) struct PortSettings<'a> {
    pub ports: RangeInclusive<u16>,
    pub side_port: Option<u16>,
    pub workers: usize,
    /// The workers' CPUs, if they are pinned.
    pub cpus: &'a [usize],
    pub busy_poll: bool,
    pub zero_copy_only: bool,
}

pub(super) struct Port {
    pub index: u32,
    pub mode: Mode,
    /// Why the mode is not a native one, or what it costs.
    pub caveat: Option<String>,
    /// Whether its program may stay attached while a successor opens new sockets.
    pub keeps_link: bool,
    // The program goes before the sockets, which spares the driver a restart of each queue.
    pub steering: Steering,
    pub sockets: Vec<Xsk>,
}

/// Whether zero-copy is worth a try. Before Linux 6.3, only a bind tells.
pub(super) fn may_have_zero_copy(link: &Link) -> bool {
    features::of(link.index).is_none_or(|features| features.zero_copy)
}

pub(super) fn program(id: u32) -> Program {
    Program { id, name: wsmp_ebpf::program_name(id).filter(|name| !name.is_empty()) }
}

impl Port {
    /// With the link of a predecessor's program, it takes that program's place, in its hook.
    pub fn open(
        link: &Link,
        settings: &PortSettings<'_>,
        inherited: Option<XdpLink>,
    ) -> Result<Self, SetupError> {
        if let (Some(id), None) = (link.program, &inherited) {
            let other = program(id);
            return Err(SetupError(format!("{other} is already attached, and is left in place")));
        }
        let attach = |steering: &mut Steering, hook| match &inherited {
            None => steering.attach(link.index, hook),
            Some(inherited) if inherited.is_native == (hook == Hook::Native) => {
                steering.attach_through(inherited.descriptor.try_clone()?, hook)
            }
            Some(_) => Err(io::Error::other("an upgrade keeps the mode that the node has")),
        };
        let zero_copy = match may_have_zero_copy(link) {
            false => Err(SetupError(advice::NO_ZERO_COPY.to_owned())),
            true => Self::open_zero_copy(link, settings, attach),
        };
        match zero_copy {
            Err(_) if !settings.zero_copy_only => Self::open_copying(link, settings, attach),
            result => result,
        }
    }

    fn open_zero_copy(
        link: &Link,
        settings: &PortSettings<'_>,
        attach: impl Fn(&mut Steering, Hook) -> io::Result<()>,
    ) -> Result<Self, SetupError> {
        let driver = ethtool::driver(&link.name).unwrap_or_default();
        // A driver takes the program at a larger MTU, and then drops the packets that need two frames.
        let most = layout::MAX_MTU.min(driver::native_mtu(&driver));
        if link.mtu > most {
            return Err(SetupError(advice::too_large_for_zero_copy(&link.name, link.mtu, most)));
        }
        let mut port = Self::prepare(link, settings, true)?;
        attach(&mut port.steering, Hook::Native)
            .map_err(|error| SetupError(refusal(link, &error)))?;
        port.keeps_link = driver::rebinds_in_zero_copy(&driver);
        port.caveat = driver::cost_of_zero_copy(&driver).map(str::to_owned);
        Ok(port)
    }

    fn open_copying(
        link: &Link,
        settings: &PortSettings<'_>,
        attach: impl Fn(&mut Steering, Hook) -> io::Result<()>,
    ) -> Result<Self, SetupError> {
        let mut port = Self::prepare(link, settings, false)?;
        let driver = ethtool::driver(&link.name).unwrap_or_default();
        port.caveat = driver::against_native(&driver).map(str::to_owned).or_else(|| {
            let attached = attach(&mut port.steering, Hook::Native);
            attached.err().map(|error| refusal(link, &error))
        });
        if port.caveat.is_some() {
            port.mode = Mode::Generic;
            let attached = attach(&mut port.steering, Hook::Generic);
            attached
                .map_err(|error| SetupError(advice::explain("attaching the program", &error)))?;
        }
        Ok(port)
    }

    /// Does all but attach the program. A driver then builds its queues once, and finds frames for
    /// each; igb, given a socket after the program, receives nothing until its link is reset.
    fn prepare(
        link: &Link,
        settings: &PortSettings<'_>,
        zero_copy: bool,
    ) -> Result<Self, SetupError> {
        let layout = Layout::of(link, settings.workers, zero_copy);
        // The deferred interrupts of busy polling make GRO hold packets back, behind those of the rings.
        let layout = if settings.busy_poll { layout.without_split() } else { layout };
        let filter = Filter {
            ports: settings.ports.clone(),
            side_port: settings.side_port,
            max_packet: layout.max_packet() as u32,
            max_frames: layout.max_received_frames,
        };
        let mut steering = Steering::load(filter)
            .map_err(|error| SetupError(advice::explain("loading the program", &error)))?;
        let mut sockets = Vec::new();
        for queue in 0..layout.queues {
            // Memory comes from the NUMA node of the CPU that first touches it.
            let cpu = settings.cpus.get(queue % settings.workers).copied();
            let mut socket =
                cpus::run_on(cpu, || bind(&link.name, queue, layout)).map_err(|error| {
                    let driver = ethtool::driver(&link.name).unwrap_or_default();
                    SetupError(advice::explain_bind(&driver, zero_copy, layout.bytes(), &error))
                })?;
            let failed = |error| SetupError(advice::explain("setting up an AF_XDP socket", &error));
            if settings.busy_poll {
                socket.enable_busy_poll().map_err(failed)?;
            }
            steering.set_socket(queue as u32, socket.raw()).map_err(failed)?;
            sockets.push(socket);
        }
        let mode = if zero_copy { Mode::ZeroCopy } else { Mode::Copy };
        Ok(Self { index: link.index, mode, caveat: None, keeps_link: true, steering, sockets })
    }
}

fn refusal(link: &Link, error: &io::Error) -> String {
    let driver = ethtool::driver(&link.name).unwrap_or_default();
    let channels = ethtool::channels(&link.name);
    let features = features::of(link.index);
    Refusal { name: &link.name, driver: &driver, mtu: link.mtu, channels, features, error }
        .to_string()
}

fn bind(interface: &str, queue: usize, layout: Layout) -> io::Result<Xsk> {
    let will_pass = |error: &io::Error| match error.raw_os_error() {
        Some(libc::EBUSY) => true,
        Some(libc::ENOBUFS) => privileges::may_lock(layout.bytes()),
        _ => false,
    };
    let start = Instant::now();
    loop {
        match Xsk::open(interface, queue, layout) {
            Err(error) if will_pass(&error) && start.elapsed() < BIND_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(10));
            }
            result => return result,
        }
    }
}
