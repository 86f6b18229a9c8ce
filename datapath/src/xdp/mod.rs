//! Setting AF_XDP up: the interface, the program, and the best mode that works.

mod ethtool;
mod features;
mod netlink;
mod resolver;
#[cfg(test)]
mod tests;
mod xsk;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use wsmp_config::{Config, Io, Prefixes};
use wsmp_ebpf::{Hook, Steering};
use wsmp_protocol::Metric;

use self::netlink::{Link, Netlink};
pub use self::resolver::Asker;
use self::resolver::ResolverThread;
pub use self::xsk::Xsk;
use crate::ring::Queues;
use crate::{Error, Interface, Mode, Role};

/// The kernel frees a queue a little after its last owner has closed it.
const BUSY_PATIENCE: Duration = Duration::from_secs(3);
const PRIVILEGES: &str =
    "run as root or with CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF and CAP_PERFMON, or use `--io socket`";

/// The program, attached, and a socket on each queue.
pub(crate) struct Opened {
    link: Link,
    address: SocketAddr,
    mode: Mode,
    sockets: Vec<Xsk>,
    steering: Steering,
}

/// What stays with the node once the workers have the sockets.
pub(crate) struct Running {
    mode: Mode,
    steering: Arc<Mutex<Steering>>,
    _resolver: ResolverThread,
}

/// Sets XDP up if `config` calls for it, and says why it did or did not.
pub(crate) fn choose(
    config: &Config,
    role: Role<'_>,
    address: SocketAddr,
) -> Result<(Option<Opened>, String), Error> {
    if config.io == Io::Socket {
        return Ok((None, "io is \"socket\"".to_owned()));
    }
    let required = config.io == Io::Xdp;
    let opened = find_link(config, role).and_then(|link| {
        let interface = link.name.clone();
        open(link, address, config, !required).map_err(|problem| Error::Xdp { interface, problem })
    });
    match opened {
        Ok(opened) => {
            let Opened { link, mode, sockets, .. } = &opened;
            let reason = format!(
                "{mode} is the best XDP mode of {}, on {} queue(s)",
                link.name,
                sockets.len()
            );
            Ok((Some(opened), reason))
        }
        Err(error) if required => Err(error),
        Err(error) => Ok((None, error.to_string())),
    }
}

/// How many queues get rings, and the size of their frames.
fn layout(link: &Link) -> (u32, usize) {
    // An Ethernet header and a VLAN tag come on top of the MTU.
    let frame_len = if link.mtu + 18 + xsk::HEADROOM <= 2048 { 2048 } else { 4096 };
    (ethtool::queues(&link.name).min(wsmp_ebpf::MAX_ENTRIES as u32), frame_len)
}

fn ring_bytes(queues: u32, frame_len: usize) -> u64 {
    u64::from(queues) * (frame_len * (xsk::RX_FRAMES + xsk::TX_FRAMES)) as u64
}

pub(crate) fn inspect(config: &Config) -> Result<Option<Interface>, Error> {
    let link = match find_link(config, Role::Server) {
        Err(Error::Setting(_)) => return Ok(None),
        found => found?,
    };
    let ((queues, frame_len), Link { index, name, mac, mtu, up, program }) = (layout(&link), link);
    Ok(Some(Interface {
        driver: ethtool::driver(&name),
        checksum_offload: ethtool::checksum_offload(&name),
        gro: ethtool::gro(&name),
        native_and_zero_copy: features::native_and_zero_copy(index),
        program: program.map(|id| (id, wsmp_ebpf::program_name(id).unwrap_or_default())),
        ring_bytes: ring_bytes(queues, frame_len),
        name,
        mac,
        up,
        mtu,
        queues,
    }))
}

fn find_link(config: &Config, role: Role<'_>) -> Result<Link, Error> {
    let mut netlink = Netlink::open()?;
    let index = match (&config.interface, role) {
        (Some(name), _) => nix::net::if_::if_nametoindex(name.as_str()).ok(),
        (None, Role::Server) => netlink
            .addresses()?
            .into_iter()
            .find(|(ip, _)| *ip == config.listen.ip())
            .map(|found| found.1),
        // A passing client takes an interface over only when it is told to.
        (None, Role::Client([server, ..])) if config.io == Io::Xdp => {
            netlink.route((server.ip(), None)).ok().map(|route| route.interface)
        }
        (None, Role::Client(_)) => None,
    };
    let unnamed = || {
        Error::Setting(
            "XDP needs an interface, and none is named with `--interface` or `interface`"
                .to_owned(),
        )
    };
    Ok(netlink.link(index.ok_or_else(unnamed)?)?)
}

