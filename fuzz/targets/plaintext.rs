//! What a holder of the key can send: any messages, advisories and compressed content.

#![no_main]

use wsmp_fuzz::Pair;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let inflated = wsmp_node::compress::inflate(input);
    assert!(inflated.is_none_or(|bytes| bytes.len() <= wsmp_protocol::MAX_UNSEGMENTED));
    Pair::run(input, |pair, end, _plaintext| {
        // What the end really sent is held back, so the reports concern envelopes in flight.
        let held = std::mem::take(&mut pair.wires[end].0);
        #[cfg(fuzzing)]
        pair.ends[end].send_raw(_plaintext, &mut pair.wires[end]);
        pair.carry(end);
        pair.wires[end].0 = held;
    });
});
