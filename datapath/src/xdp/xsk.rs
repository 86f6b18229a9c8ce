//! One AF_XDP socket and its UMEM.
//!
//! Every frame has one owner at a time, and the two kinds never mix:
//!
//! ```text
//! receive    fill ring ► kernel ► RX ring ► `receive` ► fill ring
//! transmit   `free` ► `queued` ► TX ring ► kernel ► completion ring ► `free`
//! ```

#![expect(unsafe_code, reason = "frames are memory shared with the kernel")]

use std::error::Error;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use nix::sys::socket::{MsgFlags, recv};
use xsk_rs::config::{
    BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig,
};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use super::layout::{BATCH, Frames, HEADROOM, HUGE_PAGE, Layout};
use crate::ring::Rings;
use crate::socket::sys;
use crate::{IoCounter, IoCounters};

/// A receive aims at this many bytes, so that the peer has answers to work on while more wait here.
const BATCH_BYTES: usize = 32 << 10;
/// Queued packets are handed over once there are this many, so that the peer can start on them.
const EAGER_PACKETS: usize = 16;

pub struct Xsk {
    rx: RxQueue,
    fill: FillQueue,
    tx: TxQueue,
    completion: CompQueue,
    umem: Umem,
    frames: Frames,
    zero_copy: bool,
    max_frames: u8,
    busy_poll: bool,
    batch: [FrameDesc; BATCH],
    /// How many of `batch` were taken from the RX ring and have not been given out yet.
    held: usize,
    /// Packets put in the TX ring, and those that have come back in the completion ring.
    submitted: u64,
    completed: u64,
    kept_after_sending: u64,
    /// How many packets the next receive asks for.
    wanted: usize,
    free: Vec<FrameDesc>,
    queued: Vec<FrameDesc>,
    /// The fill ring has got frames since the driver was last woken for it.
    refilled: bool,
    errors: u64,
}

