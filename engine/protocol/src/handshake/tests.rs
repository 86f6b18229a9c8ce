//! The handshake's checks, and the test vectors that `docs/internals/protocol.md` publishes.

use std::sync::Arc;

use x25519_dalek::StaticSecret;

use super::client::{Answer, Offer, finished_datagram};
use super::inner::{InnerHandshake, Method};
use super::server::Verified;
use super::{binder_input, hint_mac};
use crate::certificate::CertificateFault;
use crate::crypto::traffic::Sealer;
use crate::segment::{Cutting, Segments};
use crate::wire::advisory::{Ack, Advisory, EcnEcho, Gap, InnerStep, Missing};
use crate::wire::frame::{EnvelopeId, FrameSet, Sequence};
use crate::wire::hello::{ClientHello, MIN_HELLO_DATAGRAM, Notice, ServerHello};
use crate::wire::message::{Body, Division, Message, SegmentOf, write_batch_header};
use crate::wire::record::{RecordWriter, Records, Step};
use crate::wire::timeouts::Timeout;
use crate::wire::{Writer, metadata, timeouts};
use crate::{
    Boundary, Chunk, Cipher, Content, Encoding, Features, Identity, Key, Keyring, MetadataBuf,
    Secret,
};

fn keys() -> Keyring {
    Keyring::new(
        [Key::new("vector", &Secret::new([1; 32]))],
        Some(Identity::new(&Secret::new([6; 32]))),
    )
}

fn hello(key: &Key) -> ClientHello {
    let session = key.session_id(0, [0xc1; 4]);
    let key_id = key.id();
    let timestamp = 1_800_000_000;
    ClientHello {
        random: [2; 32],
        session,
        key_id,
        timestamp,
        ciphers: vec![Cipher::Aes256Gcm],
        cookie: None,
        want_signature: true,
        features: Features::NONE,
        usual_timeout: Timeout::NONE,
        binder: [0; 32],
    }
}

fn offer(key: &Arc<Key>) -> Offer {
    Offer::new(key.clone(), hello(key), StaticSecret::from([3; 32]))
}

fn offer_with_features(key: &Arc<Key>) -> Offer {
    let hello = ClientHello {
        features: Features::CALL_CONTEXT,
        usual_timeout: Timeout(2000),
        ..hello(key)
    };
    Offer::new(key.clone(), hello, StaticSecret::from([3; 32]))
}

fn answer(keys: &Keyring, hello: &[u8]) -> Option<Vec<u8>> {
    let verified = Verified::check(&Records::parse(hello)?, keys).ok()?;
    let features = verified.hello.features;
    let hello = ServerHello {
        random: [4; 32],
        session: verified.key.session_id(1, [0x5e; 4]),
        cipher: verified.choose(&Cipher::ALL)?,
        features,
    };
    Some(verified.accept(&hello, &StaticSecret::from([5; 32]), keys.identity())?.0)
}

fn batch() -> Vec<u8> {
    let mut missing = FrameSet::below(10);
    let mut gaps = [0; 7];
    let mut batch = vec![0; 100];
    [0, 2, 3, 4, 5, 6, 7, 8].into_iter().for_each(|index| missing.remove(index));
    Gap { sequence: Sequence(3), frame_count: 10, missing }.write(&mut Writer::new(&mut gaps));
    let ack = Ack {
        floor: Sequence(2),
        next: Sequence(3),
        window: 65_536,
        delay: 10,
        leaving: false,
        ecn: EcnEcho::default(),
        bitmap: &[2],
    };
    let missing = Missing { horizon: Sequence(5), through: Sequence(5), gaps: &gaps };
    let mut writer = Writer::new(&mut batch);
    write_batch_header(&mut writer, 0, false);
    Message { id: 7, body: Body::Response(b"hi"[..].into()) }.write_entry(&mut writer);
    for advisory in [Advisory::Ack(ack), Advisory::Missing(missing)] {
        Message { id: 0, body: Body::Advisory(advisory) }.write_entry(&mut writer);
    }
    let len = writer.written();
    batch[..len].to_vec()
}

