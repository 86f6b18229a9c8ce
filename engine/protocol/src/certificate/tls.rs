//! Mutual TLS 1.3, by rustls, as flights of bytes. No record of application data is ever sent.

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::verify_tls13_signature;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::time_provider::TimeProvider;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, ClientConnection, Connection, DigitallySignedStruct,
    DistinguishedName, Error, PeerIncompatible, ServerConfig, ServerConnection, SignatureScheme,
};

use super::provider::provider;
use super::trust::claimed_id;
use super::{CertificateFault, Credentials, End, SpiffeId, Trust, Verified};
use crate::Secret;

const EXPORTER_LABEL: &[u8] = b"EXPORTER-wsmp1";

/// Why a peer is not accepted.
#[derive(Clone, Debug)]
pub(crate) struct Rejection {
    pub fault: CertificateFault,
    /// The id in its certificate, for the log.
    pub claimed: Option<SpiffeId>,
}

impl From<CertificateFault> for Rejection {
    fn from(fault: CertificateFault) -> Self {
        Self { fault, claimed: None }
    }
}

/// One end of a TLS handshake.
pub(crate) struct Tls {
    connection: Connection,
    verifier: Arc<Verifier>,
}

/// Checks the peer of one handshake. It is also that handshake's clock, so that rustls reads none.
#[derive(Debug)]
struct Verifier {
    trust: Arc<Trust>,
    peer: End,
    /// If it is empty, any id will do.
    wanted: Vec<SpiffeId>,
    /// Seconds since 1970.
    now: u64,
    verdict: Mutex<Option<Result<Verified, Rejection>>>,
}

impl Tls {
    /// Begins as `end`, at `now` seconds since 1970.
    pub fn new(
        credentials: &Credentials,
        end: End,
        wanted: Vec<SpiffeId>,
        now: u64,
    ) -> Result<Self, Rejection> {
        let peer = if end == End::Client { End::Server } else { End::Client };
        let trust = credentials.trust.clone();
        let verifier = Arc::new(Verifier { trust, peer, wanted, now, verdict: Mutex::default() });
        let own = Arc::new(SingleCertAndKey::from(credentials.own.clone()));
        let connection = match end {
            End::Client => client(own, verifier.clone()),
            End::Server => server(own, verifier.clone()),
        };
        Ok(Self { connection: connection.map_err(|_| CertificateFault::Invalid)?, verifier })
    }

    /// Takes the peer's flight, which is empty before the client's first, and returns ours.
    pub fn advance(&mut self, mut flight: &[u8]) -> Result<Vec<u8>, Rejection> {
        while !flight.is_empty() {
            // After an alert that closes the connection, rustls takes no more bytes.
            if !matches!(self.connection.read_tls(&mut flight), Ok(1..)) {
                return Err(CertificateFault::Invalid.into());
            }
            self.connection.process_new_packets().map_err(|error| self.verifier.explain(&error))?;
        }
        let mut ours = Vec::new();
        while self.connection.wants_write() {
            self.connection.write_tls(&mut ours).expect("a vector takes all bytes");
        }
        Ok(ours)
    }

    /// The exported secret, and who holds it too. It fails unless the handshake is complete.
    pub fn finish(self) -> Result<(Secret, Verified), Rejection> {
        let exported = self.connection.export_keying_material([0; 32], EXPORTER_LABEL, None);
        match (exported.map(Secret::new), self.verifier.take_verdict()) {
            (Ok(secret), Some(Ok(peer))) if !self.connection.is_handshaking() => Ok((secret, peer)),
            _ => Err(CertificateFault::Invalid.into()),
        }
    }
}

fn client(own: Arc<SingleCertAndKey>, verifier: Arc<Verifier>) -> Result<Connection, Error> {
    let mut config = ClientConfig::builder_with_details(provider().clone(), verifier.clone())
        .with_protocol_versions(&[&TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(own);
    config.resumption = Resumption::disabled();
    // A server is known by its SPIFFE id. rustls wants a name, and sends none that is an address.
    let name = ServerName::from(Ipv4Addr::UNSPECIFIED);
    ClientConnection::new(Arc::new(config), name).map(Into::into)
}

fn server(own: Arc<SingleCertAndKey>, verifier: Arc<Verifier>) -> Result<Connection, Error> {
    let mut config = ServerConfig::builder_with_details(provider().clone(), verifier.clone())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(own);
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    ServerConnection::new(Arc::new(config)).map(Into::into)
}

impl Verifier {
    fn verify(&self, leaf: &CertificateDer<'_>, rest: &[CertificateDer<'_>]) -> Result<(), Error> {
        let chain = [leaf].into_iter().chain(rest).map(|der| der.clone().into_owned()).collect();
        let verdict = self.trust.verify(chain, self.peer, self.now).and_then(|peer| {
            let is_wanted = self.wanted.is_empty() || self.wanted.contains(&peer.id);
            if is_wanted { Ok(peer) } else { Err(CertificateFault::WrongId) }
        });
        let is_valid = verdict.is_ok();
        *self.verdict.lock().unwrap_or_else(PoisonError::into_inner) =
            Some(verdict.map_err(|fault| Rejection { fault, claimed: claimed_id(leaf).ok() }));
        if is_valid { Ok(()) } else { Err(CertificateError::ApplicationVerificationFailure.into()) }
    }

    fn take_verdict(&self) -> Option<Result<Verified, Rejection>> {
        self.verdict.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    fn explain(&self, error: &Error) -> Rejection {
        match (self.take_verdict(), error) {
            (Some(Err(rejection)), _) => rejection,
            (_, Error::NoCertificatesPresented) => CertificateFault::Missing.into(),
            (verdict, _) => Rejection {
                fault: CertificateFault::Invalid,
                claimed: verdict.and_then(Result::ok).map(|peer| peer.id),
            },
        }
    }
}

impl TimeProvider for Verifier {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(Duration::from_secs(self.now)))
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &provider().signature_verification_algorithms;
            verify_tls13_signature(message, certificate, signature, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            provider().signature_verification_algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    signature_checks!();

    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(leaf, intermediates).map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for Verifier {
    signature_checks!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify(leaf, intermediates).map(|()| ClientCertVerified::assertion())
    }
}
