//! Telling systemd how the node is, if that is what started it.

use sd_notify::NotifyState;

pub fn is_present() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

pub fn ready() {
    notify(NotifyState::Ready);
}

pub fn stopping() {
    notify(NotifyState::Stopping);
}

/// Has it take the process `pid` for the node from now on.
pub fn follow(pid: u32) {
    notify(NotifyState::MainPid(pid));
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot reach the supervisor at NOTIFY_SOCKET");
    }
}