fn open(
    link: Link,
    address: SocketAddr,
    config: &Config,
    zero_copy_only: bool,
) -> Result<Opened, String> {
    let name = &link.name;
    if link.mac.is_none() {
        return Err("it is not an Ethernet interface".to_owned());
    }
    if !link.up {
        return Err(format!("it is down; run `ip link set {name} up`"));
    }
    if let Some(id) = link.program {
        let program = wsmp_ebpf::program_name(id).unwrap_or_default();
        return Err(format!(
            "the XDP program {program:?} (id {id}) is already attached, and is left in place"
        ));
    }
    let (queues, frame_len) = layout(&link);
    let no_zero_copy = |error: &io::Error| {
        format!("its driver offers no zero-copy ({error}), and sockets beat copy mode in bulk")
    };
    // Attaching resets some NICs, so it is avoided where a bind already shows it to be useless.
    if zero_copy_only {
        match Xsk::open(name, 0, frame_len, true) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                return Err(no_zero_copy(&error));
            }
            _ => {}
        }
    }

    let mut steering = Steering::load(address.port(), (frame_len - xsk::HEADROOM) as u32)
        .map_err(|error| explain("loading the program", &error, queues, frame_len))?;
    let native = steering.attach(link.index, Hook::Native);
    if let Err(error) = &native {
        if zero_copy_only {
            return Err(format!("its driver refuses the program ({error})"));
        }
        steering
            .attach(link.index, Hook::Generic)
            .map_err(|error| explain("attaching the program", &error, queues, frame_len))?;
        tracing::info!(interface = name, %error, mtu = link.mtu, queues, "the driver refuses XDP; using the generic hook");
    }
    let bind_all = |zero_copy| {
        (0..queues)
            .map(|queue| bind(name, queue, frame_len, zero_copy))
            .collect::<io::Result<Vec<_>>>()
    };
    let (mode, sockets) = match native.map(|()| bind_all(true)) {
        Ok(Ok(sockets)) => (Mode::ZeroCopy, Ok(sockets)),
        Ok(Err(error)) if zero_copy_only => return Err(no_zero_copy(&error)),
        Ok(Err(_)) => (Mode::Copy, bind_all(false)),
        Err(_) => (Mode::Generic, bind_all(false)),
    };
    let mut sockets =
        sockets.map_err(|error| explain("opening an AF_XDP socket", &error, queues, frame_len))?;
    for (queue, socket) in (0..).zip(&mut sockets) {
        let polling = if config.busy_poll { socket.enable_busy_poll() } else { Ok(()) };
        let ready = polling.and_then(|()| steering.set_socket(queue, socket.raw()));
        ready.map_err(|error| explain("setting up an AF_XDP socket", &error, queues, frame_len))?;
    }
    Ok(Opened { link, address, mode, sockets, steering })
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

fn explain(step: &str, error: &io::Error, queues: u32, frame_len: usize) -> String {
    match error.raw_os_error() {
        Some(libc::EPERM) => format!("{step} is not permitted; {PRIVILEGES}"),
        Some(libc::ENOBUFS | libc::ENOMEM) => {
            let mib = ring_bytes(queues, frame_len) >> 20;
            format!(
                "{step} needs {mib} MiB of locked memory; raise `ulimit -l` or grant CAP_IPC_LOCK"
            )
        }
        Some(libc::EBUSY | libc::EEXIST) => {
            format!("{step} failed because another process holds the interface")
        }
        Some(libc::EAFNOSUPPORT) => "this kernel has no AF_XDP (CONFIG_XDP_SOCKETS)".to_owned(),
        _ => format!("{step} failed: {error}"),
    }
}

impl Opened {
    pub fn queues(&self) -> usize {
        self.sockets.len()
    }

    /// Starts steering, and deals the queues out to `workers`.
    pub fn start(self, workers: usize) -> io::Result<(Running, Vec<Queues<Xsk, Asker>>)> {
        let (port, interface, steering) =
            (self.address.port(), self.link.index, Arc::new(Mutex::new(self.steering)));
        let resolver =
            ResolverThread::start(self.link, self.address.ip(), steering.clone(), workers)?;
        let mut dealt: Vec<_> = (0..workers).map(|_| Vec::new()).collect();
        self.sockets
            .into_iter()
            .enumerate()
            .for_each(|(queue, socket)| dealt[queue % workers].push(socket));
        let share = |(worker, rings)| Queues::new(rings, resolver.asker(worker), port, interface);
        let shares = dealt.into_iter().enumerate().map(share).collect();
        Ok((Running { mode: self.mode, steering, _resolver: resolver }, shares))
    }
}

impl Running {
    pub fn mode(&self) -> Mode {
        self.mode
    }

    pub fn set_prefixes(&self, prefixes: &Prefixes) -> io::Result<()> {
        self.steering
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .set_sources(prefixes.rules(), prefixes.allows_others())
    }
    pub fn verdicts(&self) -> Vec<(Metric, u64)> {
        let verdicts = self.steering.lock().unwrap_or_else(PoisonError::into_inner).verdicts();
        verdicts.map(|verdicts| verdicts.iter().collect()).unwrap_or_default()
    }
}
