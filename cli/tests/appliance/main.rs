//! The real `wsmp` binary, on real sockets and the real XDP program.
//!
//! Tests that use network namespaces need root. No test asserts how fast anything is.

mod harness;

mod applications;
mod commands;
mod echo;
mod hostile;
mod http;
mod libranet;
mod loss;
mod recovery;
mod xdp;
