//! Which CPUs threads run on.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use wsmp_config::values::MAX_WORKERS;

use crate::Error;

/// The CPUs that this process runs on, whichever of its threads asks.
pub(crate) fn allowed() -> Vec<usize> {
    let set = sched_getaffinity(Pid::this()).unwrap_or_default();
    (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect()
}

/// The CPUs that this process has pinned a worker to.
static WORKERS: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());

pub(crate) fn note_worker(cpu: usize) {
    WORKERS.lock().unwrap_or_else(PoisonError::into_inner).insert(cpu);
}

/// Where long work holds no worker up: the CPUs that have none, or all if each has one.
pub fn spare() -> Vec<usize> {
    let workers = WORKERS.lock().unwrap_or_else(PoisonError::into_inner);
    let mut cpus = allowed();
    if cpus.iter().any(|cpu| !workers.contains(cpu)) {
        cpus.retain(|cpu| !workers.contains(cpu));
    }
    cpus
}

/// Keeps this thread to `cpus`.
pub fn pin_to(cpus: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    sched_setaffinity(Pid::from_raw(0), &set)
}

/// Has this thread's sleeps end on time. The default slack of 50 µs is longer than a round trip.
pub fn sharpen_timers() {
    let _ = nix::sys::prctl::set_timerslack(2000);
}

/// Runs `work` on a thread of its own, and on `cpu` if that can be had.
pub(crate) fn run_on<T: Send>(cpu: Option<usize>, work: impl FnOnce() -> T + Send) -> T {
    let pinned = || {
        let _ = cpu.map(|cpu| pin_to(&[cpu]));
        work()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Checks the `cpus` setting.
pub fn check(cpus: &[usize]) -> Result<(), Error> {
    if cpus.len() > MAX_WORKERS {
        let problem = format!("`cpus` lists more than {MAX_WORKERS}, the limit on workers");
        return Err(Error::Setting(problem));
    }
    // An isolated CPU is outside a process's affinity and can still be used, so only trying tells.
    match cpus.iter().find(|&&cpu| run_on(None, || pin_to(&[cpu])).is_err()) {
        Some(cpu) => Err(Error::Setting(format!(
            "`cpus` lists CPU {cpu}, which this process cannot use; it runs on {:?}",
            allowed()
        ))),
        None => Ok(()),
    }
}