fn timed_batch() -> Vec<u8> {
    let mut pairs = MetadataBuf::default();
    pairs.push("k", b"v").unwrap();
    let mut bytes = Vec::new();
    metadata::write(pairs.view(), &mut bytes);
    bytes.extend(b"hi");
    let content = Content { bytes: &bytes, encoding: Encoding::new(true, false) };
    let messages = [
        Message { id: 129, body: Body::Advisory(Advisory::Alias(b"kv")) },
        Message { id: 3, body: Body::Advisory(Advisory::Cancel) },
        Message {
            id: 4,
            body: Body::Request { one_way: false, service: 129, priority: 0, content },
        },
    ];
    let mut batch = vec![0; 9 + messages.iter().map(Message::entry_len).sum::<usize>()];
    let mut writer = Writer::new(&mut batch);
    write_batch_header(&mut writer, 4, true);
    messages.iter().for_each(|message| message.write_entry(&mut writer));
    let mut runs = Vec::new();
    timeouts::push(&mut runs, Timeout(500), 3);
    timeouts::finish(&mut runs);
    [batch, runs].concat()
}

fn part_start() -> Vec<u8> {
    let parts = Segments::parts([7; 70_000][..].into(), &mut Default::default());
    let content = parts.encoded().last().unwrap().into();
    let message =
        Message { id: 4, body: Body::Segment(Division::Parts, SegmentOf::Response, content) };
    let mut bytes = vec![0; message.entry_len()];
    message.write_entry(&mut Writer::new(&mut bytes));
    bytes[..21].to_vec()
}

fn stream_batch() -> Vec<u8> {
    let opening = Content { bytes: b"hi", encoding: Encoding::PLAIN.opening_stream(true) };
    let chunk = |offset, boundary| Body::Chunk {
        offset,
        chunk: Chunk { content: b"ab"[..].into(), boundary },
    };
    let messages = [
        Message {
            id: 5,
            body: Body::Request { one_way: false, service: 1, priority: 0, content: opening },
        },
        Message { id: 4, body: chunk(0, Boundary::Message) },
        Message { id: 4, body: chunk(130, Boundary::Close) },
        Message { id: 4, body: Body::Advisory(Advisory::Credit(1 << 17)) },
    ];
    let mut bytes = vec![0; 9 + messages.iter().map(Message::entry_len).sum::<usize>()];
    let mut writer = Writer::new(&mut bytes);
    write_batch_header(&mut writer, 5, false);
    messages.iter().for_each(|message| message.write_entry(&mut writer));
    bytes
}

fn inner_entry(step: InnerStep, flight: &[u8]) -> Vec<u8> {
    let message = Message::advisory(0, Advisory::Inner(step, flight));
    let mut bytes = vec![0; message.entry_len()];
    message.write_entry(&mut Writer::new(&mut bytes));
    bytes
}

