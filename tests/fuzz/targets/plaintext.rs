//! What a holder of the key can send: any messages, advisories, metadata and compressed content.

#![no_main]

use wsmp_fuzz::Pair;
use wsmp_protocol::{Content, Encoding};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for encoding in [Encoding::new(false, true), Encoding::new(true, false)] {
        let decoded = wsmp_node::encoding::decode(Content { bytes: input, encoding }, 1000);
        assert!(decoded.iter().all(|(metadata, content)| {
            content.len() <= 1000 && metadata.iter().all(|(name, _)| name.is_ascii())
        }));
    }
    Pair::run(input, Pair::inject_plaintext);
});
