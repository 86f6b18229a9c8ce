//! Loads `steer.c`, the XDP program, and fills and reads its maps.

mod link;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::error::Error;
use std::io;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, OwnedFd, RawFd};

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, HashMap, MapData, PerCpuArray, XskMap};
use aya::programs::Xdp;
use aya::{Ebpf, EbpfLoader};
use wsmp_protocol::mapped_octets;

/// The most queues, and the most local addresses, that the program's maps hold.
pub const MAX_ENTRIES: usize = 1024;

const PROGRAM: &str = "wsmp_steer";

wsmp_protocol::counters! {
    Verdict, Verdicts;
    Event Redirected "xdp_redirected" "Packets that the XDP program sent to a ring.",
    Event Other "xdp_passed" "Packets that are not this node's WSMP, left to the kernel.",
    Event Oversized "xdp_passed_oversized" "Super-packets and frames too large for a ring, left to the UDP socket.",
    Event Bulk "xdp_passed_bulk" "Frames of large envelopes in a copy mode, left to GRO and the UDP socket.",
    Event NoSocket "xdp_passed_no_ring" "Packets on a queue without a ring, left to the UDP socket.",
    Drop Malformed "xdp_malformed" "Packets for this node's port that the XDP program dropped as malformed.",
    Drop Denied "xdp_denied" "Packets that the XDP program dropped for their source address.",
    Drop Limited "xdp_hello_limited" "Hellos that the XDP program dropped at their source's limit.",
}

/// Where the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// In the driver.
    Native,
    /// In the kernel's receive path, which works with every driver and is slower.
    Generic,
}

/// Which packets go to the rings. All others are left to the kernel.
#[derive(Clone, Debug)]
pub struct Filter {
    /// The ports that WSMP is received at.
    pub ports: RangeInclusive<u16>,
    /// A port at which any datagram is taken.
    pub side_port: Option<u16>,
    /// The longest packet.
    pub max_packet: u32,
    /// The most frames in an envelope.
    pub max_frames: u8,
}

/// The loaded program. Dropping it, or the end of the process, detaches it.
pub struct Steering {
    ebpf: Ebpf,
    sockets: XskMap<MapData>,
    addresses: HashMap<MapData, [u8; 16], u8>,
    sources: LpmTrie<MapData, [u8; 17], u8>,
    hello_limit: Array<MapData, u32>,
    verdicts: PerCpuArray<MapData, u64>,
    link: Option<(OwnedFd, Hook)>,
}

