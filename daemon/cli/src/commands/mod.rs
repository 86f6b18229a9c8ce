//! One module for each command, or for a few that belong together.

pub mod bench;
pub mod call;
pub mod cert;
pub mod check_nic;
pub mod cluster;
pub mod config;
pub mod doctor;
pub mod identity;
pub mod init;
pub mod keys;
pub mod live;
pub mod manual;
pub mod ping;
pub mod serve;
pub mod services;
pub mod sessions;
pub mod status;
pub mod top;
pub mod yx;
