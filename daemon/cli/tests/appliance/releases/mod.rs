//! Today's binary beside those of earlier releases, which `cargo xtask test` builds.

/// The binary of the release with this number. Without it the test returns and says so; in CI it fails instead.
macro_rules! released {
    ($number:expr) => {
        match std::env::var_os(format!("WSMP_RELEASE_{}", $number)) {
            Some(binary) => std::path::PathBuf::from(binary),
            None => return wsmp_testbed::skip("earlier releases, which `cargo xtask test` builds"),
        }
    };
}

mod certificates;
mod http;
mod surface;
mod tunnels;
mod wire;

const RELEASES: [u8; 2] = [1, 2];