impl Steering {
    /// Loads the program, and does not attach it.
    pub fn load(Filter { ports, side_port, max_packet, max_frames }: Filter) -> io::Result<Self> {
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .override_global("first_port", ports.start(), true)
            .override_global("last_port", ports.end(), true)
            .override_global("side_port", &side_port.unwrap_or(*ports.start()), true)
            .override_global("max_frames", &max_frames, true)
            .override_global("max_packet", &max_packet, true)
            .load(aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.o")))
            .map_err(os_error)?;
        program(&mut ebpf)?.load().map_err(os_error)?;
        let mut map =
            |name| ebpf.take_map(name).ok_or_else(|| io::Error::other(format!("no map `{name}`")));
        let sockets = map("sockets")?.try_into().map_err(os_error)?;
        let addresses = map("addresses")?.try_into().map_err(os_error)?;
        let verdicts = map("verdicts")?.try_into().map_err(os_error)?;
        let sources = map("sources")?.try_into().map_err(os_error)?;
        let hello_limit = map("hello_limit")?.try_into().map_err(os_error)?;
        Ok(Self { ebpf, sockets, addresses, sources, hello_limit, verdicts, link: None })
    }

    /// Attaches it by a BPF link, which the kernel refuses if another program is there.
    pub fn attach(&mut self, interface: u32, hook: Hook) -> io::Result<()> {
        let link = link::create(self.descriptor()?.as_fd(), interface, hook)?;
        self.link = Some((link, hook));
        Ok(())
    }

    /// Puts it in the place of the program that `link` has at `hook`. The device is not reset.
    pub fn attach_through(&mut self, link: OwnedFd, hook: Hook) -> io::Result<()> {
        link::update(link.as_fd(), self.descriptor()?.as_fd())?;
        self.link = Some((link, hook));
        Ok(())
    }

    fn descriptor(&mut self) -> io::Result<OwnedFd> {
        program(&mut self.ebpf)?.fd().map_err(os_error)?.as_fd().try_clone_to_owned()
    }

    /// Its link, while it is attached. A copy of that keeps it attached.
    pub fn link(&self) -> Option<&(OwnedFd, Hook)> {
        self.link.as_ref()
    }

    /// Takes it off the interface. Its counts can still be read.
    pub fn detach(&mut self) {
        self.link = None;
    }

    /// Sets how many hellos one source address may send in a second; zero is no limit.
    pub fn set_hello_limit(&mut self, limit: u32) -> io::Result<()> {
        self.hello_limit.set(0, limit, 0).map_err(os_error)
    }

    /// Sends the packets of `queue` to the AF_XDP `socket`.
    pub fn set_socket(&mut self, queue: u32, socket: RawFd) -> io::Result<()> {
        self.sockets.set(queue, socket, 0).map_err(os_error)
    }

    /// Makes these the destination addresses that are steered, for each of the two ports. Any
    /// beyond [`MAX_ENTRIES`] are served by the UDP socket.
    pub fn set_addresses(&mut self, main: &[IpAddr], side: &[IpAddr]) -> io::Result<()> {
        let mut wanted = BTreeMap::new();
        for (addresses, bit) in [(main, 1), (side, 2)] {
            for &address in addresses.iter().take(MAX_ENTRIES - wanted.len()) {
                *wanted.entry(mapped_octets(address)).or_default() |= bit;
            }
        }
        let present: Vec<_> = self.addresses.keys().collect::<Result<_, _>>().map_err(os_error)?;
        for gone in present.iter().filter(|&address| !wanted.contains_key(address)) {
            self.addresses.remove(gone).map_err(os_error)?;
        }
        let mut insert = |(address, ports): (&_, &u8)| self.addresses.insert(address, ports, 0);
        wanted.iter().try_for_each(&mut insert).map_err(os_error)
    }

    /// Sets which sources are dropped. Each rule is an address, a length and whether it allows, and
    /// the longest that matches decides.
    pub fn set_sources(
        &mut self,
        rules: impl Iterator<Item = (IpAddr, u8, bool)>,
        allow_others: bool,
    ) -> io::Result<()> {
        let rule = |(address, len, allowed): (IpAddr, u8, bool)| {
            let bytes = match address {
                IpAddr::V4(address) => [&[4], &address.octets()[..]].concat(),
                IpAddr::V6(address) => [&[6], &address.octets()[..]].concat(),
            };
            (
                (
                    8 + u32::from(len),
                    std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0)),
                ),
                allowed,
            )
        };
        // Without rules the trie stays empty, which is the fastest lookup.
        let wanted: BTreeMap<_, _> =
            rules.map(rule).chain((!allow_others).then_some(((0, [0; 17]), false))).collect();
        let present: Vec<_> = self.sources.keys().collect::<Result<_, _>>().map_err(os_error)?;
        // Longest first, so that an exception is in place before the rule that it is an exception to.
        for (&(bits, bytes), &allowed) in wanted.iter().rev() {
            self.sources.insert(&Key::new(bits, bytes), u8::from(allowed), 0).map_err(os_error)?;
        }
        let mut gone =
            present.iter().filter(|key| !wanted.contains_key(&(key.prefix_len(), key.data())));
        gone.try_for_each(|key| self.sources.remove(key)).map_err(os_error)
    }

    /// How many packets got each verdict.
    pub fn verdicts(&self) -> io::Result<Verdicts> {
        let all = [
            Verdict::Redirected,
            Verdict::Other,
            Verdict::Oversized,
            Verdict::Bulk,
            Verdict::NoSocket,
            Verdict::Malformed,
            Verdict::Denied,
            Verdict::Limited,
        ];
        let mut verdicts = Verdicts::default();
        for verdict in all {
            verdicts.add(
                verdict,
                self.verdicts.get(&(verdict as u32), 0).map_err(os_error)?.iter().sum(),
            );
        }
        Ok(verdicts)
    }
}

/// The name of the loaded program `id`, for telling an operator who holds an interface. Reading it
/// takes CAP_SYS_ADMIN.
pub fn program_name(id: u32) -> Option<String> {
    let info = aya::programs::loaded_programs().flatten().find(|info| info.id() == id)?;
    info.name_as_str().map(str::to_owned)
}

fn program(ebpf: &mut Ebpf) -> io::Result<&mut Xdp> {
    ebpf.program_mut(PROGRAM)
        .ok_or_else(|| io::Error::other("no XDP program"))?
        .try_into()
        .map_err(os_error)
}

/// Digs out the system call's error, which is what tells the caller the fix. EACCES is kept with
/// its text, because it comes from the verifier and the text is the verifier's log.
fn os_error(error: impl Error + Send + Sync + 'static) -> io::Error {
    let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
    let code = causes
        .filter_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error())
        .find(|&code| code != 13);
    code.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
}
