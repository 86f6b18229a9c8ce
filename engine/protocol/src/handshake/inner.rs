//! The inner handshake: three flights within a session, which give it new keys.
//!
//! ```text
//!            with certificates           without
//! offer  ►   TLS ClientHello             X25519 share
//! answer ◄   ServerHello to Finished     X25519 share
//! finish ►   Certificate to Finished     empty
//! ```

use x25519_dalek::{PublicKey, StaticSecret};

use crate::Secret;
use crate::certificate::{CertificateFault, Rejection, Tls, Verified};
use crate::crypto::schedule::{expand, extract};

/// One end of an inner handshake that is under way.
pub(crate) enum InnerHandshake {
    /// A client's secret, until the server's share comes.
    Offered(StaticSecret),
    /// What a server has agreed, until the client has it too.
    Answered(Secret),
    Tls(Box<Tls>),
}

/// What both ends know after an inner handshake.
pub(crate) struct InnerAgreement {
    pub client_secret: Secret,
    pub server_secret: Secret,
    /// What binds the next inner handshake to this one.
    pub next_salt: Secret,
    pub peer: Option<Verified>,
}

/// How an inner handshake agrees on a secret.
pub(crate) enum Method {
    X25519(StaticSecret),
    Tls(Box<Tls>),
}

fn share(secret: &StaticSecret) -> Vec<u8> {
    PublicKey::from(secret).as_bytes().to_vec()
}

fn agree(ours: &StaticSecret, theirs: &[u8]) -> Result<Secret, Rejection> {
    let theirs: [u8; 32] = theirs.try_into().map_err(|_| CertificateFault::Invalid)?;
    let shared = ours.diffie_hellman(&theirs.into());
    let shared = shared.was_contributory().then(|| Secret::new(shared.to_bytes()));
    shared.ok_or(CertificateFault::Invalid.into())
}

impl InnerHandshake {
    /// Begins as the client, or as the server that has got `offer`. It returns our first flight too.
    pub fn begin(method: Method, offer: Option<&[u8]>) -> Result<(Self, Vec<u8>), Rejection> {
        Ok(match (method, offer) {
            (Method::X25519(secret), None) => {
                let flight = share(&secret);
                (Self::Offered(secret), flight)
            }
            (Method::X25519(secret), Some(offer)) => {
                (Self::Answered(agree(&secret, offer)?), share(&secret))
            }
            (Method::Tls(mut tls), offer) => {
                let flight = tls.advance(offer.unwrap_or_default())?;
                (Self::Tls(tls), flight)
            }
        })
    }

    /// Takes the peer's last flight. It also returns the client's last, which is empty at the server.
    pub fn finish(
        self,
        flight: &[u8],
        salt: &Secret,
    ) -> Result<(InnerAgreement, Vec<u8>), Rejection> {
        let (input, peer, ours) = match self {
            Self::Offered(secret) => (agree(&secret, flight)?, None, Vec::new()),
            Self::Answered(shared) => (shared, None, Vec::new()),
            Self::Tls(mut tls) => {
                let ours = tls.advance(flight)?;
                let (exported, peer) = tls.finish()?;
                (exported, Some(peer), ours)
            }
        };
        // The salt comes from the outer transcript. Whoever relays TLS between two sessions of
        // their own leaves their other ends with different keys, and with none that the relay knows.
        let secret = extract(salt, input.expose());
        let derive = |label| Secret::new(expand(&secret, label, &[]));
        let agreement = InnerAgreement {
            client_secret: derive("c ap traffic"),
            server_secret: derive("s ap traffic"),
            next_salt: derive("inner salt"),
            peer,
        };
        Ok((agreement, ours))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::certificate::End;
    use crate::certificate::authority::{Authority, id};

    /// Runs TLS between two ends with these salts. `alter` may change each of the three flights.
    fn run(
        salts: [u8; 2],
        alter: impl Fn(usize, Vec<u8>) -> Vec<u8>,
    ) -> Result<[InnerAgreement; 2], Rejection> {
        let method = |path, end| {
            let own = Authority::ours().issue(&id(path), Duration::from_secs(2_000_000_000));
            Method::Tls(Box::new(Tls::new(&own, end, Vec::new(), 1_800_000_000).unwrap()))
        };
        let [client_salt, server_salt] = salts.map(|byte| Secret::new([byte; 32]));
        let (client, offer) = InnerHandshake::begin(method("web", End::Client), None)?;
        let (server, answer) =
            InnerHandshake::begin(method("db", End::Server), Some(&alter(0, offer)))?;
        let (at_client, last) = client.finish(&alter(1, answer), &client_salt)?;
        Ok([at_client, server.finish(&alter(2, last), &server_salt)?.0])
    }

    #[test]
    fn tls_that_is_relayed_between_two_sessions_leaves_their_ends_with_different_keys() {
        for (salts, do_agree) in [([1, 1], true), ([1, 2], false)] {
            let [client, server] = run(salts, |_, flight| flight).unwrap();
            assert_eq!(client.client_secret.expose() == server.client_secret.expose(), do_agree);
            assert_eq!(client.server_secret.expose() == server.server_secret.expose(), do_agree);
            assert_eq!(client.peer.unwrap().id.as_str(), id("db"));
            assert_eq!(server.peer.unwrap().id.as_str(), id("web"));
        }
    }

    #[test]
    fn the_only_key_share_is_x25519mlkem768() {
        // Its code point, and a length of 1,184 + 32 bytes from the client or 1,088 + 32 from the server.
        let shares: [&[u8]; 2] = [&[0x04, 0xc4, 0x11, 0xec, 0x04, 0xc0], &[0x11, 0xec, 0x04, 0x60]];
        let check = |place: usize, flight: Vec<u8>| {
            let has = |share: &&[u8]| flight.windows(share.len()).any(|bytes| bytes == *share);
            assert!(shares.get(place).is_none_or(has), "flight {place}");
            flight
        };
        run([1, 1], check).unwrap();
    }

    #[test]
    fn a_flight_that_is_empty_cut_short_or_altered_agrees_on_nothing() {
        let changes: [fn(&mut Vec<u8>); 3] = [
            Vec::clear,
            |flight| _ = flight.pop(),
            |flight| {
                let middle = flight.len() / 2;
                flight[middle] ^= 1;
            },
        ];
        for (target, change) in (0..3).flat_map(|place| changes.map(|change| (place, change))) {
            let alter = |place, mut flight| {
                if place == target {
                    change(&mut flight);
                }
                flight
            };
            assert!(run([1, 1], alter).is_err(), "flight {target}");
        }
    }

    #[test]
    fn a_share_of_low_order_is_refused() {
        let method = Method::X25519(StaticSecret::from([1; 32]));
        assert!(InnerHandshake::begin(method, Some(&[0; 32])).is_err());
    }
}
