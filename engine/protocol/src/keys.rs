//! Long-term keys: pre-shared keys, the server's identity and the node's certificate.

use std::fmt;
use std::sync::Arc;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::certificate::{Credentials, SpiffeId};
use crate::crypto::schedule::{self, MacKey};
use crate::{Map, SessionId};

/// 32 secret bytes, wiped on drop and never printed.
#[derive(Clone)]
pub struct Secret(Zeroizing<[u8; 32]>);

impl Secret {
    /// Wraps `bytes`.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    /// The bytes themselves.
    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// A named pre-shared key, as the values derived from it.
pub struct Key {
    name: String,
    id: [u8; 8],
    pub(crate) handshake_salt: Secret,
    pub(crate) binder: MacKey,
    pub(crate) notice: MacKey,
    session_tag: MacKey,
}

impl Key {
    /// Derives everything that the protocol needs from `secret`. The name is local to this node.
    pub fn new(name: &str, secret: &Secret) -> Self {
        let early = schedule::extract(&Secret::new([0; 32]), secret.expose());
        let derive = |label| schedule::derive(&early, label, &schedule::hash(&[]));
        Self {
            name: name.to_owned(),
            id: schedule::expand(&early, "key id", &[]),
            handshake_salt: derive("derived"),
            binder: schedule::finished_key(&derive("ext binder")),
            notice: MacKey::new(&derive("notice")),
            session_tag: MacKey::new(&derive("session tag")),
        }
    }

    /// What this node calls the key.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The public identifier that hellos carry; in hex, the key's fingerprint.
    pub fn id(&self) -> [u8; 8] {
        self.id
    }

    /// A session id that every holder of this key can recognise.
    pub(crate) fn session_id(&self, worker: u8, random: [u8; 4]) -> SessionId {
        let mut id = [worker, random[0], random[1], random[2], random[3], 0, 0, 0];
        let tag: [u8; 3] = self.session_tag.mac(&[&id[..5]]);
        id[5..].copy_from_slice(&tag);
        SessionId(u64::from_be_bytes(id))
    }

    pub(crate) fn issued(&self, id: SessionId) -> bool {
        let [worker, a, b, c, d, ..] = id.0.to_be_bytes();
        self.session_id(worker, [a, b, c, d]).0.ct_eq(&id.0).into()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Every key that is valid now. All are accepted; outgoing sessions use the first that fits.
#[derive(Clone, Debug, Default)]
pub struct Keyring {
    keys: Vec<Arc<Key>>,
    by_id: Map<[u8; 8], Arc<Key>>,
    identity: Option<Identity>,
    credentials: Option<Arc<Credentials>>,
    default_name: Option<String>,
}

impl Keyring {
    /// A ring of `keys`. During a rotation, two may share a name.
    pub fn new(keys: impl IntoIterator<Item = Key>, identity: Option<Identity>) -> Self {
        let keys: Vec<_> = keys.into_iter().map(Arc::new).collect();
        let by_id = keys.iter().rev().map(|key| (key.id, key.clone())).collect();
        Self { keys, by_id, identity, credentials: None, default_name: None }
    }

    /// Has outgoing sessions that name no key use this one, or else none at all. Without that,
    /// losing the first key would have them act with the rights of the second.
    #[must_use]
    pub fn with_default_name(self, name: Option<&str>) -> Self {
        Self { default_name: name.map(str::to_owned), ..self }
    }

    /// Whether it has no key.
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// The key for outgoing sessions: the first with this name, or with the default name, or the very first.
    pub fn outgoing(&self, name: Option<&str>) -> Option<&Arc<Key>> {
        let name = name.or(self.default_name.as_deref());
        self.keys.iter().find(|key| name.is_none_or(|name| key.name == name))
    }

    pub(crate) fn by_id(&self, id: [u8; 8]) -> Option<&Arc<Key>> {
        self.by_id.get(&id)
    }

    pub(crate) fn all(&self) -> &[Arc<Key>] {
        &self.keys
    }

    /// These keys, with `identity` to sign with.
    #[must_use]
    pub fn with_identity(self, identity: Identity) -> Self {
        Self { identity: Some(identity), ..self }
    }

    /// What a server signs with.
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    /// These keys, with a certificate or with none.
    #[must_use]
    pub fn with_credentials(self, credentials: Option<Arc<Credentials>>) -> Self {
        Self { credentials, ..self }
    }

    /// The node's certificate, and whom it trusts.
    pub fn credentials(&self) -> Option<&Arc<Credentials>> {
        self.credentials.as_ref()
    }
}

/// What a client may ask its server to prove.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ServerIdentity {
    /// That it holds this signing key.
    Key(Box<PublicIdentity>),
    /// That it has a certificate with this id.
    Spiffe(SpiffeId),
}

impl ServerIdentity {
    /// Its signing key, if it stands for one.
    pub fn key(&self) -> Option<&PublicIdentity> {
        if let Self::Key(key) = self { Some(key) } else { None }
    }

    /// Its id, if it stands for a certificate.
    pub fn spiffe_id(&self) -> Option<&SpiffeId> {
        if let Self::Spiffe(id) = self { Some(id) } else { None }
    }
}

impl From<PublicIdentity> for ServerIdentity {
    fn from(key: PublicIdentity) -> Self {
        Self::Key(Box::new(key))
    }
}

/// A server's Ed25519 signing key.
#[derive(Clone)]
pub struct Identity(SigningKey);

impl Identity {
    /// The key pair that grows from `seed`.
    pub fn new(seed: &Secret) -> Self {
        Self(SigningKey::from_bytes(seed.expose()))
    }

    /// The half that clients pin.
    pub fn public(&self) -> PublicIdentity {
        PublicIdentity(self.0.verifying_key())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).to_bytes()
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Identity(..)")
    }
}

/// A server's Ed25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicIdentity(VerifyingKey);

impl PublicIdentity {
    /// `None` if the bytes are not a usable public key.
    pub fn from_bytes(bytes: &[u8; 32]) -> Option<Self> {
        VerifyingKey::from_bytes(bytes).ok().filter(|key| !key.is_weak()).map(Self)
    }

    /// The 32-byte encoding.
    pub fn to_bytes(self) -> [u8; 32] {
        self.0.to_bytes()
    }

    pub(crate) fn signed(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        self.0.verify_strict(message, &Signature::from_bytes(signature)).is_ok()
    }
}
