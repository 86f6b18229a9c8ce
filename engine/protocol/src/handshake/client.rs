//! The client's side of the handshake.

use std::sync::Arc;

use subtle::ConstantTimeEq;
use x25519_dalek::{PublicKey, StaticSecret};

use super::{Agreement, Transcript, binder_input};
use crate::certificate::SpiffeId;
use crate::wire::hello::{ClientHello, KeyExchange, MIN_HELLO_DATAGRAM, Notice, ServerHello};
use crate::wire::record::{RecordWriter, Records, Step};
use crate::{Key, ServerIdentity, SessionId};

/// A hello that awaits its answer.
pub(crate) struct Offer {
    pub key: Arc<Key>,
    pub hello: ClientHello,
    secret: StaticSecret,
    share: [u8; 32],
}

/// What a datagram from the server said.
pub(crate) enum Answer {
    Accepted {
        hello: ServerHello,
        agreement: Box<Agreement>,
        /// If there are any, the server has yet to show a certificate with one of these ids.
        wanted: Vec<SpiffeId>,
    },
    Notice(Notice),
    /// It holds the pre-shared key, but is not a server that the client pinned.
    WrongIdentity,
}

impl Offer {
    /// It fills in the binder of `hello`.
    pub fn new(key: Arc<Key>, hello: ClientHello, secret: StaticSecret) -> Self {
        let share = PublicKey::from(&secret).to_bytes();
        let mut offer = Self { key, hello, secret, share };
        offer.bind();
        offer
    }

    /// Returns whether the cookie is new.
    pub fn set_cookie(&mut self, cookie: [u8; 16]) -> bool {
        let old = self.hello.cookie.replace(cookie);
        self.bind();
        old != Some(cookie)
    }

    fn bind(&mut self) {
        self.hello.binder =
            self.key.binder.mac(&[&binder_input(&self.hello.encode(), &self.share)]);
    }

    pub fn datagram(&self) -> Vec<u8> {
        RecordWriter::default()
            .message(Step::CLIENT_HELLO, &self.hello.encode())
            .message(Step::CLIENT_SHARE, &self.share)
            .pad_to(MIN_HELLO_DATAGRAM)
            .finish()
    }

    /// `None` unless `records` is an authentic answer to this very hello.
    pub fn read_answer(&self, records: &Records<'_>, pinned: &[ServerIdentity]) -> Option<Answer> {
        if let Some(body) = records.notice {
            let (notice, mac) = body.split_last_chunk::<16>()?;
            let authentic = self.key.notice.verify(&[&self.hello.binder, notice], mac);
            return Notice::parse(notice).filter(|_| authentic).map(Answer::Notice);
        }
        let hello_body = records.message(Step::SERVER_HELLO)?;
        let share_body = records.message(Step::SERVER_SHARE)?;
        let finished = records.message(Step::SERVER_FINISHED)?;
        let hello = ServerHello::parse(hello_body)
            .filter(|hello| self.hello.ciphers.contains(&hello.cipher))?;
        let exchange = KeyExchange::parse(share_body)?;

        let transcript = Transcript::default()
            .add(Step::CLIENT_HELLO, &self.hello.encode())
            .add(Step::CLIENT_SHARE, &self.share)
            .add(Step::SERVER_HELLO, hello_body);
        let signed = transcript.to_sign(&exchange.share);
        let transcript = transcript.add(Step::SERVER_SHARE, share_body);
        let agreement = transcript.agree(&self.key, &self.secret, exchange.share)?;
        if !bool::from(agreement.server_finished.ct_eq(finished)) {
            return None;
        }
        let mut keys = pinned.iter().filter_map(ServerIdentity::key);
        let has_signed = exchange
            .signature
            .is_some_and(|signature| keys.any(|key| key.signed(&signed, &signature)));
        let is_proved = pinned.is_empty() || has_signed;
        let ids = pinned.iter().filter_map(ServerIdentity::spiffe_id);
        let wanted = if is_proved { Vec::new() } else { ids.cloned().collect() };
        if !is_proved && wanted.is_empty() {
            return Some(Answer::WrongIdentity);
        }
        let features = hello.features.common(self.hello.features);
        Some(Answer::Accepted {
            hello: ServerHello { features, ..hello },
            agreement: Box::new(agreement),
            wanted,
        })
    }
}

pub(crate) fn finished_datagram(server_id: SessionId, agreement: &Agreement) -> Vec<u8> {
    RecordWriter::to(server_id).message(Step::CLIENT_FINISHED, &agreement.client_finished).finish()
}
