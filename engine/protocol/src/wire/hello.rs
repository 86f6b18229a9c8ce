//! The bodies of handshake messages and notices.

use super::Reader;
use super::features::Features;
use super::frame::SessionId;
use super::timeouts::Timeout;
use crate::Cipher;

/// The bytes of the binder, which ends every ClientHello.
pub const BINDER_LEN: usize = 32;
/// A hello's datagram is at least this long, so that no answer to it is longer.
pub const MIN_HELLO_DATAGRAM: usize = 256;

const KEY_ID: u8 = 1;
const TIMESTAMP: u8 = 2;
const COOKIE: u8 = 3;
const WANT_SIGNATURE: u8 = 4;
const FEATURES: u8 = 5;
const USUAL_TIMEOUT: u8 = 6;
const BINDER: u8 = 255;

/// The client's first message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "docs/internals/protocol.md specifies the fields")]
pub struct ClientHello {
    pub random: [u8; 32],
    pub session: SessionId,
    pub ciphers: Vec<Cipher>,
    pub key_id: [u8; 8],
    pub timestamp: u64,
    pub cookie: Option<[u8; 16]>,
    pub want_signature: bool,
    pub features: Features,
    pub usual_timeout: Timeout,
    pub binder: [u8; BINDER_LEN],
}

impl ClientHello {
    /// Parses a body. Unknown suites and extensions are skipped.
    pub fn parse(body: &[u8]) -> Option<Self> {
        let (body, &binder) = body.split_last_chunk()?;
        let mut reader = Reader(body);
        let random = reader.array()?;
        let session = session_id(&mut reader)?;
        let (suites, []) = reader.short()?.as_chunks() else { return None };
        let extensions_len = usize::from(reader.u16()?);
        if extensions_len != reader.0.len() + BINDER_LEN {
            return None;
        }
        let mut reader = Reader(reader.0.strip_suffix(&[BINDER, BINDER_LEN as u8])?);
        let mut key_id = None;
        let mut timestamp = None;
        let mut cookie = None;
        let mut want_signature = false;
        let mut usual_timeout = Timeout::NONE;
        let mut features = Features::NONE;
        while let Some(kind) = reader.u8() {
            let value = reader.short()?;
            match kind {
                KEY_ID => key_id = Some(value.try_into().ok()?),
                TIMESTAMP => timestamp = Some(u64::from_be_bytes(value.try_into().ok()?)),
                COOKIE => cookie = Some(value.try_into().ok()?),
                WANT_SIGNATURE => want_signature = true,
                FEATURES => features = Features::parse(value),
                USUAL_TIMEOUT => {
                    usual_timeout = Timeout(u32::from_be_bytes(value.try_into().ok()?))
                }
                _ => {}
            }
        }
        Some(Self {
            random,
            session,
            ciphers: suites.iter().filter_map(|&suite| Cipher::of_suite(suite)).collect(),
            key_id: key_id?,
            timestamp: timestamp?,
            cookie,
            want_signature,
            features,
            usual_timeout,
            binder,
        })
    }

    /// The body.
    pub fn encode(&self) -> Vec<u8> {
        let mut extensions = Vec::new();
        let mut add = |kind, value: &[u8]| {
            extensions.extend([kind, value.len() as u8]);
            extensions.extend_from_slice(value);
        };
        add(KEY_ID, &self.key_id);
        add(TIMESTAMP, &self.timestamp.to_be_bytes());
        if let Some(cookie) = &self.cookie {
            add(COOKIE, cookie);
        }
        if self.want_signature {
            add(WANT_SIGNATURE, &[]);
        }
        if self.features != Features::NONE {
            add(FEATURES, &[self.features.0]);
        }
        if self.usual_timeout != Timeout::NONE {
            add(USUAL_TIMEOUT, &self.usual_timeout.0.to_be_bytes());
        }
        add(BINDER, &self.binder);
        let session = self.session.0.to_be_bytes();
        let len = (extensions.len() as u16).to_be_bytes();
        let suites = Vec::from_iter(self.ciphers.iter().flat_map(|cipher| cipher.suite()));
        [&self.random[..], &[8], &session, &[suites.len() as u8], &suites, &len, &extensions]
            .concat()
    }
}

/// The server's first message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "docs/internals/protocol.md specifies the fields")]
pub struct ServerHello {
    pub random: [u8; 32],
    pub session: SessionId,
    pub cipher: Cipher,
    pub features: Features,
}

impl ServerHello {
    /// Parses a body. Unknown extensions are skipped.
    pub fn parse(body: &[u8]) -> Option<Self> {
        let mut reader = Reader(body);
        let random = reader.array()?;
        let session = session_id(&mut reader)?;
        let cipher = Cipher::of_suite(reader.array()?)?;
        let mut extensions = Reader(reader.long()?);
        let mut features = Features::NONE;
        while let Some(kind) = extensions.u8() {
            let value = extensions.short()?;
            if kind == FEATURES {
                features = Features::parse(value);
            }
        }
        reader.0.is_empty().then_some(Self { random, session, cipher, features })
    }

    /// The body.
    pub fn encode(&self) -> Vec<u8> {
        let extensions: &[u8] = match self.features {
            Features::NONE => &[0, 0],
            Features(features) => &[0, 3, FEATURES, 1, features],
        };
        [&self.random[..], &[8], &self.session.0.to_be_bytes(), &self.cipher.suite(), extensions]
            .concat()
    }
}

fn session_id(reader: &mut Reader<'_>) -> Option<SessionId> {
    Some(SessionId(u64::from_be_bytes(reader.short()?.try_into().ok()?)))
}

/// Either side's X25519 share.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "docs/internals/protocol.md specifies the fields")]
pub struct KeyExchange {
    pub share: [u8; 32],
    pub signature: Option<[u8; 64]>,
}

impl KeyExchange {
    /// Parses a body.
    pub fn parse(body: &[u8]) -> Option<Self> {
        let (&share, rest) = body.split_first_chunk()?;
        let signature = if rest.is_empty() { None } else { Some(rest.try_into().ok()?) };
        Some(Self { share, signature })
    }

    /// The body.
    pub fn encode(&self) -> Vec<u8> {
        [&self.share[..], self.signature.as_ref().map_or(&[], |signature| signature)].concat()
    }
}

/// A server's answer to a valid hello that it does not accept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Send the hello again with this cookie.
    Cookie([u8; 16]),
    /// The hello's timestamp is too far from this one, the server's.
    ClockSkew(u64),
    /// The server is at its session limit.
    Full,
    /// The server is shutting down.
    Draining,
    /// The server accepts none of the hello's ciphers.
    NoCipher,
    /// The server requires a certificate, and the hello does not list that feature.
    NeedsCertificate,
}

impl Notice {
    /// Parses a notice without its MAC.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        Some(match bytes {
            [1, cookie @ ..] => Self::Cookie(cookie.try_into().ok()?),
            [2, time @ ..] => Self::ClockSkew(u64::from_be_bytes(time.try_into().ok()?)),
            [3] => Self::Full,
            [4] => Self::Draining,
            [5] => Self::NoCipher,
            [6] => Self::NeedsCertificate,
            _ => return None,
        })
    }

    /// The notice without its MAC.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Cookie(cookie) => [&[1], &cookie[..]].concat(),
            Self::ClockSkew(time) => [&[2], &time.to_be_bytes()[..]].concat(),
            Self::Full => vec![3],
            Self::Draining => vec![4],
            Self::NoCipher => vec![5],
            Self::NeedsCertificate => vec![6],
        }
    }
}