fn os_error(error: impl Error) -> io::Error {
    let code = error.source().and_then(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}

/// A mapping gets the host's default huge page, which may be of 512 MiB or 1 GiB. A queue would
/// take a whole one, and could not unmap it.
fn huge_pages_fit() -> bool {
    let memory = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let size = memory.lines().find_map(|line| line.strip_prefix("Hugepagesize:"));
    let kib = size.and_then(|size| size.trim_end_matches("kB").trim().parse::<usize>().ok());
    kib.is_some_and(|kib| HUGE_PAGE.is_multiple_of(kib << 10))
}

/// A ring with a slot for each of `frames`.
fn ring_size(frames: usize) -> QueueSize {
    QueueSize::new(frames.next_power_of_two() as u32).expect("a power of two")
}

impl Xsk {
    pub(super) fn open(interface: &str, queue: usize, layout: Layout) -> io::Result<Self> {
        let frames = layout.frames(queue);
        let zero_copy = layout.zero_copy;
        let [fill_size, rx_size, tx_size] =
            [frames.receive, frames.rx_ring, frames.transmit].map(ring_size);
        let shape = UmemConfig::builder()
            .frame_size(FrameSize::new(frames.len as u32).map_err(os_error)?)
            .fill_queue_size(fill_size)
            .comp_queue_size(tx_size)
            .build()
            .map_err(os_error)?;
        let count =
            ((frames.receive + frames.transmit) as u32).try_into().expect("there are frames");
        // Huge pages spare the TLB, where the operator has reserved some.
        let huge = huge_pages_fit().then(|| Umem::new(shape, count, true).ok()).flatten();
        let (umem, mut free) =
            huge.map_or_else(|| Umem::new(shape, count, false), Ok).map_err(os_error)?;
        let mode = if zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        let settings = SocketConfig::builder()
            .rx_queue_size(rx_size)
            .tx_queue_size(tx_size)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(BindFlags::XDP_USE_NEED_WAKEUP | mode)
            .build();
        let interface: Interface = interface.parse()?;
        // SAFETY: the UMEM is shared with no other socket, and libxdp loads no program of its own.
        let (tx, rx, rings) =
            unsafe { Socket::new(settings, &umem, &interface, queue as u32) }.map_err(os_error)?;
        // libxdp leaves this out, and a child process that inherited the socket would keep its queue.
        // SAFETY: the descriptor is open, and this command takes no pointer.
        unsafe { libc::fcntl(rx.fd().as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC) };
        let (mut fill, completion) =
            rings.ok_or_else(|| io::Error::other("the socket has no fill ring"))?;
        // SAFETY: these frames are of this UMEM, and from here on we hold no descriptor of them.
        unsafe { fill.produce(&free.split_off(frames.transmit)) };
        Ok(Self {
            rx,
            fill,
            tx,
            completion,
            umem,
            frames,
            zero_copy,
            max_frames: layout.max_sent_frames,
            busy_poll: false,
            wanted: BATCH,
            held: 0,
            submitted: 0,
            completed: 0,
            kept_after_sending: layout.kept_after_sending as u64,
            batch: [FrameDesc::default(); BATCH],
            free,
            queued: Vec::with_capacity(frames.transmit),
            refilled: true,
            errors: 0,
        })
    }

    pub fn raw(&self) -> RawFd {
        self.rx.fd().as_raw_fd()
    }

    /// Has the worker run the driver's receive loop itself, in place of interrupts.
    pub fn enable_busy_poll(&mut self) -> io::Result<()> {
        const SO_PREFER_BUSY_POLL: i32 = 69;
        const SO_BUSY_POLL_BUDGET: i32 = 70;
        let set = |option, value| sys::set_int(self.rx.fd(), libc::SOL_SOCKET, option, value);
        set(SO_PREFER_BUSY_POLL, 1)?;
        set(libc::SO_BUSY_POLL, 20)?;
        set(SO_BUSY_POLL_BUDGET, BATCH as i32)?;
        self.busy_poll = true;
        Ok(())
    }

    /// This receive carries no data and cannot block; it only makes the driver look at its rings.
    fn wake_driver(&self) {
        let _ = recv(self.raw(), &mut [], MsgFlags::MSG_DONTWAIT);
    }

    /// Has a driver that ran out of frames, or of room for them, go on. Before Linux 7.0, igb answers a wake with
    /// the transmit interrupt alone, and the queue would stay deaf. A busy poll runs its receive loop.
    #[cold]
    fn restart_receiving(&self) {
        let poll_for =
            |micros| sys::set_int(self.rx.fd(), libc::SOL_SOCKET, libc::SO_BUSY_POLL, micros);
        let is_borrowed = !self.busy_poll && poll_for(1).is_ok();
        self.wake_driver();
        if is_borrowed {
            let _ = poll_for(0);
        }
    }

    fn reclaim(&mut self) {
        assert_eq!(self.held, 0, "a receive follows every peek");
        // SAFETY: the completion ring holds only frames of this UMEM, which the kernel is done with.
        while let count @ 1.. = unsafe { self.completion.consume(&mut self.batch) } {
            self.free.extend_from_slice(&self.batch[..count]);
            self.completed += count as u64;
        }
    }

    /// Whether the TX ring holds packets that the kernel has yet to take.
    fn has_unsent(&mut self) -> bool {
        self.tx.nb_free_exact() < ring_size(self.frames.transmit).get()
    }

    #[inline]
    fn take_batch(&mut self) {
        if self.held == 0 {
            // SAFETY: the RX ring holds only frames of this UMEM, which are ours until we give them back.
            self.held = unsafe { self.rx.consume(&mut self.batch[..self.wanted]) };
        }
    }

    /// Receive frames that the kernel can use or has filled, and transmit frames that are free.
    #[cfg(test)]
    pub fn census(&mut self) -> (usize, usize) {
        self.reclaim();
        let mut addresses: Vec<_> = self.free.iter().map(FrameDesc::addr).collect();
        addresses.sort_unstable();
        addresses.dedup();
        let unfilled = ring_size(self.frames.receive).get() - self.fill.nb_free_exact();
        ((unfilled + self.rx.nb_avail_exact()) as usize, addresses.len())
    }
}

impl Rings for Xsk {
    #[inline]
    fn receive(&mut self, mut each: impl FnMut(&mut [u8])) -> usize {
        self.take_batch();
        let count = std::mem::take(&mut self.held);
        if count > 0 {
            let bytes: usize = self.batch[..count].iter().map(|frame| frame.lengths().data()).sum();
            self.wanted = (BATCH_BYTES * count / bytes.max(1)).clamp(1, BATCH);
        }
        for frame in &mut self.batch[..count] {
            // SAFETY: the frame is ours, and this is its only descriptor.
            each(unsafe { self.umem.data_mut(frame) }.contents_mut());
        }
        // The kernel publishes how far it has read the fill ring no later than it fills the RX
        // ring, and the ring has a slot for every receive frame, so this loop ends at once.
        // SAFETY: no reference to these frames is left.
        while count > 0 && unsafe { self.fill.produce(&self.batch[..count]) } == 0 {
            std::hint::spin_loop();
        }
        self.refilled |= count > 0;
        if self.zero_copy && self.refilled && self.fill.needs_wakeup() {
            self.refilled = false;
            self.restart_receiving();
        } else if count == 0 && self.busy_poll {
            self.wake_driver();
        }
        count
    }

    #[inline]
    fn peek(&mut self, mut each: impl FnMut(&mut [u8])) {
        self.take_batch();
        for frame in &mut self.batch[..self.held] {
            // SAFETY: the frame is ours, and this is its only descriptor.
            each(unsafe { self.umem.data_mut(frame) }.contents_mut());
        }
    }

    fn completed(&self) -> u64 {
        self.completed
    }

    fn max_packet(&self) -> usize {
        self.frames.len - HEADROOM
    }

    fn max_frames(&self) -> Option<u8> {
        (!self.zero_copy).then_some(self.max_frames)
    }

    #[inline]
    fn has_frames(&mut self, count: usize) -> bool {
        if self.free.len() < count {
            self.flush();
        }
        self.free.len() >= count
    }

    #[inline]
    fn send(&mut self, len: usize, fill: impl FnOnce(&mut [u8])) -> bool {
        let Some(mut frame) = self.has_frames(1).then(|| self.free.pop()).flatten() else {
            return false;
        };
        // SAFETY: a frame from `free` is of this UMEM, and neither the kernel nor we use it elsewhere.
        let mut data = unsafe { self.umem.data_mut(&mut frame) };
        data.cursor().set_pos(len);
        fill(data.contents_mut());
        self.queued.push(frame);
        if self.queued.len() >= EAGER_PACKETS {
            self.flush();
        }
        true
    }

    #[inline]
    fn flush(&mut self) -> bool {
        if !self.queued.is_empty() {
            // SAFETY: the queued frames are of this UMEM, and we forget those that the ring takes.
            let taken = unsafe { self.tx.produce(&self.queued) };
            self.queued.drain(..taken);
            self.submitted += taken as u64;
            self.kick();
        }
        if self.completed < self.submitted {
            let before = self.completed;
            self.reclaim();
            // In copy mode, what had no room in the socket's buffer waits for another kick.
            if !self.zero_copy && self.completed > before && self.has_unsent() {
                self.kick();
            }
        }
        self.submitted <= self.completed + self.kept_after_sending
    }

    fn kick(&mut self) {
        if self.zero_copy {
            // The driver drains the ring by itself once it is awake.
            if self.busy_poll || self.tx.needs_wakeup() {
                self.errors += u64::from(self.tx.wakeup().is_err());
            }
            return;
        }
        // Each kick sends only a small batch, and the rest would lie there until more traffic came.
        loop {
            let room = self.tx.nb_free_exact();
            self.errors += u64::from(self.tx.wakeup().is_err());
            if !self.has_unsent() || self.tx.nb_free_exact() == room {
                return;
            }
        }
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: `self.rx` keeps the socket open for as long as the borrow lasts.
        Some(unsafe { BorrowedFd::borrow_raw(self.raw()) })
    }

    fn add_counters(&self, total: &mut IoCounters) {
        total.add(IoCounter::RingCompleted, self.completed);
        total.add(IoCounter::RingErrors, self.errors);
        if let Ok(kernel) = self.rx.fd().xdp_statistics() {
            total.add(IoCounter::RingFull, kernel.rx_ring_full());
            total.add(IoCounter::RingDropped, kernel.rx_dropped());
            total
                .add(IoCounter::RingInvalid, kernel.rx_invalid_descs() + kernel.tx_invalid_descs());
        }
    }
}
