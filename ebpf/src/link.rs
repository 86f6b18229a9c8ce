//! BPF links for XDP. aya's cannot be given to another process, or taken from one.

#![expect(unsafe_code, reason = "the system call takes a pointer")]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use crate::Hook;

/// From the kernel's `<linux/bpf.h>` and `<linux/if_link.h>`.
const BPF_LINK_CREATE: i32 = 28;
const BPF_LINK_UPDATE: i32 = 29;
const BPF_XDP: u32 = 37;
const XDP_FLAGS_SKB_MODE: u32 = 2;
const XDP_FLAGS_DRV_MODE: u32 = 4;

/// Both commands take four words, none of which is a pointer.
fn bpf(command: i32, words: [u32; 4]) -> io::Result<i32> {
    // SAFETY: the kernel reads no more of `words` than the size that it is given.
    match unsafe { libc::syscall(libc::SYS_bpf, command, words.as_ptr(), size_of_val(&words)) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

/// Attaches `program` until the last copy of the result is closed.
pub(crate) fn create(program: BorrowedFd<'_>, interface: u32, hook: Hook) -> io::Result<OwnedFd> {
    let mode = if hook == Hook::Native { XDP_FLAGS_DRV_MODE } else { XDP_FLAGS_SKB_MODE };
    let link = bpf(BPF_LINK_CREATE, [program.as_raw_fd() as u32, interface, BPF_XDP, mode])?;
    // SAFETY: that command returns a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(link) })
}

/// Puts `program` in the place of the one that `link` has, in one step.
pub(crate) fn update(link: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    bpf(BPF_LINK_UPDATE, [link.as_raw_fd() as u32, program.as_raw_fd() as u32, 0, 0]).map(drop)
}
