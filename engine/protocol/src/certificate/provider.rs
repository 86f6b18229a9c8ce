//! The algorithms that certificates and TLS use.

use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, aws_lc_rs};

/// The only key exchange that is offered or accepted.
pub const KEY_EXCHANGE: &str = "X25519MLKEM768";

pub(super) fn provider() -> &'static Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
        let kx_groups = vec![aws_lc_rs::kx_group::X25519MLKEM768];
        Arc::new(CryptoProvider { kx_groups, ..aws_lc_rs::default_provider() })
    });
    &PROVIDER
}
