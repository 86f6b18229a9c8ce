//! Giving up capabilities. Linux keeps them for each thread, so each keeps only what it uses.

use caps::CapSet;
pub use caps::Capability;
use nix::sys::resource::{Resource, getrlimit};

/// What setting XDP up takes. The last is not needed if the locked-memory limit is high enough.
pub const XDP: [Capability; 5] = [
    Capability::CAP_NET_ADMIN,
    Capability::CAP_NET_RAW,
    Capability::CAP_BPF,
    Capability::CAP_PERFMON,
    Capability::CAP_IPC_LOCK,
];

/// Whether this thread has `capability`.
pub fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

/// Whether this thread may lock `bytes` of memory.
pub fn may_lock(bytes: u64) -> bool {
    let limit = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |limits| limits.0);
    has(Capability::CAP_IPC_LOCK) || bytes <= limit
}

/// Drops, for good, all of this thread's capabilities but `needed`.
pub fn keep_only(needed: &[Capability]) {
    restrict(needed, false);
}

/// Drops all but `needed` too, but a program that this thread runs still inherits those.
pub fn keep_for_successor(needed: &[Capability]) {
    restrict(needed, true);
}

fn restrict(needed: &[Capability], are_inherited: bool) {
    let kept = needed.iter().copied().filter(|&capability| has(capability)).collect();
    let mut inherited = caps::read(None, CapSet::Inheritable).unwrap_or_default();
    inherited.retain(|capability| are_inherited && needed.contains(capability));
    let dropped = caps::set(None, CapSet::Inheritable, &inherited)
        .and_then(|()| caps::set(None, CapSet::Effective, &kept))
        .and_then(|()| caps::set(None, CapSet::Permitted, &kept));
    // Otherwise root would get them all back by running a program.
    let sealed = nix::sys::prctl::set_no_new_privs();
    if let Err(error) =
        dropped.map_err(|error| error.to_string()).and(sealed.map_err(|error| error.to_string()))
    {
        tracing::warn!(error, "cannot drop capabilities");
    }
}