#[test]
fn the_documented_vectors_are_what_the_code_makes() {
    let keys = keys();
    let key = keys.outgoing(None).unwrap();
    let offer = offer(key);
    let identity = keys.identity().unwrap().public();
    let flight = answer(&keys, &offer.datagram()).unwrap();
    let newer = offer_with_features(key).datagram();
    let newer_flight = answer(&keys, &newer).unwrap();
    assert!(newer_flight.len() <= MIN_HELLO_DATAGRAM, "the answer is longer than a hello");
    let accepted = offer.read_answer(&Records::parse(&flight).unwrap(), &[identity.into()]);
    let Some(Answer::Accepted { hello: ServerHello { session: server_id, .. }, agreement, .. }) =
        accepted
    else {
        panic!("the flight was refused")
    };
    let request = |cipher, sequence, content: &[u8]| {
        let mut sealer = Sealer::new(cipher, &agreement.client_secret);
        sealer.skip_to(Sequence(sequence));
        let (sequence, key) = sealer.take().unwrap();
        let id = EnvelopeId { session: server_id, sequence, frame_count: 1 };
        let mut envelope = [&[1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 7], content, &[0; 16]].concat();
        key.seal(id, &mut envelope);
        [&id.header(0, envelope.len())[..], &envelope].concat()
    };
    let verified = Verified::check(&Records::parse(&offer.datagram()).unwrap(), &keys).unwrap();
    let x25519 = |byte| Method::X25519(StaticSecret::from([byte; 32]));
    let (client, inner_offer) = InnerHandshake::begin(x25519(7), None).unwrap();
    let (_, inner_answer) = InnerHandshake::begin(x25519(8), Some(&inner_offer)).unwrap();
    let (renewed, _) = client.finish(&inner_answer, &agreement.inner_salt).unwrap();
    let vectors = [
        ("key_id", key.id().to_vec()),
        ("identity", identity.to_bytes().to_vec()),
        ("flight_1", offer.datagram()),
        ("flight_2", flight.clone()),
        ("features_flight_1", newer),
        ("features_flight_2", newer_flight),
        ("flight_3", finished_datagram(server_id, &agreement)),
        ("client_secret", agreement.client_secret.expose().to_vec()),
        ("server_secret", agreement.server_secret.expose().to_vec()),
        ("frame_0", request(Cipher::Aes256Gcm, 0, b"hello")),
        ("frame_4194304", request(Cipher::Aes256Gcm, 1 << 22, b"hello")),
        ("aegis_frame_0", request(Cipher::Aegis256, 0, b"hello")),
        ("aegis_tag_2047", request(Cipher::Aegis256, 0, &[7; 2036]).split_off(16 + 2047)),
        ("aegis_tag_2048", request(Cipher::Aegis256, 0, &[7; 2037]).split_off(16 + 2048)),
        ("batch", batch()),
        ("timed_batch", timed_batch()),
        ("stream_batch", stream_batch()),
        ("part_1_start", part_start()),
        ("inner_salt", agreement.inner_salt.expose().to_vec()),
        ("inner_offer", inner_entry(InnerStep::OFFER, &inner_offer)),
        ("inner_answer", inner_entry(InnerStep::ANSWER, &inner_answer)),
        ("inner_client_secret", renewed.client_secret.expose().to_vec()),
        ("inner_server_secret", renewed.server_secret.expose().to_vec()),
        ("inner_next_salt", renewed.next_salt.expose().to_vec()),
        ("inner_refusal", inner_entry(InnerStep::REFUSAL, &[CertificateFault::Revoked as u8])),
        ("certificate_notice", verified.notice_datagram(Notice::NeedsCertificate)),
        ("skew_notice", verified.notice_datagram(Notice::ClockSkew(1_800_000_100))),
        (
            "unknown_session",
            RecordWriter::default().unknown_session(server_id, &hint_mac(key, server_id)).finish(),
        ),
    ];
    let segments =
        Segments::cut(b"hello".repeat(20)[..].into(), Cutting::Parity { frame_size: 1400 });
    let segments =
        segments.encoded().enumerate().map(|(at, bytes)| (format!("segment_{at}"), bytes.to_vec()));
    let vectors = vectors.into_iter().map(|(name, bytes)| (name.to_owned(), bytes)).chain(segments);
    let expected: String =
        vectors.map(|(name, bytes)| format!("{name} = {}\n", hex::encode(bytes))).collect();
    let squeeze = |text: &str| text.split_whitespace().collect::<String>();
    let document = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../docs/internals/protocol.md"
    ))
    .unwrap();
    assert!(
        squeeze(&document).contains(&squeeze(&expected)),
        "docs/internals/protocol.md should hold:\n{expected}"
    );
}

