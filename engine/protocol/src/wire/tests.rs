//! Properties of every codec: what is written is read back, and no input panics.

use proptest::collection::vec;
use proptest::prelude::*;

use super::advisory::{Ack, Advisory, EcnEcho, Gap, InnerStep, Missing};
use super::chunk::{Boundary, Chunk};
use super::features::Features;
use super::frame::{EnvelopeId, Frame, FrameSet, Sequence, SessionId};
use super::hello::{ClientHello, KeyExchange, Notice, ServerHello};
use super::message::{
    Body, Content, Division, ErrorCode, Message, Messages, SegmentOf, write_batch_header,
};
use super::record::{RecordWriter, Records, Step};
use super::timeouts::{self, Deadlines, Timeout};
use super::{Route, Writer, route};
use crate::{Cipher, Encoding, Time};

fn body(kind: u8, [a, b, c]: [u32; 3], bytes: &[u8]) -> Body<'_> {
    let content = Content { bytes, encoding: Encoding::new(a % 4 > 1, a % 2 == 1) };
    let low = Sequence(a);
    let high = Sequence(b);
    match kind {
        0 | 1 => Body::Request { one_way: kind == 1, service: b as u8, priority: c as u8, content },
        2 => Body::Response(content),
        3 => Body::Error { code: ErrorCode(b as u8), text: bytes },
        4 => {
            let delay = a as u16;
            let leaving = b % 2 == 1;
            Body::Advisory(Advisory::Ack(Ack {
                floor: low,
                next: high,
                window: c,
                delay,
                leaving,
                ecn: EcnEcho { is_intact: c % 2 == 1, marks: c as u8 / 4 },
                bitmap: bytes,
            }))
        }
        5 => {
            Body::Advisory(Advisory::Missing(Missing { horizon: high, through: low, gaps: bytes }))
        }
        6 => Body::Advisory(Advisory::Busy),
        7 => Body::Advisory(Advisory::Ping),
        8 => Body::Advisory(Advisory::Pong),
        9 => Body::Advisory(Advisory::Close),
        10 => Body::Advisory(Advisory::Cancel),
        11 if b % 2 == 0 => Body::Advisory(Advisory::Credit(u64::from(a) << 20)),
        11 => Body::Advisory(Advisory::Inner(InnerStep(c as u8), bytes)),
        12 => {
            let boundaries =
                [Boundary::None, Boundary::Message, Boundary::Close, Boundary::Failure];
            let chunk = Chunk { content, boundary: boundaries[b as usize % 4] };
            Body::Chunk { offset: u64::from(c) << 20, chunk }
        }
        14 => Body::Segment(
            [Division::Segments, Division::Parts][b as usize % 2],
            SegmentOf::Response,
            content,
        ),
        13 => {
            let content = Content { encoding: content.encoding.opening_stream(b % 2 == 1), bytes };
            Body::Request { one_way: false, service: b as u8, priority: c as u8, content }
        }
        _ => Body::Advisory(Advisory::Alias(bytes)),
    }
}

fn bytes(most: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 0..most)
}

