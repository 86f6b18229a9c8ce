//! One module for each command.

pub mod bench;
pub mod call;
pub mod identity;
pub mod init;
pub mod ping;
pub mod serve;
pub mod status;
