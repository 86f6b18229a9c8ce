//! The processor's prefetch instruction, for [`Endpoint::prefetch`](wsmp_protocol::Endpoint::prefetch).

#![expect(unsafe_code, reason = "the instruction has no safe form")]

use std::arch::asm;

const LINE: usize = 64;

pub(crate) struct Processor;

#[inline(always)]
fn fetch(address: usize, len: usize) {
    for line in (address & !(LINE - 1)..address.wrapping_add(len)).step_by(LINE) {
        // SAFETY: a prefetch is a hint. It changes nothing, and no address makes it fault.
        unsafe {
            std::cfg_select! {
                target_arch = "x86_64" => asm!("prefetcht1 [{}]", in(reg) line, options(nostack, preserves_flags, readonly)),
                target_arch = "aarch64" => asm!("prfm pldl2keep, [{}]", in(reg) line, options(nostack, preserves_flags, readonly)),
                _ => asm!("/* {} */", in(reg) line),
            }
        }
    }
}

impl wsmp_protocol::Prefetch for Processor {
    #[inline(always)]
    fn value<T: ?Sized>(value: &T) {
        fetch(std::ptr::from_ref(value).addr(), size_of_val(value));
    }

    #[inline(always)]
    fn behind<T>(handle: &T, len: usize) {
        // Which word is the pointer is the library's secret, so each that could be one is tried.
        #[cfg(target_arch = "x86_64")]
        for index in 0..if size_of::<T>() <= 32 { size_of::<T>() / 8 } else { 0 } {
            let (place, word): (_, usize);
            place = std::ptr::from_ref(handle).cast::<usize>().wrapping_add(index);
            // SAFETY: the word is inside `handle`. Assembly reads it because it may be padding.
            unsafe {
                asm!("mov {}, [{}]", out(reg) word, in(reg) place, options(nostack, preserves_flags, readonly));
            }
            fetch(word, if word > 1 << 16 { len } else { 0 });
        }
        let _ = (handle, len);
    }
}
