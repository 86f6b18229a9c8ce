//! SPIFFE ids: the names that certificates give to workloads.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

const SCHEME: &str = "spiffe://";
/// The SPIFFE standard's limit.
const MAX_LEN: usize = 2048;

/// A workload's name, such as `spiffe://shop.example/orders`. It is safe in a log line and in a header.
///
/// The standard allows only one spelling of an id, so two ids are the same if their bytes are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpiffeId(Arc<str>);

/// Why a text is not the SPIFFE id of a workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each has its message")]
pub enum InvalidSpiffeId {
    #[error("it must begin with spiffe://")]
    Scheme,
    #[error("it may have at most {MAX_LEN} bytes")]
    TooLong,
    #[error("its trust domain must be lower-case letters, digits, '-', '_' and '.', with no port")]
    TrustDomain,
    #[error("it needs a path after its trust domain, as in spiffe://shop.example/orders")]
    NoPath,
    #[error(
        "each segment of its path must be letters, digits, '-', '_' and '.'; there is no wildcard and no final slash"
    )]
    Path,
}

fn is_word(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// The trust domain of a SPIFFE URI, whether or not it has a path.
pub(super) fn trust_domain(uri: &str) -> Option<&str> {
    uri.strip_prefix(SCHEME)?.split('/').next()
}

impl SpiffeId {
    /// The whole id.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// What stands between `spiffe://` and the path.
    pub fn trust_domain(&self) -> &str {
        trust_domain(&self.0).unwrap_or_default()
    }
}

impl FromStr for SpiffeId {
    type Err = InvalidSpiffeId;

    fn from_str(text: &str) -> Result<Self, InvalidSpiffeId> {
        let rest = text.strip_prefix(SCHEME).ok_or(InvalidSpiffeId::Scheme)?;
        let (domain, path) = rest.split_once('/').unwrap_or((rest, ""));
        let is_segment = |segment| is_word(segment) && segment != "." && segment != "..";
        if text.len() > MAX_LEN {
            Err(InvalidSpiffeId::TooLong)
        } else if !is_word(domain) || domain.bytes().any(|byte| byte.is_ascii_uppercase()) {
            Err(InvalidSpiffeId::TrustDomain)
        } else if path.is_empty() {
            Err(InvalidSpiffeId::NoPath)
        } else if !path.split('/').all(is_segment) {
            Err(InvalidSpiffeId::Path)
        } else {
            Ok(Self(text.into()))
        }
    }
}

impl fmt::Display for SpiffeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::InvalidSpiffeId::*;
    use super::*;

    #[test]
    fn an_id_has_one_spelling() {
        let id: SpiffeId = "spiffe://shop.example/ns/Prod/sa/web-1".parse().unwrap();
        assert_eq!(id.trust_domain(), "shop.example");
        for (text, why) in [
            ("SPIFFE://shop.example/web", Scheme),
            ("spiffe://Shop.example/web", TrustDomain),
            ("spiffe://shop.example:80/web", TrustDomain),
            ("spiffe://a@shop.example/web", TrustDomain),
            ("spiffe:///web", TrustDomain),
            ("spiffe://shop.example", NoPath),
            ("spiffe://shop.example/", NoPath),
            ("spiffe://shop.example/web/", Path),
            ("spiffe://shop.example//web", Path),
            ("spiffe://shop.example/web/../db", Path),
            ("spiffe://shop.example/w%65b", Path),
            ("spiffe://shop.example/*", Path),
            ("spiffe://shop.example/web\r\nhost: x", Path),
            (&format!("spiffe://shop.example/{}", "a".repeat(MAX_LEN)), TooLong),
        ] {
            assert_eq!(text.parse::<SpiffeId>(), Err(why), "{text}");
        }
    }
}