#[test]
fn every_bit_of_the_messages_is_authenticated() {
    let keys = keys();
    let offer = offer_with_features(keys.outgoing(None).unwrap());
    let hello = offer.datagram();
    let steps = [Step::SERVER_HELLO, Step::SERVER_SHARE, Step::SERVER_FINISHED];
    let flight = answer(&keys, &hello).unwrap();
    let alterations = |datagram: &[u8], steps: &[Step]| {
        let records = Records::parse(datagram).unwrap();
        let bodies: Vec<_> =
            steps.iter().map(|&step| records.message(step).unwrap().to_vec()).collect();
        let mut altered = Vec::new();
        for (message, byte) in bodies
            .iter()
            .enumerate()
            .flat_map(|(at, body)| (0..body.len()).map(move |byte| (at, byte)))
        {
            let mut bodies = bodies.clone();
            bodies[message][byte] ^= 1 << (byte % 8);
            let add =
                |writer: RecordWriter, (&step, body): (_, &Vec<u8>)| writer.message(step, body);
            altered.push(steps.iter().zip(&bodies).fold(RecordWriter::default(), add).finish());
        }
        altered
    };
    for altered in alterations(&hello, &[Step::CLIENT_HELLO, Step::CLIENT_SHARE]) {
        assert!(answer(&keys, &altered).is_none());
    }
    for altered in alterations(&flight, &steps) {
        assert!(offer.read_answer(&Records::parse(&altered).unwrap(), &[]).is_none());
    }
}

#[test]
fn a_low_order_share_is_rejected_even_with_a_valid_binder() {
    let keys = keys();
    let key = keys.outgoing(None).unwrap();
    let datagram = |share: [u8; 32]| {
        let mut hello = hello(key);
        hello.binder = key.binder.mac(&[&binder_input(&hello.encode(), &share)]);
        RecordWriter::default()
            .message(Step::CLIENT_HELLO, &hello.encode())
            .message(Step::CLIENT_SHARE, &share)
            .finish()
    };
    assert!(answer(&keys, &datagram([9; 32])).is_some());
    assert!(answer(&keys, &datagram([0; 32])).is_none());
}

#[test]
fn a_downgrade_fails_the_handshake() {
    let keys = keys();
    let key = keys.outgoing(None).unwrap();
    let offering = |ciphers| {
        Offer::new(key.clone(), ClientHello { ciphers, ..hello(key) }, StaticSecret::from([3; 32]))
    };
    let offer = offering(Cipher::ALL.to_vec());
    let chosen =
        |offer: &Offer, flight: &[u8]| match offer.read_answer(&Records::parse(flight)?, &[])? {
            Answer::Accepted { hello, .. } => Some(hello.cipher),
            _ => None,
        };
    let without_aegis = |mut datagram: Vec<u8>, suite_at: usize| {
        assert_eq!(datagram[suite_at..][..2], Cipher::Aegis256.suite());
        datagram[suite_at..][..2].copy_from_slice(&Cipher::Aes256Gcm.suite());
        datagram
    };
    let flight = answer(&keys, &offer.datagram()).unwrap();
    assert_eq!(chosen(&offer, &flight), Some(Cipher::Aegis256));
    assert!(answer(&keys, &without_aegis(offer.datagram(), 21 + 42)).is_none());
    assert_eq!(chosen(&offer, &without_aegis(flight, 17 + 21 + 41)), None);

    // Even a server that holds the key cannot choose what was not offered.
    let strict = offering(vec![Cipher::Aes256Gcm]);
    let verified = Verified::check(&Records::parse(&strict.datagram()).unwrap(), &keys).unwrap();
    let other = ServerHello {
        random: [4; 32],
        session: key.session_id(1, [0; 4]),
        cipher: Cipher::Aegis256,
        features: Features::NONE,
    };
    assert_eq!(
        chosen(&strict, &verified.accept(&other, &StaticSecret::from([5; 32]), None).unwrap().0),
        None
    );
}
