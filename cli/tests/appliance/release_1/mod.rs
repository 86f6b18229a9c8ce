//! Today's binary beside release 1's, which `cargo xtask test` builds.

/// Release 1's binary. Without it the test returns and says so; in CI it fails instead.
macro_rules! released {
    () => {
        match std::env::var_os("WSMP_RELEASE_1") {
            Some(binary) => std::path::PathBuf::from(binary),
            None => return wsmp_testbed::skip("release 1, which `cargo xtask test` builds"),
        }
    };
}

mod surface;
mod wire;
