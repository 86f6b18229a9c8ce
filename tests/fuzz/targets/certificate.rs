//! What a holder of the key can send during an inner handshake, and any bytes as a certificate or a list.

#![no_main]

use std::sync::{Arc, LazyLock};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, SanType};
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use wsmp_fuzz::{Pair, UNIX_START};
use wsmp_protocol::certificate::{Credentials, Trust};

struct Files {
    leaf: CertificateDer<'static>,
    key: PrivateKeyDer<'static>,
    trust: Arc<Trust>,
}

static FILES: LazyLock<Files> = LazyLock::new(|| {
    let mut params = CertificateParams::default();
    params.subject_alt_names = vec![SanType::URI("spiffe://fuzz/a".try_into().unwrap())];
    let mut root = params.clone();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let root = CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    Files {
        leaf: params.signed_by(&key, &root).unwrap().der().clone(),
        key: PrivateKeyDer::Pkcs8(key.serialize_der().into()),
        trust: Arc::new(Trust::new(&[root.der().clone()], &[]).unwrap()),
    }
});

fn credentials(leaf: Vec<u8>) -> Option<Credentials> {
    let Files { key, trust, .. } = &*FILES;
    Credentials::new(vec![leaf.into()], key.clone_key(), trust.clone(), UNIX_START.as_secs()).ok()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = Trust::new(&[input.into()], &[]);
    let _ = Trust::new(&[], &[input.to_vec().into()]);
    let mut altered = FILES.leaf.to_vec();
    for &[high, low, flip] in input.as_chunks().0.iter().take(4) {
        altered[usize::from(u16::from_be_bytes([high, low])) % FILES.leaf.len()] ^= flip;
    }
    let is_altered = altered != *FILES.leaf;
    assert_eq!(credentials(altered).is_none(), is_altered, "an altered certificate is accepted");

    let own = credentials(FILES.leaf.to_vec()).map(Arc::new);
    Pair::run_with(own, input, Pair::inject_plaintext);
});