proptest! {
    #[test]
    fn frames_survive_padding(session: u64, sequence: u32, frame_count in 1..=255u8, index: u8, slice in bytes(2000), padding in 0..100usize) {
        let id = EnvelopeId { session: SessionId(session), sequence: Sequence(sequence), frame_count };
        let mut datagram = [&id.header(index, slice.len())[..], &slice, &vec![0; padding]].concat();
        prop_assert_eq!(route(&datagram), Route::Worker(id.session.worker()));
        let valid = index < frame_count && !slice.is_empty();
        let parsed = Frame::parse(&mut datagram).map(|frame| (frame.envelope, frame.index, frame.slice.to_vec()));
        prop_assert_eq!(parsed, valid.then_some((id, index, slice.clone())));
        prop_assert!(Frame::parse(&mut datagram[..15 + slice.len()]).is_none());
    }

    #[test]
    fn messages_survive_alone_and_in_a_batch(settled: u64, parts in vec((any::<u64>(), 0..16u8, any::<[u32; 3]>(), bytes(100)), 1..10)) {
        let messages: Vec<_> =
            parts.iter().map(|(id, kind, numbers, bytes)| Message { id: *id, body: body(*kind, *numbers, bytes) }).collect();
        let mut batch = vec![0; 9 + messages.iter().map(Message::entry_len).sum::<usize>()];
        let mut writer = Writer::new(&mut batch);
        write_batch_header(&mut writer, settled, false);
        messages.iter().for_each(|message| message.write_entry(&mut writer));
        prop_assert_eq!(writer.written(), batch.len());
        prop_assert_eq!(Messages::new(&batch).settled, settled);
        prop_assert_eq!(Messages::new(&batch).collect::<Option<Vec<_>>>(), Some(messages.clone()));
        let lone = &batch[11..9 + messages[0].entry_len()];
        prop_assert_eq!(Messages::new(lone).collect::<Vec<_>>(), [Some(messages[0].clone())]);
        prop_assert_eq!(Messages::new(&batch[..batch.len() - 1]).last(), Some(None));
    }

    #[test]
    fn each_message_of_a_timed_batch_gets_its_time(times in vec(prop_oneof![0..3u32, Just(u32::MAX)], 1..50)) {
        let ping = Message { id: 0, body: Body::Advisory(Advisory::Ping) };
        let mut batch = vec![0; 9 + times.len() * ping.entry_len()];
        let mut writer = Writer::new(&mut batch);
        write_batch_header(&mut writer, 0, true);
        times.iter().for_each(|_| ping.write_entry(&mut writer));
        let mut runs = Vec::new();
        times.iter().for_each(|&time| timeouts::push(&mut runs, Timeout(time), 1));
        timeouts::finish(&mut runs);
        batch.extend(runs);

        let now = Time::from_nanos(5);
        let messages = Messages::new(&batch);
        let mut deadlines = Deadlines::new(now, messages.timeouts, Timeout(77));
        let read: Vec<_> = messages.flatten().map(|_| Timeout::between(now, deadlines.take()).0).collect();
        prop_assert_eq!(read, times);
    }

    #[test]
    fn gaps_survive(parts in vec((any::<u32>(), 1..=255u8, bytes(300)), 0..10)) {
        let gaps = parts.into_iter().map(|(sequence, frame_count, arrived)| {
            let mut missing = FrameSet::below(frame_count);
            arrived.into_iter().for_each(|index| missing.remove(index));
            Gap { sequence: Sequence(sequence), frame_count, missing }
        });
        let gaps: Vec<_> = gaps.collect();
        let mut list = vec![0; gaps.iter().map(Gap::len).sum()];
        let mut writer = Writer::new(&mut list);
        gaps.iter().for_each(|gap| gap.write(&mut writer));
        let report = Missing { horizon: Sequence(0), through: Sequence(0), gaps: &list };
        prop_assert_eq!(report.gaps().collect::<Vec<_>>(), gaps);
    }

    #[test]
    fn fragments_in_any_order_give_the_message(body in vec(any::<u8>(), 100..300), size in 20..99usize, seed: u64) {
        let mut parts: Vec<_> = (0..body.len()).step_by(size).map(|start| start..body.len().min(start + size)).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut parts);
        let message = |parts: &[std::ops::Range<usize>]| {
            let add = |writer: RecordWriter, part| writer.fragment(Step::SERVER_HELLO, &body, part);
            let datagram = parts.iter().cloned().fold(RecordWriter::to(SessionId(seed)), add).pad_to(900).finish();
            assert_eq!(route(&datagram), Route::Worker(SessionId(seed).worker()));
            Records::parse(&datagram).unwrap().message(Step::SERVER_HELLO).map(<[u8]>::to_vec)
        };
        prop_assert_eq!(message(&parts), Some(body.clone()));
        prop_assert_eq!(message(&parts[1..]), None);
    }

    #[test]
    fn handshake_bodies_survive(random: [u8; 32], key_id: [u8; 8], number: u64, cookie: Option<[u8; 16]>, flag: bool) {
        let session = SessionId(!number);
        let features = Features(random[0]);
        let hello = ClientHello { random, session, ciphers: Cipher::ALL[usize::from(flag)..].to_vec(), key_id, timestamp: number, cookie, want_signature: flag, features, usual_timeout: Timeout(number as u32), binder: random };
        prop_assert_eq!(ClientHello::parse(&hello.encode()), Some(hello));
        let hello = ServerHello { random, session, cipher: Cipher::ALL[usize::from(flag)], features };
        prop_assert_eq!(ServerHello::parse(&hello.encode()), Some(hello));
        let exchange = KeyExchange { share: random, signature: flag.then_some([key_id[0]; 64]) };
        prop_assert_eq!(KeyExchange::parse(&exchange.encode()), Some(exchange));
        for notice in [Notice::Cookie(cookie.unwrap_or_default()), Notice::ClockSkew(number), Notice::Full, Notice::Draining, Notice::NeedsCertificate] {
            prop_assert_eq!(Notice::parse(&notice.encode()), Some(notice));
        }
    }

    #[test]
    fn a_datagram_of_records_is_whole_or_rejected(body in bytes(200), cut in 1..21usize) {
        let datagram = RecordWriter::default().message(Step::CLIENT_HELLO, &body).finish();
        prop_assert!(Records::parse(&datagram).is_some());
        prop_assert!(Records::parse(&datagram[..datagram.len() - cut]).is_none());
    }
}
