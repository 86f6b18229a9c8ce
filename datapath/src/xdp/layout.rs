//! How many frames each queue of a device gets, and how large they are.

use super::links::Link;
use super::{driver, ethtool};

/// What the kernel keeps free at the front of each frame.
pub(super) const HEADROOM: usize = 256;
/// An Ethernet header, two VLAN tags and the checksum come on top of the MTU.
const LINK_OVERHEAD: usize = 26;
/// Zero-copy always takes these. igb, igc and ixgbe round a frame's usable bytes down to whole KiB,
/// which would leave 1,024 of a 2 KiB frame, for all of the host's traffic.
const LARGE_FRAME: usize = 4096;
const SMALL_FRAME: usize = 2048;
/// The largest MTU whose packets fit a frame.
pub(super) const MAX_MTU: usize = LARGE_FRAME - HEADROOM - LINK_OVERHEAD;
/// The packets that can wait for a worker, shared among its queues, and the least for one queue.
const WORKER_BACKLOG: usize = 4096;
const QUEUE_BACKLOG: usize = 512;
/// The most packets in one receive.
pub(super) const BATCH: usize = 64;
const TRANSMIT_FRAMES: usize = 2048;
/// In the copy modes, envelopes of up to about these sizes are received and sent through the rings.
/// Beyond them, the kernel's cost for each packet outweighs that of a burst. Both are measured on veth.
const RECEIVED_ENVELOPE: usize = 16 << 10;
const SENT_ENVELOPE: usize = 5 << 10;
/// A queue's frames fill whole huge pages of this size.
pub(super) const HUGE_PAGE: usize = 2 << 20;

/// One queue's frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Frames {
    pub len: usize,
    pub receive: usize,
    /// The slots of the RX ring, a power of two.
    pub rx_ring: usize,
    pub transmit: usize,
}

impl Frames {
    pub fn bytes(self) -> usize {
        self.len * (self.receive + self.transmit)
    }
}

/// The rings of one device. Queue `q` belongs to worker `q % workers`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub queues: usize,
    pub zero_copy: bool,
    workers: usize,
    frame_len: usize,
    /// The frames that lie in each of the device's own receive rings.
    in_device: usize,
    /// The RX ring has to fill up while the driver still has frames.
    must_not_starve: bool,
    /// The frames of an envelope that has more than these take the socket.
    pub max_received_frames: u8,
    pub max_sent_frames: u8,
    /// The frames that a healthy driver may keep after it has sent them.
    pub kept_after_sending: usize,
}

/// How many queues of `link` get rings.
pub(super) fn queues(link: &Link) -> usize {
    (ethtool::channels(&link.name).active as usize).min(wsmp_ebpf::MAX_ENTRIES)
}

impl Layout {
    pub fn of(link: &Link, workers: usize, zero_copy: bool) -> Self {
        let small = !zero_copy && link.mtu + LINK_OVERHEAD + HEADROOM <= SMALL_FRAME;
        let descriptors = ethtool::descriptors(&link.name);
        let name = ethtool::driver(&link.name).unwrap_or_default();
        let lazy = driver::completes_lazily(&name);
        let frames_in = |bytes: usize| match zero_copy {
            true => u8::MAX,
            false => (bytes / link.mtu.max(1)).clamp(1, u8::MAX.into()) as u8,
        };
        Self {
            queues: queues(link),
            zero_copy,
            workers,
            frame_len: if small { SMALL_FRAME } else { LARGE_FRAME },
            in_device: if zero_copy { descriptors.receive } else { 0 },
            must_not_starve: zero_copy && driver::replays_when_starved(&name),
            max_received_frames: frames_in(RECEIVED_ENVELOPE),
            max_sent_frames: frames_in(SENT_ENVELOPE),
            kept_after_sending: if zero_copy && lazy { descriptors.transmit } else { 0 },
        }
    }

    /// With all envelopes on the rings, whatever the mode.
    pub fn without_split(self) -> Self {
        Self { max_received_frames: u8::MAX, max_sent_frames: u8::MAX, ..self }
    }

    pub fn max_packet(self) -> usize {
        self.frame_len - HEADROOM
    }

    /// A worker sends on its first queue alone.
    pub fn frames(self, queue: usize) -> Frames {
        let backlog = (WORKER_BACKLOG / self.queues.div_ceil(self.workers)).max(QUEUE_BACKLOG);
        let transmit =
            if queue < self.workers { TRANSMIT_FRAMES + self.kept_after_sending } else { 0 };
        // A worker may stop while it holds a batch.
        let elsewhere = self.in_device + if self.must_not_starve { BATCH } else { 0 };
        let total = (elsewhere + backlog + transmit).next_multiple_of(HUGE_PAGE / self.frame_len);
        let receive = total - transmit;
        let rx_ring = match self.must_not_starve {
            true => 1 << (receive - elsewhere).ilog2(),
            false => receive.next_power_of_two(),
        };
        Frames { len: self.frame_len, receive, rx_ring, transmit }
    }

    /// The locked memory of all queues.
    pub fn bytes(self) -> u64 {
        (0..self.queues).map(|queue| self.frames(queue).bytes() as u64).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_follows_the_workers_and_the_device_s_rings() {
        let layout = |queues, workers, in_device| Layout {
            queues,
            zero_copy: in_device > 0,
            workers,
            frame_len: if in_device > 0 { LARGE_FRAME } else { SMALL_FRAME },
            in_device,
            must_not_starve: false,
            max_received_frames: 8,
            max_sent_frames: 3,
            kept_after_sending: 0,
        };
        assert_eq!(layout(4, 4, 0).bytes() >> 20, 48);
        assert_eq!(layout(64, 1, 0).bytes() >> 20, 132);
        assert_eq!(layout(64, 1, 512).bytes() >> 20, 264);
        let large_rings = layout(4, 2, 8192);
        let first = Frames { len: 4096, receive: 10_240, rx_ring: 16_384, transmit: 2048 };
        assert_eq!(large_rings.frames(1), first);
        assert_eq!(large_rings.frames(2), Frames { transmit: 0, ..first });
        for (queues, in_device, rx_ring) in [(1, 256, 4096), (1, 512, 4096), (3, 4096, 1024)] {
            let frames = Layout { must_not_starve: true, ..layout(queues, 1, in_device) }.frames(0);
            assert_eq!(frames.rx_ring, rx_ring);
            assert!(frames.receive >= in_device + rx_ring + BATCH);
        }
    }
}
