//! Bounded tables that several protocols share: WSMP, the cluster and YX.

mod expiring;
mod rate;
mod reassembler;

pub use self::expiring::Expiring;
pub(crate) use self::rate::SECOND;
pub use self::rate::{Rate, Rates};
pub use self::reassembler::{Assembly, Quota, Quotas, Reassembler};
